"""A run's curves, iterates, pictures and hyperparameters, for TensorBoard."""

from __future__ import annotations

import hashlib
import os
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbilevel.core.layout import Point
from torchbilevel.core.result import Result
from torchbilevel.core.vectors import norm, ratio
from torchbilevel.driver import states
from torchbilevel.driver.callbacks import Callback, Progress
from torchbilevel.monitoring.intervals import Pace, check_interval
from torchbilevel.problem.method import name_of

_FEW_ENTRIES = 12
_PICTURE_PAUSE = 30.0


class TensorBoard(Callback):
    """Writes TensorBoard events. Of a batch it logs the largest error and residual, and the mean of other figures.

    Args:
        folder: Where the events go. Give each run its own; a resumed run continues the curves that it finds there.
        every: Log after this many iterations. By default the gaps grow, and logging takes about 2% of the time.
        solution: A known answer, shaped like x0, for the curve of the true error.
        names: One name for each entry of x.
        picture: Draws a point as an H × W × 3 NumPy array of uint8, or returns None for no picture.
        hyperparameters: Further columns for the table of runs, beside the method and its parameters.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        *,
        every: int | None = None,
        solution: Point | None = None,
        names: Sequence[str] | None = None,
        picture: Callable[[Any], Any] | None = None,
        hyperparameters: Mapping[str, Any] | None = None,
    ) -> None:
        # Imported here, so that `import torchbilevel` does not load TensorBoard.
        from torchbilevel.monitoring import events

        self.folder, self.every = Path(folder), check_interval(every)
        self.solution, self.names, self.picture = solution, names, picture
        self.hyperparameters = dict(hyperparameters or {})
        self._events = events
        self._paced = every is None

    def on_start(self, progress: Progress) -> None:
        size = progress.flat.shape[1]
        if self.names is not None and len(self.names) != size:
            raise ValueError(f"names has {len(self.names)} names, but x has {size} entries. Pass one for each entry.")
        self._solution = None if self.solution is None else progress.flatten(self.solution)
        self._file = self._events.EventFile(self.folder, progress.iteration)
        method = progress.method
        settings = {"method": name_of(method), name_of(method): states.parameters(method), **self.hyperparameters}
        # The table shows only the start of a long name, and merges the runs that share one.
        folder = self.folder.resolve()
        run = f"{'/'.join(folder.parts[-2:])} ({hashlib.sha256(os.fsencode(folder)).hexdigest()[:8]})"
        self._file.write(progress.iteration, self._events.hyperparameters(run, settings))
        self._pace = Pace()
        self._picture_due = time.monotonic() + _PICTURE_PAUSE
        self._log(progress)

    def on_iteration(self, progress: Progress) -> None:
        if self._paced and not self._pace.is_due(progress.iteration):
            return
        self._log(progress)
        began = time.monotonic()
        if began >= self._picture_due:
            self._draw(progress)
            self._picture_due = began + max(_PICTURE_PAUSE, 100 * (time.monotonic() - began))

    def on_end(self, progress: Progress, result: Result) -> None:
        if self._logged != progress.iteration:
            self._log(progress)
        numbers = {
            "result/converged": torch.as_tensor(result.converged).double().mean().item(),
            "result/iterations": progress.iteration,
            "result/seconds": result.seconds,
        }
        self._file.write(progress.iteration, self._events.scalars(numbers))
        self._draw(progress)

    def _log(self, progress: Progress) -> None:
        with self._pace.acting(progress.iteration):
            numbers = _figures(progress, self._solution)
            x, values = progress.flat, []
            if len(x) == 1 and x.numel() <= _FEW_ENTRIES:
                names = self.names if self.names is not None and len(set(self.names)) == x.numel() else range(x.numel())
                numbers |= {f"x/{name}": entry for name, entry in zip(names, x[0].tolist(), strict=True)}
            else:
                values.append(self._events.histogram("x", x.numpy(force=True)))
            self._file.write(progress.iteration, values + self._events.scalars(numbers))
        self._logged = progress.iteration

    def _draw(self, progress: Progress) -> None:
        x, pixels = progress.x, None
        if self.picture is not None:
            pixels = self.picture(x)
        elif isinstance(x, Tensor) and x.ndim == 2 and x.numel() > _FEW_ENTRIES:
            pixels = x.numpy(force=True)
        if pixels is not None:
            self._file.write(progress.iteration, [self._events.image("picture", pixels)])


def true_error(x: Tensor, solution: Tensor) -> Tensor:
    """‖x − x*‖ / ‖x*‖ of flat points, and ‖x‖ where the solution is zero."""
    distance = norm(x - solution)
    return ratio(distance, norm(solution), distance)


def _figures(progress: Progress, solution: Tensor | None) -> dict[str, float]:
    figures = progress.figures()
    errors = {"inner_residual": figures.pop("inner_residual"), "estimate": figures.pop("error_estimate")}
    if solution is not None:
        errors["true"] = true_error(progress.flat, solution)
    numbers = {f"error/{name}": error.max().item() for name, error in errors.items()}
    numbers |= {f"objective/{name.removesuffix('_objective')}": _mean(value) for name, value in figures.items()}
    numbers |= {f"step/{name}": _mean(size) for name, size in progress.step_sizes().items()}
    return numbers | {f"evaluations/{kind}": count for kind, count in progress.evaluations.items()}


def _mean(values: Tensor | float) -> float:
    return torch.as_tensor(values, dtype=torch.float64).mean().item()
