"""Losses with one kink and two slopes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout, require
from torchbilevel.core.vectors import dot, norm
from torchbilevel.maps import bind_map
from torchbilevel.terms.base import Term, labels
from torchbilevel.terms.flat import Entrywise, Piece, Proximal, Scale, Step


@dataclass(frozen=True, eq=False)
class Hinge(Term):
    """Σ max(0, 1 − yᵢ (Ax)ᵢ), with labels y in {−1, +1}."""

    A: Any
    y: Any

    def _bind(self, space: Layout, name: str) -> Piece:
        matrix = bind_map(self.A, space, f"{name}: A")
        y = labels(self.y, matrix.target, name)
        return Piece(matrix, Kinked(-y.clamp(min=0), -y.clamp(max=0), y))


@dataclass(frozen=True, eq=False)
class Quantile(Term):
    """Σ max(level·rᵢ, (level − 1)·rᵢ) for r = b − Ax. Its minimiser predicts that quantile of b."""

    A: Any
    b: Any
    level: Any = 0.5

    def _bind(self, space: Layout, name: str) -> Piece:
        matrix = bind_map(self.A, space, f"{name}: A")
        level = matrix.target.data(self.level, f"{name}: level")
        require((level >= 0) & (level <= 1), f"{name}: level must lie between 0 and 1. Pass 0.9 for 90%.")
        return Piece(matrix, Kinked(-level, 1 - level, matrix.target.data(self.b, f"{name}: b")))


@dataclass
class Kinked(Proximal):
    """Zero at the kink, with one slope below it and another above."""

    below: Tensor
    above: Tensor
    kink: Tensor
    kind = "hinges"

    def resolvent(self, v: Tensor, step: Step) -> Tensor:
        offset = v - self.kink
        return self.kink + (offset - offset.clamp(step * self.below, step * self.above))

    def value(self, z: Tensor) -> Tensor:
        return dot(torch.where(z > self.kink, self.above, self.below), z - self.kink)

    def entrywise(self) -> Entrywise:
        return Entrywise(slope=(self.above + self.below) / 2, absolute=(self.above - self.below) / 2, kink=self.kink)

    def scale(self, z: Tensor, space: Layout) -> Scale:
        zero = torch.zeros_like(z[:, :1])
        return Scale(zero, zero + norm(self.above.abs().maximum(self.below.abs())))

    def distance_from_zero(self, space: Layout) -> Tensor:
        return norm(space.zeros() + self.kink * (torch.where(self.kink > 0, self.below, -self.above) < 0))

    def typical_length(self, space: Layout) -> Tensor:
        return norm(space.zeros() + self.kink)
