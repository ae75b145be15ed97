"""What only real processes show: signals, parallel workers and an installed wheel."""

import os
import random
import shlex
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import pytest

import torchbilevel as tb
from tests.command.conftest import PLANE, SLOW, result_in, solution_in
from tests.monitoring.reading import steps_in

ROOT = Path(__file__).parents[2]


def start(line, **options):
    return subprocess.Popen([sys.executable, "-m", "torchbilevel", *shlex.split(line)], **options)


def wait_for(file, process):
    deadline = time.monotonic() + 120
    while not Path(file).exists():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_a_signalled_command_resumes_to_the_unbroken_answer(command, name):
    line = f"{SLOW} checkpoint_every=3 log_every=1 max_iter=1000000 max_seconds=120 hydra.run.dir=out"
    # A test runner in the background would pass on an ignored SIGINT.
    with start(line, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as process:
        wait_for("out/checkpoint.pt", process)
        time.sleep(random.Random(name).uniform(0, 0.2))
        process.send_signal(getattr(signal, name))
    if name == "SIGINT":
        assert (process.returncode, result_in("out")["status"]) == (1, "interrupted")
    end = tb.load_checkpoint("out")["iteration"] + 10
    command(f"resume=out max_iter={end}")
    command(f"{SLOW} max_iter={end} hydra.run.dir=unbroken")
    assert solution_in("out") == solution_in("unbroken")
    assert steps_in("out") == list(range(end + 1))


def test_a_sweep_outlives_the_reader_of_its_output(command):
    with start(f"-m {PLANE} seed=0,1 hydra.sweep.dir=out", stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert (process.returncode, result_in("out/1")["status"]) == (0, "converged")


def test_a_parallel_sweep_brings_back_every_outcome(command):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    line = f"-m {PLANE} problem.total=3,abc,9 hydra/launcher=joblib hydra.launcher.n_jobs=2 hydra.sweep.dir=out"
    with start(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        out, err = process.communicate()
    assert process.returncode == 2
    assert err == "error: problem.total is 'abc'. Pass a number.\n"
    assert "problem.total=9    converged" in out
    assert [solution_in(f"out/{job}")["x_2"] for job in (0, 2)] == pytest.approx([2, 4], rel=1e-6)


def test_the_wheel_holds_every_file_and_its_command_runs_in_an_empty_folder(tmp_path):
    source, site, empty = tmp_path / "source", tmp_path / "site", tmp_path / "empty"
    for name in ("torchbilevel", "conf"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    wanted = {file.relative_to(source).as_posix() for file in source.rglob("*") if file.is_file()}
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip, offline = [sys.executable, "-m", "pip", "--quiet"], ["--no-deps", "--no-index"]
    subprocess.run([*pip, "wheel", *offline, "--no-build-isolation", "-w", tmp_path, source], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        packed = {name.replace("torchbilevel/conf/", "conf/") for name in archive.namelist()}
    assert wanted - packed == set()

    subprocess.run([*pip, "install", *offline, "--no-compile", "--target", site, wheel], check=True)
    empty.mkdir()
    program = shutil.which("torchbilevel", path=site / "bin")
    subprocess.run([program, "hydra.run.dir=out"], cwd=empty, env={**os.environ, "PYTHONPATH": str(site)}, check=True)
    assert result_in(empty / "out")["status"] == "converged"

    # In a checkout, the source hides the installed copy. -S keeps an editable install from helping out.
    paths = os.pathsep.join([str(site), *filter(None, sys.path)])
    module = [sys.executable, "-S", "-m", "torchbilevel", "--cfg", "job"]
    subprocess.run(module, cwd=source, env={**os.environ, "PYTHONPATH": paths}, check=True)
