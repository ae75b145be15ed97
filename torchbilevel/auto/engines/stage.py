"""One problem on the path: outer + weight·inner, with a small pull towards the current point."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.model.placed import OUTER
from torchbilevel.auto.model.rows import Model, ProximalPart, SmoothPart
from torchbilevel.linalg.curvature import Curvature


class StageScales(NamedTuple):
    # The length of x, kept away from zero.
    length: Tensor
    # The gradient that it takes to move x by one unit against the outer level, and against the whole stage.
    outer: Tensor
    whole: Tensor
    # The rounding error of plain functions' gradients.
    noise: Tensor


@dataclass
class Stage:
    """The smooth terms of the stage, as gradients on the rows of z, and where the method of multipliers stands.

    A strictly convex inner term has one gradient on the whole inner solution set. So what it has contributed in
    earlier stages is kept as the constant `memory`, and it enters only with the weight that is `fresh` in this stage.
    That is the method of multipliers, and it leaves no error of the order 1/weight.
    """

    model: Model
    weight: Tensor
    fresh: Tensor
    memory: Tensor
    anchor: Tensor
    damping: Tensor
    multipliers: Tensor
    # A column for the rows' bounds and kinks, then one for each proximal part.
    penalty: Tensor
    scales: StageScales
    # Whether Newton systems are factored.
    direct: bool

    @cached_property
    def diagonal(self) -> Tensor:
        """The derivative of `linear_gradient`."""
        model = self.model
        diagonal = model.outer.squares + self.fresh * model.inner.squares
        diagonal[:, : model.stack.n] += self.damping
        return diagonal

    @cached_property
    def absolute(self) -> Tensor:
        return self.model.outer.absolute + self.weight * self.model.inner.absolute

    def linear_gradient(self, z: Tensor) -> Tensor:
        inner = self.model.inner
        return self.memory + self.fresh * inner.squares * (z - inner.center) + self._other_gradient(z)

    def _other_gradient(self, z: Tensor) -> Tensor:
        outer, n = self.model.outer, self.model.stack.n
        gradient = self.weight * self.model.inner.slope + outer.squares * (z - outer.center) + outer.slope
        gradient[:, :n] += self.damping * (z[:, :n] - self.anchor)
        return gradient

    def part_weight(self, part: SmoothPart | ProximalPart) -> Tensor:
        if part.term.level == OUTER:
            return part.term.weight
        return part.term.weight * (self.fresh if _is_remembered(part) else self.weight)

    def with_parts(self, gradient: Tensor, z: Tensor) -> Tensor:
        """The gradient with those of the smooth parts added."""
        self.model.work.add("operator")
        gradient = gradient.clone() if self.model.has_parts else gradient
        for part in self.model.smooth_parts:
            with self.model.work.timed("functions and their derivatives"):
                gradient[:, part.rows] += self.part_weight(part) * part.function.operator(z[:, part.rows])
        return gradient

    def curvatures(self, z: Tensor) -> list[tuple[slice, Curvature]]:
        found = []
        for part in self.model.smooth_parts:
            with self.model.work.timed("functions and their derivatives"):
                curvature = part.term.curvature(z[:, part.rows], self.direct)
            found.append((part.rows, curvature.times(self.part_weight(part))))
        return found

    def remembered(self, z: Tensor, linear_gradient: Tensor) -> Tensor:
        """The memory of the next stage, if this one ends at z with this gradient."""
        memory = torch.where(self.model.inner.squares > 0, linear_gradient - self._other_gradient(z), self.memory)
        for part in filter(_is_remembered, self.model.smooth_parts):
            memory[:, part.rows] += self.part_weight(part) * part.function.operator(z[:, part.rows])
        return memory


def _is_remembered(part: SmoothPart | ProximalPart) -> bool:
    return isinstance(part, SmoothPart) and part.term.level != OUTER and part.function.is_strictly_convex
