"""Size up the problem at the current point, and set from that the weight, the penalties and the damping."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbilevel.auto.engines.dual import has_smooth_dual
from torchbilevel.auto.engines.stage import Stage, StageScales
from torchbilevel.auto.model.placed import INNER, OUTER
from torchbilevel.auto.model.rows import Model
from torchbilevel.auto.path.state import PathState
from torchbilevel.auto.settings import PATH, SCALES, ZERO
from torchbilevel.core.vectors import EPS, norm, ratio
from torchbilevel.terms.flat import Scale


@dataclass
class Scales:
    model: Model
    # The length of x, kept away from zero.
    length: Tensor
    # The gradient that it takes to move x by one unit along the inner solutions, and whether curvature is part of it.
    outer: Tensor
    outer_is_curved: Tensor
    # Of the inner level, and of its plain functions alone.
    inner: Scale
    plain: Scale

    @classmethod
    def at(cls, model: Model, state: PathState) -> Scales:
        is_first = state.route.iteration == 0
        u, length, history, setting = state.u, norm(state.u[:, : model.size]), state.history, model.setting
        if is_first:
            # x0 may be in quite other units than the solution.
            u, length = u * ratio(setting.guessed_length, length, 1.0).clamp(max=1), setting.guessed_length
        else:
            seen = history.longest.where(history.stages > 0, setting.natural_length)
            length = length.maximum(SCALES.least_length * setting.guessed_length.minimum(seen))
            length = length.maximum(ZERO * history.longest)
        z = model.stack.forward(u)
        outer, plain = model.scale(OUTER, z), model.measured_scale(INNER, z)
        inner = model.fixed_scale(INNER, z).plus(plain, torch.ones_like(length))
        if not is_first:
            # An outer kink can hold x at zero while the inner level still pulls it away.
            pull = ratio(plain.slope, plain.curvature).minimum(setting.guessed_length).maximum(norm(u[:, model.size :]))
            length = length.maximum(SCALES.least_pull * pull)
        scale = outer.over(length)
        return cls(model, length, scale.where(scale > 0, state.outer_scale), outer.curvature > 0, inner, plain)

    def noise(self, weight: Tensor) -> Tensor:
        """The rounding error of plain functions' gradients."""
        plain = self.outer * self.model.has_plain_functions + weight * self.plain.over(self.length)
        return self.model.setting.function_eps * plain * self.length

    def first_weight(self, state: PathState) -> Tensor:
        """It is chosen over a few iterations, while the scales settle."""
        model, route = self.model, state.route
        if not model.has_path:
            return state.weight
        runs_off = ~self.outer_is_curved & (self.length > PATH.heavier * model.setting.guessed_length)
        runs_off = runs_off & (state.history.stages == 0) & (state.effort.move > self.length / 2)
        if route.iteration >= PATH.settling_iterations:
            return state.weight.where(~runs_off, PATH.heavier * state.weight)
        if route.iteration == 0:
            curved, sloped = 1.0, 1.0
        elif route.direct and not model.proximal_parts:
            curved, sloped = PATH.first_weight_direct
        else:
            curved, sloped = PATH.first_weight_dual if has_smooth_dual(model) else PATH.first_weight_iterative
        wanted = ratio(
            self.outer, self.inner.curvature / curved + self.inner.slope / self.length / sloped, state.weight
        )
        is_off = (wanted / state.weight).maximum(state.weight / wanted) > PATH.settling_factor
        wanted = wanted.where(~runs_off, wanted.maximum(PATH.heavier * state.weight))
        return torch.where(
            (is_off | runs_off | (route.iteration < 2)) & (state.history.stages == 0), wanted, state.weight
        )

    def stage(self, state: PathState, tol: float) -> Stage:
        model, weight = self.model, state.weight
        noise = EPS * weight * (self.inner.slope + SCALES.leak * self.plain.curvature * self.length)
        damping = noise / (SCALES.drift * tol * self.length)
        damping = damping.clamp(SCALES.least_damping * self.outer, SCALES.most_damping * self.outer)
        if state.route.iteration == 0:
            damping = damping.maximum(SCALES.first_damping * self.outer * ~self.outer_is_curved)
        damping = (damping - model.outer.squares[:, : model.stack.n]).clamp(min=0)
        # The penalty of bounds keeps pace with the weight. A resolvent's multiplies its rounding, so it grows at need.
        whole = self.outer + weight * self.inner.over(self.length)
        penalty = torch.cat([state.penalty[:, :1] * whole, state.penalty[:, 1:] * self.outer], dim=1)
        scales = StageScales(self.length, self.outer, whole, self.noise(weight))
        fresh, direct = weight - state.history.weight, state.route.direct
        return Stage(model, weight, fresh, state.memory, state.u, damping, state.multipliers, penalty, scales, direct)
