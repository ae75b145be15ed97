"""How readers report bad input, and what they decided on the user's behalf."""

import importlib
import logging
import os
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

FilePath = str | os.PathLike[str]

SAVE_AGAIN = "Copy or export the whole file again"
_LOG = logging.getLogger("torchbilevel.files")


class InputError(ValueError):
    """A file that cannot be used. `row` counts the file's lines, the sheet's rows or the records, from 1.

    `settings` are the reader's options with which it can be used after all, if there are any.
    """

    def __init__(
        self,
        path: FilePath,
        cause: str,
        remedy: str,
        row: int | None = None,
        column: int | str | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        # With every argument in `args`, the error survives the trip back from a worker process.
        super().__init__(path, cause, remedy, row, column, settings)
        self.path, self.cause, self.row, self.column = path, cause, row, column
        self.settings, self._advice = dict(settings or {}), remedy

    @property
    def remedy(self) -> str:
        if not self.settings:
            return self._advice
        *others, last = self.settings
        names = f"options {', '.join(others)} and {last}" if others else f"option {last}"
        return f"{self._advice} with the {names} (in the command, {command_line(overrides(self.settings))})"

    def __str__(self) -> str:
        # A list of faults gives the place of each.
        heading, _, faults = self.cause.partition("\n  ")
        if faults:
            return f"{self.path}: {heading}:\n  {faults}\n{self.remedy}."
        place = [str(self.path)]
        if self.row is not None:
            place.append(f"row {self.row}")
        if self.column is not None:
            place.append(f"column {quote(self.column) if isinstance(self.column, str) else self.column}")
        return f"{', '.join(place)}: {self.cause}. {self.remedy}."


def option(name: str, value: object) -> str:
    """Name an option in a way that serves both Python and the command."""
    return f"the option {name} (in the command, problem.{name}={value})"


def overrides(settings: Mapping[str, Any]) -> list[str]:
    """Options as the command's arguments."""
    return [f"problem.{name}={_spelt(value)}" for name, value in settings.items()]


def command_line(words: Sequence[str]) -> str:
    """With double quotes where they are enough: they are easier to read, and Windows knows no others."""
    return " ".join(
        f'"{word}"' if shlex.quote(word) != word and not re.search(r'["$`\\!]', word) else shlex.quote(word)
        for word in words
    )


def _spelt(value: object) -> str:
    """In Hydra's grammar."""
    if isinstance(value, list):
        return f"[{','.join(map(_spelt, value))}]"
    if not isinstance(value, str) or re.fullmatch(r"(?!(?i:true|false|null|inf|nan)$)[A-Za-z_][\w.]*", value, re.ASCII):
        return str(value)
    # Backslashes count only before an interpolation, and then before a quote.
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", value)
    return '"' + re.sub(r'(\\*)("|$)', lambda found: 2 * found[1] + found[2].replace('"', '\\"'), text) + '"'


def quote(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(names: Sequence[str]) -> str:
    shown = ", ".join(map(quote, names[:8]))
    return shown if len(names) <= 8 else f"{shown} and {len(names) - 8} more"


def note(path: FilePath, text: str) -> None:
    """Tell the user of something that was left out or assumed."""
    _LOG.warning("%s: %s.", path, text)


@contextmanager
def attempt() -> Iterator[None]:
    """The notes of a reading count only if it succeeds."""
    held: list[logging.LogRecord] = []

    def hold(record: logging.LogRecord) -> bool:
        held.append(record)
        return False

    _LOG.addFilter(hold)
    try:
        yield
    finally:
        _LOG.removeFilter(hold)
    for record in held:
        _LOG.handle(record)


def require(module: str, extra: str, path: FilePath) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        cause = f"this format needs {module}, which is not installed"
        raise InputError(path, cause, f'Run pip install "torchbilevel[{extra}]"') from error


@contextmanager
def reading(path: FilePath, kind: str) -> Iterator[None]:
    """Turn every failure into an InputError: on damaged bytes, libraries raise errors of nearly any class."""
    try:
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(path, "the data does not fit in memory", "Use a smaller file or more memory") from error
    except Exception as error:
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(path, f"it cannot be read as {kind} ({detail})", f"Check the format. {SAVE_AGAIN}") from error
