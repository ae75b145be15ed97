"""Sums of squares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout
from torchbilevel.core.vectors import dot, norm
from torchbilevel.maps import Identity, bind_map
from torchbilevel.terms.base import Term, weights
from torchbilevel.terms.flat import Entrywise, Piece, Scale, Smooth


@dataclass(frozen=True, eq=False)
class LeastSquares(Term):
    """½‖Ax − b‖²."""

    A: Any
    b: Any

    def _bind(self, space: Layout, name: str) -> Piece:
        matrix = bind_map(self.A, space, f"{name}: A")
        b = matrix.target.data(self.b, f"{name}: b")
        return Piece(matrix, Squares(b, torch.ones_like(b[:1])))


@dataclass(frozen=True, eq=False)
class SquaredDistance(Term):
    """½·weight·‖x − center‖². The weight may differ from entry to entry."""

    center: Any = 0.0
    weight: Any = 1.0

    def _bind(self, space: Layout, name: str) -> Piece:
        center = space.data(self.center, f"{name}: center")
        return Piece(Identity(space), Squares(center, weights(self.weight, space, name)))


@dataclass
class Squares(Smooth):
    center: Tensor
    weight: Tensor
    has_fixed_scale = True
    kind = "squares"

    def value(self, z: Tensor) -> Tensor:
        return dot(self.operator(z), z - self.center) / 2

    def operator(self, z: Tensor) -> Tensor:
        return self.weight * (z - self.center)

    def entrywise(self) -> Entrywise:
        return Entrywise(squares=self.weight, center=self.center)

    def strictly_convex_entries(self) -> Tensor | None:
        return self.weight > 0

    def curvature_bound(self) -> Tensor:
        return self.weight.amax(dim=1, keepdim=True)

    def scale(self, z: Tensor, space: Layout) -> Scale:
        zero = torch.zeros_like(z[:, :1])
        return Scale(zero + self.curvature_bound(), zero)

    def distance_from_zero(self, space: Layout) -> Tensor:
        return norm(space.zeros() + self.center * (self.weight > 0))
