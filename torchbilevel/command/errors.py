"""Bad input as one message, and remarks as one line each."""

from __future__ import annotations

import difflib
import errno
import logging
import os
import re
import shlex
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
import omegaconf
import yaml
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException, ValidationError

from torchbilevel.monitoring.checkpoint import CHECKPOINT

UNSOLVED, BAD_INPUT = 1, 2

log = logging.getLogger("torchbilevel.command")

_LIBRARIES = [Path(__file__).parents[1], Path(hydra.__file__).parent, Path(omegaconf.__file__).parent]


def choices(given: str, known: Iterable[str]) -> str:
    names = [name for name in known if not name.startswith("_")]
    close = difflib.get_close_matches(given, names, n=1)
    guess = f"Did you mean {close[0]}? " if close else ""
    return f"{guess}Choose from: {', '.join(names)}." if names else "It has no keys."


def say(text: str) -> None:
    """Print. A reader that has left, such as `head`, is no reason to end a sweep or to change the exit code."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


def refuse(error: BaseException, folder: Path | str | None = None) -> int:
    """Print the message, and return the exit code. `folder` is the one that the run writes to."""
    if os.environ.get("HYDRA_FULL_ERROR") == "1":
        traceback.print_exception(error)
    is_full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    print(f"error: {_full_disk(error, folder) if is_full else _message(error)}", file=sys.stderr)
    return BAD_INPUT


def _full_disk(error: Any, folder: Path | str | None) -> str:
    where = folder or error.filename or "the run's folder"
    remedy = "Free some space, or pass hydra.run.dir=FOLDER on another disk"
    if folder and Path(folder, CHECKPOINT).is_file():
        remedy += f". The last checkpoint is whole, and {shlex.quote(f'resume={folder}')} goes on from it"
    return f"{where} cannot be written: {error.strerror}. {remedy}."


def _message(error: BaseException) -> str:
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is needed. Pass {error.full_key}=VALUE."
    if isinstance(error, MissingConfigException):
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if group and error.options:
            return f"there is no {group} {name!r}. {choices(name, error.options)}"
        return str(error).strip().splitlines()[0]
    if isinstance(error, HydraException):
        return _hydra_message(error)
    if isinstance(error, OmegaConfBaseException):
        return f"{error.full_key or 'the config'}: {str(error).splitlines()[0]}."
    if isinstance(error, yaml.YAMLError):
        return f"a config is not valid YAML: {' '.join(str(error).split())}"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}. Check the path and its permissions."
    if isinstance(error, MemoryError):
        detail = f" ({error})" if str(error) else ""
        return f"the problem does not fit in memory{detail}. Use a smaller one, or more memory."
    is_worded = isinstance(error, ValueError | TypeError | OSError | ImportError)
    return (str(error) if is_worded else f"{type(error).__name__}: {error}") + _place_in_users_code(error)


def _hydra_message(error: HydraException) -> str:
    cause, text = error.__cause__, str(error)
    if isinstance(cause, ValidationError):
        wanted = {"Integer": "a whole number", "Float": "a number", "bool": "true or false"}
        match = re.match(r"Value '?(.*?)'? (of type .*converted to|is not a valid) (\w+)", str(cause))
        if match and match[3] in wanted:
            return f"{cause.full_key} is {match[1]}. Pass {wanted[match[3]]}."
    if isinstance(cause, OmegaConfBaseException):
        key = re.match(r"Could not override '(.*?)'", text)
        if key is None:
            return _message(cause)
        return f"there is no key {key[1]}. {_other_keys(str(cause.key), cause.parent_node)}"
    if match := re.match(r"Ambiguous value for argument '(.*)'", text):
        return f"{match[1]} has several values. Add -m to sweep over them, or write [a,b] for a list."
    return " ".join(text.split())


def _other_keys(name: str, node: Any) -> str:
    """The commonest slips are a key at the wrong level, and a problem's key without its problem."""
    if not isinstance(node, DictConfig):
        return choices(name, ())
    root = node._get_root()
    for place in ("", "problem", "method"):
        keys = OmegaConf.select(root, place, throw_on_resolution_failure=False)
        if isinstance(keys, DictConfig) and name in list(keys):
            return f"Did you mean {f'{place}.{name}'.lstrip('.')}?"
    group = node._key()
    hint = f" For another {group}'s keys, choose it with {group}=NAME." * (group in ("problem", "method"))
    return choices(name, [str(key) for key in node if key != "hydra"]) + hint


def _place_in_users_code(error: BaseException) -> str:
    ours: list[Path | str] = [
        *_LIBRARIES,
        *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib", "scripts")),
    ]
    # Packages may also be installed for the user, for the system or in a folder on PYTHONPATH.
    ours += [folder for folder in sys.path if folder and any(Path(folder).glob("*.dist-info"))]
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        file = Path(frame.filename)
        if file.is_file() and not any(file.is_relative_to(folder) for folder in ours):
            return f" ({file}, line {frame.lineno}; HYDRA_FULL_ERROR=1 shows the traceback)"
    return ""


class _Notes(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        line = record.getMessage()
        if line not in self.lines:
            self.lines.append(line)
            print(f"note: {line}", file=sys.stderr)


@contextmanager
def noting() -> Iterator[list[str]]:
    """Print each warning and each remark of the readers once, and collect them."""
    notes, logger = _Notes(), logging.getLogger("torchbilevel")
    logger.addHandler(notes)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
            yield notes.lines
    finally:
        logger.removeHandler(notes)
