"""One problem on the path: outer + weight·inner, with a small pull towards the current point."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchbilevel.auto.model import Model, Part
from torchbilevel.linalg.curvature import Curvature
from torchbilevel.terms.flat import Smooth
from torchbilevel.terms.logistic import LogisticLoss


@dataclass
class Stage:
    """The smooth terms of the stage, as forces on the rows of z.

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
    direct: bool

    @cached_property
    def diagonal(self) -> Tensor:
        """The derivative of `linear_force`."""
        model = self.model
        diagonal = model.outer.quadratic + self.fresh * model.inner.quadratic
        diagonal[:, : model.stack.n] += self.damping
        return diagonal

    @cached_property
    def absolute(self) -> Tensor:
        return self.model.outer.absolute + self.weight * self.model.inner.absolute

    def linear_force(self, z: Tensor) -> Tensor:
        inner = self.model.inner
        return self.memory + self.fresh * inner.quadratic * (z - inner.center) + self._other_force(z)

    def _other_force(self, z: Tensor) -> Tensor:
        outer, n = self.model.outer, self.model.stack.n
        force = self.weight * self.model.inner.slope + outer.quadratic * (z - outer.center) + outer.slope
        force[:, :n] += self.damping * (z[:, :n] - self.anchor)
        return force

    def part_weight(self, part: Part) -> Tensor:
        if not part.is_inner:
            return part.weight
        return part.weight * (self.fresh if isinstance(part.function, LogisticLoss) else self.weight)

    def add_part_forces(self, force: Tensor, z: Tensor) -> Tensor:
        self.model.work.add("operator")
        force = force.clone() if self.model.parts else force
        for part in self.model.smooth_parts:
            assert isinstance(part.function, Smooth)
            force[:, part.rows] += self.part_weight(part) * part.function.operator(z[:, part.rows])
        return force

    def curvatures(self, z: Tensor) -> list[tuple[slice, Curvature]]:
        found = []
        for part in self.model.smooth_parts:
            function, point = part.function, z[:, part.rows]
            assert isinstance(function, Smooth)
            if isinstance(function, LogisticLoss):
                curvature = Curvature(diagonal=torch.sigmoid(point) * torch.sigmoid(-point))
            else:
                curvature = part.curvature(point, self.direct)
            found.append((part.rows, curvature.times(self.part_weight(part))))
        return found

    def remembered(self, z: Tensor, linear_force: Tensor) -> Tensor:
        """The memory of the next stage, if this one ends at z with this force."""
        memory = torch.where(self.model.inner.quadratic > 0, linear_force - self._other_force(z), self.memory)
        for part in self.model.smooth_parts:
            if part.is_inner and isinstance(part.function, LogisticLoss):
                memory[:, part.rows] += self.part_weight(part) * part.function.operator(z[:, part.rows])
        return memory
