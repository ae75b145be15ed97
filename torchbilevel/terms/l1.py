"""The 1-norm."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout
from torchbilevel.core.vectors import dot, norm
from torchbilevel.maps import Identity
from torchbilevel.terms.base import Term, weights
from torchbilevel.terms.flat import Entrywise, Piece, Proximal, Scale, Step


@dataclass(frozen=True, eq=False)
class L1(Term):
    """weight·‖x − center‖₁. The weight may differ from entry to entry."""

    weight: Any = 1.0
    center: Any = 0.0

    def _bind(self, space: Layout, name: str) -> Piece:
        center = space.data(self.center, f"{name}: center")
        return Piece(Identity(space), Absolute(weights(self.weight, space, name), center))


@dataclass
class Absolute(Proximal):
    weight: Tensor
    center: Tensor
    kind = "absolute values"

    def resolvent(self, v: Tensor, step: Step) -> Tensor:
        offset = v - self.center
        # In this order an entry that the kink holds equals the centre exactly.
        return self.center + (offset - offset.clamp(-step * self.weight, step * self.weight))

    def value(self, z: Tensor) -> Tensor:
        return dot(self.weight, (z - self.center).abs())

    def entrywise(self) -> Entrywise:
        return Entrywise(absolute=self.weight, kink=self.center)

    def scale(self, z: Tensor, space: Layout) -> Scale:
        zero = torch.zeros_like(z[:, :1])
        return Scale(zero, zero + norm(self.weight))

    def distance_from_zero(self, space: Layout) -> Tensor:
        return norm(space.zeros() + self.center * (self.weight > 0))
