"""A problem as `auto` sees it: two levels of terms on the rows of z = (u, T u).

Most of the catalogue acts on each row by itself, and is kept as arrays with one entry a row. The rest are `parts`.
The unknowns u are x, followed by a copy of T x for each condition that cannot simply be added to the others.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchbilevel.auto.scales import Firmness, firmness, is_declared
from torchbilevel.core.layout import Layout
from torchbilevel.core.vectors import norm
from torchbilevel.linalg.curvature import Curvature
from torchbilevel.linalg.derivative import Derivative
from torchbilevel.linalg.stack import Stack
from torchbilevel.problem.blocks import Work
from torchbilevel.terms.flat import Proximal, Smooth


@dataclass
class Part:
    """weight·function, on some rows of z."""

    rows: slice
    function: Smooth | Proximal
    is_inner: bool
    weight: Tensor
    gain: Tensor
    space: Layout
    # A fixed point of a likely length, and whether autograd misses some of the function there.
    typical: Tensor
    rough: bool

    def derivative(self, z: Tensor) -> Derivative:
        assert isinstance(self.function, Smooth)
        return Derivative(self.function.operator, z, self.function.is_gradient, self.space, by_differences=self.rough)

    @cached_property
    def _probed(self) -> Tensor:
        try:
            return self.derivative(self.typical).probed
        except (ValueError, RuntimeError):  # The point may be outside the function's domain.
            return torch.nan * self.typical

    def curvature(self, z: Tensor, write_out: bool) -> Curvature:
        """The derivative in its cheapest form.

        A quadratic's is worked out once. That is done at the fixed point, so that a resumed run gets the same bits.
        """
        derivative = self.derivative(z)
        is_constant = write_out and torch.equal(derivative.probed, self._probed)
        return self._constant if is_constant else derivative.curvature(write_out)

    @cached_property
    def _constant(self) -> Curvature:
        return self.derivative(self.typical).curvature(write_out=True)


@dataclass
class Level:
    """½·quadratic·(z − center)² + slope·z + absolute·|z| on each row, and the firmness of all declared terms."""

    quadratic: Tensor
    center: Tensor
    slope: Tensor
    absolute: Tensor
    declared: Firmness


@dataclass
class Model:
    stack: Stack
    # The number of entries of x.
    size: int
    outer: Level
    inner: Level
    low: Tensor
    high: Tensor
    parts: list[Part]
    # False where the inner conditions are constraints only, so that there is no path to follow.
    has_path: bool
    start: Tensor
    # A length of x that the data proves to be natural (or zero), and a guess at the solution's length.
    natural_length: Tensor
    guessed_length: Tensor
    # The rounding unit of users' data, and that in which their functions are evaluated.
    data_eps: float
    function_eps: float
    work: Work

    @cached_property
    def smooth_parts(self) -> list[Part]:
        return [part for part in self.parts if isinstance(part.function, Smooth)]

    @cached_property
    def proximal_parts(self) -> list[Part]:
        return [part for part in self.parts if isinstance(part.function, Proximal)]

    @cached_property
    def has_kinks(self) -> bool:
        return bool((self.outer.absolute > 0).any() or (self.inner.absolute > 0).any())

    @cached_property
    def has_bounds(self) -> bool:
        return bool(self.low.isfinite().any() or self.high.isfinite().any())

    @cached_property
    def has_inequalities(self) -> bool:
        return self.has_kinks or bool(((self.low.isfinite() | self.high.isfinite()) & (self.low < self.high)).any())

    @cached_property
    def has_plain_functions(self) -> bool:
        return any(not is_declared(part.function) for part in self.parts)

    @cached_property
    def has_plain_inner(self) -> bool:
        return any(part.is_inner and not is_declared(part.function) for part in self.parts)

    @cached_property
    def has_only_fits(self) -> bool:
        """Whether the inner level is made of squares and sets, so that it is solved where the squares are zero."""
        others = [part for part in self.parts if part.is_inner and not getattr(part.function, "is_set", False)]
        return not (others or self.inner.slope.any() or self.inner.absolute.any())

    @cached_property
    def has_smooth_dual(self) -> bool:
        """Whether every row of T is an equation or part of an inner fit, and nothing else acts on it."""
        n, outer, inner = self.stack.n, self.outer, self.inner
        if self.parts or not self.stack.m:
            return False
        is_fit = (inner.quadratic > 0) & self.low.isinf() & self.high.isinf()
        has_more = (outer.quadratic + outer.absolute + inner.absolute + outer.slope.abs() + inner.slope.abs()) > 0
        return bool(((is_fit | (self.low == self.high)) & ~has_more)[:, n:].all())

    @cached_property
    def suits_dual(self) -> bool:
        return (
            self.has_smooth_dual
            and self.stack.m < self.stack.n
            and bool((self.outer.quadratic[:, : self.stack.n] > 0).all())
        )

    @cached_property
    def suits_splitting(self) -> bool:
        """Whether every term has a resolvent, and the outer level has kinks, or there are inequalities behind maps."""
        bounded = (self.low.isfinite() | self.high.isfinite()) & (self.low < self.high)
        behind_maps = (bounded | (self.inner.absolute > 0))[:, self.stack.n :]
        return self.stack.m > 0 and not self.smooth_parts and bool(behind_maps.any() or self.outer.absolute.any())

    @cached_property
    def worst_condition(self) -> Tensor:
        """What a violation of the rows is multiplied by to bound the error. It is assumed, not known."""
        return (100 * self.stack.unevenness).clamp(min=1e6)

    @property
    def multiplier_count(self) -> int:
        """One for each row, then those of the proximal parts."""
        return self.low.shape[1] + sum(part.space.size for part in self.proximal_parts)

    def split(self, multipliers: Tensor) -> tuple[Tensor, ...]:
        return multipliers.split([self.low.shape[1], *(part.space.size for part in self.proximal_parts)], dim=1)

    def firmness(self, z: Tensor) -> tuple[Firmness, Firmness, Firmness]:
        """At z: that of the outer level, of the inner level, and of the inner level's plain functions alone."""
        pull = norm(self.stack.row_lengths * self.outer.quadratic * (z - self.outer.center))
        outer = self.outer.declared._replace(slope=self.outer.declared.slope + pull)
        plain = Firmness(torch.zeros_like(pull), torch.zeros_like(pull))
        for part in self.smooth_parts:
            if not is_declared(part.function):
                measured = firmness(part.function, z[:, part.rows], part.space, part.rough)
                if part.is_inner:
                    plain = plain.plus(measured, part.gain, part.weight)
                else:
                    outer = outer.plus(measured, part.gain, part.weight)
        return outer, self.inner.declared.plus(plain, torch.ones_like(pull)), plain
