"""How steep and how curved terms are, so that no choice in the method depends on units."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout
from torchbilevel.core.vectors import norm, ratio
from torchbilevel.linalg.derivative import Derivative
from torchbilevel.terms.ball import BallSet
from torchbilevel.terms.box import Interval
from torchbilevel.terms.flat import Proximal, Smooth
from torchbilevel.terms.l1 import Absolute
from torchbilevel.terms.linear import Slope
from torchbilevel.terms.logistic import LogisticLoss
from torchbilevel.terms.squares import Squares


class Firmness(NamedTuple):
    """The sizes of an operator's derivative and of its value, each (batch, 1)."""

    curvature: Tensor
    slope: Tensor

    def over(self, reach: Tensor) -> Tensor:
        """One figure, in the units of a curvature, for points of length `reach`."""
        return self.curvature + self.slope / reach

    def plus(self, other: Firmness, gain: Tensor, weight: Tensor | float = 1.0) -> Firmness:
        """With a term added that sits behind a map of norm `gain`."""
        return Firmness(self.curvature + weight * gain**2 * other.curvature, self.slope + weight * gain * other.slope)


def is_declared(function: Smooth | Proximal) -> bool:
    """Whether its firmness is known, and the same everywhere."""
    return isinstance(function, Squares | Slope | LogisticLoss | Proximal)


def firmness(function: Smooth | Proximal, z: Tensor, space: Layout, rough: bool | None = None) -> Firmness:
    zero = torch.zeros_like(z[:, :1])
    if isinstance(function, Squares):
        return Firmness(zero + function.weight.amax(dim=1, keepdim=True), zero)
    if isinstance(function, LogisticLoss):
        return Firmness(zero + 0.25, zero)
    if isinstance(function, Slope | Absolute):
        return Firmness(zero, zero + norm(function.cost if isinstance(function, Slope) else function.weight))
    if isinstance(function, Proximal):
        return Firmness(zero if function.is_set else _resolvent_curvature(function, z, space), zero)
    rough = function.hides_from_autograd(z, space) if rough is None else rough
    derivative = Derivative(function.operator, z, function.is_gradient, space, by_differences=rough)
    return Firmness(derivative.size().nan_to_num(0.0, 0.0), norm(derivative.result.detach()).nan_to_num(0.0, 0.0))


def _resolvent_curvature(function: Proximal, z: Tensor, space: Layout) -> Tensor:
    """One over the step at which the resolvent has moved a point half as far as it ever will."""
    size = norm(z)
    point = z + size.where(size > 0, 1.0) * space.probe() / space.size**0.5
    steps = torch.logspace(-18, 18, 19, dtype=z.dtype, device=z.device)
    moves = torch.cat([norm(point - function.resolvent(point, step.expand_as(size))) for step in steps], dim=1)
    moves = (moves - moves[:, :1]).nan_to_num(0.0, 0.0, 0.0)
    farthest = moves.amax(dim=1, keepdim=True).minimum(norm(point))
    halfway = steps[(moves >= farthest / 2).long().argmax(dim=1, keepdim=True)]
    return torch.where(farthest > 1e-9 * norm(point), 1 / halfway, 0.0)


def distance_from_zero(function: Smooth | Proximal, space: Layout) -> Tensor:
    """How far from the origin a declared term draws a point; zero if it says nothing of that."""
    origin = space.zeros()
    if isinstance(function, Squares):
        return norm(origin + function.center * (function.weight > 0))
    if isinstance(function, Proximal) and function.is_set:
        return norm(function.resolvent(origin, 1.0))
    return origin[:, :1]


def likely_length(function: Smooth | Proximal, space: Layout) -> Tensor:
    """A weaker hint than `distance_from_zero`: the length of a point at which the term changes its behaviour."""
    origin = space.zeros()
    if isinstance(function, Interval):
        bounds = torch.cat([origin + function.low, origin + function.high], dim=1).abs()
        return bounds.where((bounds > 0) & bounds.isfinite(), torch.nan).nanmedian(dim=1, keepdim=True).values
    if isinstance(function, BallSet):
        return origin[:, :1] + function.radius
    if isinstance(function, LogisticLoss):
        return origin[:, :1] + space.size**0.5
    if is_declared(function):
        return origin[:, :1]
    try:
        curvature, slope = firmness(function, origin, space)
    except (ValueError, RuntimeError):  # The origin may be outside the function's domain.
        return origin[:, :1]
    return ratio(slope, curvature)
