"""Smooth functions of one number, summed over the entries."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout
from torchbilevel.core.vectors import dot, largest, norm, ratio
from torchbilevel.terms.flat import Scale, Smooth


class Profile:
    """A convex function of one number, with its first two derivatives."""

    kind: str
    is_strictly_convex = True
    # The greatest second derivative, if there is one.
    bound: float | None = None

    def value(self, t: Tensor) -> Tensor:
        raise NotImplementedError

    def first(self, t: Tensor) -> Tensor:
        raise NotImplementedError

    def second(self, t: Tensor) -> Tensor:
        raise NotImplementedError


class Softplus(Profile):
    kind, bound = "logistic losses", 0.25

    def value(self, t: Tensor) -> Tensor:
        return -torch.nn.functional.logsigmoid(-t)

    def first(self, t: Tensor) -> Tensor:
        return t.sigmoid()

    def second(self, t: Tensor) -> Tensor:
        return t.sigmoid() * (-t).sigmoid()


class Exponential(Profile):
    kind = "exponentials"

    def value(self, t: Tensor) -> Tensor:
        return t.exp()

    first = second = value


class Power(Profile):
    """|t| to a power of at least two; or, if `one_sided`, max(t, 0)."""

    def __init__(self, exponent: float, one_sided: bool) -> None:
        self.exponent, self.one_sided, self.is_strictly_convex = exponent, one_sided, not one_sided
        self.kind = f"{'hinges' if one_sided else 'absolute values'} to the power {exponent:g}"
        self.bound = 2.0 if exponent == 2 else None

    def _size(self, t: Tensor) -> Tensor:
        return t.clamp(min=0) if self.one_sided else t.where(t >= 0, -t)

    def value(self, t: Tensor) -> Tensor:
        return self._size(t) ** self.exponent

    def first(self, t: Tensor) -> Tensor:
        return self.exponent * t.sign() * self._size(t) ** (self.exponent - 1)

    def second(self, t: Tensor) -> Tensor:
        size = self._size(t)
        return self.exponent * (self.exponent - 1) * size ** (self.exponent - 2) * (size > 0)


@dataclass
class Pointwise(Smooth):
    """Σ weight·profile(factor·z + offset)."""

    profile: Profile
    weight: Tensor
    factor: Tensor
    offset: Tensor

    def __post_init__(self) -> None:
        self.is_strictly_convex, self.has_fixed_scale = self.profile.is_strictly_convex, self.profile.bound is not None
        # Where a profile has a flat stretch, its curvature at a point proves no more than a plain function's does.
        self.is_opaque, self.kind = not self.is_strictly_convex, self.profile.kind

    def value(self, z: Tensor) -> Tensor:
        return dot(self.weight, self.profile.value(self.factor * z + self.offset))

    def operator(self, z: Tensor) -> Tensor:
        return self.weight * self.factor * self.profile.first(self.factor * z + self.offset)

    def second_derivatives(self, z: Tensor) -> Tensor:
        return self.weight * self.factor**2 * self.profile.second(self.factor * z + self.offset)

    def strictly_convex_entries(self) -> Tensor | None:
        return self.weight * self.factor != 0 if self.is_strictly_convex else None

    def curvature_bound(self) -> Tensor | None:
        return None if self.profile.bound is None else self.profile.bound * largest(self.weight * self.factor**2)

    def scale(self, z: Tensor, space: Layout) -> Scale:
        bound, zero = self.curvature_bound(), torch.zeros_like(z[:, :1])
        if bound is None:
            return Scale(
                largest(self.second_derivatives(z)).nan_to_num(0.0, 0.0), norm(self.operator(z)).nan_to_num(0.0, 0.0)
            )
        return Scale(zero + bound, zero)

    def typical_length(self, space: Layout) -> Tensor:
        return norm(space.zeros() + ratio(self.offset.abs().where(self.offset != 0, 1.0), self.factor))
