"""The stopping test for methods that have none of their own for both levels.

A small step or a small inner residual does not show that the outer level is solved. So once a method's steps are
small, `auto` solves the problem, and the method's iterates are measured against that answer.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto import Auto
from torchbilevel.auto.certificate.verdict import status_beside
from torchbilevel.core import clock
from torchbilevel.core.result import RUNNING, Status
from torchbilevel.core.vectors import norm, ratio
from torchbilevel.core.work import Work
from torchbilevel.problem.blocks import Lowered

# Steps this many times the tolerance count as small.
_SMALL_STEP = 10.0
# The error of the reference counts against the method, so it gets this much less of the tolerance.
_STRICTER = 10


class Referee(NamedTuple):
    solution: Tensor
    error: Tensor
    code: Tensor
    early_size: Tensor

    @classmethod
    def idle(cls, x: Tensor) -> Referee:
        zero = torch.zeros_like(x[:, :1])
        return cls(torch.zeros_like(x), zero + torch.inf, zero.long(), zero)

    def consulted(self, problem: Lowered, x: Tensor, previous: Tensor, running: Tensor) -> Referee:
        size = torch.maximum(norm(x), norm(problem.start))
        referee = self._replace(early_size=torch.where(self.early_size > 0, self.early_size, size))
        wanted = running & (self.code == RUNNING) & (norm(x - previous) <= _SMALL_STEP * problem.tol * size)
        if problem.tol == 0 or not wanted.any():
            return referee
        solution, error, code = _solve(problem, x)
        return referee._replace(
            solution=torch.where(wanted, solution, self.solution),
            error=torch.where(wanted, error, self.error),
            code=torch.where(wanted, code, self.code),
        )

    def error_estimate(self, problem: Lowered, x: Tensor) -> Tensor:
        size = norm(self.solution)
        # A solution at zero has no size of its own.
        size = torch.where(size > 0, size, norm(problem.start).clamp(max=1))
        distance = norm(x - self.solution)
        return ratio(distance, size, distance) + self.error

    def status_code(self, problem: Lowered, x: Tensor) -> Tensor:
        return status_beside(self.code, self.error_estimate(problem, x), ratio(norm(x), self.early_size), problem.tol)


def _solve(problem: Lowered, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Raises `OutOfTime`, with nothing kept."""
    counts = problem.work.counts.copy()
    stricter = replace(problem, tol=problem.tol / _STRICTER, work=Work(), start=x, cache={})
    auto = Auto()
    state = auto.init(stricter, x)
    try:
        with problem.work.timed("the check by auto"):
            for _ in range(auto.default_max_iter):
                if ((state := auto.step(stricter, state)).code != RUNNING).all():
                    break
    except clock.OutOfTime:
        raise clock.OutOfTime from None
    finally:
        # The check is not the method's work.
        problem.work.counts = counts
    trusted = (state.code == Status.CONVERGED.code) | (state.code == Status.STALLED.code)
    error = torch.where(trusted, auto.verdict(stricter, state).error_estimate, torch.inf)
    return state.x, error, state.code.where(state.code != RUNNING, Status.MAX_ITER.code)
