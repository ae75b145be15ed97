"""A progress bar that appears only once a run has proved to be long."""

from __future__ import annotations

import math
import sys
import time
from typing import Any

from torchbilevel.core.result import Result
from torchbilevel.driver.callbacks import Callback, Progress

_QUIET_SECONDS = 2.0
_REFRESH_SECONDS = 0.5
# The total is a budget that most runs never use up, so a time to go would mislead.
_FORMAT = "|{bar:12}| iteration {n}/{total}{postfix}"


class ProgressBar(Callback):
    def __init__(self, always: bool) -> None:
        self._wanted = always or (sys.stderr is not None and sys.stderr.isatty())
        self._due = time.monotonic() + _QUIET_SECONDS
        self._bar: Any = None

    def on_iteration(self, progress: Progress) -> None:
        if not self._wanted or time.monotonic() < self._due:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(total=progress.max_iter, initial=progress.iteration, leave=False, bar_format=_FORMAT)
        figures = progress.figures()
        residual, error = (figures[name].max().item() for name in ("inner_residual", "error_estimate"))
        estimate = f", error estimate {error:.1e}" if math.isfinite(error) else ""
        self._bar.n = progress.iteration
        self._bar.set_postfix_str(f"{progress.seconds:.0f} s, inner residual {residual:.1e}{estimate}")
        self._due = time.monotonic() + _REFRESH_SECONDS

    def on_end(self, progress: Progress, result: Result) -> None:
        if self._bar is not None:
            self._bar.close()
