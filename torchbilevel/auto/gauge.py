"""Size up the problem at the current point, and set from that the weight, the damping and the accuracy to ask for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.model import Model
from torchbilevel.auto.path import ZERO
from torchbilevel.auto.scales import Firmness
from torchbilevel.auto.stage import Stage
from torchbilevel.auto.state import AutoState
from torchbilevel.core.vectors import EPS, norm, ratio


@dataclass
class Gauge:
    # The length of x, kept away from zero.
    reach: Tensor
    outer: Firmness
    inner: Firmness
    plain: Firmness
    # The outer level's firmness: the force that it takes to move x by one unit along the inner solutions.
    softness: Tensor

    @classmethod
    def at(cls, model: Model, state: AutoState) -> Gauge:
        u, length, path = state.u, norm(state.u[:, : model.size]), state.path
        if state.iteration == 0:
            # x0 may be in quite other units than the solution.
            reach = model.guessed_length
            u = u * ratio(reach, length, 1.0).clamp(max=1)
        else:
            seen = path.longest.where(path.stages > 0, model.natural_length)
            reach = length.maximum(1e-3 * model.guessed_length.minimum(seen)).maximum(ZERO * path.longest)
        outer, inner, plain = model.firmness(model.stack.forward(u))
        if state.iteration > 0:
            # An outer kink can hold x at zero while the inner level still pulls it away.
            pull = ratio(plain.slope, plain.curvature).minimum(model.guessed_length).maximum(norm(u[:, model.size :]))
            reach = reach.maximum(0.1 * pull)
        softness = outer.over(reach)
        return cls(reach, outer, inner, plain, softness.where(softness > 0, state.softness))

    def stiffness(self, weight: Tensor) -> Tensor:
        return self.softness + weight * self.inner.over(self.reach)

    def penalty(self, state: AutoState) -> Tensor:
        """That of bounds keeps pace with the weight. A resolvent's multiplies its rounding, so it grows at need."""
        return torch.cat([state.penalty[:, :1] * self.stiffness(state.weight), state.penalty[:, 1:] * self.softness], 1)

    def noise(self, model: Model, weight: Tensor) -> Tensor:
        """The rounding error of plain functions' forces."""
        plain = self.softness * model.has_plain_functions + weight * self.plain.over(self.reach)
        return model.function_eps * plain * self.reach

    def weight(self, model: Model, state: AutoState) -> Tensor:
        """The weight of the first stage is chosen over a few iterations, while the scales settle."""
        if state.iteration >= 4 or not model.has_path:
            return state.weight
        if state.iteration == 0:
            curved, sloped = 1.0, 1.0
        elif state.direct and not model.proximal_parts:
            # Exact steps do not mind a large weight. A linear program's path ends at a finite one.
            curved, sloped = 1e4, 1e6
        else:
            curved, sloped = 100.0 if model.has_smooth_dual else 10.0, 10.0
        wanted = ratio(
            self.softness, self.inner.curvature / curved + self.inner.slope / self.reach / sloped, state.weight
        )
        is_off = (wanted > 300 * state.weight) | (wanted < state.weight / 300) | (state.iteration < 2)
        return torch.where(is_off & (state.path.stages == 0), wanted, state.weight)

    def stage(self, model: Model, state: AutoState, tol: float) -> Stage:
        # Where the outer level is flat, only the damping keeps rounding from pushing x around.
        noise = EPS * state.weight * (self.inner.slope + 1e-3 * self.plain.curvature * self.reach)
        damping = (noise / (1e-2 * tol * self.reach)).clamp(1e-8 * self.softness, 1e-2 * self.softness)
        if state.iteration == 0:
            damping = damping.maximum(0.1 * self.softness * (self.outer.curvature == 0))
        damping = (damping - model.outer.quadratic[:, : model.stack.n]).clamp(min=0)
        return Stage(
            model, state.weight, state.weight - state.path.weight, state.memory, state.u, damping, state.direct
        )


class Accuracy(NamedTuple):
    """What a stage must reach, relative to the length of x."""

    error: Tensor
    violation: Tensor

    @classmethod
    def needed(cls, model: Model, state: AutoState, size: Tensor, tol: float) -> Accuracy:
        bound = tol / model.worst_condition
        if state.direct:
            # A resolvent's multiplier is only as exact as its violation, and the end of the path is read from it.
            violation = bound.clamp(max=1e-14 if model.proximal_parts and model.has_path else 1e-12)
            error = torch.full_like(size, min(1e-3 * tol, 1e-7))
        elif not model.has_path:
            # These digits are dear, so whoever asks for few is trusted to have a milder condition.
            error, violation = torch.full_like(size, 0.03 * tol), bound * max(1e6 * tol, 1)
        else:
            # Krylov steps are paid for by the digit, and a stage need only be accurate beside the path's motion.
            error = (1e-3 * state.path.changes.amin(dim=1, keepdim=True) / size).clamp(1e-4 * tol, 1e-2)
            violation = error * torch.where(error > 1e-3 * tol, 1.0, 1e-2)
        return cls(error.clamp(min=1e-15), violation.clamp(min=1e-15))
