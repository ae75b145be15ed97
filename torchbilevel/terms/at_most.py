"""The set on which a convex function stays below a limit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbilevel.core import clock
from torchbilevel.core.layout import Layout
from torchbilevel.core.vectors import LinearFunction, dot, norm, ratio
from torchbilevel.maps.matrices import basis, images
from torchbilevel.terms.base import Set, bind_term, is_set, label
from torchbilevel.terms.flat import Piece, Projection, Proximal, Smooth, Step

# Newton's steps in a projection, and the halvings of each.
_MOST_STEPS, _MOST_HALVINGS = 60, 40
# Halving a root's exponent so often leaves a bracket of about a factor of two.
_BRACKETING = 9
# A projection whose last step is longer than this share of the point has failed.
_FAILED = 1e-5


@dataclass(frozen=True, eq=False)
class AtMost(Set):
    """function(x) ≤ limit, for a convex function or term."""

    function: Any
    limit: Any

    def __post_init__(self) -> None:
        if not callable(self.function) or is_set(self.function):
            raise TypeError(f"AtMost: function is a {type(self.function).__name__}. Pass a convex function or a term.")

    def _bind(self, space: Layout, name: str) -> Piece:
        piece = bind_term(self.function, space, f"{name}: {label(self.function)}")
        limit = space.number(self.limit, f"{name}: limit")
        return Piece(piece.map, Sublevel(piece.function, limit, piece.map.target))


@dataclass
class Sublevel(Projection):
    """function(z) ≤ limit. If it `has_height`, a point's last entry is not part of z, and is added to the limit."""

    function: Smooth | Proximal
    limit: Tensor
    space: Layout
    has_height: bool = False
    kind = "a convex constraint"

    def __post_init__(self) -> None:
        self.is_opaque, self.is_convex = self.function.is_opaque, self.function.is_convex
        self.is_readable, self.name = not self.has_height, self.function.name

    def excess(self, z: Tensor) -> Tensor:
        return self.function.value(z) - self.limit

    def data(self) -> list[Tensor]:
        return [self.limit, *self.function.data()]

    def resolvent(self, v: Tensor, step: Step) -> Tensor:
        z, limit = (v[:, :-1], self.limit + v[:, -1:]) if self.has_height else (v, self.limit)
        solve = self._by_newton if isinstance(self.function, Smooth) else self._by_resolvents
        point, multiplier = solve(z, limit + 0 * z[:, :1])
        return torch.cat([point, v[:, -1:] + multiplier], dim=1) if self.has_height else point

    def _by_resolvents(self, v: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
        """The projection is the resolvent at the step that brings the function down to the limit."""
        function, tiny = self.function, torch.finfo(v.dtype).tiny ** 0.25
        assert isinstance(function, Proximal)

        def excess(step: Tensor) -> Tensor:
            clock.check()
            return function.value(function.resolvent(v, step)) - limit - self.has_height * step

        with torch.no_grad():
            outside = ~(function.value(v) <= limit)
            if not outside.any():
                return v, torch.zeros_like(limit)
            high = _root(excess, torch.full_like(limit, tiny), torch.full_like(limit, 1 / tiny), outside)
        step = high.where(outside, 1.0)
        if torch.is_grad_enabled():
            trial = step.clone().requires_grad_()
            (slope,) = torch.autograd.grad(excess(trial).sum(), trial, retain_graph=True)
            left = excess(step)
            step = step - ratio(left - left.detach(), slope.nan_to_num(0.0))
        return function.resolvent(v, step).where(outside, v), step * outside

    def _by_newton(self, v: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's method on z + multiplier·gradient(z) = v and function(z) = limit."""
        function, eps = self.function, torch.finfo(v.dtype).eps
        assert isinstance(function, Smooth)

        def residuals(z: Tensor, multiplier: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            gradient = function.operator(z)
            return z - v + multiplier * gradient, function.value(z) - limit - self.has_height * multiplier, gradient

        def newton(inverse: LinearFunction, gap: Tensor, excess: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
            back, along = inverse(gap), inverse(gradient)
            change = outside * ratio(excess - dot(gradient, back), dot(gradient, along) + self.has_height)
            return outside * (-back - change * along), change

        with torch.no_grad():
            z, multiplier = v.detach(), torch.zeros_like(limit)
            going = outside = function.value(z) > limit
            if not outside.any():
                return v, multiplier
            for _ in range(_MOST_STEPS):
                inverse, now = self._inverse(z, multiplier), residuals(z, multiplier)
                dz, change = newton(inverse, *now)
                length, size = norm(dz), norm(z) + norm(v)
                going = going & (length > eps**0.6 * size)
                if not going.any():
                    break
                share = going.to(v.dtype)
                for _ in range(_MOST_HALVINGS):
                    trial = z + share * dz, (multiplier + share * change).clamp(min=0)
                    # The next step, with this derivative, must be shorter.
                    fine = ~going | (
                        norm(newton(inverse, *residuals(*trial)[:2], now[2])[0]) <= (1 - share / 4) * length
                    )
                    if fine.all():
                        break
                    share = torch.where(fine, share, share / 2)
                z, multiplier = trial
        # The last step carries the graph: its derivative is the implicit one.
        dz, change = newton(inverse, *residuals(z, multiplier)[:2], now[2])
        return (z + dz).where(outside, v).where(length <= _FAILED * size, torch.nan), multiplier + change

    def _inverse(self, z: Tensor, multiplier: Tensor) -> LinearFunction:
        """Of I + multiplier·Hessian."""
        function = self.function
        assert isinstance(function, Smooth)
        if not multiplier.any():
            return lambda r: r
        if (diagonal := function.second_derivatives(z)) is None:
            derivative = function.derivative(z, self.space)
            diagonal = derivative.diagonal()
        if diagonal is not None:
            return lambda r: r / (1 + multiplier * diagonal)
        identity = basis(self.space)
        factors, pivots, _ = torch.linalg.lu_factor_ex(
            identity + multiplier[..., None] * images(derivative.product, identity)
        )
        return lambda r: torch.linalg.lu_solve(factors, pivots, r[..., None])[..., 0]


def _root(falling: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, going: Tensor) -> Tensor:
    """By bisection of the exponent, and then by the Illinois method."""
    above, below = (torch.full_like(low, value) for value in (torch.inf, -torch.inf))
    root, was_enough, eps = high, going, torch.finfo(low.dtype).eps
    for count in range(_MOST_STEPS):
        guess = low + (high - low) * above / (above - below)
        guess = guess.where(
            (guess >= low) & (guess <= high) & (below > -torch.inf) & (count >= _BRACKETING), (low * high).sqrt()
        )
        root, going = guess.where(going, root), going & ((guess - root).abs() > 4 * eps * guess)
        if not going.any():
            break
        value = falling(guess)
        is_enough = value <= 0
        shrink = torch.where((is_enough == was_enough) & (count > _BRACKETING), 0.5, 1.0)
        low, above = torch.where(is_enough, low, guess), torch.where(is_enough, shrink * above, value)
        high, below = torch.where(is_enough, guess, high), torch.where(is_enough, value, shrink * below)
        was_enough = is_enough
    return root
