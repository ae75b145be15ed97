"""What a factorisation is, and the parts that several share."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbilevel.core.vectors import LinearFunction
from torchbilevel.linalg.stack import Stack
from torchbilevel.linalg.system import System


class Factorization:
    def fits(self, stack: Stack) -> bool:
        """Whether its factors of systems on these maps would fit in memory. It is asked before any system exists."""
        raise NotImplementedError

    def takes(self, system: System) -> bool:
        """Whether it can factor this system, all of whose entries are known."""
        raise NotImplementedError

    def factor(self, system: System) -> LinearFunction:
        """The function that solves K v = r, for r of shape (items of the system, n)."""
        raise NotImplementedError


def through_rows(
    forward: LinearFunction, adjoint: LinearFunction, own: Tensor, inverse: LinearFunction, rounds: int = 3
) -> LinearFunction:
    """Solve (diag(own) + GᵀG) v = r by Woodbury's identity, where `inverse` inverts I + G diag(own)⁻¹ Gᵀ.

    The identity subtracts nearly equal numbers, so later rounds correct what is left of G v = w.
    """

    def solve(r: Tensor) -> Tensor:
        v, w = r / own, None
        for _ in range(rounds):
            change = inverse(forward(v) if w is None else forward(v) - w)
            v, w = v - adjoint(change) / own, change if w is None else w + change
        return v

    return solve


def substitute(lower: Tensor, r: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(lower, r[..., None], upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)[..., 0]
