"""Li's two subgradient extragradient methods, for an equilibrium over the solutions of an equilibrium."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchbilevel.core.result import Status
from torchbilevel.methods import theory
from torchbilevel.methods.bifunctions import DoubleStep, OnBifunctions, ProxState, Section, coupling, step_constant
from torchbilevel.methods.constants import reciprocal
from torchbilevel.methods.families import given_point, join
from torchbilevel.methods.objections import nonsmooth_outer
from torchbilevel.methods.parts import Cut
from torchbilevel.methods.subproblems import Plan, worst
from torchbilevel.problem.blocks import Lowered

_STALL = "As published, this method can stall away from the solution unless the outer operator is zero there."


@dataclass(frozen=True)
class LiState(ProxState):
    # With x = xₙ: yₙ₋₁, the half-space Hₙ through yₙ, and the slope vₙ of f(yₙ₋₁, ·) at yₙ.
    trial: Tensor
    cut: Cut
    slope: Tensor
    outer_step: Tensor
    outer_plan: Plan


@dataclass(frozen=True, kw_only=True)
class BilevelExtragradient(OnBifunctions):
    """An extragradient step on the inner bifunction g gives a half-space, in which the outer one f takes its steps.

        u = prox_{βg(x,·)}(x) on C,    t = prox_{βg(u,·)}(x) on the half-space that supports C at u
        x₊ = prox_{λf(y,·)}(x) on H,   y₊ = prox_{λf(y,·)}(x₊) on T = {z: ‖z − t‖ ≤ ‖z − x‖}

    H supports the last T at y. Both bifunctions are pseudomonotone and of Lipschitz type. β is `step_size`, λ is
    `outer_step`, and y₀ and y₋₁ are `first_trial` and `earlier_trial`, by default x0.

    The method can stall at a distance from the solution when the outer operator is not zero at the solution: its
    proof takes f(yₙ, x*) ≤ 0, which holds only if yₙ solves the inner problem. It is kept as published.
    """

    name = "bilevel_extragradient"
    summary = "Extragradient steps on two bifunctions, joined by half-spaces; can stall"
    source = "Li 2022, Algorithm 1"
    evaluations: ClassVar = {"operator": 2, "resolvent": 1, "outer": 1}
    conditions: ClassVar = {"step_size": "0 < β", "outer_step": "0 < λ"}
    objections: ClassVar = (nonsmooth_outer,)

    outer_step: float | None = None
    first_trial: Any = None
    earlier_trial: Any = None

    def init(self, problem: Lowered, x: Tensor) -> LiState:
        state, outer = super().init(problem, x), problem.outer
        if self.outer_step is None:
            step = 0.3 * reciprocal(step_constant(outer, x))
        else:
            step = torch.full_like(state.step_size, self.outer_step)
            if self.step_bound is not None:
                theory.check_below(self, "outer_step", 1 / (3 * coupling(outer, x)), "λ < 1/(4d₁ + 2d₂)")
        y = given_point(problem, self.first_trial, "first_trial", x)
        earlier = given_point(problem, self.earlier_trial, "earlier_trial", x)
        slope = Section.of(outer, earlier).slope(y)
        return LiState(
            **vars(state),
            **self.inner_fields(problem, state),
            trial=earlier,
            cut=Cut.through(y, x - y - step * slope),
            slope=slope,
            outer_step=step,
            outer_plan=self.prox_plan(outer, x, step),
        )

    def step(self, problem: Lowered, state: LiState) -> LiState:
        inner = DoubleStep.of(problem.blocks[0], state.x, state.step_size, state.plan, cut=True)
        outer = Section.of(problem.outer, state.cut.point)
        x = outer.prox(state.x, state.outer_step, state.cut, state.outer_plan)
        step_size, outer_step = self._next_steps(state, inner, outer, x.y)
        nearer = Cut.through((state.x + inner.z) / 2, state.x - inner.z)
        y = outer.prox(x.y, outer_step, nearer, state.outer_plan)
        return state.advance(
            x.y,
            trial=outer.x,
            cut=Cut.through(y.y, y.normal),
            slope=y.slope,
            step_size=step_size,
            outer_step=outer_step,
            subproblem_error=worst(state.subproblem_error, inner.error, x.error, y.error),
        )

    def _next_steps(self, state: LiState, inner: DoubleStep, outer: Section, x: Tensor) -> tuple[Tensor, Tensor]:
        return state.step_size, state.outer_step

    def step_sizes(self, state: LiState) -> dict[str, Tensor]:
        return super().step_sizes(state) | {"outer_step": state.outer_step}

    def remark(self, problem: Lowered, state: LiState, status: Status, item: int) -> str:
        may_have_stalled = status in (Status.MAX_ITER, Status.MAX_SECONDS, Status.STOPPED)
        return join(super().remark(problem, state, status, item), _STALL if may_have_stalled else "")


@dataclass(frozen=True, kw_only=True)
class AdaptiveBilevelExtragradient(BilevelExtragradient):
    """`BilevelExtragradient` with no need of Lipschitz constants. It can stall in the same way.

    `step_size` and `outer_step` are the first steps. Each shrinks to `safety` (μ) over the largest Lipschitz-type
    quotient so far: that of g at (x, u, t), and that of f at (y₋, y, x₊). y₊ takes the new λ.
    """

    name = "adaptive_bilevel_extragradient"
    summary = "bilevel_extragradient with self-adaptive steps; can stall"
    source = "Li 2022, Algorithm 2"
    conditions: ClassVar = {"step_size": "0 < β₀", "outer_step": "0 < λ₀", "safety": "0 < μ < 0.25"}
    step_bound = None

    safety: float = 0.2

    def _next_steps(self, state: LiState, inner: DoubleStep, outer: Section, x: Tensor) -> tuple[Tensor, Tensor]:
        earlier = Section.of(outer.block, state.trial, known=state.slope)
        return (
            inner.at_x.next_step(inner.at_y, inner.z, state.step_size, self.safety),
            earlier.next_step(outer, x, state.outer_step, self.safety),
        )
