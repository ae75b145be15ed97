"""How a run ended."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from torchbilevel.core.layout import Point


class Status(StrEnum):
    """A status compares equal to its string."""

    CONVERGED = "converged"
    STOPPED = "stopped"
    MAX_ITER = "max_iter"
    MAX_SECONDS = "max_seconds"
    STALLED = "stalled"
    INCONSISTENT = "inconsistent"
    DIVERGED = "diverged"
    NON_FINITE = "non_finite"
    INTERRUPTED = "interrupted"

    def __repr__(self) -> str:
        return repr(self.value)

    @property
    def code(self) -> int:
        """The status as it is kept in tensors and saved states. Add new ones at the end."""
        return _ORDER.index(self) + 1

    @classmethod
    def of(cls, code: int) -> Status:
        return _ORDER[code - 1]


_ORDER = tuple(Status)
RUNNING = 0

MESSAGES = {
    Status.CONVERGED: "Both levels are solved to the tolerance.",
    Status.STOPPED: "The stopping rule was met. That says nothing of the distance to the solution.",
    Status.MAX_ITER: "The iterations ran out. Raise max_iter, or go on with resume.",
    Status.MAX_SECONDS: "The time ran out. Raise max_seconds, or go on with resume.",
    Status.STALLED: "x is the best point found, but it could not be shown to be within tol of the solution.",
    Status.INCONSISTENT: "The conditions have no common point. Check the bounds, or minimise the misfit instead.",
    Status.DIVERGED: (
        "The iterates grow without bound. The inner problem has no minimiser (an unbounded cost, or a logistic loss "
        "on separable data), or the outer one is unbounded below. Add a bound or a penalty."
    ),
    Status.NON_FINITE: "A function gave NaN or infinity; x is the last finite iterate. Check its domain and its data.",
    Status.INTERRUPTED: "The run was interrupted; x is the best point so far. Go on with resume.",
}


# `diverged` from a method that cannot tell whether the problem is at fault.
RUNAWAY = (
    "The iterates grow without bound. The method's steps are too long, or a level has no minimiser. "
    "Shorten the steps, or let method='auto' tell."
)


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """In a batch, `status` and `message` are lists, and the other fields up to `error_estimate` are tensors."""

    x: Point
    converged: Any
    status: Any
    message: Any
    iterations: Any
    inner_residual: Any
    # Of ‖x − x*‖ / ‖x*‖; infinite where nothing is known.
    error_estimate: Any
    method: str
    seconds: float
    evaluations: dict[str, int]
    state: dict[str, Any]

    def __repr__(self) -> str:
        if isinstance(self.status, list):
            status = ", ".join(f"{count} {status}" for status, count in Counter(self.status).items())
            iterations, residual, error = (
                field.max().item() for field in (self.iterations, self.inner_residual, self.error_estimate)
            )
            status += " (the figures are the largest in the batch)"
        else:
            status = f"{self.status}: {self.message}"
            iterations, residual, error = self.iterations, self.inner_residual, self.error_estimate
        return (
            f"{status}\n"
            f"  method          {self.method}\n"
            f"  iterations      {iterations} in {self.seconds:.3g} s\n"
            f"  inner residual  {residual:.1e}\n"
            f"  error estimate  {'unknown' if error == float('inf') else format(error, '.1e')}"
        )


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `solve`. `result` holds the best point so far."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result

    def __reduce__(self) -> tuple[type, tuple[Result]]:
        return type(self), (self.result,)
