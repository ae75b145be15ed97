"""One linear inequality."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout, require
from torchbilevel.core.vectors import dot, ratio
from torchbilevel.maps import Identity, Map
from torchbilevel.maps.kinds import row
from torchbilevel.terms.base import Set
from torchbilevel.terms.box import Interval
from torchbilevel.terms.flat import Piece, Projection, Step


@dataclass(frozen=True, eq=False)
class HalfSpace(Set):
    """⟨normal, x⟩ ≤ offset."""

    normal: Any
    offset: Any

    def _bind(self, space: Layout, name: str) -> Piece:
        normal = space.data(self.normal, f"{name}: normal")
        offset = space.number(self.offset, f"{name}: offset", allow_infinite=True)
        require(
            ((normal != 0).any(dim=1, keepdim=True) | (offset >= 0)) & (offset > -torch.inf),
            f"{name}: no point meets this normal and offset. Pass a normal that is not zero, and a finite offset.",
        )
        return Piece(Identity(space), HalfSpaceSet(normal, offset))


@dataclass
class HalfSpaceSet(Projection):
    normal: Tensor
    offset: Tensor

    def resolvent(self, v: Tensor, step: Step) -> Tensor:
        excess = (dot(self.normal, v) - self.offset).clamp(min=0)
        return v - ratio(excess, dot(self.normal, self.normal)) * self.normal

    def simplified(self, map: Map) -> list[Piece]:
        return [Piece(row(self.normal, map), Interval(torch.full_like(self.offset, -torch.inf), self.offset))]
