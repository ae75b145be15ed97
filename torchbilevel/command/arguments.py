"""What a run was started with. Its folder keeps this, so that `resume=FOLDER` needs nothing else."""

from __future__ import annotations

import json
import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from torchbilevel.command.overrides import as_typed, key_of, quoted, text_of
from torchbilevel.monitoring.atomic import write_atomically
from torchbilevel.monitoring.checkpoint import CHECKPOINT

ARGUMENTS = "arguments.json"


@dataclass(frozen=True)
class Arguments:
    overrides: list[str]
    # Relative paths in the problem's config start here.
    working_folder: str
    config_dir: str | None = None
    config_path: str | None = None
    config_name: str | None = None

    def save(self, folder: Path) -> None:
        # Where a run writes, and how it was launched, are no part of what it solves.
        kept = [
            override
            for override in self.overrides
            if key_of(override) == "hydra.searchpath" or not key_of(override).startswith(("hydra.", "hydra/"))
        ]
        saved = replace(self, overrides=[override for override in kept if key_of(override) != "resume"])
        write_atomically(folder / ARGUMENTS, json.dumps(asdict(saved), indent=2).encode())

    @classmethod
    def load(cls, folder: Path) -> Arguments:
        file = folder / ARGUMENTS
        try:
            saved = cls(**json.loads(file.read_bytes()))
            return replace(saved, overrides=[override.strip() for override in saved.overrides])
        except (ValueError, TypeError, AttributeError) as error:
            raise ValueError(f"{file} is damaged. Delete it, and repeat the first command with resume.") from error


def resumed(given: Arguments) -> Arguments:
    """The arguments with those of the run that `resume` names underneath."""
    name = text_of("resume", given.overrides)
    if name is None:
        return given
    # Path would drop the ./ that tells a folder named ~ from the home folder.
    folder = Path(os.path.expanduser(name))  # noqa: PTH111
    if folder.name == CHECKPOINT and folder.is_file():
        folder = folder.parent
    output = text_of("hydra.run.dir", given.overrides)
    is_output = output is not None and Path(output).resolve() == folder.resolve()
    has_run = (folder / ARGUMENTS).is_file() or (folder / CHECKPOINT).is_file()
    # A command that is killed as it starts leaves no arguments, or not even a folder. Repeated, it starts afresh.
    names_a_problem = any(key_of(override) in ("problem", "preset") for override in given.overrides)
    is_repeated = is_output or (names_a_problem and (folder / ".hydra").is_dir())
    if not has_run and not is_repeated:
        is_sweep = (folder / "multirun.yaml").exists()
        hint = "one of the sweep's numbered folders" if is_sweep else "an earlier run's folder"
        raise ValueError(f"resume: there is no run in {folder}. Pass {hint}, or leave resume out to start afresh.")
    overrides = [override for override in given.overrides if key_of(override) != "resume"]
    overrides.append(f"resume={quoted(str(folder.absolute()))}")
    if output is None:
        overrides.append(f"hydra.run.dir={quoted(str(folder))}")
    if has_run and (output is None or is_output):
        # Hydra would replace its record of the run before the checkpoint is known to fit.
        overrides.append("hydra.output_subdir=null")
    given = replace(given, overrides=overrides)
    return _merged(Arguments.load(folder), given) if (folder / ARGUMENTS).is_file() else given


def _merged(first: Arguments, given: Arguments) -> Arguments:
    then, now = as_typed(first.overrides), as_typed(given.overrides)
    # The keys of one problem or method mean nothing to another.
    changed = tuple(f"{key}." for key in ("problem", "method") if key in now and now[key] != then.get(key))
    keys = set(map(key_of, given.overrides))
    kept = [each for each in first.overrides if key_of(each) not in keys and not key_of(each).startswith(changed)]
    names_a_file = any(key.startswith("problem.") and _is_file(key, given.overrides) for key in keys)
    is_there = Path(first.working_folder).is_dir()
    return Arguments(
        overrides=kept + given.overrides,
        working_folder=first.working_folder if is_there and not names_a_file else given.working_folder,
        config_dir=given.config_dir or first.config_dir,
        config_path=given.config_path or first.config_path,
        config_name=given.config_name or first.config_name,
    )


def _is_file(key: str, overrides: list[str]) -> bool:
    try:
        file = Path(text_of(key, overrides) or "")
        return file.is_file() and not file.is_absolute()
    except (ValueError, OSError):  # A sweep, or text too long for a path.
        return False
