"""The answers that the docs pages quote, worked out by hand."""

from pathlib import Path

import pytest

from tests.test_docs import BLOCK, commands_in

DOCS = Path(__file__).parents[2] / "docs/applications"
THIRD = 1 / 3
ANSWERS = {
    # price = 3·area − age + 50, and rooms = area / 25.
    "regression": [[3 * 625 / 626, 3 * 25 / 626, -1, 50], [3, 0, -1, 50], [2, -3, 3, 10, 103]],
    "linear_program": [[5, 5], [8, 2], [4, 4, 2]],
    "game": [[1 / 6, 1 / 6, *[THIRD] * 5], [4 / 15, 1 / 15, *[THIRD] * 5]],
    "split_feasibility": [[20, 50], "These bounds conflict: tumour ≥ 60; organ ≤ 20; x ≤ 40."],
    "own_problem": [[3, 1, 0]],
}


@pytest.mark.parametrize("name", ANSWERS)
def test_the_quoted_answers_are_right(command, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    runs = []
    for mark, language, block in BLOCK.findall((DOCS / f"{name}.md").read_text(encoding="utf-8")):
        if mark.startswith("file: "):
            file = Path(mark.removeprefix("file: "))
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(block, encoding="utf-8")
        elif language == "sh":
            runs += [command(*words, "tensorboard=false") for words, _ in commands_in(block)]
    for run, answer in zip(runs, ANSWERS[name], strict=True):
        if isinstance(answer, str):
            assert run.code == 1 and run.record["remarks"][0].startswith(answer)
        else:
            assert run.code == 0 and run.values == pytest.approx(answer, rel=1e-6, abs=1e-6)
