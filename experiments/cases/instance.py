"""A problem with its known solution."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

import torchbilevel as tb

# A problem is solved when the status is `converged` and the true error is at most this.
SOLVED = 1e-6
# `converged` at a true error above this many times `tol` is a false claim.
WRONG_FACTOR = 10


@dataclass(frozen=True, eq=False)
class Instance:
    name: str
    problem: tb.Bilevel
    x0: Tensor
    solution: Tensor

    @property
    def tol(self) -> float:
        """The default one."""
        return 1e-4 if self.x0.dtype == torch.float32 else SOLVED

    def error(self, x: Tensor) -> float:
        """‖x − x*‖ / ‖x*‖."""
        return float((x.reshape(self.solution.shape) - self.solution).norm() / self.solution.norm())
