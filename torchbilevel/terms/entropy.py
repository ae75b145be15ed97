"""Entropies and logarithms. Their slopes are infinite at zero, so they enter through their resolvents."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout, require
from torchbilevel.core.vectors import dot, norm, ratio
from torchbilevel.linalg.curvature import Curvature
from torchbilevel.maps import Identity
from torchbilevel.terms.base import Term
from torchbilevel.terms.flat import Piece, Proximal, Scale, Step

# Newton's method on the logarithm gains all digits in this many steps from its start.
_STEPS = 6


@dataclass(frozen=True, eq=False)
class Entropy(Term):
    """Σ xᵢ log(xᵢ / referenceᵢ) on x ≥ 0, with 0 log 0 = 0."""

    reference: Any = 1.0

    def _bind(self, space: Layout, name: str) -> Piece:
        reference = space.data(self.reference, f"{name}: reference")
        require(reference > 0, f"{name}: reference must be above zero. Fix the other entries of x with tb.Box.")
        ones = torch.ones_like(reference[:1])
        return Piece(Identity(space), RelativeEntropy(ones, 0 * ones, -reference.log()))


@dataclass
class RelativeEntropy(Proximal):
    """Σ weight·t·(log t + tilt), for t = z + offset."""

    weight: Tensor
    offset: Tensor
    tilt: Tensor
    kind = "an entropy"

    def value(self, z: Tensor) -> Tensor:
        t = z + self.offset
        return dot(self.weight, torch.xlogy(t, t) + t * self.tilt)

    def _solved(self, v: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """step·weight, and the logarithm of t over that, where t + step·weight·(log t + tilt + 1) = v + offset."""
        push = (step * self.weight).where(self.weight > 0, 1.0)
        target = (v + self.offset) / push - 1 - self.tilt - push.log()
        logarithm = torch.where(target > 1, target.clamp(min=1).log(), target).detach()
        for _ in range(_STEPS):
            power = logarithm.exp()
            logarithm = logarithm - (power + logarithm - target) / (power + 1)
        return push, logarithm

    def strictly_convex_entries(self) -> Tensor | None:
        return self.weight > 0

    def resolvent(self, v: Tensor, step: Step) -> Tensor:
        push, logarithm = self._solved(v, step)
        return (push * logarithm.exp() - self.offset).where(self.weight > 0, v)

    def residual(self, v: Tensor, step: Step) -> Tensor:
        push, logarithm = self._solved(v, step)
        return step * self.weight * (logarithm + push.log() + self.tilt + 1)

    def residual_derivative(self, v: Tensor, step: Step) -> Curvature:
        return Curvature(diagonal=(-self._solved(v, step)[1]).sigmoid() * (self.weight > 0))

    def scale(self, z: Tensor, space: Layout) -> Scale:
        zero = torch.zeros_like(z[:, :1])
        return Scale(zero, zero + norm(self.weight))


@dataclass
class NegativeLog(Proximal):
    """−Σ weight·log(z + offset)."""

    weight: Tensor
    offset: Tensor
    kind = "logarithms"

    def value(self, z: Tensor) -> Tensor:
        return -torch.xlogy(self.weight, z + self.offset).sum(dim=1, keepdim=True)

    def strictly_convex_entries(self) -> Tensor | None:
        return self.weight > 0

    def resolvent(self, v: Tensor, step: Step) -> Tensor:
        return (positive_root(v + self.offset, step * self.weight) - self.offset).where(self.weight > 0, v)

    def residual(self, v: Tensor, step: Step) -> Tensor:
        return -ratio(step * self.weight, positive_root(v + self.offset, step * self.weight))

    def residual_derivative(self, v: Tensor, step: Step) -> Curvature:
        push = step * self.weight
        return Curvature(diagonal=ratio(push, positive_root(v + self.offset, push) ** 2 + push))


def positive_root(v: Tensor, push: Tensor) -> Tensor:
    """Of t² − v·t = push, with no cancellation."""
    larger = ((v**2 + 4 * push).sqrt() + v.abs()) / 2
    return torch.where(v >= 0, larger, ratio(push, larger))
