"""A solved stage's optimality conditions, linearised with its active bounds held fixed."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchbilevel.auto.engines.lagrangian import Evaluation, Lagrangian
from torchbilevel.auto.settings import DERIVATIVE
from torchbilevel.core.vectors import norm
from torchbilevel.core.work import Work
from torchbilevel.linalg.curvature import Curvature
from torchbilevel.linalg.solver import Solver
from torchbilevel.linalg.system import System


class Linearised:
    """The conditions are Sᵀ(smooth(z) + y) = 0 and y = nonsmooth(z + y/penalty), for z = S u and multipliers y."""

    def __init__(self, lagrangian: Lagrangian, at: Evaluation) -> None:
        self.lagrangian, self.at, self.model = lagrangian, at, lagrangian.model

    def inputs(self) -> tuple[Tensor, ...]:
        """The three ways in which the data enters, with their graphs: through Sᵀ, `smooth` and `nonsmooth`."""
        lagrangian, at, model = self.lagrangian, self.at, self.model
        stage, stack = lagrangian.stage, model.stack.as_given()
        z = stack.forward(at.z[:, : stack.n])
        smooth = stage.with_parts(stage.linear_gradient(z), z)
        on_low, on_high = lagrangian.sides(at)
        # An equation yields to the bound that its multiplier leans on.
        on_low = on_low & ~(on_high & (at.held > 0))
        bound = torch.where(on_low, model.low, torch.where(on_high, model.high, model.kink))
        absolute = model.outer.absolute + stage.weight * model.inner.absolute
        rows = torch.where(
            lagrangian.pinned(at), lagrangian.row_penalty * (z - bound), absolute * (at.z - model.kink).sign()
        )
        return (
            stack.adjoint(at.gradient),
            smooth,
            torch.cat([rows, *(part.gradient(z[:, part.rows]) for part in lagrangian.parts)], dim=1),
        )

    @cached_property
    def _derivatives(self) -> tuple[System, list[Curvature], Solver]:
        lagrangian, stack, z = self.lagrangian, self.model.stack, self.at.z
        smooth = [(rows, curvature.transposed()) for rows, curvature in lagrangian.stage.curvatures(z)]
        parts = [
            (part.rows, part.curvature(z[:, part.rows], lagrangian.stage.direct).transposed())
            for part in lagrangian.parts
        ]
        undamped = replace(lagrangian.stage, damping=torch.zeros_like(lagrangian.stage.damping))
        whole = System.of(stack, lagrangian.row_derivative(self.at), smooth + parts)
        solver = Solver(whole, lagrangian.stage.direct, Work())
        return System.of(stack, undamped.diagonal, smooth), [curvature for _, curvature in parts], solver

    def adjoint(self, gradient: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
        """What each of `inputs` contributes to ⟨gradient, x⟩, and whether the solve has settled.

        The transposed conditions are solved by their own method of multipliers. All is carried by increments, so
        that large weights multiply no fresh rounding.
        """
        lagrangian, model, stack = self.lagrangian, self.model, self.model.stack
        gradient = torch.nn.functional.pad(gradient, (0, stack.n - gradient.shape[1]))
        smooth, curvatures, solver = self._derivatives
        pinned = lagrangian.pinned(self.at)
        places = [slice(None), *(part.rows for part in model.proximal_parts)]
        # The derivative of each nonsmooth gradient.
        stiff = [lambda a: lagrangian.row_penalty * pinned * a, *(curvature.apply for curvature in curvatures)]
        penalties = [lagrangian.row_penalty, *(part.penalty for part in lagrangian.parts)]
        z, response = torch.zeros_like(self.at.z), torch.zeros_like(self.at.z)
        shifted = [torch.zeros_like(z[:, rows]) for rows in places]
        accuracy, going = torch.full_like(gradient[:, :1], DERIVATIVE.solve), norm(gradient) > 0
        last = torch.zeros_like(accuracy)
        for count in range(DERIVATIVE.most_rounds):
            multipliers = [derivative(a) for derivative, a in zip(stiff, shifted, strict=True)]
            shifted = [
                z[:, rows] + y / penalty for rows, y, penalty in zip(places, multipliers, penalties, strict=True)
            ]
            total = response.clone()
            for rows, derivative, a in zip(places, stiff, shifted, strict=True):
                total[:, rows] += derivative(a)
            dz = stack.forward(solver(gradient - stack.adjoint(total), accuracy).nan_to_num(0.0, 0.0, 0.0))
            z, response = z + dz, response + smooth.on_rows(dz)
            shifted = [a + dz[:, rows] for rows, a in zip(places, shifted, strict=True)]
            length = norm(dz[:, : stack.n])
            going = (
                going
                & (length > DERIVATIVE.finished * norm(z[:, : stack.n]))
                & ((length < DERIVATIVE.slowest * last) | (count < 2))
            )
            last = length
            if count > 0 and not going.any():
                break
        # The answer may be zero, so the outer level's own response is a second yardstick.
        settled = last <= DERIVATIVE.settled * norm(z[:, : stack.n]).maximum(
            norm(gradient) / lagrangian.stage.scales.outer
        )
        return (-z[:, : stack.n], -z, -torch.cat(shifted, dim=1)), settled
