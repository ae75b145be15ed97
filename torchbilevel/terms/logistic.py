"""The logistic loss."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch

from torchbilevel.core.layout import Layout
from torchbilevel.maps import bind_map
from torchbilevel.terms.base import Term, labels
from torchbilevel.terms.flat import Piece
from torchbilevel.terms.pointwise import Pointwise, Softplus


@dataclass(frozen=True, eq=False)
class Logistic(Term):
    """Σ log(1 + exp(−yᵢ (Ax)ᵢ)), with labels y in {−1, +1}."""

    A: Any
    y: Any

    def _bind(self, space: Layout, name: str) -> Piece:
        matrix = bind_map(self.A, space, f"{name}: A")
        y = labels(self.y, matrix.target, name)
        return Piece(matrix, Pointwise(Softplus(), torch.ones_like(y[:1]), -y, torch.zeros_like(y[:1])))
