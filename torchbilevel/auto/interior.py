"""An interior-point start for a stage whose nonsmooth terms are all bounds and absolute values.

From afar, Newton steps on the augmented Lagrangian find the active bounds a few at a time. Mehrotra's
predictor-corrector finds nearly all of them in some twenty steps. Its answer need not be exact: it is only a start.
"""

from __future__ import annotations

import time
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.linear import Solver
from torchbilevel.auto.stage import Stage
from torchbilevel.core.vectors import dot, finite, norm, ratio
from torchbilevel.linalg.system import System

_MOST_STEPS = 80
_TO_BOUNDARY = 0.995
# Equations are met to this share of their multipliers' change, which keeps dependent ones solvable.
_GIVE = 1e-9


class _Iterate(NamedTuple):
    """`primal` and `dual` are (4, batch, rows): z − low, high − z, and z's positive and negative part, with duals."""

    z: Tensor
    primal: Tensor
    dual: Tensor
    # The multipliers of equations.
    free: Tensor

    def plus(self, share: Tensor, step: _Iterate) -> _Iterate:
        return _Iterate(*(torch.addcmul(mine, share, change) for mine, change in zip(self, step, strict=True)))


class InteriorPoint:
    def __init__(self, stage: Stage, reach: Tensor, softness: Tensor, stiffness: Tensor) -> None:
        """`softness` and `stiffness` are the curvatures of the outer level and of the whole stage."""
        self.stage, self.model, self.reach, self.softness, self.stiffness = (
            stage,
            stage.model,
            reach,
            softness,
            stiffness,
        )
        model, shape = stage.model, stage.memory.shape
        self.lengths = model.stack.row_lengths
        self.equal = (model.low == model.high).expand(shape)
        kinked = (stage.absolute > 0) & ~self.equal
        sides = [model.low.isfinite() & ~self.equal, model.high.isfinite() & ~self.equal]
        self.present = torch.stack(sides + [kinked, kinked] * model.has_kinks).to(reach.dtype)
        self.pairs = self.present.sum(dim=(0, 2))[:, None].clamp(min=1)
        self.low, self.high = model.low.nan_to_num(0.0, 0.0, 0.0), model.high.nan_to_num(0.0, 0.0, 0.0)
        self.give = _GIVE * self.lengths**2 / stiffness
        self.equation_weight = self.equal / self.give

    def solve(self, going: Tensor, accuracy: float, deadline: float) -> tuple[Tensor, Tensor, Tensor]:
        """The point, the rows' multipliers, and whether they are worth starting from.

        `accuracy` is the duality gap to reach, relative to the outer level's values.
        """
        model, n = self.model, self.model.stack.n
        at = self._start()
        force = self._smooth_force(at.z)
        # The share of the first residuals that is left.
        left = torch.ones_like(self.reach)
        idle, share = torch.zeros_like(left), left
        for _ in range(_MOST_STEPS):
            gap = self._mean_product(at)
            size = norm(at.z[:, :n]).maximum(1e-6 * self.reach)
            # Near the rounding of the inner level, it goes on only while its steps are long.
            close = gap * self.pairs <= (accuracy * self.softness + 1e-17 * self.stiffness * (share < 0.8)) * size**2
            going = going & ~(close & (left < max(1e-3 * accuracy, 1e-9))) & (idle < 5) & finite(force)
            if not going.any() or time.monotonic() > deadline:
                break
            step, system = self._direction(at, force, gap, going)
            share = torch.where(going & finite(step.z), (_TO_BOUNDARY * self._room(at, step)).clamp(max=1), 0.0)
            step = _Iterate(*(part.nan_to_num(0.0, 0.0, 0.0) for part in step))
            share, force = self._damped(at.z, force, step.z, share, system)
            at, left = at.plus(share, step), left * (1 - share)
            idle = torch.where(share < 0.01, idle + 1, 0.0)
        multipliers = self._row_force(at)
        # A bound that is farther away than its multiplier could push is not active.
        slack = (at.primal[:2] * self.softness > at.dual[:2] * self.lengths**2) * at.dual[:2] * self.present[:2]
        multipliers = multipliers + slack[0] - slack[1]
        if model.has_kinks:
            away = at.z.abs() * self.softness > at.dual[2:].amin(dim=0) * self.lengths**2
            exact = self.stage.absolute * at.z.sign() - (at.dual[3] - at.dual[2]) / 2
            multipliers = multipliers + exact * away * self.present[2]
        return at.z[:, :n], multipliers, (left < 1e-4) & finite(multipliers) & finite(force)

    def _start(self) -> _Iterate:
        model, stage, n = self.model, self.stage, self.model.stack.n
        margin = self.reach / n**0.5 * self.lengths
        margin = margin.minimum((model.high - model.low) / 2)
        # Inside its own bounds a point stays, so that functions are evaluated only where they are defined.
        z = model.stack.forward(stage.anchor.clamp((model.low + margin)[:, :n], (model.high - margin)[:, :n]))
        pull = norm(model.stack.adjoint(self._smooth_force(z))) + norm(stage.absolute * self.lengths)
        product = (pull + self.softness * self.reach) * self.reach / n
        primal = torch.stack([z - self.low, self.high - z]).maximum(margin)
        primal = primal.where(self.present[:2] > 0, 1.0)
        dual = product / primal
        if model.has_kinks:
            weight = stage.absolute.where(self.present[2] > 0, 1.0)
            spare = product / weight
            primal = torch.cat([primal, torch.stack([z.clamp(min=0) + spare, spare - z.clamp(max=0)])])
            dual = torch.cat([dual, torch.stack([weight, weight])])
        return _Iterate(z, primal, dual, torch.zeros_like(z))

    def _smooth_force(self, z: Tensor) -> Tensor:
        return self.stage.add_part_forces(self.stage.linear_force(z), z)

    def _row_force(self, at: _Iterate) -> Tensor:
        dual = at.dual * self.present
        force = at.free + dual[1] - dual[0]
        return force + (dual[3] - dual[2]) / 2 if self.model.has_kinks else force

    def _mean_product(self, at: _Iterate) -> Tensor:
        return (at.primal * at.dual * self.present).sum(dim=(0, 2))[:, None] / self.pairs

    def _room(self, at: _Iterate, step: _Iterate) -> Tensor:
        """The share of the step at which something that must stay positive reaches zero."""
        fastest = (step.primal / at.primal).minimum(step.dual / at.dual).amin(dim=(0, 2))[:, None]
        return 1 / (-fastest).clamp(min=1e-3)

    def _direction(self, at: _Iterate, force: Tensor, gap: Tensor, going: Tensor) -> tuple[_Iterate, System]:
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
        solver = Solver(system, True, model.work.add, going)
        total, off = force + self._row_force(at), self.equation_weight * (z - self.low)

        def towards(products: Tensor) -> _Iterate:
            """The Newton step that changes primal·dual by `products`."""
            fixed = response * (products[:2] - dual[:2] * missed)
            known = total + off + fixed[1] - fixed[0]
            if model.has_kinks:
                shares = products[2:] / dual[2:]
                kink_fixed = kink_weight * (z - primal[2] + primal[3] - shares[0] + shares[1])
                known = known + kink_fixed
            dz = stack.forward(-solver(stack.adjoint(known), torch.full_like(gap, 1e-4)))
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

    def _damped(self, z: Tensor, force: Tensor, dz: Tensor, share: Tensor, system: System) -> tuple[Tensor, Tensor]:
        """Shorten the step until curved terms resist it no more than twice as much as the Newton model expects."""
        moved = self._smooth_force(z + share * dz)
        if self.model.parts:
            expected = dot(system.on_rows(dz), dz)
            for _ in range(30):
                fine = (dot(moved - force, dz) <= 2 * expected * share) | (share == 0)
                if fine.all():
                    break
                share = torch.where(fine, share, share / 2)
                moved = self._smooth_force(z + share * dz)
        return share, moved
