"""What callbacks and stopping rules see of a run."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchbilevel.core.layout import Point
from torchbilevel.core.result import Result

if TYPE_CHECKING:
    from torchbilevel.driver.run import Run


class Progress:
    """A view of a run in progress. Figures are worked out when asked for, and have one entry for each item."""

    def __init__(self, run: Run) -> None:
        self._run = run

    @property
    def iteration(self) -> int:
        return self._run.iteration

    @property
    def max_iter(self) -> int:
        return self._run.max_iter

    @property
    def seconds(self) -> float:
        return self._run.seconds

    @property
    def method(self) -> Any:
        return self._run.method

    @property
    def method_state(self) -> Any:
        return self._run.method_state

    @property
    def x(self) -> Point:
        """The current point, shaped like x0."""
        return self._run.problem.layout.unpack(self.flat)

    @property
    def flat(self) -> Tensor:
        """The current point as (batch, n). It is a copy, so a callback may keep it or change it."""
        return self._run.x.clone()

    @property
    def flat_previous(self) -> Tensor:
        """The point one iteration earlier, as (batch, n)."""
        return self._run.previous.clone()

    @property
    def evaluations(self) -> dict[str, int]:
        return dict(self._run.problem.work.counts)

    @property
    def state(self) -> dict[str, Any]:
        """What `resume` takes."""
        return self._run.saved()

    def flatten(self, point: Point) -> Tensor:
        """A point shaped like x0, as (batch, n)."""
        return self._run.problem.layout.data(point, "the point")

    def figures(self) -> dict[str, Tensor]:
        """`inner_residual`, `error_estimate`, and for minimisations `inner_objective` and `outer_objective`."""
        return {name: figure.flatten() for name, figure in self._run.figures().items()}

    def step_sizes(self) -> dict[str, Tensor]:
        return self._run.method.step_sizes(self._run.method_state)


class Callback:
    """Watches a run. A plain function of a `Progress` serves as an `on_iteration` for every iteration."""

    every: int = 1

    def on_start(self, progress: Progress) -> None:
        """Called before the first step."""

    def on_iteration(self, progress: Progress) -> None:
        """Called after each iteration whose number is a multiple of `every`."""

    def on_end(self, progress: Progress, result: Result) -> None:
        """Called when there is a result, after Ctrl-C too."""


class _Function(Callback):
    def __init__(self, function: Callable[[Progress], Any]) -> None:
        self.function = function

    def on_iteration(self, progress: Progress) -> None:
        self.function(progress)


def as_callback(given: Any) -> Callback:
    if isinstance(given, Callback):
        if not isinstance(given.every, Integral) or given.every < 1:
            raise ValueError(f"callbacks: {type(given).__name__}.every is {given.every!r}. Set it to 1 or more.")
        return given
    if not callable(given) or isinstance(given, type):
        found = (
            f"the class {given.__name__}" if isinstance(given, type) else f"an object of type {type(given).__name__}"
        )
        raise TypeError(f"callbacks holds {found}. Pass functions or tb.Callback objects.")
    return _Function(given)
