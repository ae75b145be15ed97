"""Sums of Euclidean lengths."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout
from torchbilevel.core.vectors import dot, norm, ratio
from torchbilevel.linalg.curvature import Curvature
from torchbilevel.maps import Identity
from torchbilevel.terms.base import Term, weights
from torchbilevel.terms.flat import Piece, Projection, Proximal, Scale, Smooth, Step
from torchbilevel.terms.squares import Squares


@dataclass(frozen=True, eq=False)
class GroupNorm(Term):
    """Σ weight·‖x‖₂ along the last dimension: of a vector its length, and of a matrix the lengths of its rows."""

    weight: Any = 1.0

    def _bind(self, space: Layout, name: str) -> Piece:
        groups = space.shaped(*space.shapes[0][:-1]) if space.container is None else space.shaped()
        return Piece(Identity(space), Lengths(weights(self.weight, groups, name), space.zeros()[:1]))


@dataclass
class Lengths(Proximal):
    """Of z − center, in equal groups of consecutive entries. There is one weight for each."""

    weight: Tensor
    center: Tensor
    kind = "Euclidean norms"

    def _groups(self, z: Tensor) -> Tensor:
        return z.unflatten(1, (self.weight.shape[1], -1))

    def value(self, z: Tensor) -> Tensor:
        return dot(self.weight, norm(self._groups(z - self.center))[..., 0])

    def _share(self, v: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """The groups, and the share of each that the resolvent takes away."""
        groups, most = self._groups(v - self.center), (step * self.weight)[..., None]
        return groups, ratio(most, norm(groups).maximum(most))

    def residual(self, v: Tensor, step: Step) -> Tensor:
        groups, share = self._share(v, step)
        return (share * groups).flatten(1)

    def resolvent(self, v: Tensor, step: Step) -> Tensor:
        groups, share = self._share(v, step)
        return self.center + ((1 - share) * groups).flatten(1)

    def residual_derivative(self, v: Tensor, step: Step) -> Curvature:
        groups, share = self._share(v, step)
        along = ratio(groups, norm(groups)) * (share < 1)

        def product(w: Tensor) -> Tensor:
            return (share * (self._groups(w) - along * dot(along, self._groups(w)))).flatten(1)

        return Curvature(product=product)

    def scale(self, z: Tensor, space: Layout) -> Scale:
        zero = torch.zeros_like(z[:, :1])
        return Scale(zero, zero + norm(self.weight))

    def distance_from_zero(self, space: Layout) -> Tensor:
        return norm(space.zeros() + self.center)

    def alone(self) -> Smooth | None:
        if self.weight.shape[1] > 1:
            return None
        return Squares(self.center, (self.weight > 0).to(self.center.dtype).expand(-1, self.center.shape[1]))


@dataclass
class Cones(Projection):
    """In each of `count` equal groups of z + offset, the last entry is at least the length of the others."""

    offset: Tensor
    count: int
    kind = "second-order cones"

    def residual(self, v: Tensor, step: Step) -> Tensor:
        groups = (v + self.offset).unflatten(1, (self.count, -1))
        z, height = groups[..., :-1], groups[..., -1:]
        length = norm(z)
        # In this form the rounding is along the normal, where a stiff penalty absorbs it.
        beside = (length - height).clamp(min=0) / 2 * torch.cat([ratio(z, length), -torch.ones_like(height)], dim=2)
        return torch.where(length <= -height, groups, beside).flatten(1)

    def resolvent(self, v: Tensor, step: Step) -> Tensor:
        return v - self.residual(v, step)
