"""At the end of a stage: decide whether the path has ended, and if not, set up the next stage."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbilevel.auto.conditions import Conditions
from torchbilevel.auto.evidence import error_of_fit, weigh
from torchbilevel.auto.gauge import Gauge
from torchbilevel.auto.multipliers import Iteration
from torchbilevel.auto.path import relative_error
from torchbilevel.auto.saddle import bends_down
from torchbilevel.auto.state import AutoState
from torchbilevel.core.result import Status
from torchbilevel.core.vectors import norm

_MOST_STAGES = 60


def end_stage(conditions: Conditions, state: AutoState, gauge: Gauge, last: Iteration, tol: float) -> AutoState:
    if conditions.model.has_path:
        ended = _follow_path(conditions, state, gauge, last, tol)
    else:
        always = torch.ones_like(last.done)
        ended = _judged(conditions, _offered(conditions, state, state.u, last.error, always), always, always)
    converged = last.done & (ended.code == Status.CONVERGED.code)
    if not converged.any():
        return ended
    noise = 1e4 * gauge.noise(conditions.model, state.weight) / gauge.reach + 1e-3 * gauge.softness
    at_saddle = converged & bends_down(last.lagrangian, last.outcome.point, noise)
    path = ended.path._replace(best_error=ended.path.best_error.masked_fill(at_saddle, torch.inf))
    return ended._replace(code=ended.code.masked_fill(at_saddle, Status.STALLED.code), path=path, at_saddle=at_saddle)


def _follow_path(conditions: Conditions, state: AutoState, gauge: Gauge, last: Iteration, tol: float) -> AutoState:
    model = conditions.model
    trend = (state.multipliers - state.path.multipliers) / last.lagrangian.stage.fresh
    path, best = state.path.extended(state.u, state.multipliers, state.weight, model.size)
    moved, resting, adrift = weigh(path, best, trend, gauge, last, tol)
    candidate, error = best.point, best.error
    if model.has_only_fits:
        bound = error_of_fit(model, last)
        fits = bound <= 0.1 * min(max(tol, 1e-8), 1e-6) * norm(state.u)
        resting, is_better = resting | fits, fits & (bound < error)
        candidate, error = torch.where(is_better, state.u, candidate), torch.where(is_better, bound, error)
    state = state._replace(path=path._replace(rested=resting | (path.rested & ~moved)))
    state = _offered(
        conditions, state, candidate, error + last.error, moved | (resting & ~path.rested & (path.idle < 2))
    )
    path = state.path
    # The gradient of a plain function can round to zero on the way to infinity, so that is not waited for.
    runaway = path.growing >= (10 if model.has_plain_inner else 20)
    spent = ((path.idle >= 3) & resting) | (path.idle >= 14) | (path.stages >= _MOST_STAGES) | runaway | adrift
    return _next_stage(_judged(conditions, state, resting, spent), last, trend, _growth(state, gauge, last, tol))


def _offered(conditions: Conditions, state: AutoState, candidate: Tensor, error: Tensor, moved: Tensor) -> AutoState:
    model, path = conditions.model, state.path
    rounding = conditions.blur + (conditions.relative_blur + model.data_eps / 2) * norm(candidate[:, : model.size])
    candidate, error = relative_error(candidate, error + rounding, path.longest, model.size)
    return state._replace(path=path.with_candidate(candidate, error, moved))


def _judged(conditions: Conditions, state: AutoState, resting: Tensor, spent: Tensor) -> AutoState:
    model, path = conditions.model, state.path
    converged = resting & (path.best_error <= state.tol)
    if not (converged | spent).any():
        return state
    size = norm(path.best[:, : model.size]).maximum(model.natural_length)
    allowed = (100 * path.best_error).clamp(max(1e-9, 8 * model.data_eps), max(2 * state.tol, 1e-9))
    allowed = torch.where(converged, allowed, 1e-6 + 100 * path.best_error) * size.where(size > 0, path.longest)
    state = state.ended(Status.INCONSISTENT, (converged | spent) & (conditions.disagreement(path.best) > allowed))
    state = state.ended(Status.CONVERGED, converged).ended(
        Status.DIVERGED, spent & (path.growing >= 5) & (not model.has_only_fits)
    )
    return state.ended(Status.STALLED, spent)


def _growth(state: AutoState, gauge: Gauge, last: Iteration, tol: float) -> Tensor:
    """What the weight is multiplied by. Between too small a weight and too noisy a one, there may be little room."""
    model = last.lagrangian.model
    noise = last.lagrangian.rounding(last.outcome.point) + gauge.noise(model, state.weight)
    room = (0.03 * tol * gauge.softness * gauge.reach / noise).maximum(
        torch.where(state.path.best_error < 1e-2, 2.0, 5.0)
    )
    # Multipliers make a fit's stages alike, and a stage that is solved from scratch costs the same at any weight.
    return room.minimum(torch.where(_starts_afresh(state) | model.has_smooth_dual, 100.0, 10.0))


def _starts_afresh(state: AutoState) -> Tensor:
    """Whether the path still moves so fast that the last stage's active bounds are of little use."""
    return state.rescued & (state.path.best_error > 1e-3)


def _next_stage(state: AutoState, last: Iteration, trend: Tensor, growth: Tensor) -> AutoState:
    lagrangian, point = last.lagrangian, last.outcome.point
    model = lagrangian.model
    weight = state.weight * growth
    # On a fixed face the multipliers are about linear in the weight.
    rows, *parts = model.split(state.multipliers + trend * (weight - state.weight))
    rows = rows.clamp(*lagrangian.multiplier_range(point, model.outer.absolute + weight * model.inner.absolute))
    unknown = torch.full_like(weight, torch.inf)
    return state._replace(
        weight=weight,
        multipliers=torch.cat([rows, *parts], dim=1),
        memory=lagrangian.stage.remembered(point.z, point.linear),
        tries=torch.zeros_like(weight),
        wants_restart=_starts_afresh(state),
        rescued=torch.zeros_like(state.rescued),
        move=unknown,
        violation=torch.where(state.going, unknown, state.violation),
    )
