"""The extragradient methods for equilibria that Li builds on and compares with."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchbilevel.methods import theory
from torchbilevel.methods.bifunctions import DoubleStep, OnBifunctions, ProxState, Section
from torchbilevel.methods.families import InnerOnly, Steered, SteeredState
from torchbilevel.methods.schedules import Schedule, value_at
from torchbilevel.methods.subproblems import Plan, worst
from torchbilevel.problem.blocks import Lowered


@dataclass(frozen=True)
class YuyingState(SteeredState, ProxState):
    pass


@dataclass(frozen=True)
class AnhState(YuyingState):
    # The y of the last step.
    trial: Tensor
    outer_plan: Plan


@dataclass(frozen=True, kw_only=True)
class QuocExtragradient(InnerOnly, OnBifunctions):
    """y = prox_{λg(x,·)}(x) and x₊ = prox_{λg(y,·)}(x), both on C, for a pseudomonotone g of Lipschitz type."""

    name = "quoc_extragradient"
    summary = "Inner level only: two prox steps on a bifunction"
    source = "Quoc et al., as (4) in Li 2022"
    evaluations: ClassVar = {"operator": 2, "resolvent": 2}

    def init(self, problem: Lowered, x: Tensor) -> ProxState:
        state = super().init(problem, x)
        return ProxState(**vars(state), **self.inner_fields(problem, state))

    def step(self, problem: Lowered, state: ProxState) -> ProxState:
        step = self.scheduled_step(state)
        inner = DoubleStep.of(problem.blocks[0], state.x, step, state.plan, cut=False)
        return state.advance(inner.z, step_size=step, subproblem_error=worst(state.subproblem_error, inner.error))


@dataclass(frozen=True, kw_only=True)
class YuyingExtragradient(Steered, OnBifunctions):
    """Quoc's step from x to z, then x₊ = ηₙ x + (1 − ηₙ) z − αₙ μ w, where w is the slope of f(z, ·) at z.

    f is strongly monotone. ηₙ is `averaging`, and μ is `outer_step`.
    """

    name = "yuying_extragradient"
    summary = "Two prox steps on a bifunction, then an averaged outer step"
    source = "Yuying et al., as (8) in Li 2022"
    evaluations: ClassVar = {"operator": 2, "resolvent": 2, "outer": 1}
    conditions: ClassVar = {"averaging": "0 ≤ ηₙ < 1"}

    averaging: Schedule = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        theory.check_sum(self, "averaging", "outer_weight", "ηₙ ≤ 1 − αₙ")

    def init(self, problem: Lowered, x: Tensor) -> YuyingState:
        state = super().init(problem, x)
        return YuyingState(**vars(state), **self.inner_fields(problem, state))

    def step(self, problem: Lowered, state: YuyingState) -> YuyingState:
        step, kept = self.scheduled_step(state), value_at(self.averaging, state.iteration)
        inner = DoubleStep.of(problem.blocks[0], state.x, step, state.plan, cut=False)
        x = kept * state.x + (1 - kept) * inner.z - self.outer_move(problem, state, inner.z)
        return state.advance(x, step_size=step, subproblem_error=worst(state.subproblem_error, inner.error))


@dataclass(frozen=True, kw_only=True)
class AnhExtragradient(Steered, OnBifunctions):
    """y = prox_{λg(x,·)}(x) on C, z = prox_{λg(y,·)}(x) on a half-space, and x₊ = prox_{βf(z,·)}(z) on C.

    f is strongly monotone. λₙ is `step_size`, and βₙ is `outer_weight` times `outer_step`.
    """

    name = "anh_extragradient"
    summary = "Subgradient extragradient step on a bifunction, then an outer prox step"
    source = "Anh and An, as (9) in Li 2022"
    evaluations: ClassVar = {"operator": 2, "resolvent": 2, "outer": 1}
    outer_condition = None

    def init(self, problem: Lowered, x: Tensor) -> AnhState:
        state = super().init(problem, x)
        outer_plan = self.prox_plan(problem.outer, x, self.weight(state) * state.outer.step)
        return AnhState(**vars(state), **self.inner_fields(problem, state), trial=x, outer_plan=outer_plan)

    def step(self, problem: Lowered, state: AnhState) -> AnhState:
        block, step, outer_step = problem.blocks[0], self.scheduled_step(state), self.weight(state) * state.outer.step
        inner = DoubleStep.of(block, state.x, step, state.plan, cut=True)
        outer = Section.of(problem.outer, inner.z).prox(inner.z, outer_step, block, state.outer_plan)
        error = worst(state.subproblem_error, inner.error, outer.error)
        return state.advance(outer.y, step_size=step, trial=inner.at_y.x, subproblem_error=error)
