"""Huber's loss."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchbilevel.core.layout import Layout, require
from torchbilevel.maps import bind_map
from torchbilevel.terms.base import Term
from torchbilevel.terms.flat import Piece
from torchbilevel.terms.pointwise import Pointwise, Profile


@dataclass(frozen=True, eq=False)
class Huber(Term):
    """Σ of ½r² where |r| ≤ delta, and of delta·(|r| − ½·delta) beyond, for r = Ax − b."""

    A: Any
    b: Any
    delta: Any = 1.0

    def _bind(self, space: Layout, name: str) -> Piece:
        matrix = bind_map(self.A, space, f"{name}: A")
        b, delta = matrix.target.data(self.b, f"{name}: b"), matrix.target.data(self.delta, f"{name}: delta")
        require(delta > 0, f"{name}: delta must be above zero. For the absolute error, pass tb.L1(center=b).at(A).")
        return Piece(matrix, Pointwise(UnitHuber(), delta**2, 1 / delta, -b / delta))


class UnitHuber(Profile):
    is_strictly_convex = False
    kind, bound = "Huber losses", 1.0

    def value(self, t: Tensor) -> Tensor:
        return self.first(t) * (t - self.first(t) / 2)

    def first(self, t: Tensor) -> Tensor:
        return t.clamp(-1, 1)

    def second(self, t: Tensor) -> Tensor:
        return (t.abs() <= 1).to(t.dtype)
