"""Saving a run's state as it goes, and reading it back."""

from __future__ import annotations

import hashlib
import io
import os
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from torchbilevel.core.result import Result
from torchbilevel.driver.callbacks import Callback, Progress
from torchbilevel.driver.states import FORMAT
from torchbilevel.monitoring.atomic import write_atomically
from torchbilevel.monitoring.intervals import check_interval

CHECKPOINT = "checkpoint.pt"


class Checkpoint(Callback):
    """Keeps the state of a run in one file, which is replaced atomically.

    Args:
        path: The file, or a folder that exists, which then gets `checkpoint.pt`.
        every: Save after this many iterations. By default the pause is a tenth of the time that the run has taken,
            from a second to a minute, and longer where saving would take over 2% of the time.
    """

    def __init__(self, path: str | os.PathLike[str], *, every: int | None = None) -> None:
        self.path = _file(path)
        self.every = check_interval(every)
        self._by_time = every is None

    def on_start(self, progress: Progress) -> None:
        # A folder that cannot be made should fail now, not after the work.
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._due = time.monotonic() + 1.0

    def on_iteration(self, progress: Progress) -> None:
        began = time.monotonic()
        if self._by_time and began < self._due:
            return
        self._save(progress.state)
        now = time.monotonic()
        self._due = now + max(1.0, min(progress.seconds / 10, 60.0), 50 * (now - began))

    def on_end(self, progress: Progress, result: Result) -> None:
        self._save(result.state)

    def _save(self, state: dict[str, Any]) -> None:
        content = io.BytesIO()
        torch.save({**state, "checksum": _checksum(state)}, content)
        write_atomically(self.path, content.getvalue())


def load_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The state in a checkpoint file, or in a run's folder, for `solve(resume=...)`. The file is only read."""
    file = _file(path)
    content = file.read_bytes()
    damaged = f"{file} is damaged, or is not a checkpoint. Restore it from a copy, or start afresh."
    try:
        # On damaged bytes the reader warns, and raises errors of nearly any class.
        with warnings.catch_warnings(action="ignore"):
            state = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
        version = int(state["format"])
        # A state that the user saved with torch.save has no checksum.
        intact = state.pop("checksum", None) in (None, _checksum(state)) and "method_state" in state
    except Exception as error:
        raise ValueError(damaged) from error
    if version > FORMAT:
        raise ValueError(f"{file} has format {version}, from a later version. Upgrade torchbilevel.")
    if not intact:
        raise ValueError(damaged)
    return state


def _file(path: str | os.PathLike[str]) -> Path:
    return Path(path) / CHECKPOINT if Path(path).is_dir() else Path(path)


def _checksum(state: Mapping[str, Any]) -> str:
    """torch.load does not notice changed bytes in a tensor, and a run would go on from them."""
    digest = hashlib.sha256()
    for chunk in _chunks(state):
        digest.update(chunk)
    return digest.hexdigest()


def _chunks(value: Any) -> Iterator[bytes]:
    if isinstance(value, torch.Tensor):
        yield f"{value.dtype}{tuple(value.shape)}".encode()
        yield value.numpy(force=True).tobytes()
    elif isinstance(value, Mapping | list | tuple):
        for part in value.items() if isinstance(value, Mapping) else value:
            yield from _chunks(part)
    else:
        yield repr(value).encode()
