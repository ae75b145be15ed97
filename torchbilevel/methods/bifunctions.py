"""A condition as a bifunction g(x, y): an equilibrium's own, and ⟨B x, y − x⟩ for any other."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchbilevel.core.vectors import dot, norm
from torchbilevel.methods.constants import approach, lipschitz, reciprocal, steepest_secant, uncounted
from torchbilevel.methods.families import State
from torchbilevel.methods.objections import Objections, not_a_projection, not_one_condition
from torchbilevel.methods.parts import Cut, rounding
from torchbilevel.methods.subproblems import Implicit, Plan, Resolvent, Solved
from torchbilevel.problem.blocks import Block, Lowered
from torchbilevel.terms.plain import Bifunction, gradient


def is_equilibrium(block: Block) -> bool:
    return any(isinstance(function, Bifunction) for _, function in block.smooth)


def _value(block: Block, x: Tensor, y: Tensor) -> Tensor:
    ((map, function),) = block.smooth
    assert isinstance(function, Bifunction)
    return function.between(map.forward(x), map.forward(y))


def _slope(block: Block, x: Tensor, y: Tensor) -> Tensor:
    """The gradient of g(x, ·) at y."""
    block.work.add(block.operator_kind)
    # A view, since x and y may be one tensor.
    return gradient(partial(_value, block, x), y.view_as(y), f"{block.name}: the bifunction")


class Section(NamedTuple):
    """The convex function g(x, ·)."""

    block: Block
    x: Tensor
    # B x, where the function is linear.
    linear: Tensor | None

    @classmethod
    def of(cls, block: Block, x: Tensor, known: Tensor | None = None) -> Section:
        """`known` is a slope of this function from an earlier step."""
        if is_equilibrium(block):
            return cls(block, x, None)
        return cls(block, x, block.operator(x) if known is None else known)

    def slope(self, y: Tensor) -> Tensor:
        return _slope(self.block, self.x, y) if self.linear is None else self.linear

    def prox(self, anchor: Tensor, step: Tensor, within: Block | Cut, plan: Plan) -> Solved:
        """The y in a condition's set, or in a half-space, that minimises step·g(x, y) + ½‖y − anchor‖²."""
        project: Resolvent = (lambda v, _: within.project(v)) if isinstance(within, Cut) else within.resolvent
        if self.linear is None:
            return plan.solve(self.slope, project, anchor, step)
        ahead = anchor - step * self.linear
        y = project(ahead, step)
        return Solved(y, self.linear, ahead - y, torch.zeros_like(step))

    def next_step(self, other: Section, z: Tensor, step: Tensor, safety: float) -> Tensor:
        """min(step, safety·(‖x − y‖² + ‖y − z‖²) / (g(x, z) − g(x, y) − g(y, z))), where `other` is g(y, ·)."""
        x, y = self.x, other.x
        squares = dot(x - y, x - y) + dot(y - z, y - z)
        # The step never grows back, so a quotient of rounding errors must not shrink it.
        if self.linear is not None and other.linear is not None:
            excess = dot(self.linear - other.linear, z - y)
            noise, floor = rounding(self.linear) * norm(z - y), rounding(y) ** 2
        else:
            self.block.work.add("value", 3)
            values = torch.cat([_value(self.block, x, z), -_value(self.block, x, y), -_value(self.block, y, z)], dim=1)
            excess = values.sum(dim=1, keepdim=True)
            noise, floor = rounding(values), 8 * rounding(y) * norm(y)
        return torch.where((excess > noise) & (squares > floor), torch.minimum(step, safety * squares / excess), step)


def coupling(block: Block, x: Tensor) -> Tensor:
    """The Lipschitz constant L of the slope of g(x, ·) in x. Both Lipschitz-type constants of g are L/2."""
    if not is_equilibrium(block):
        return lipschitz(block, x)
    return steepest_secant(partial(_slope, uncounted(block), y=x), x, block.map.source, is_gradient=False)


def step_constant(block: Block, x: Tensor) -> Tensor:
    """What default steps are scaled by. It is above the coupling where that keeps the subproblems easy."""
    return torch.maximum(coupling(block, x), lipschitz(block, x)) if is_equilibrium(block) else lipschitz(block, x)


@dataclass(frozen=True)
class ProxState(State):
    plan: Plan
    subproblem_error: Tensor


@dataclass(frozen=True, kw_only=True)
class OnBifunctions(Implicit):
    """For one inner equilibrium on a set. Each g(x, ·) is convex and differentiable."""

    objections: ClassVar[Objections] = (not_one_condition, not_a_projection)
    default_step = 0.7
    step_bound: ClassVar[float | None] = 1.0
    bound_text = "step_size < min(1/(2c₁), 1/(2c₂)), which is 1/L for an operator"

    def inner_lipschitz(self, problem: Lowered, x: Tensor) -> Tensor:
        return (step_constant if self.step_size is None else coupling)(problem.blocks[0], x)

    def prox_plan(self, block: Block, x: Tensor, step: Tensor) -> Plan:
        curvature = zero = torch.zeros_like(step)
        if is_equilibrium(block):
            block, space = uncounted(block), block.map.source
            near, _ = approach(block, x, reciprocal(step))
            # g(x, ·) may be flat at the start and nowhere else.
            for first, second in ((x + space.probe(1), x), (near, near)):
                curvature = torch.maximum(curvature, steepest_secant(partial(_slope, block, first), second, space))
        return self.plan(step, zero, curvature, is_gradient=True)

    def inner_fields(self, problem: Lowered, state: State) -> dict[str, Any]:
        """What a `ProxState` adds to this state."""
        plan = self.prox_plan(problem.blocks[0], state.x, state.step_size)
        return {"plan": plan, "subproblem_error": torch.zeros_like(state.step_size)}


class DoubleStep(NamedTuple):
    """y minimises step·g(x, ·) + ½‖· − x‖² on the set, and z the same with g(y, ·)."""

    at_x: Section
    at_y: Section
    z: Tensor
    error: Tensor

    @classmethod
    def of(cls, block: Block, x: Tensor, step: Tensor, plan: Plan, *, cut: bool) -> DoubleStep:
        """With `cut`, z is sought in the half-space that supports the set at y."""
        at_x = Section.of(block, x)
        first = at_x.prox(x, step, block, plan)
        at_y = Section.of(block, first.y)
        second = at_y.prox(x, step, Cut.through(first.y, first.normal) if cut else block, plan)
        return cls(at_x, at_y, second.y, torch.maximum(first.error, second.error))
