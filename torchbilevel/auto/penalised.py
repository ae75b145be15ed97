"""A proximal part in the augmented Lagrangian, where it is a smooth force."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbilevel.auto.model import Part
from torchbilevel.auto.stage import Stage
from torchbilevel.core.vectors import norm, ratio
from torchbilevel.linalg.curvature import Curvature
from torchbilevel.linalg.derivative import Derivative
from torchbilevel.terms.ball import BallSet
from torchbilevel.terms.flat import Proximal


class Penalised:
    """The force is penalty·(v − resolvent(v)), at v = z + multiplier/penalty."""

    def __init__(self, part: Part, multiplier: Tensor, penalty: Tensor, stage: Stage) -> None:
        assert isinstance(part.function, Proximal)
        self.rows, self.gain, self.multiplier, self.penalty = part.rows, part.gain, multiplier, penalty
        self._part, self._function, self._stage = part, part.function, stage
        self.is_set = part.function.is_set
        self._step = stage.part_weight(part) / penalty

    def _argument(self, z: Tensor) -> Tensor:
        return z[:, self.rows] + self.multiplier / self.penalty

    def _excess(self, v: Tensor) -> Tensor:
        function = self._function
        if isinstance(function, BallSet):
            # In this form the rounding is along the normal, where the penalty absorbs it.
            distance = norm(v - function.center)
            return ratio((distance - function.radius).clamp(min=0), distance) * (v - function.center)
        return v - function.resolvent(v, self._step)

    def force(self, z: Tensor) -> Tensor:
        return self.penalty * self._excess(self._argument(z))

    def curvature(self, z: Tensor) -> Curvature:
        function, v = self._function, self._argument(z)
        if isinstance(function, BallSet):
            offset = v - function.center
            distance = norm(offset)
            outside = distance > function.radius
            across = torch.where(outside, (distance - function.radius) / distance, 0.0)
            along = torch.where(outside, (function.radius / distance).sqrt() * offset / distance, 0.0)
            return Curvature(diagonal=across.expand_as(v), rows=along[:, None]).times(self.penalty)
        derivative = Derivative(
            self._excess, v, function.is_gradient, self._part.space, by_differences=self._part.rough
        )
        return derivative.curvature(self._stage.direct).times(self.penalty)

    def rounding(self, z: Tensor) -> Tensor:
        """That of the force, as a force on u."""
        return self._stage.model.function_eps * self.gain * self.penalty * norm(self._argument(z))
