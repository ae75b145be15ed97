"""Semismooth Newton steps on an augmented Lagrangian (Li, Sun and Toh 2018)."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbilevel.auto.engines.lagrangian import Evaluation, Lagrangian
from torchbilevel.auto.engines.protocol import Goal, Outcome, Pause
from torchbilevel.auto.engines.stage import Stage
from torchbilevel.auto.settings import NEWTON
from torchbilevel.core import clock
from torchbilevel.core.vectors import dot, finite, norm, pick, ratio, some
from torchbilevel.linalg.solver import Solver


class Newton:
    name = "Newton"

    def solve(self, stage: Stage, goal: Goal) -> Outcome:
        steps = _Steps(Lagrangian(stage), goal)
        try:
            steps.run()
        except clock.OutOfTime as cut:
            if steps.has_moved:
                cut.kept = Pause(steps.u, stage.multipliers, [])
            raise
        lagrangian, at = steps.lagrangian, steps.at
        multipliers, violation = lagrangian.multipliers(at), lagrangian.violation(at)
        return Outcome(
            steps.u,
            multipliers,
            violation,
            steps.solved,
            steps.error,
            steps.count,
            steps.broken,
            steps.struggled,
            at,
            [],
        )


class _Steps:
    def __init__(self, lagrangian: Lagrangian, goal: Goal) -> None:
        self.lagrangian, self.goal, self.at = lagrangian, goal, lagrangian.start()
        self.broken = goal.going & ~finite(self.at.gradient)
        self.solved, self.struggled = torch.zeros_like(goal.going), False
        self.error, self.count = torch.full_like(goal.length, torch.inf), torch.zeros_like(goal.length)

    @property
    def u(self) -> Tensor:
        return self.at.z[:, : self.lagrangian.model.stack.n]

    @property
    def has_moved(self) -> bool:
        """By more than a fresh start would lose."""
        return bool((norm(self.u - self.lagrangian.stage.anchor) > NEWTON.real_move * self.goal.length).any())

    def run(self) -> None:
        lagrangian, target, limit = self.lagrangian, self.goal.length, self.goal.most_steps
        stage, model, going = lagrangian.stage, lagrangian.model, self.goal.going & ~self.broken
        idle, jumps = torch.zeros_like(target), torch.zeros_like(target)
        accuracy = torch.full_like(target, NEWTON.loosest_solve)
        solver, pinned, reuse = None, going, False
        if model.has_inequalities and stage.direct and (on_face := self.goal.on_face & going & (limit > 0)).any():
            self.at, solver, pinned = _step_on_last_face(lagrangian, self.at, on_face)
            reuse = solver is not None and not model.has_parts and bool((lagrangian.pinned(self.at) == pinned).all())
        while (going := going & (self.count < limit)).any():
            clock.check()
            if solver is None or not reuse:
                solver = Solver(lagrangian.system(self.at), stage.direct, model.work, going)
                pinned = lagrangian.pinned(self.at)
            residual = torch.where(going, model.stack.adjoint(self.at.gradient), 0.0)
            direction = torch.where(going, -solver(residual, accuracy), 0.0).nan_to_num(0.0, 0.0, 0.0)
            dz, length = model.stack.forward(direction), norm(direction)
            before, rounding = self.at, lagrangian.rounding(self.at)
            noise = rounding + stage.scales.noise
            self.at, share, jumped = _search(lagrangian, before, dz, dot(residual, direction), noise * length)
            self.broken = self.broken | (going & ~finite(self.at.gradient))

            # A short step proves nothing if it crossed a kink, since the next one may be long.
            switched = lagrangian.pinned(self.at) != pinned
            surprise = _surprise(lagrangian, before, self.at, share * pinned * dz, switched)
            smooth = surprise <= stage.scales.outer * target + NEWTON.surprise_roundings * rounding
            # Steps that no longer shrink, though nothing switches and the gradient is near its rounding, are noise.
            is_noise = (norm(residual) <= NEWTON.noise_roundings * noise) | (length <= NEWTON.noise_step * norm(self.u))
            idle = torch.where(smooth & is_noise & (2 * length > self.error), idle + 1, idle * smooth)
            finished = going & smooth & ((length <= target) | (idle >= NEWTON.idle_steps)) & (not solver.struggled)
            self.error = torch.where(going, length.where(idle == 0, length.maximum(self.error)), self.error)
            self.count, self.solved, jumps = (
                self.count + going,
                self.solved | finished,
                jumps + (jumped & ~some(switched)),
            )
            going = going & ~finished & ~self.broken & (jumps < NEWTON.most_jumps)
            self.struggled |= solver.struggled
            accuracy = ratio(target, length).clamp(NEWTON.tightest_solve, NEWTON.loosest_solve)
            accuracy = accuracy.masked_fill(some(switched), NEWTON.loosest_solve)
            reuse = not model.has_parts and not switched.any()


def _step_on_last_face(
    lagrangian: Lagrangian, at: Evaluation, going: Tensor
) -> tuple[Evaluation, Solver | None, Tensor]:
    """Try a full step that keeps the active bounds of the multipliers.

    At the start, a stiff penalty on what is left of the last violation lets many of them go, and Newton's method
    would win them back one at a time.
    """
    stack, face = lagrangian.model.stack, lagrangian.on_last_face(at)
    pinned = lagrangian.pinned(face)
    going = going & some(pinned != lagrangian.pinned(at)) & some(pinned)
    if not going.any():
        return at, None, pinned
    solver = Solver(lagrangian.system(face), True, lagrangian.model.work, going)
    direction = -solver(stack.adjoint(face.gradient), torch.full_like(face.z[:, :1], NEWTON.tightest_solve))
    trial = lagrangian.moved(at, stack.forward(torch.where(going, direction, 0.0)))
    better = going & (norm(stack.adjoint(trial.gradient)) < norm(stack.adjoint(at.gradient)))
    return pick(better, trial, at), solver if going.all() else None, pinned


def _surprise(
    lagrangian: Lagrangian, before: Evaluation, after: Evaluation, pinned_dz: Tensor, switched: Tensor
) -> Tensor:
    """The gradient that the step did not foresee, from terms that began or ceased to hold the point."""
    unforeseen = after.held - before.held - lagrangian.row_penalty * pinned_dz
    surprise = norm(unforeseen * switched * lagrangian.model.stack.row_lengths)
    for part, old, new in zip(lagrangian.parts, before.part_multipliers, after.part_multipliers, strict=True):
        surprise = surprise + norm((new - old) * ((old == 0) != (new == 0))) * part.gain
    return surprise


def _search(
    lagrangian: Lagrangian, at: Evaluation, dz: Tensor, first_slope: Tensor, noise: Tensor
) -> tuple[Evaluation, Tensor, Tensor]:
    """The point along dz at which the gradient is about perpendicular to it, the share of dz that leads there, and
    whether none was found.

    The slope along a line never falls, so Newton steps inside a bracket find its zero, with no function values.
    """
    share, has_parts = torch.ones_like(first_slope), lagrangian.model.has_parts
    low, high = torch.zeros_like(share), share
    searching, flat = torch.ones_like(share, dtype=torch.bool), (-NEWTON.flat_slope * first_slope).maximum(noise)
    for count in range(1, NEWTON.most_trials + 1):
        trial = lagrangian.moved(at, dz if count == 1 else share * dz)
        rise = dot(trial.gradient - at.gradient, dz)
        slope = first_slope + rise
        valid = slope.isfinite()
        accepted = (slope <= flat) & ((slope >= -flat) | (share == 1)) | (first_slope >= 0)
        searching = searching & ~(accepted & valid) & finite(at.gradient)
        if not (searching & (high - low > NEWTON.closed_bracket * high)).any() or count == NEWTON.most_trials:
            break
        too_far = ~valid | (slope > 0)
        low, high = torch.where(too_far, low, share), torch.where(too_far, share, high)
        bend = dot(lagrangian.row_derivative(trial) * dz, dz)
        if has_parts:
            bend = bend + (rise - dot(trial.linear + trial.held - at.linear - at.held, dz)).clamp(min=0) / share
        guess = share - slope / bend
        middle = torch.where(high > NEWTON.wide_bracket * low, (low * high).sqrt(), (low + high) / 2)
        middle = middle.where(low > 0, NEWTON.backtrack * high)
        trusted = (guess > low) & (guess < high) & (not has_parts or count % NEWTON.bisect_every != 0)
        share = torch.where(searching, torch.where(trusted, guess, middle), share)
    return trial, share, searching
