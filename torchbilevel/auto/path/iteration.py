"""One iteration of the proximal method of multipliers on the current stage."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.engines.choice import choose_engine
from torchbilevel.auto.engines.dual import DualNewton
from torchbilevel.auto.engines.interior import InteriorPoint
from torchbilevel.auto.engines.lagrangian import Evaluation
from torchbilevel.auto.engines.protocol import Engine, Goal, Outcome
from torchbilevel.auto.engines.splitting import Splitting
from torchbilevel.auto.engines.stage import Stage
from torchbilevel.auto.path.accuracy import Accuracy, needed_accuracy
from torchbilevel.auto.path.scales import Scales
from torchbilevel.auto.path.state import Effort, PathState
from torchbilevel.auto.settings import CERTIFICATE, INTERIOR, PATH, PENALTY, SPLITTING, STAGE
from torchbilevel.core import clock
from torchbilevel.core.vectors import largest, norm
from torchbilevel.linalg.solver import can_factor


class Iteration(NamedTuple):
    stage: Stage
    evaluation: Evaluation
    # The engines that ran, and their steps.
    engines: str
    steps: Tensor
    # The items whose stage is solved, and the error that is left in it.
    done: Tensor
    error: Tensor
    # The items at which a function gave NaN, those whose constraints stay unmet, and those whose stage is given up.
    broken: Tensor
    unmet: Tensor
    spent: Tensor


def iterate(
    scales: Scales, state: PathState, going: Tensor, tol: float, is_last: bool = False
) -> tuple[PathState, Iteration]:
    """If the time runs out, the exception keeps the state to go on from, if that is any further."""
    model, route, before = scales.model, state.route, state
    can_start = route.direct and model.has_inequalities and not model.proximal_parts
    warm_up = route.iteration == 0 and (model.has_path or can_start)
    stage, start_steps = scales.stage(state, tol), 0 * state.weight
    if (starting := state.effort.wants_start & ~state.effort.started & going & can_start).any():
        state, start_steps = _interior_start(stage, state, starting, warm_up)
        stage = replace(scales.stage(state, tol), damping=stage.damping)

    size = scales.length if route.iteration == 0 else state.size(model.size, scales.length)
    accuracy = needed_accuracy(model, state, size, tol, is_last)
    engine = choose_engine(model, route.direct, route.dual and not stage.damping.any())
    goal = _goal(engine, state, going, accuracy, size, can_start, warm_up)
    try:
        outcome = engine.solve(stage, goal)
    except clock.OutOfTime as cut:
        if cut.kept is not None:
            cut.kept = state._replace(u=cut.kept.u, multipliers=cut.kept.multipliers, memo=cut.kept.memo)
        elif state is not before:
            cut.kept = state
        raise
    if isinstance(engine, DualNewton) and not warm_up and (going & ~outcome.solved).any():
        # Where nothing fits exactly, the dual solution grows with the weight, and the primal is the easier.
        return iterate(scales, state._replace(route=route._replace(dual=False), memo=[]), going, tol, is_last)
    in_earnest = (goal.length <= 2 * accuracy.error * size) & (not warm_up)
    state, last = _updated(stage, state, outcome, accuracy, isinstance(engine, Splitting), warm_up)
    if outcome.struggled and not route.direct and can_factor(model.stack):
        effort = state.effort._replace(wants_start=torch.ones_like(going))
        state = state._replace(route=state.route._replace(direct=True), effort=effort, memo=[])
    engines = f"{InteriorPoint.name}, {engine.name}" if starting.any() else engine.name
    done, broken = last.done & in_earnest & going, last.broken & going
    return state, last._replace(engines=engines, steps=last.steps + start_steps, done=done & ~broken, broken=broken)


def _interior_start(stage: Stage, state: PathState, which: Tensor, warm_up: bool) -> tuple[PathState, Tensor]:
    length = (STAGE.warm_up_gap if warm_up else INTERIOR.gap) ** 0.5 * stage.scales.length
    goal = Goal(which, length, torch.full_like(length, INTERIOR.most_steps), which, state.start_memo)
    try:
        outcome = InteriorPoint().solve(stage, goal)
    except clock.OutOfTime as cut:
        cut.kept = cut.kept and state._replace(start_memo=cut.kept.memo)
        raise
    good = which & outcome.solved
    return state._replace(
        u=torch.where(good, outcome.u, state.u),
        multipliers=torch.where(good, outcome.multipliers, state.multipliers),
        penalty=torch.where(good, PENALTY.after_interior, state.penalty),
        effort=state.effort._replace(started=which),
        start_memo=[],
    ), outcome.steps


def _goal(
    engine: Engine, state: PathState, going: Tensor, accuracy: Accuracy, size: Tensor, can_start: bool, warm_up: bool
) -> Goal:
    effort, length = state.effort, accuracy.error * size
    steps = torch.where(can_start & ~effort.started & (effort.tries == 0), STAGE.warm_steps, STAGE.most_steps)
    if warm_up:
        length, steps = STAGE.warm_up_error * size, STAGE.warm_up_steps * ~effort.started
    if isinstance(engine, Splitting):
        steps = SPLITTING.first_run * SPLITTING.run_growth ** (effort.tries * going)
    elif not (state.route.direct or warm_up or isinstance(engine, DualNewton)):
        # Krylov steps are paid for, so they stop early while the multipliers are still far off.
        unmet = norm(effort.violation)
        unmet = unmet.where(unmet > accuracy.violation * size, torch.inf)
        early = STAGE.early_share * effort.move.minimum(unmet).minimum(STAGE.early_length * size)
        length = length.maximum(early * (effort.tries > 0))
    return Goal(going, length, steps, effort.started | (effort.failures == 0), state.memo)


def _updated(
    stage: Stage, state: PathState, outcome: Outcome, accuracy: Accuracy, by_splitting: bool, warm_up: bool
) -> tuple[PathState, Iteration]:
    model, effort, route = stage.model, state.effort, state.route
    u = torch.where(outcome.broken, state.u, outcome.u)
    move, state = norm((u - state.u)[:, : model.size]), state._replace(u=u)
    violation, size = norm(outcome.violation), state.size(model.size, stage.scales.length)
    scale = size.maximum(model.setting.natural_length)
    resolution, excusable = STAGE.resolution * scale, max(CERTIFICATE.agreement, 4 * model.setting.data_eps) * scale
    stuck, allowed = violation > STAGE.stuck * norm(effort.violation), (accuracy.violation * size).maximum(resolution)
    # Equations that depend on each other can disagree by the rounding of their data.
    feasible = (violation <= allowed) | (stuck & (largest(state.penalty) >= PENALTY.stiff) & (violation <= excusable))
    # With no damping and no violation, another iteration would solve the same problem again.
    exact = violation <= (resolution if route.direct else STAGE.violation_share * accuracy.error * size)
    exact = exact & (stage.damping[:, : model.size] == 0).all(dim=1, keepdim=True) & (not by_splitting)
    noise = STAGE.noise_steps * outcome.error * (not by_splitting)
    done = outcome.solved & feasible & (exact | (move <= (accuracy.error * size).maximum(noise).maximum(resolution)))
    error = torch.where(exact, outcome.error, move.maximum(outcome.error))

    usable = outcome.solved | warm_up | by_splitting
    failures, tries = (effort.failures + 1) * ~usable, effort.tries + 1
    # The warm-up has found the scale of x, which the interior-point method needs.
    wants_start = ((failures == 1) & ~effort.started) | (route.iteration == 0)
    rescued = effort.rescued | (effort.started & (route.iteration > 1))
    unmet = ~feasible & (outcome.violation > allowed / outcome.violation.shape[1] ** 0.5 / 2)
    state = state._replace(
        multipliers=torch.where(usable, outcome.multipliers, state.multipliers),
        penalty=state.penalty if by_splitting else _next_penalty(state, outcome, unmet, usable),
        outer_scale=stage.scales.outer,
        effort=Effort(move, outcome.violation, tries, failures, wants_start, torch.zeros_like(done), rescued),
        route=route._replace(iteration=route.iteration + 1),
        memo=outcome.memo,
    )
    spent = (failures >= PATH.most_failures) | (tries >= (PATH.most_runs if by_splitting else PATH.most_tries))
    ran_off = norm(u) > PATH.lost * model.setting.guessed_length.maximum(state.history.longest)
    spent = (spent & ~done) | ran_off
    assert outcome.evaluation is not None
    conflicts = stuck & ~feasible & (violation > excusable)
    return state, Iteration(stage, outcome.evaluation, "", outcome.steps, done, error, outcome.broken, conflicts, spent)


def _next_penalty(state: PathState, outcome: Outcome, unmet: Tensor, usable: Tensor) -> Tensor:
    """A stiffer penalty makes the multipliers converge faster, and Newton's method slower."""
    direct, easy = state.route.direct, outcome.steps <= PENALTY.easy_steps
    rate = (outcome.violation / state.effort.violation).nan_to_num(0.0)
    for_rows = torch.where(outcome.steps <= PENALTY.hard_steps, PENALTY.growth, PENALTY.hard_growth)
    for_rows = for_rows.masked_fill(easy & direct, PENALTY.easy_growth).where(
        easy | (rate[:, :1] > PENALTY.fast_rate), 1.0
    )
    most = PENALTY.resolvent_growth if direct else PENALTY.iterative_resolvent_growth
    for_parts = (PENALTY.resolvent_growth * rate[:, 1:]).clamp(1, most) ** PENALTY.resolvent_power
    wanted = outcome.solved & unmet & (not outcome.struggled)
    stiffer = torch.where(wanted, state.penalty * torch.cat([for_rows, for_parts], dim=1), state.penalty)
    return torch.where(usable, stiffer, state.penalty / PENALTY.growth).clamp(1, PENALTY.most)
