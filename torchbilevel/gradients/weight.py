"""Solve the stage whose derivative is nearest to the solution's.

The solution of outer + weight·inner is an ordinary implicit function of the data. Its derivative misses the wanted one
by about need/weight, and rounding adds noise·weight. Weights here are multiples of the one that balances the levels.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from torchbilevel.auto.gauge import Gauge
from torchbilevel.auto.lagrangian import Lagrangian
from torchbilevel.auto.linear import factors_are_cheap
from torchbilevel.auto.model import Model
from torchbilevel.auto.multipliers import iterate, with_factors_if_slow
from torchbilevel.auto.state import AutoState, pick
from torchbilevel.core.result import Status
from torchbilevel.core.vectors import norm, ratio
from torchbilevel.gradients.linearised import Linearised

_FIRST_WEIGHT, _RUNG = 1e8, 1e3
# No weight is raised for an error below this.
_ENOUGH = 1e-6
_TOL = 1e-6


def linearise(model: Model, wanted: Tensor, converged: Tensor) -> tuple[Linearised, Tensor]:
    """The conditions near `model.start` for the wanted items, and the estimated relative error of their gradients."""
    x = model.start[:, : model.size]
    direct = factors_are_cheap(model)
    gauge = Gauge.at(model, AutoState.first(model, x, direct, _TOL)._replace(iteration=1))
    unit = ratio(gauge.softness, gauge.inner.over(gauge.reach), 1.0)
    weight, going = torch.full_like(unit, _FIRST_WEIGHT), wanted
    error = torch.zeros_like(unit)
    for attempt in range(4):
        fresh = AutoState.first(model, x, direct, _TOL).ended(Status.STOPPED, ~wanted)
        conditions, solved = _solve_stage(model, fresh._replace(weight=weight * unit, iteration=1), gauge)
        if not model.has_path:
            break
        noise = _noise(conditions, gauge) / weight
        # A stage that is far from a known solution lies on another face.
        distance = converged * norm(conditions.point.z[:, : model.size] - x) / gauge.reach
        need = _need(conditions, gauge, weight, noise).maximum(weight * distance * (distance > 1e-3))
        error = need / weight + noise * weight
        best = (need / noise).sqrt().minimum(10 * need / _ENOUGH).clamp(1e4, 1e20)
        going = going & (error > _ENOUGH) & (error > 3 * (need / best + noise * best))
        if not going.any() or attempt == 3 or not conditions.lagrangian.stage.direct:
            break
        weight = torch.where(going, best, weight)
    return conditions, error.where(solved, torch.inf)


def _solve_stage(model: Model, state: AutoState, gauge: Gauge) -> tuple[Linearised, Tensor]:
    if not (model.has_inequalities or model.proximal_parts):
        state = state._replace(penalty=1e5 * state.penalty)
    # A path that no longer moves asks for the stage's full accuracy.
    state = state._replace(path=state.path._replace(changes=torch.zeros_like(state.path.changes)))
    solved, point = torch.zeros_like(state.going), None
    while point is None or state.going.any():
        new, last = iterate(model, state, gauge, _TOL, math.inf)
        point = last.outcome.point if point is None else pick(state.going, last.outcome.point, point)
        state = pick(state.going, new.ended(Status.CONVERGED, last.done), state)
        state, solved = with_factors_if_slow(model, state, last), solved | last.done
        state = state._replace(iteration=state.iteration + 1)
    # Bounds are carried by increments, so a stiff penalty costs them no digits.
    penalty = gauge.penalty(state._replace(penalty=torch.cat([0 * solved + 1e6, state.penalty[:, 1:]], dim=1)))
    return Linearised(
        Lagrangian(gauge.stage(model, state, _TOL), state.multipliers, penalty), point, gauge.softness
    ), solved


def _noise(conditions: Linearised, gauge: Gauge) -> Tensor:
    """The rounding of the forces, as a relative change of the point."""
    lagrangian = conditions.lagrangian
    rounding = gauge.noise(conditions.model, lagrangian.stage.weight) + lagrangian.rounding(conditions.point)
    return rounding / (gauge.reach * gauge.softness)


def _need(conditions: Linearised, gauge: Gauge, weight: Tensor, noise: Tensor) -> Tensor:
    """The weight at which the weakest inner curvature matches the outer one, from how a response changes with it."""
    lagrangian, stack = conditions.lagrangian, conditions.model.stack
    push, responses = gauge.softness * stack.space.probe(), []
    # Iterative solves fail at the weights that would show a weak curvature before it has entered.
    factors = (1.0, _RUNG, _RUNG**2) if lagrangian.stage.direct else (1 / _RUNG, 1.0)
    for factor in factors:
        heavier = factor * lagrangian.stage.weight
        stage = replace(lagrangian.stage, weight=heavier, fresh=heavier)
        penalty = torch.cat([factor * lagrangian.penalty[:, :1], lagrangian.penalty[:, 1:]], dim=1)
        scaled = Linearised(Lagrangian(stage, lagrangian.given, penalty), conditions.point, gauge.softness)
        (response, _, _), settled = (conditions if factor == 1 else scaled).adjoint(push)
        responses.append(response.where(settled, torch.nan))
    need = torch.ones_like(weight)
    for factor, (lighter, response) in zip(factors, pairwise(responses), strict=False):
        change, lower = norm(response - lighter), weight * factor
        is_real = change > (10 * noise * lower * _RUNG + 1e-10) * stack.n**0.5
        need = need.maximum(torch.where(is_real, change * lower, 0.0))
    return need
