"""Choose how the current stage's augmented Lagrangian is minimised, and how accurately."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.dual import dual_newton
from torchbilevel.auto.gauge import Accuracy, Gauge
from torchbilevel.auto.interior import InteriorPoint
from torchbilevel.auto.lagrangian import Lagrangian
from torchbilevel.auto.model import Model
from torchbilevel.auto.newton import Goal, Outcome, newton
from torchbilevel.auto.splitting import Splitting
from torchbilevel.auto.stage import Stage
from torchbilevel.auto.state import AutoState
from torchbilevel.core.vectors import norm

# A new stage that takes more than _WARM_STEPS from the last one is quicker to solve from scratch.
_NEWTON_STEPS, _WARM_STEPS, _WARM_UP_STEPS, _DUAL_STEPS = 40, 12, 6, 25
# The first run of primal-dual steps, and the number of runs after which factors are worth their price.
_SPLITTING_STEPS, _SLOW_RUNS = 200, 9


class Attempt(NamedTuple):
    lagrangian: Lagrangian
    outcome: Outcome
    accuracy: Accuracy
    # The items that were asked for the stage's full accuracy, and those that the interior-point method started.
    in_earnest: Tensor
    restarted: Tensor
    # The first iteration only finds the scale of x.
    warm_up: bool
    by_splitting: bool


def attempt(model: Model, state: AutoState, gauge: Gauge, tol: float, deadline: float) -> tuple[AutoState, Attempt]:
    can_restart = state.direct and model.has_inequalities and not model.proximal_parts
    warm_up = state.iteration == 0 and (model.has_path or can_restart)
    if state.iteration == 0 and state.direct and not (model.has_inequalities or model.proximal_parts):
        # Equations have no kinks for a stiff penalty to trip on.
        state = state._replace(penalty=1e7 * state.penalty)
    stage = gauge.stage(model, state, tol)
    # A plain function may be convex only within its bounds, and the interior-point method stays there.
    is_due = state.iteration == 1 or (warm_up and model.has_plain_functions)
    restart = (state.wants_restart | is_due) & state.going & can_restart
    if restart.any():
        state, stage = _restarted(state, stage, gauge, restart, deadline)

    lagrangian = Lagrangian(stage, state.multipliers, gauge.penalty(state))
    size = gauge.reach if state.iteration == 0 else state.length(model.size, gauge.reach)
    accuracy = Accuracy.needed(model, state, size, tol)
    steps = torch.where(can_restart & ~restart & (state.tries == 0), _WARM_STEPS, _NEWTON_STEPS)
    target, steps = (1e-2 * size, _WARM_UP_STEPS * ~restart) if warm_up else (accuracy.error * size, steps)
    on_face = restart | (state.failures == 0)
    goal = Goal(state.going, target, gauge.softness, gauge.noise(model, state.weight), steps, on_face, deadline)
    by_splitting = not state.direct and model.suits_splitting
    if by_splitting:
        state, lagrangian, outcome = _split(state, stage, goal)
    elif state.dual and not state.direct and not bool(stage.damping.any()):
        outcome = dual_newton(lagrangian, goal._replace(most_steps=steps.clamp(max=_DUAL_STEPS)))
        if not warm_up and (state.going & ~outcome.solved).any() and time.monotonic() < deadline:
            # Where nothing fits exactly, the dual solution grows with the weight, and the primal is the easier.
            return attempt(model, state._replace(dual=False), gauge, tol, deadline)
    else:
        target = target if state.direct or warm_up else target.maximum(_early_stop(state, accuracy, size))
        outcome = newton(lagrangian, goal._replace(length=target))
    in_earnest = (target <= 2 * accuracy.error * size) & (not warm_up)
    return state, Attempt(lagrangian, outcome, accuracy, in_earnest, restart, warm_up, by_splitting)


def _restarted(state: AutoState, stage: Stage, gauge: Gauge, which: Tensor, deadline: float) -> tuple[AutoState, Stage]:
    interior = InteriorPoint(stage, gauge.reach, gauge.softness, gauge.stiffness(state.weight))
    u, multipliers, good = interior.solve(which, 1e-2 if state.iteration == 0 else 1e-13, deadline)
    started = which & good
    state = state._replace(
        u=torch.where(started, u, state.u),
        multipliers=torch.where(started, multipliers, state.multipliers),
        penalty=torch.where(started, 1e4, state.penalty),
    )
    return state, replace(stage, anchor=state.u)


def _split(state: AutoState, stage: Stage, goal: Goal) -> tuple[AutoState, Lagrangian, Outcome]:
    runs = int((state.tries * state.going).max())
    count = int(_SPLITTING_STEPS * 1.5**runs)
    lagrangian, outcome, balance = Splitting(stage).run(state.multipliers, state.balance * goal.softness, count, goal)
    return state._replace(balance=balance / goal.softness), lagrangian, outcome._replace(struggled=runs >= _SLOW_RUNS)


def _early_stop(state: AutoState, accuracy: Accuracy, size: Tensor) -> Tensor:
    """How long Newton's last step may be, where Krylov steps are paid for and the multipliers are still far off."""
    unmet = norm(state.violation)
    unmet = unmet.where(unmet > accuracy.violation * size, torch.inf)
    return 0.03 * state.move.minimum(unmet).minimum(0.3 * size) * (state.tries > 0)
