"""What `verbose=True` prints: the route and why, a row for each iteration, and where the time went."""

from __future__ import annotations

import math
import time

from torchbilevel.core.result import Result
from torchbilevel.driver.callbacks import Callback, Progress
from torchbilevel.driver.run import Run
from torchbilevel.problem.method import name_of

# Up to this many iterations each gets a row. Later ones are a published method's, and get rows at growing gaps.
_EVERY_ROW, _GAP = 500, 0.1
_HEADER = f"{'iteration':>9} {'seconds':>8} {'inner residual':>14} {'error estimate':>14}  what was done"


class Narrator(Callback):
    """In a batch, each figure is the largest."""

    def __init__(self, run: Run, began: float) -> None:
        self._run, self._began, self._route, self._due = run, began, "", 0

    def on_start(self, progress: Progress) -> None:
        layout = self._run.problem.layout
        items = f"{layout.batch:,} problems of " if layout.batched else ""
        dtype = str(layout.dtype).removeprefix("torch.")
        _say(f"{name_of(progress.method)}: {items}{layout.size:,} unknowns in {dtype}, tol {self._run.problem.tol:g}")

    def on_iteration(self, progress: Progress) -> None:
        run = self._run
        if progress.iteration < self._due and not run.has_ended():
            return
        self._due = int((1 + _GAP) * progress.iteration) if progress.iteration >= _EVERY_ROW else 0
        route, step = run.method.narration(run.problem, run.method_state)
        if route != self._route:
            _say(f"route: {route}" + ("" if self._route else f"\n{_HEADER}"))
            self._route = route
        with run.problem.work.timed("these rows"):
            figures = run.figures(objectives=False)
        residual, error = (_figure(figures[name].max().item()) for name in ("inner_residual", "error_estimate"))
        _say(f"{progress.iteration:>9} {progress.seconds:>8.3f} {residual:>14} {error:>14}  {step}".rstrip())

    def conclude(self, result: Result) -> None:
        total, seconds = time.monotonic() - self._began, dict(self._run.problem.work.seconds)
        seconds["the rest of the steps" if seconds else "steps"] = total - sum(seconds.values())
        _say(str(result).partition("\n")[0] + f"\n{total:.3g} s in this call:")
        for activity, spent in sorted(seconds.items(), key=lambda pair: -pair[1]):
            _say(f"  {spent:8.3f} s {spent / total:4.0%}  {activity}")


def _figure(value: float) -> str:
    return f"{value:.1e}" if math.isfinite(value) else "unknown"


def _say(text: str) -> None:
    print(text, flush=True)
