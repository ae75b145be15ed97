"""One iteration of the proximal method of multipliers on the current stage."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.engines import attempt
from torchbilevel.auto.gauge import Accuracy, Gauge
from torchbilevel.auto.lagrangian import Lagrangian
from torchbilevel.auto.linear import factors_are_possible
from torchbilevel.auto.model import Model
from torchbilevel.auto.newton import Outcome
from torchbilevel.auto.state import AutoState
from torchbilevel.core.result import Status
from torchbilevel.core.vectors import norm

_MOST_FAILURES, _MOST_TRIES, _MOST_SPLITTING_RUNS = 8, 60, 17


class Iteration(NamedTuple):
    lagrangian: Lagrangian
    outcome: Outcome
    accuracy: Accuracy
    # The items whose stage is solved, and the error that is left in it.
    done: Tensor
    error: Tensor


def iterate(model: Model, state: AutoState, gauge: Gauge, tol: float, deadline: float) -> tuple[AutoState, Iteration]:
    state, tried = attempt(model, state, gauge, tol, deadline)
    lagrangian, outcome, accuracy, by_splitting = tried.lagrangian, tried.outcome, tried.accuracy, tried.by_splitting
    u = torch.where(outcome.broken, state.u, outcome.point.z[:, : model.stack.n])
    move, state = norm((u - state.u)[:, : model.size]), state._replace(u=u)
    violation, size = norm(outcome.violation), state.length(model.size, gauge.reach)
    scale = size.maximum(model.natural_length)
    resolution, excusable = 1e-15 * scale, max(1e-11, 4 * model.data_eps) * scale
    stuck, stiffest = violation > 0.5 * norm(state.violation), state.penalty.amax(dim=1, keepdim=True)
    allowed = (accuracy.violation * size).maximum(resolution)
    # Equations that depend on each other can disagree by the rounding of their data.
    feasible = (violation <= allowed) | (stuck & (stiffest >= 1e8) & (violation <= excusable))
    # With no damping and no violation, another iteration would solve the same problem again.
    exact = violation <= (resolution if state.direct else 1e-2 * accuracy.error * size)
    exact = exact & (lagrangian.stage.damping[:, : model.size] == 0).all(dim=1, keepdim=True) & (not by_splitting)
    still = move <= (accuracy.error * size).maximum(3 * outcome.error * (not by_splitting)).maximum(resolution)
    done = state.going & outcome.solved & feasible & (still | exact) & tried.in_earnest
    error = torch.where(exact, outcome.error, move.maximum(outcome.error))

    usable, unmet = outcome.solved | tried.warm_up | by_splitting, ~feasible & (outcome.violation > allowed / 3)
    failures = (state.failures + 1) * ~usable
    state = state._replace(
        multipliers=torch.where(usable, outcome.multipliers, state.multipliers),
        penalty=state.penalty if by_splitting else _next_penalty(state, outcome, unmet, usable),
        softness=gauge.softness,
        move=move,
        violation=outcome.violation,
        tries=state.tries + 1,
        failures=failures,
        wants_restart=(failures == 1) & ~tried.restarted,
        rescued=state.rescued | (tried.restarted & state.wants_restart),
    )
    state = state.ended(Status.NON_FINITE, outcome.broken)
    doubtful = state.going & stuck & ~feasible & (violation > excusable)
    if doubtful.any():
        distance = lagrangian.distance_to_feasible(outcome.point, stiffest >= 1e12) / scale
        far = (distance > (1e9 if state.direct else 1e4)) | ((stiffest >= 1e15) & (distance > 1))
        state = state.ended(Status.INCONSISTENT, doubtful & far)
    state = state.ended(Status.DIVERGED, norm(u) > 1e25 * model.guessed_length.maximum(norm(model.start)))
    most_tries = _MOST_SPLITTING_RUNS if by_splitting else _MOST_TRIES
    state = state.ended(Status.STALLED, ~done & ((failures >= _MOST_FAILURES) | (state.tries >= most_tries)))
    return state, Iteration(lagrangian, outcome, accuracy, done & state.going, error)


def with_factors_if_slow(model: Model, state: AutoState, last: Iteration) -> AutoState:
    if last.outcome.struggled and not state.direct and factors_are_possible(model):
        return state._replace(direct=True, wants_restart=torch.ones_like(last.done))
    return state


def _next_penalty(state: AutoState, outcome: Outcome, unmet: Tensor, usable: Tensor) -> Tensor:
    """A stiffer penalty makes the multipliers converge faster, and Newton's method slower."""
    easy, rate = outcome.steps <= 3, (outcome.violation / state.violation).nan_to_num(0.0)
    for_rows = torch.where(easy & state.direct, 100.0, torch.where(outcome.steps <= 12, 10.0, 3.0))
    for_rows = for_rows.where(easy | (rate[:, :1] > 0.03), 1.0)
    for_parts = (30 * rate[:, 1:]).clamp(1, 30 if state.direct else 3) ** 1.3
    wanted = outcome.solved & unmet & (not outcome.struggled)
    stiffer = torch.where(wanted, state.penalty * torch.cat([for_rows, for_parts], dim=1), state.penalty)
    return torch.where(usable, stiffer, state.penalty / 10).clamp(1, 1e20)
