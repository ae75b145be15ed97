"""Levels of terms on the rows of z = S u = (u, T u).

Most terms act on each row by itself, and are kept as arrays with one entry a row. The rest are `parts`. Bounds hold
for every level.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.model.placed import INNER, OUTER, Placed
from torchbilevel.core.vectors import norm
from torchbilevel.core.work import Work
from torchbilevel.linalg.stack import Stack
from torchbilevel.terms.flat import Proximal, Scale, Smooth, measured_scale


class SmoothPart(NamedTuple):
    rows: slice
    function: Smooth
    term: Placed


class ProximalPart(NamedTuple):
    rows: slice
    function: Proximal
    term: Placed


@dataclass
class Level:
    """½·squares·(z − center)² + slope·z + absolute·|z − kink| on each row. `terms` are all of the level's."""

    squares: Tensor
    center: Tensor
    slope: Tensor
    absolute: Tensor
    terms: list[Placed]

    @cached_property
    def fixed_scale(self) -> Scale:
        zero = torch.zeros_like(self.slope[:1, :1]).detach()
        scale = Scale(zero, zero)
        for term in self.terms:
            if term.function.has_fixed_scale and not term.function.is_set:
                scale = scale.plus(term.fixed_scale, term.gain, term.weight)
        return scale

    @property
    def has_only_sets(self) -> bool:
        return all(term.function.is_set for term in self.terms)


class Setting(NamedTuple):
    """What a model takes over from its problem."""

    # The number of entries of x, which come first in u.
    size: int
    # A length of x that the data proves to be natural (or zero), and a guess at the solution's length.
    natural_length: Tensor
    guessed_length: Tensor
    # The rounding unit of users' data, and that in which their functions are evaluated.
    data_eps: float
    function_eps: float
    work: Work
    # The relative error of the solutions from which earlier levels were written down.
    inherited_error: Tensor


@dataclass
class Model:
    stack: Stack
    # From the most important to the outer one.
    levels: list[Level]
    low: Tensor
    high: Tensor
    kink: Tensor
    smooth_parts: list[SmoothPart]
    proximal_parts: list[ProximalPart]
    rows_of: dict[Placed, slice]
    setting: Setting

    @property
    def outer(self) -> Level:
        return self.levels[OUTER]

    @property
    def inner(self) -> Level:
        return self.levels[INNER]

    @property
    def size(self) -> int:
        return self.setting.size

    @property
    def work(self) -> Work:
        return self.setting.work

    @property
    def row_count(self) -> int:
        return self.stack.n + self.stack.m

    @property
    def has_parts(self) -> bool:
        return bool(self.smooth_parts or self.proximal_parts)

    @property
    def is_linear(self) -> bool:
        """Whether there is one face, on which the levels are linear systems."""
        return not (self.has_parts or self.has_inequalities)

    @cached_property
    def has_path(self) -> bool:
        """False where the inner conditions are constraints only."""
        return not self.inner.has_only_sets

    @cached_property
    def kinked(self) -> Tensor:
        return sum((level.absolute for level in self.levels[1:]), self.levels[0].absolute) > 0

    @cached_property
    def has_kinks(self) -> bool:
        return bool(self.kinked.any())

    @cached_property
    def has_bounds(self) -> bool:
        return bool(self.low.isfinite().any() or self.high.isfinite().any())

    @cached_property
    def inequalities(self) -> Tensor:
        return (self.low.isfinite() | self.high.isfinite()) & (self.low < self.high)

    @cached_property
    def has_inequalities(self) -> bool:
        return self.has_kinks or bool(self.inequalities.any())

    @cached_property
    def has_plain_functions(self) -> bool:
        return any(part.function.is_opaque for part in self.smooth_parts)

    @cached_property
    def has_plain_inner(self) -> bool:
        return any(part.function.is_opaque and part.term.level != OUTER for part in self.smooth_parts)

    @cached_property
    def may_change_form(self) -> bool:
        """Whether the inner level has a function whose curvature at one point says nothing of that next to it."""
        inner = [part.function for part in self.smooth_parts if part.term.level != OUTER]
        return any(function.is_opaque and not function.is_affine for function in inner)

    @property
    def multiplier_count(self) -> int:
        """One for each row, then those of the proximal parts."""
        return self.row_count + sum(part.term.space.size for part in self.proximal_parts)

    def split(self, multipliers: Tensor) -> tuple[Tensor, ...]:
        return multipliers.split([self.row_count, *(part.term.space.size for part in self.proximal_parts)], dim=1)

    def fixed_scale(self, level: int, z: Tensor) -> Scale:
        """That of the level's declared terms, with the pull of the outer level's squares at z."""
        scale, zero = self.levels[level].fixed_scale, torch.zeros_like(z[:, :1])
        if level != OUTER:
            return Scale(scale.curvature + zero, scale.slope + zero)
        pull = norm(self.stack.row_lengths * self.outer.squares * (z - self.outer.center))
        return Scale(scale.curvature + zero, scale.slope + pull)

    def measured_scale(self, level: int, z: Tensor) -> Scale:
        """That of the level's other terms."""
        scale = Scale(torch.zeros_like(z[:, :1]), torch.zeros_like(z[:, :1]))
        for rows, function, term in self.smooth_parts:
            if term.level == level and not function.has_fixed_scale:
                scale = scale.plus(measured_scale(term.derivative(z[:, rows])), term.gain, term.weight)
        return scale

    def scale(self, level: int, z: Tensor) -> Scale:
        return self.fixed_scale(level, z).plus(self.measured_scale(level, z), torch.ones_like(z[:, :1]))

    def within_bounds(self, u: Tensor) -> Tensor:
        n = u.shape[-1]
        return u.clamp(self.low[:, :n], self.high[:, :n]) if self.has_bounds else u
