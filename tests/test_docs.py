"""The README and the docs are run as written: a page's blocks in order, in an empty folder.

A block that follows the line `<!-- not run -->` is left out. One that follows `<!-- file: PATH -->` is saved there.
A command that is meant to find no answer says so in a comment: `# ends as inconsistent`.
"""

import json
import re
import shlex
import sys
import types
from pathlib import Path

import pytest

from torchbilevel.command import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^(?:<!-- (not run|file: .*?) -->\n+)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# A user's file has a suffix, and a placeholder is in capitals.
NEEDS = re.compile(r"=([^=]*\.[a-z]\w*|[A-Z_]{3,}\b.*)$")


def commands_in(block):
    for line in block.replace("\\\n", " ").splitlines():
        if line.split()[:1] == ["torchbilevel"]:
            words = shlex.split(line, comments=True)[1:]
            needed = [match[1] for match in map(NEEDS.search, words) if match]
            if all(Path(name).exists() for name in needed):
                yield words, line.partition("# ends as ")[2].split()


def assert_succeeds(words, announced, capsys):
    """A run may end without an answer only as the page says, or by a budget that is given or a published method's."""
    before = set(Path().rglob("result.json"))
    code, (printed, errors) = main(words), capsys.readouterr()
    report = f"torchbilevel {shlex.join(words)}\n{printed}{errors}"
    records = [json.loads(file.read_text("utf-8")) for file in set(Path().rglob("result.json")) - before]
    has_budget = any(word.startswith(("max_iter=", "max_seconds=")) for word in words)
    unsolved = [record for record in records if record["status"] not in ("converged", "stopped")]
    assert code == bool(unsolved) and "Traceback" not in errors, report
    for record in unsolved:
        budgets = ["max_iter", "max_seconds"] if has_budget or record["method"] != "auto" else []
        assert record["status"] in (announced or budgets), report
    assert unsolved or not announced, report


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # Dataclasses look their module up.
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    text = page.read_text(encoding="utf-8")
    for match in BLOCK.finditer(text):
        mark, language, block = match.groups()
        if mark and mark.startswith("file: "):
            file = Path(mark.removeprefix("file: "))
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(block, encoding="utf-8")
        elif not mark and language == "python":
            # The empty lines make a traceback point at the page's own line.
            exec(compile("\n" * text.count("\n", 0, match.start(3)) + block, str(page), "exec"), vars(module))
        elif not mark and language == "sh":
            for words, announced in commands_in(block):
                assert_succeeds(words, announced, capsys)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_to_files(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    links = re.findall(r"\]\((?!\w+:)([^)#\s]+)[^)]*\)", re.sub(r"`[^`\n]*`", "", prose))
    assert [link for link in links if not (page.parent / link).exists()] == []
