"""A solved stage's optimality conditions, linearised with its active bounds held fixed."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchbilevel.auto.lagrangian import Lagrangian, Point
from torchbilevel.auto.linear import Solver
from torchbilevel.core.vectors import norm
from torchbilevel.linalg.curvature import Curvature
from torchbilevel.linalg.system import System

_ROUNDS = 30


class Linearised:
    """The conditions are Sᵀ(smooth(z) + y) = 0 and y = nonsmooth(z + y/penalty), for z = S u and multipliers y."""

    def __init__(self, lagrangian: Lagrangian, point: Point, softness: Tensor) -> None:
        self.lagrangian, self.point, self.model, self._softness = lagrangian, point, lagrangian.model, softness

    def forces(self) -> tuple[Tensor, ...]:
        """The three ways in which the data enters, with their graphs: through Sᵀ, `smooth` and `nonsmooth`."""
        lagrangian, point, model = self.lagrangian, self.point, self.model
        stage, stack = lagrangian.stage, model.stack.as_given()
        z = stack.forward(point.z[:, : stack.n])
        smooth = stage.add_part_forces(stage.linear_force(z), z)
        on_low, on_high = lagrangian.sides(point)
        # An equation yields to the bound that its multiplier leans on.
        on_low = on_low & ~(on_high & (point.held > 0))
        bound = torch.where(on_low, model.low, torch.where(on_high, model.high, 0.0))
        absolute = model.outer.absolute + stage.weight * model.inner.absolute
        rows = torch.where(lagrangian.pinned(point), lagrangian.row_penalty * (z - bound), absolute * point.z.sign())
        return (
            stack.adjoint(point.force),
            smooth,
            torch.cat([rows, *(part.force(z) for part in lagrangian.parts)], dim=1),
        )

    @cached_property
    def _derivatives(self) -> tuple[System, list[Curvature], Solver]:
        lagrangian, stack, z = self.lagrangian, self.model.stack, self.point.z
        smooth = [(rows, curvature.transposed()) for rows, curvature in lagrangian.stage.curvatures(z)]
        parts = [(part.rows, part.curvature(z).transposed()) for part in lagrangian.parts]
        undamped = replace(lagrangian.stage, damping=torch.zeros_like(lagrangian.stage.damping))
        whole = System.of(stack, lagrangian.row_derivative(self.point), smooth + parts)
        solver = Solver(whole, lagrangian.stage.direct, lambda kind: None)
        return System.of(stack, undamped.diagonal, smooth), [curvature for _, curvature in parts], solver

    def adjoint(self, gradient: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
        """What each of `forces` contributes to ⟨gradient, u⟩, and whether the solve has settled.

        The transposed conditions are solved by their own method of multipliers. All is carried by increments, so
        that large weights multiply no fresh rounding.
        """
        lagrangian, model, stack = self.lagrangian, self.model, self.model.stack
        smooth, curvatures, solver = self._derivatives
        pinned = lagrangian.pinned(self.point)
        places = [slice(None), *(part.rows for part in model.proximal_parts)]
        # The derivative of each nonsmooth force.
        stiff = [lambda a: lagrangian.row_penalty * pinned * a, *(curvature.apply for curvature in curvatures)]
        penalties = [lagrangian.row_penalty, *(part.penalty for part in lagrangian.parts)]
        z, force = torch.zeros_like(self.point.z), torch.zeros_like(self.point.z)
        shifted = [torch.zeros_like(z[:, rows]) for rows in places]
        accuracy, going = torch.full_like(gradient[:, :1], 1e-4), norm(gradient) > 0
        last = torch.zeros_like(accuracy)
        for count in range(_ROUNDS):
            multipliers = [derivative(a) for derivative, a in zip(stiff, shifted, strict=True)]
            shifted = [
                z[:, rows] + y / penalty for rows, y, penalty in zip(places, multipliers, penalties, strict=True)
            ]
            total = force.clone()
            for rows, derivative, a in zip(places, stiff, shifted, strict=True):
                total[:, rows] += derivative(a)
            dz = stack.forward(solver(gradient - stack.adjoint(total), accuracy).nan_to_num(0.0, 0.0, 0.0))
            z, force = z + dz, force + smooth.on_rows(dz)
            shifted = [a + dz[:, rows] for rows, a in zip(places, shifted, strict=True)]
            length = norm(dz[:, : stack.n])
            going = going & (length > 1e-12 * norm(z[:, : stack.n])) & ((length < 0.9 * last) | (count < 2))
            last = length
            if count > 0 and not going.any():
                break
        # The answer may be zero, so the outer level's own response is a second yardstick.
        settled = last <= 1e-4 * norm(z[:, : stack.n]).maximum(norm(gradient) / self._softness)
        return (-z[:, : stack.n], -z, -torch.cat(shifted, dim=1)), settled
