"""A linear cost."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout
from torchbilevel.core.vectors import dot, norm
from torchbilevel.maps import Identity
from torchbilevel.terms.base import Term
from torchbilevel.terms.flat import Entrywise, Piece, Scale, Smooth


@dataclass(frozen=True, eq=False)
class Linear(Term):
    """⟨c, x⟩."""

    c: Any

    def _bind(self, space: Layout, name: str) -> Piece:
        return Piece(Identity(space), Slope(space.data(self.c, f"{name}: c")))


@dataclass
class Slope(Smooth):
    cost: Tensor
    has_fixed_scale = True
    kind = "a linear cost"

    def value(self, z: Tensor) -> Tensor:
        return dot(self.cost, z)

    def operator(self, z: Tensor) -> Tensor:
        return self.cost.expand_as(z)

    def entrywise(self) -> Entrywise:
        return Entrywise(slope=self.cost)

    def curvature_bound(self) -> float:
        return 0.0

    def scale(self, z: Tensor, space: Layout) -> Scale:
        zero = torch.zeros_like(z[:, :1])
        return Scale(zero, zero + norm(self.cost))
