"""The command among the user's files, folders, disks and installations."""

import errno
import os
import shlex
import sys
from pathlib import Path

import pytest
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

from tests.command.conftest import PLANE, assert_refused, result_in, solution_in
from tests.monitoring.reading import events_in

# price = 2·area + 10·lift + 100, and 6 more in the south.
FLATS = """Flat no.,area,part of town,lift,"it's ${remark}",Price (k€)
A-1,50,north,True,,210
A-2,70,south,False,,246
B-1,,south,True,new,300
B-2,90,north,False,,280
C-1,60,south,True,,236
"""


def test_a_refused_table_is_solved_by_the_line_that_the_refusal_prints(command):
    Path("my flats.csv").write_text(FLATS, encoding="utf-8")
    refused = command("problem=regression 'problem.data=my flats.csv' 'problem.target=Price (k€)' hydra.run.dir=out")
    program, *words = shlex.split(refused.err.strip().splitlines()[-1])
    assert (refused.code, Path(program).stem) == (2, "torchbilevel")
    assert command(shlex.join(words)).code == 0
    assert solution_in("out") == pytest.approx(
        {"area": 2, "part of town=north": -3, "part of town=south": 3, "lift": 10, "intercept": 103}
    )
    assert "1 of 5 rows was left out" in result_in("out")["notes"][0]


def test_an_escaped_interpolation_is_resolved_once(command):
    Path("t.csv").write_text("0,${seed}\n1,3\n2,5\n")
    command(r"problem=regression problem.data=t.csv 'problem.target=\${seed}' hydra.run.dir=out")
    assert solution_in("out") == pytest.approx({"0": 2, "intercept": 1})


def test_a_tilde_is_the_home_folder_for_a_run_and_for_resume(command, monkeypatch, tmp_path):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    assert command(f"{PLANE} hydra.run.dir=~/a max_iter=0").code == 1
    assert command("resume=~/a max_iter=100").code == 0
    assert result_in("home/a")["converged"] and not Path("~").exists()


def test_the_summary_names_the_folder_that_hydra_has_moved_into(command):
    assert ["folder", "out"] in map(
        str.split, command(f"{PLANE} hydra.job.chdir=true hydra.run.dir=out").out.splitlines()
    )


def test_a_sweep_uses_the_key_for_a_runs_folder_or_says_that_it_does_not(command):
    command(f"-m {PLANE} seed=0,1 hydra.run.dir=out")
    assert result_in("out/1")["converged"]
    assert "hydra.run.dir has no effect" in command(f"-m {PLANE} hydra.run.dir=a hydra.sweep.dir=b").err


def test_runs_in_like_named_folders_have_a_row_each_in_tensorboard(command):
    def row(folder):
        command(f"{PLANE} hydra.run.dir={folder}")
        start = events_in(folder).PluginTagToContent("hparams")[SESSION_START_INFO_TAG]
        return parse_session_start_info_plugin_data(start).group_name

    assert row("one/plane/0") != row("two/plane/0")


def test_a_full_disk_is_named_with_the_folder(command, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fail)
    assert_refused(command(f"{PLANE} hydra.run.dir=results"), "results cannot be written", "Free some space")


def test_an_error_points_into_no_library_wherever_that_is_installed(command, monkeypatch, tmp_path):
    (tmp_path / "site/far_away-1.0.dist-info").mkdir(parents=True)
    (tmp_path / "site/far_away.py").write_text("def build():\n    raise ValueError('No such file.')\n")
    Path("conf/problem/mine.yaml").write_text("_target_: far_away.build")
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path / "site")])
    assert command("--config-dir conf problem=mine").err == "error: No such file.\n"


def test_the_help_puts_the_applications_before_the_papers_examples(command):
    text = command("--help").out
    assert text.index("\n  traffic ") < text.index("eslamian")
