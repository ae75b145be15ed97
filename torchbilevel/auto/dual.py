"""Newton steps on the dual of a stage, for large fits and equations under a strictly convex outer level.

Given the forces w on the rows of T, each unknown has a closed form, bounds and absolute values included. So the
dual is smooth, one step can change any number of active bounds, and nothing grows harder with the weight.
"""

from __future__ import annotations

import time
from dataclasses import replace

import torch
from torch import Tensor

from torchbilevel.auto.lagrangian import Lagrangian
from torchbilevel.auto.newton import Goal, Outcome
from torchbilevel.core.vectors import dot, finite, norm, ratio
from torchbilevel.linalg.krylov import conjugate_gradients

_KRYLOV_STEPS = 400


class _Dual:
    def __init__(self, lagrangian: Lagrangian) -> None:
        stage, model = lagrangian.stage, lagrangian.model
        self.stack, self.model, n = model.stack, model, model.stack.n
        at_origin = stage.linear_force(torch.zeros_like(stage.memory))
        self.yielding, self.pull = 1 / stage.diagonal[:, :n], at_origin[:, :n]
        self.threshold = stage.absolute[:, :n] if model.has_kinks else None
        self.low, self.high = model.low[:, :n], model.high[:, :n]
        # Each row's force is rest + (T u − goal) / give.
        self.is_equation = (model.low == model.high)[:, n:]
        self.give = 1 / torch.where(self.is_equation, lagrangian.row_penalty[:, n:], stage.diagonal[:, n:])
        self.goal = torch.where(self.is_equation, model.low[:, n:], model.inner.center[:, n:])
        self.rest = torch.where(self.is_equation, lagrangian.row_multipliers[:, n:], stage.memory[:, n:])

    def unknowns(self, pulled: Tensor) -> tuple[Tensor, Tensor]:
        """The minimiser for the forces Tᵀw, and what it would be without its bounds."""
        force = self.pull + pulled
        if self.threshold is not None:
            force = force - force.clamp(-self.threshold, self.threshold)
        unbounded = -force * self.yielding
        return unbounded.clamp(self.low, self.high) if self.model.has_bounds else unbounded, unbounded

    def direction(self, free: Tensor, gradient: Tensor, accuracy: Tensor, damping: Tensor) -> tuple[Tensor, bool]:
        stack, yielding = self.stack, self.yielding * free
        spread = stack.spread(yielding)
        give = self.give + damping * stack.row_lengths[:, stack.n :] ** 2 * self.yielding.mean(dim=1, keepdim=True)
        inverse_diagonal = 1 / (give + spread)
        enough = accuracy**2 * dot(gradient, gradient * inverse_diagonal)

        def product(w: Tensor) -> Tensor:
            self.model.work.add("derivative product")
            return stack.mapped(yielding * stack.pulled(w)).addcmul_(give, w)

        return conjugate_gradients(
            product, gradient, lambda w: w * inverse_diagonal, lambda w, r, length: length <= enough, _KRYLOV_STEPS
        )


def dual_newton(lagrangian: Lagrangian, goal: Goal) -> Outcome:
    going, target, limit, deadline = goal.going, goal.length, goal.most_steps, goal.deadline
    dual, stack = _Dual(lagrangian), lagrangian.model.stack
    lengths = stack.row_lengths[:, stack.n :]
    w = dual.rest
    pulled = stack.pulled(w)
    u, unbounded = dual.unknowns(pulled)
    solved, struggled = torch.zeros_like(going), False
    error, steps = torch.full_like(target, torch.inf), torch.zeros_like(target)
    leverage = error
    for _ in range(int(limit.max())):
        lagrangian.model.work.add("operator")
        gradient = (stack.mapped(u) - dual.goal - dual.give * (w - dual.rest)) * going
        misfit = norm(gradient / lengths)
        # The last step tells how far a misfit moves the point.
        if steps.any():
            error = torch.where(going, misfit * leverage, error)
            solved = solved | (going & (error <= target) & (not struggled))
            going = going & ~solved
        if not going.any() or time.monotonic() > deadline:
            break
        free = (u == unbounded) & (u != 0) if dual.threshold is not None else u == unbounded
        relative = ratio(misfit, norm(u), 1.0).clamp(max=1)
        accuracy = relative.sqrt().maximum(ratio(0.2 * target, misfit)).clamp(1e-4, 0.1)
        dw, reached = dual.direction(free, gradient * going, accuracy, 1e-2 * relative)
        struggled |= not reached
        push, before = stack.pulled(dw), u
        share, slope = torch.ones_like(target), dot(gradient, dw)
        for _ in range(30):
            u, unbounded = dual.unknowns(torch.addcmul(pulled, share, push))
            fall = dot(before - u, push) + share * dot(dual.give * dw, dw)
            too_far = fall > 1.5 * slope
            if not too_far.any():
                break
            share = torch.where(too_far, share * (slope / fall).clamp(min=0.1), share)
        w, pulled, steps = torch.addcmul(w, share, dw), torch.addcmul(pulled, share, push), steps + going
        leverage = (2 * ratio(norm(u - before), share * misfit)).clamp(min=2)
    return _outcome(lagrangian, dual, u, w, pulled)._replace(
        solved=solved, error=error, steps=steps, struggled=struggled
    )


def _outcome(lagrangian: Lagrangian, dual: _Dual, u: Tensor, w: Tensor, pulled: Tensor) -> Outcome:
    """The dual solution, as the point of the augmented Lagrangian that has the same forces."""
    n = dual.stack.n
    own = dual.pull + u / dual.yielding
    is_held = (u == dual.low) | (u == dual.high) | (dual.threshold is not None and dual.threshold > 0)
    held = torch.cat([-(own + pulled) * is_held, w * dual.is_equation], dim=1)
    linear = torch.cat([own, w * ~dual.is_equation], dim=1)
    point = Lagrangian(replace(lagrangian.stage, anchor=u), held, lagrangian.penalty).start()
    point = point._replace(linear=linear, held=held, force=linear + held)
    violation = norm((w - dual.rest) * dual.give * dual.is_equation / dual.stack.row_lengths[:, n:])
    broken = ~finite(u)
    return Outcome(point, held, violation, broken, violation, violation, broken, False)
