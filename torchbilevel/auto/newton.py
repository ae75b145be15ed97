"""Semismooth Newton steps on an augmented Lagrangian."""

from __future__ import annotations

import time
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.lagrangian import Lagrangian, Point
from torchbilevel.auto.linear import Solver
from torchbilevel.auto.state import pick
from torchbilevel.core.vectors import dot, finite, norm, ratio

# A step length is accepted when the slope along the step has fallen to this share of its start.
_FLAT = 0.1
_TRIALS = 40
# Where the force jumps, as at a kink in a plain function, no step length will do.
_MOST_JUMPS = 3


class Outcome(NamedTuple):
    point: Point
    multipliers: Tensor
    violation: Tensor
    solved: Tensor
    # The length of the last full step: a bound on the error, and at best the level of the rounding noise.
    error: Tensor
    steps: Tensor
    broken: Tensor
    struggled: bool


class Goal(NamedTuple):
    """Step until the steps are shorter than `length`. A force of `softness`·length moves a point about that far."""

    going: Tensor
    length: Tensor
    softness: Tensor
    # The rounding error of plain functions' forces.
    noise: Tensor
    most_steps: Tensor
    # The items whose multipliers belong to their point, so that they tell its active bounds.
    on_face: Tensor
    deadline: float


def newton(lagrangian: Lagrangian, goal: Goal) -> Outcome:
    going, target, softness, noise, limit, on_face, deadline = goal
    model = lagrangian.model
    point = lagrangian.start()
    broken = going & ~finite(point.force)
    going = going & ~broken
    solved, struggled = torch.zeros_like(going), False
    error, steps, idle = torch.full_like(target, torch.inf), torch.zeros_like(target), torch.zeros_like(target)
    accuracy, jumps = torch.full_like(target, 0.1), torch.zeros_like(target)
    solver, pinned, reuse = None, going, False
    if model.has_inequalities and lagrangian.stage.direct and (on_face := on_face & going & (limit > 0)).any():
        point, solver, pinned = _step_on_last_face(lagrangian, point, on_face)
        reuse = solver is not None and not model.parts and bool((lagrangian.pinned(point) == pinned).all())
    while True:
        going = going & (steps < limit)
        if not going.any() or time.monotonic() > deadline:
            break
        if solver is None or not reuse:
            solver = Solver(lagrangian.system(point), lagrangian.stage.direct, model.work.add, going)
            pinned = lagrangian.pinned(point)
        residual = torch.where(going, model.stack.adjoint(point.force), 0.0)
        direction = torch.where(going, -solver(residual, accuracy), 0.0).nan_to_num(0.0, 0.0, 0.0)
        dz, length = model.stack.forward(direction), norm(direction)
        before, rounding = point, lagrangian.rounding(point)
        point, share, jumped = _search(lagrangian, point, dz, dot(residual, direction), (rounding + noise) * length)
        broken = broken | (going & ~finite(point.force))

        # A short step proves nothing if it crossed a kink, since the next one may be long.
        switched = lagrangian.pinned(point) != pinned
        smooth = _surprise(lagrangian, before, point, share * pinned * dz, switched) <= softness * target + 4 * rounding
        # Steps that no longer shrink, though nothing switches and the force is near its rounding, are noise.
        is_noise = (norm(residual) <= 1e3 * (rounding + noise)) | (length <= 1e-12 * norm(point.z[:, : model.stack.n]))
        idle = torch.where(smooth & is_noise & (length > 0.5 * error), idle + 1, idle * smooth)
        finished = going & smooth & ((length <= target) | (idle >= 2)) & (not solver.struggled)
        error, steps = torch.where(going, length.where(idle == 0, length.maximum(error)), error), steps + going
        jumps = jumps + (jumped & ~switched.any(dim=1, keepdim=True))
        solved, going = solved | finished, going & ~finished & ~broken & (jumps < _MOST_JUMPS)
        struggled |= solver.struggled
        accuracy = torch.where(switched.any(dim=1, keepdim=True), 0.1, ratio(target, length).clamp(1e-3, 0.1))
        reuse = not model.parts and not switched.any()
    return Outcome(
        point, lagrangian.multipliers(point), lagrangian.violation(point), solved, error, steps, broken, struggled
    )


def _step_on_last_face(lagrangian: Lagrangian, point: Point, going: Tensor) -> tuple[Point, Solver | None, Tensor]:
    """Try a full step that keeps the active bounds of the multipliers.

    At the start, a stiff penalty on what is left of the last violation lets many of them go, and Newton's method
    would win them back one at a time.
    """
    stack, face = lagrangian.model.stack, lagrangian.on_last_face(point)
    pinned = lagrangian.pinned(face)
    going = going & (pinned != lagrangian.pinned(point)).any(dim=1, keepdim=True) & pinned.any(dim=1, keepdim=True)
    if not going.any():
        return point, None, pinned
    solver = Solver(lagrangian.system(face), True, lagrangian.model.work.add, going)
    direction = -solver(stack.adjoint(face.force), torch.full_like(face.z[:, :1], 1e-2))
    trial = lagrangian.moved(point, stack.forward(torch.where(going, direction, 0.0)))
    better = going & (norm(stack.adjoint(trial.force)) < norm(stack.adjoint(point.force)))
    return pick(better, trial, point), solver if going.all() else None, pinned


def _surprise(lagrangian: Lagrangian, before: Point, after: Point, pinned_dz: Tensor, switched: Tensor) -> Tensor:
    """The force that the step did not foresee, from terms that began or ceased to hold the point."""
    unforeseen = after.held - before.held - lagrangian.row_penalty * pinned_dz
    surprise = norm(unforeseen * switched * lagrangian.model.stack.row_lengths)
    for part, old, new in zip(lagrangian.parts, before.part_multipliers, after.part_multipliers, strict=True):
        surprise = surprise + norm((new - old) * ((old == 0) != (new == 0))) * part.gain
    return surprise


def _search(
    lagrangian: Lagrangian, point: Point, dz: Tensor, first_slope: Tensor, noise: Tensor
) -> tuple[Point, Tensor, Tensor]:
    """The point along dz at which the force is about perpendicular to it, the share of dz that leads there, and whether
    none was found.

    The slope along a line never falls, so Newton steps inside a bracket find its zero, with no function values.
    """
    share = torch.ones_like(first_slope)
    low, high = torch.zeros_like(share), share
    searching, flat = torch.ones_like(share, dtype=torch.bool), (-_FLAT * first_slope).maximum(noise)
    for count in range(_TRIALS):
        trial = lagrangian.moved(point, dz if count == 0 else share * dz)
        rise = dot(trial.force - point.force, dz)
        slope = first_slope + rise
        valid = slope.isfinite()
        accepted = (slope <= flat) & ((slope >= -flat) | (share == 1)) | (first_slope >= 0)
        searching = searching & ~(accepted & valid) & finite(point.force)
        if not (searching & (high - low > 1e-13 * high)).any() or count == _TRIALS - 1:
            break
        too_far = ~valid | (slope > 0)
        low, high = torch.where(too_far, low, share), torch.where(too_far, share, high)
        bend = dot(lagrangian.row_derivative(trial) * dz, dz)
        if lagrangian.model.parts:
            bend = bend + (rise - dot(trial.linear + trial.held - point.linear - point.held, dz)).clamp(min=0) / share
        guess = share - slope / bend
        middle = torch.where(low > 0, torch.where(high > 10 * low, (low * high).sqrt(), (low + high) / 2), high / 4)
        trusted = (guess > low) & (guess < high) & (not lagrangian.model.parts or count % 3 != 2)
        share = torch.where(searching, torch.where(trusted, guess, middle), share)
    return trial, share, searching
