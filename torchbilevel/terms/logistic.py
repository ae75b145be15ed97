"""The logistic loss."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout, require
from torchbilevel.maps import bind_map
from torchbilevel.terms.base import Term
from torchbilevel.terms.flat import Piece, Scale, Smooth


@dataclass(frozen=True, eq=False)
class Logistic(Term):
    """Σ log(1 + exp(−yᵢ (Ax)ᵢ)), with labels y in {−1, +1}."""

    A: Any
    y: Any

    def _bind(self, space: Layout, name: str) -> Piece:
        matrix = bind_map(self.A, space, f"{name}: A")
        labels = matrix.target.data(self.y, f"{name}: y")
        require(labels.abs() == 1, f"{name}: y must hold only -1 and +1. For labels 0 and 1, pass 2 * y - 1.")
        return Piece(matrix, LogisticLoss(labels))


@dataclass
class LogisticLoss(Smooth):
    labels: Tensor
    has_fixed_scale = True
    is_strictly_convex = True

    def value(self, z: Tensor) -> Tensor:
        return -torch.nn.functional.logsigmoid(self.labels * z).sum(dim=1, keepdim=True)

    def operator(self, z: Tensor) -> Tensor:
        return -self.labels * torch.sigmoid(-self.labels * z)

    def second_derivatives(self, z: Tensor) -> Tensor:
        return torch.sigmoid(z) * torch.sigmoid(-z)

    def curvature_bound(self) -> float:
        return 0.25

    def scale(self, z: Tensor, space: Layout) -> Scale:
        zero = torch.zeros_like(z[:, :1])
        return Scale(zero + self.curvature_bound(), zero)

    def typical_length(self, space: Layout) -> Tensor:
        return space.zeros()[:, :1] + space.size**0.5
