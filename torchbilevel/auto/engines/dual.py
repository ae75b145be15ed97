"""Newton steps on the dual of a stage, for large fits and equations under a strictly convex outer level.

Given the multipliers w on the rows of T, each unknown has a closed form, bounds and absolute values included. So the
dual is smooth, one step can change any number of active bounds, and nothing grows harder with the weight.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchbilevel.auto.engines.lagrangian import Lagrangian
from torchbilevel.auto.engines.protocol import Goal, Outcome, Pause
from torchbilevel.auto.engines.stage import Stage
from torchbilevel.auto.model.rows import Model
from torchbilevel.auto.settings import DUAL
from torchbilevel.core import clock
from torchbilevel.core.vectors import dot, finite, norm, ratio
from torchbilevel.linalg.krylov import conjugate_gradients


class _Dual:
    def __init__(self, lagrangian: Lagrangian) -> None:
        stage, model = lagrangian.stage, lagrangian.model
        self.stack, self.model, n = model.stack, model, model.stack.n
        at_origin = stage.linear_gradient(torch.zeros_like(stage.memory))
        self.yielding, self.pull = 1 / stage.diagonal[:, :n], at_origin[:, :n]
        self.threshold = stage.absolute[:, :n] if model.has_kinks else None
        self.low, self.high, self.kink = model.low[:, :n], model.high[:, :n], model.kink[:, :n]
        # Each row's gradient is rest + (T u − goal) / give.
        self.is_equation = (model.low == model.high)[:, n:]
        self.give = 1 / torch.where(self.is_equation, lagrangian.row_penalty[:, n:], stage.diagonal[:, n:])
        self.goal = torch.where(self.is_equation, model.low[:, n:], model.inner.center[:, n:])
        self.rest = torch.where(self.is_equation, lagrangian.row_multipliers[:, n:], stage.memory[:, n:])

    def unknowns(self, pulled: Tensor) -> tuple[Tensor, Tensor]:
        """The minimiser for the gradient Tᵀw, and what it would be without its bounds."""
        unbounded = -(self.pull + pulled) * self.yielding
        if self.threshold is not None:
            offset, width = unbounded - self.kink, self.threshold * self.yielding
            unbounded = self.kink + (offset - offset.clamp(-width, width))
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
            product, gradient, lambda w: w * inverse_diagonal, lambda w, r, length: length <= enough
        )


class DualNewton:
    name = "dual Newton"

    def solve(self, stage: Stage, goal: Goal) -> Outcome:
        going, target, lagrangian = goal.going, goal.length, Lagrangian(stage)
        dual, stack = _Dual(lagrangian), stage.model.stack
        lengths = stack.row_lengths[:, stack.n :]
        w = goal.memo[0] if goal.memo else dual.rest
        pulled = stack.pulled(w)
        u, unbounded = dual.unknowns(pulled)
        solved, struggled = torch.zeros_like(going), False
        error, steps = torch.full_like(target, torch.inf), torch.zeros_like(target)
        leverage = error
        for count in range(min(int(goal.most_steps.max()), DUAL.most_steps)):
            stage.model.work.add("operator")
            gradient = (stack.mapped(u) - dual.goal - dual.give * (w - dual.rest)) * going
            misfit = norm(gradient / lengths)
            # The last step tells how far a misfit moves the point.
            if count:
                error = torch.where(going, misfit * leverage, error)
                solved = solved | (going & (error <= target) & (not struggled))
                going = going & ~solved
            if not going.any():
                break
            free = (u == unbounded) & (u != dual.kink) if dual.threshold is not None else u == unbounded
            relative = ratio(misfit, norm(u), 1.0).clamp(max=1)
            accuracy = relative.sqrt().maximum(ratio(DUAL.last_solve * target, misfit))
            accuracy = accuracy.clamp(DUAL.tightest_solve, DUAL.loosest_solve)
            try:
                with stage.model.work.timed("Krylov steps"):
                    dw, reached = dual.direction(free, gradient * going, accuracy, DUAL.damping * relative)
            except clock.OutOfTime as cut:
                if count and (error > DUAL.real_error * target).any():
                    cut.kept = Pause(stage.anchor, stage.multipliers, [w])
                raise
            struggled |= not reached
            push, before = stack.pulled(dw), u
            share, slope = torch.ones_like(target), dot(gradient, dw)
            for _ in range(DUAL.most_trials):
                u, unbounded = dual.unknowns(torch.addcmul(pulled, share, push))
                fall = dot(before - u, push) + share * dot(dual.give * dw, dw)
                too_far = fall > DUAL.overshoot * slope
                if not too_far.any():
                    break
                share = torch.where(too_far, share * (slope / fall).clamp(min=DUAL.backtrack), share)
            w, pulled, steps = torch.addcmul(w, share, dw), torch.addcmul(pulled, share, push), steps + going
            leverage = 2 * ratio(norm(u - before), share * misfit).clamp(min=1)
        return _outcome(stage, dual, u, w, pulled)._replace(
            solved=solved, error=error, steps=steps, struggled=struggled
        )


def has_smooth_dual(model: Model) -> bool:
    """Whether every row of T is an equation or part of an inner fit, and nothing else acts on it."""
    n, outer, inner = model.stack.n, model.outer, model.inner
    if model.has_parts or not model.stack.m:
        return False
    is_fit = (inner.squares > 0) & model.low.isinf() & model.high.isinf()
    has_more = (outer.squares + outer.absolute + inner.absolute + outer.slope.abs() + inner.slope.abs()) > 0
    return bool(((is_fit | (model.low == model.high)) & ~has_more)[:, n:].all())


def suits_dual(model: Model) -> bool:
    n = model.stack.n
    return model.stack.m < n and has_smooth_dual(model) and bool((model.outer.squares[:, :n] > 0).all())


def _outcome(stage: Stage, dual: _Dual, u: Tensor, w: Tensor, pulled: Tensor) -> Outcome:
    """The dual solution, as the point of the augmented Lagrangian that has the same gradients."""
    n = dual.stack.n
    own = dual.pull + u / dual.yielding
    is_held = (u == dual.low) | (u == dual.high) | (dual.threshold is not None and dual.threshold > 0)
    held = torch.cat([-(own + pulled) * is_held, w * dual.is_equation], dim=1)
    linear = torch.cat([own, w * ~dual.is_equation], dim=1)
    at = Lagrangian(replace(stage, anchor=u, multipliers=held)).start()
    at = at._replace(linear=linear, gradient=linear + at.held)
    violation = norm((w - dual.rest) * dual.give * dual.is_equation / dual.stack.row_lengths[:, n:])
    broken = ~finite(u)
    return Outcome(u, held, violation, broken, violation, violation, broken, False, at, [])
