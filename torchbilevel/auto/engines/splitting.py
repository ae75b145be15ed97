"""Primal-dual steps, for large stages with many kinks or bounds behind maps, as in total variation.

Without factors, Newton's method finds such active sets too slowly. This is the method of Chambolle and Pock, with
Halpern's averaging, reflection and restarts as in Lu and Yang (2024). A step costs one product with T and one with Tᵀ.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchbilevel.auto.engines.lagrangian import Lagrangian
from torchbilevel.auto.engines.protocol import Goal, Outcome, Pause
from torchbilevel.auto.engines.stage import Stage
from torchbilevel.auto.model.rows import Model
from torchbilevel.auto.settings import SPLITTING
from torchbilevel.core import clock
from torchbilevel.core.vectors import finite, norm, ratio


class Splitting:
    """Its memo is the ratio of the dual step to the primal one, as a multiple of the outer level's scale."""

    name = "primal-dual"

    def solve(self, stage: Stage, goal: Goal) -> Outcome:
        balance = (goal.memo[0] if goal.memo else 1.0) * stage.scales.outer
        return _Steps(stage).run(balance, int(goal.most_steps.max()), goal.going)


def suits_splitting(model: Model) -> bool:
    """Whether every term has a resolvent, and the outer level has kinks, or there are inequalities behind maps."""
    behind_maps = (model.inequalities | (model.inner.absolute > 0))[:, model.stack.n :]
    return model.stack.m > 0 and not model.smooth_parts and bool(behind_maps.any() or model.outer.absolute.any())


class _Steps:
    """The dual point has an entry for each row of T, then those of the proximal parts."""

    def __init__(self, stage: Stage) -> None:
        self.stage, self.model, self.stack = stage, stage.model, stage.model.stack
        self.at_origin = stage.linear_gradient(torch.zeros_like(stage.memory))
        self.sizes = [self.stack.m, *(part.term.space.size for part in self.model.proximal_parts)]
        self.scale = self._scale()

    def _forward(self, u: Tensor) -> Tensor:
        z = self.stack.forward(u)
        return torch.cat([z[:, self.stack.n :], *(z[:, part.rows] for part in self.model.proximal_parts)], dim=1)

    def _adjoint(self, y: Tensor) -> Tensor:
        rows, *parts = y.split(self.sizes, dim=1)
        gradient = torch.nn.functional.pad(rows, (self.stack.n, 0))
        for part, multiplier in zip(self.model.proximal_parts, parts, strict=True):
            gradient[:, part.rows] += multiplier
        return self.stack.adjoint(gradient)

    def _scale(self) -> Tensor:
        """Dual steps that give each map an equal say, and all of them together a norm below one."""
        n, ones = self.stack.n, torch.ones_like(self.stage.anchor[:, :1])
        lengths = self.stack.row_lengths[:, n:].split(self.stack.heights, dim=1)
        blocks = [ones / length**2 for length in lengths] + [ones.expand(-1, size) for size in self.sizes[1:]]
        total, start = ones.new_zeros(len(ones), sum(self.sizes)), 0
        for block in blocks:
            place = slice(start, start := start + block.shape[1])
            if not any(part.rows.start == n + place.start for part in self.model.proximal_parts):
                alone = torch.nn.functional.pad(block, (place.start, total.shape[1] - place.stop))
                total += ratio(alone, self._squared_norm(alone, SPLITTING.rough_norm_steps))
        return total / (SPLITTING.norm_margin * self._squared_norm(total, SPLITTING.norm_steps))

    def _squared_norm(self, scale: Tensor, steps: int) -> Tensor:
        v = self.stack.space.probe()
        for _ in range(steps):
            v = self._adjoint(scale * self._forward(ratio(v, norm(v))))
        return norm(v)

    def _rows_resolvent(self, rows: slice, step: Tensor) -> Callable[[Tensor], Tensor]:
        shrink = 1 / (1 + step * self.stage.diagonal[:, rows])
        shift, threshold = step * self.at_origin[:, rows], step * self.stage.absolute[:, rows]
        low, high, kink = self.model.low[:, rows], self.model.high[:, rows], self.model.kink[:, rows]
        least, most = kink / shrink - threshold, kink / shrink + threshold
        has_offset = bool(threshold.any() and kink.any())
        has_kinks, has_bounds = bool(threshold.any()), bool(low.isfinite().any() or high.isfinite().any())

        def resolvent(v: Tensor) -> Tensor:
            v = v - shift
            v = (v - v.clamp(least, most) if has_kinks else v) * shrink
            v = v + kink if has_offset else v
            return v.clamp(low, high) if has_bounds else v

        return resolvent

    def _stepper(self, balance: Tensor) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]:
        n, parts = self.stack.n, self.model.proximal_parts
        primal_step, dual_step = 1 / balance, balance * self.scale
        inverse = ratio(torch.ones_like(dual_step), dual_step)
        own = self._rows_resolvent(slice(0, n), primal_step)
        rows = self._rows_resolvent(slice(n, None), inverse[:, : self.stack.m])
        inverses = inverse.split(self.sizes, dim=1)[1:]
        steps = [self.stage.part_weight(part) * each[:, :1] for part, each in zip(parts, inverses, strict=True)]

        def step(u: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
            self.model.work.add("derivative product")
            new_u = own(torch.addcmul(u, primal_step, self._adjoint(y), value=-1))
            v = torch.addcmul(self._forward(torch.lerp(u, new_u, 2.0)), inverse, y)
            first, *rest = v.split(self.sizes, dim=1)
            resolved = [rows(first)]
            for part, piece, length in zip(parts, rest, steps, strict=True):
                resolved.append(part.function.resolvent(piece, length))
            return new_u, (v - torch.cat(resolved, dim=1)) * dual_step

        return step

    def run(self, balance: Tensor, count: int, going: Tensor) -> Outcome:
        """`balance` is the ratio of the dual step to the primal one, in the units of a curvature. It adapts."""
        n, u = self.stack.n, self.stage.anchor
        y = self.stage.multipliers[:, n:].clone()
        y[:, : self.stack.m] += self.stage.linear_gradient(self.stack.forward(u))[:, n:]
        root = ratio(torch.ones_like(self.scale), self.scale.sqrt())
        step, home_u, home_y, new_u, new_y = self._stepper(balance), u, y, u, y
        age, first, last = torch.zeros_like(balance), torch.full_like(balance, torch.inf), torch.zeros_like(balance)
        for done in range(1, count + 1):
            try:
                clock.check()
                new_u, new_y = step(u, y)
            except clock.OutOfTime as cut:
                # Every later slice of time that is as long gets as far.
                if done > SPLITTING.first_run:
                    cut.kept = Pause(new_u, self._multipliers(new_u, new_y), [balance / self.stage.scales.outer])
                raise
            if done % SPLITTING.check_every == 1 or done == count:
                du, dy = norm(new_u - u), norm((new_y - y) * root) / balance
                if done == count:
                    break
                residual = (du**2 + dy**2).sqrt()
                first = torch.where(age <= SPLITTING.check_every, residual, first)
                has_stopped = (residual < SPLITTING.necessary_decay * first) & (residual > last)
                restart = (
                    (residual < SPLITTING.sufficient_decay * first)
                    | has_stopped
                    | (age > SPLITTING.longest_cycle * count)
                )
                last = residual
                if restart.any():
                    seen = ratio(norm((new_y - home_y) * root), norm(new_u - home_u), balance)
                    balance = torch.where(restart & (seen > 0), (balance * seen).sqrt(), balance)
                    u, y = torch.where(restart, new_u, u), torch.where(restart, new_y, y)
                    home_u, home_y = torch.where(restart, u, home_u), torch.where(restart, y, home_y)
                    step, age = self._stepper(balance), age * ~restart
            age = age + 1
            share = 1 / (age + 1)
            u = torch.lerp(torch.lerp(u, new_u, 2.0), home_u, share)
            y = torch.lerp(torch.lerp(y, new_y, 2.0), home_y, share)
        held, penalty = self._multipliers(new_u, new_y), balance.expand(-1, len(self.sizes))
        at = Lagrangian(replace(self.stage, anchor=new_u, multipliers=held, penalty=penalty)).start()
        broken, error = going & ~finite(held), SPLITTING.moves_left * norm(new_u - self.stage.anchor)
        violation = (du + dy).expand_as(penalty) / len(self.sizes) ** 0.5
        struggled, memo = count >= SPLITTING.slow_run, [balance / self.stage.scales.outer]
        return Outcome(new_u, held, violation, ~broken, error, 0 * error + count, broken, struggled, at, memo)

    def _multipliers(self, u: Tensor, y: Tensor) -> Tensor:
        n, linear = self.stack.n, self.stage.linear_gradient(self.stack.forward(u))
        held = torch.cat([-self._adjoint(y) - linear[:, :n], y], dim=1)
        held[:, n : n + self.stack.m] -= linear[:, n:]
        return held
