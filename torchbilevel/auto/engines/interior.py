"""An interior-point start for a stage whose nonsmooth terms are all bounds and absolute values.

From afar, Newton steps on the augmented Lagrangian find the active bounds a few at a time. Mehrotra's
predictor-corrector finds nearly all of them in some twenty steps. Its answer need not be exact: it is only a start.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.engines.protocol import Goal, Outcome, Pause
from torchbilevel.auto.engines.stage import Stage
from torchbilevel.auto.settings import INTERIOR
from torchbilevel.core import clock
from torchbilevel.core.vectors import dot, finite, norm, ratio
from torchbilevel.linalg.solver import Solver
from torchbilevel.linalg.system import System


class _Iterate(NamedTuple):
    """`primal` and `dual` are (4, batch, rows): z − low, high − z, and the two parts of z − kink, with duals."""

    z: Tensor
    primal: Tensor
    dual: Tensor
    # The multipliers of equations.
    free: Tensor

    def plus(self, share: Tensor, step: _Iterate) -> _Iterate:
        return _Iterate(*(torch.addcmul(mine, share, change) for mine, change in zip(self, step, strict=True)))


class InteriorPoint:
    """It stops at a duality gap that `goal.length` squared would cost. Its memo is an unfinished iterate."""

    name = "interior point"

    def solve(self, stage: Stage, goal: Goal) -> Outcome:
        return _Steps(stage).run(goal)


class _Steps:
    def __init__(self, stage: Stage) -> None:
        self.stage, self.model, self.scales = stage, stage.model, stage.scales
        model, shape = stage.model, stage.memory.shape
        self.lengths = model.stack.row_lengths
        self.equal = (model.low == model.high).expand(shape)
        kinked = (stage.absolute > 0) & ~self.equal
        sides = [model.low.isfinite() & ~self.equal, model.high.isfinite() & ~self.equal]
        self.present = torch.stack(sides + [kinked, kinked] * model.has_kinks).to(stage.memory.dtype)
        self.pairs = self.present.sum(dim=(0, 2))[:, None].clamp(min=1)
        self.low, self.high = model.low.nan_to_num(0.0, 0.0, 0.0), model.high.nan_to_num(0.0, 0.0, 0.0)
        self.give = INTERIOR.give * self.lengths**2 / self.scales.whole
        self.equation_weight = self.equal / self.give

    def run(self, goal: Goal) -> Outcome:
        n, scales, going = self.model.stack.n, self.scales, goal.going
        # The share of the first residuals that is left, the last step's share, and the short steps in a row.
        left, share, idle, count = goal.memo[4:] or (*[torch.ones_like(goal.length)] * 2, *[0 * goal.length] * 2)
        at = first = _Iterate(*goal.memo[:4]) if goal.memo else self._start()
        accuracy = (goal.length / scales.length) ** 2
        enough = (INTERIOR.residual_lead * accuracy).clamp(min=INTERIOR.least_residual)
        try:
            gradient = self._smooth_gradient(at.z)
            while True:
                gap = self._mean_product(at)
                size = norm(at.z[:, :n]).maximum(INTERIOR.shortest * scales.length)
                # Near the rounding of the inner level, it goes on only while its steps are long.
                rounding = INTERIOR.gap_rounding * scales.whole * (share < INTERIOR.long_step)
                close = (gap * self.pairs <= (accuracy * scales.outer + rounding) * size**2) & (left < enough)
                going = (
                    going & ~close & (idle < INTERIOR.most_short_steps) & (count < goal.most_steps) & finite(gradient)
                )
                if not going.any():
                    break
                clock.check()
                step, system = self._direction(at, gradient, gap, going)
                room = (INTERIOR.to_boundary * self._room(at, step)).clamp(max=1)
                room = torch.where(going & finite(step.z), room, 0.0)
                step = _Iterate(*(part.nan_to_num(0.0, 0.0, 0.0) for part in step))
                share, gradient = self._damped(at.z, gradient, step.z, room, system)
                at, left, count = at.plus(share, step), left * (1 - share), count + going
                idle = torch.where(share < INTERIOR.short_step, idle + 1, 0.0)
        except clock.OutOfTime as cut:
            if at is not first:
                cut.kept = Pause(self.stage.anchor, self.stage.multipliers, [*at, left, share, idle, count])
            raise
        multipliers = self._multipliers(at)
        solved = (left < INTERIOR.usable_residual) & finite(multipliers) & finite(gradient)
        unknown = torch.full_like(left, torch.inf)
        return Outcome(at.z[:, :n], multipliers, unknown, solved, unknown, count, ~finite(gradient), False, None, [])

    def _multipliers(self, at: _Iterate) -> Tensor:
        """Those of the rows. A bound that is farther away than its multiplier could push is not active."""
        outer, offset = self.scales.outer, at.z - self.model.kink
        slack = (at.primal[:2] * outer > at.dual[:2] * self.lengths**2) * at.dual[:2] * self.present[:2]
        multipliers = self._row_gradient(at) + slack[0] - slack[1]
        if not self.model.has_kinks:
            return multipliers
        away = offset.abs() * outer > at.dual[2:].amin(dim=0) * self.lengths**2
        exact = self.stage.absolute * offset.sign() - (at.dual[3] - at.dual[2]) / 2
        return multipliers + exact * away * self.present[2]

    def _start(self) -> _Iterate:
        model, stage, n = self.model, self.stage, self.model.stack.n
        margin = self.scales.length / n**0.5 * self.lengths
        margin = margin.minimum((model.high - model.low) / 2)
        # Inside its own bounds a point stays, so that functions are evaluated only where they are defined.
        z = model.stack.forward(stage.anchor.clamp((model.low + margin)[:, :n], (model.high - margin)[:, :n]))
        pull = norm(model.stack.adjoint(self._smooth_gradient(z))) + norm(stage.absolute * self.lengths)
        product = (pull + self.scales.outer * self.scales.length) * self.scales.length / n
        primal = torch.stack([z - self.low, self.high - z]).maximum(margin)
        primal = primal.where(self.present[:2] > 0, 1.0)
        dual = product / primal
        if model.has_kinks:
            weight = stage.absolute.where(self.present[2] > 0, 1.0)
            spare, offset = product / weight, z - model.kink
            primal = torch.cat([primal, torch.stack([offset.clamp(min=0) + spare, spare - offset.clamp(max=0)])])
            dual = torch.cat([dual, torch.stack([weight, weight])])
        return _Iterate(z, primal, dual, torch.zeros_like(z))

    def _smooth_gradient(self, z: Tensor) -> Tensor:
        return self.stage.with_parts(self.stage.linear_gradient(z), z)

    def _row_gradient(self, at: _Iterate) -> Tensor:
        dual = at.dual * self.present
        gradient = at.free + dual[1] - dual[0]
        return gradient + (dual[3] - dual[2]) / 2 if self.model.has_kinks else gradient

    def _mean_product(self, at: _Iterate) -> Tensor:
        return (at.primal * at.dual * self.present).sum(dim=(0, 2))[:, None] / self.pairs

    def _room(self, at: _Iterate, step: _Iterate) -> Tensor:
        """The share of the step at which something that must stay positive reaches zero."""
        fastest = (step.primal / at.primal).minimum(step.dual / at.dual).amin(dim=(0, 2))[:, None]
        return 1 / (-fastest).clamp(min=1 / INTERIOR.most_room)

    def _direction(self, at: _Iterate, gradient: Tensor, gap: Tensor, going: Tensor) -> tuple[_Iterate, System]:
        model, stack, present = self.model, self.model.stack, self.present
        z, primal, dual, _ = at
        give = self.give.clone()
        give[:, : stack.n] = 0
        response = present[:2] / (primal[:2] + give * dual[:2])
        missed = torch.stack([z - self.low, self.high - z]) - primal[:2]
        diagonal = self.stage.diagonal + self.equation_weight + (response * dual[:2]).sum(dim=0)
        if model.has_kinks:
            kink_weight = present[2] / ((primal[2:] / dual[2:]).sum(dim=0) + give)
            diagonal = diagonal + kink_weight
        system = System.of(stack, diagonal, self.stage.curvatures(z))
        solver = Solver(system, True, model.work, going)
        total, off = gradient + self._row_gradient(at), self.equation_weight * (z - self.low)

        def towards(products: Tensor) -> _Iterate:
            """The Newton step that changes primal·dual by `products`."""
            fixed = response * (products[:2] - dual[:2] * missed)
            known = total + off + fixed[1] - fixed[0]
            if model.has_kinks:
                shares = products[2:] / dual[2:]
                kink_fixed = kink_weight * (z - model.kink - primal[2] + primal[3] - shares[0] + shares[1])
                known = known + kink_fixed
            dz = stack.forward(-solver(stack.adjoint(known), torch.full_like(gap, INTERIOR.solve)))
            signed = torch.stack([dz, -dz])
            d_dual = fixed - response * dual[:2] * signed
            d_primal = (signed + missed + give * d_dual) * present[:2]
            if model.has_kinks:
                turn = kink_fixed + kink_weight * dz
                turns = torch.stack([-turn, turn])
                d_dual = torch.cat([d_dual, turns])
                d_primal = torch.cat([d_primal, (shares - primal[2:] * turns / dual[2:]) * present[2:]])
            return _Iterate(dz, d_primal, d_dual, off + self.equation_weight * dz)

        predictor = towards(-primal * dual)
        reached = self._room(at, predictor).clamp(max=1)
        centering = ratio(self._mean_product(at.plus(reached, predictor)), gap).clamp(max=1) ** 3
        return towards(centering * gap - primal * dual - reached * predictor.primal * predictor.dual), system

    def _damped(self, z: Tensor, gradient: Tensor, dz: Tensor, share: Tensor, system: System) -> tuple[Tensor, Tensor]:
        """Shorten the step until curved terms resist it no more than twice as much as the Newton model expects."""
        moved = self._smooth_gradient(z + share * dz)
        if self.model.has_parts:
            expected = dot(system.on_rows(dz), dz)
            for _ in range(INTERIOR.most_halvings):
                fine = (dot(moved - gradient, dz) <= 2 * expected * share) | (share == 0)
                if fine.all():
                    break
                share = torch.where(fine, share, share / 2)
                moved = self._smooth_gradient(z + share * dz)
        return share, moved
