"""Projection and contraction methods, for pseudomonotone variational inequalities."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchbilevel.core.vectors import ratio
from torchbilevel.methods import theory
from torchbilevel.methods.constants import lipschitz, reciprocal, stiffness
from torchbilevel.methods.families import Inertial, InnerOnly, Published, SelfAdaptive, State, Steered, SteeredState
from torchbilevel.methods.objections import not_a_projection, not_a_split_pair, not_cocoercive, not_one_condition
from torchbilevel.methods.parts import Trial, forward_backward, is_fixed_point, split_pair
from torchbilevel.methods.schedules import Decay, Schedule, value_at
from torchbilevel.problem.blocks import Block, Lowered

_SHRINKAGE = Decay(shift=9.0)


@dataclass(frozen=True)
class SplitState(SteeredState):
    # The default λ, and the step inside S.
    split_step: Tensor
    map_step: Tensor


@dataclass(frozen=True, kw_only=True)
class _Contraction(Published):
    """From z: y = P_C(z − λ A z), d = z − y − λ(A z − A y), and the new point z − relaxation·⟨z − y, d⟩ d / ‖d‖²."""

    conditions: ClassVar = {"relaxation": "0 < relaxation < 2"}

    relaxation: float = 1.5


@dataclass(frozen=True, kw_only=True)
class ProjectionContraction(Inertial, Steered, SelfAdaptive, _Contraction):
    """For x that solves VI(A, C) while B x is a fixed point of S.

        y = x + θₙ(x − x₋),   v = the projection and contraction step from y
        u = v − λₙ Bᵀ(I − S) B v,   x₊ = aₙ x + (1 − aₙ) u − bₙ σ F u

    A is pseudomonotone and Lipschitz, and S is κ-demimetric. S is the map of a `FixedPoint`; for any other second
    condition it is a forward-backward step of length `map_step`. Either condition may be left out.

    τ₁ is `step_size`, α `relaxation`, bₙ `outer_weight`, σ `outer_step` and cₙ `inertia_limit`. aₙ is `averaging`, by
    default (1 − bₙ)/10. λₙ is `split_step`, by default 1/(κ‖B‖²). κ is `demimetric`: by default 1 for a resolvent, and
    else 2, as for a nonexpansive S, or the Lipschitz constant of I − S if that is more.
    """

    name = "projection_contraction"
    summary = "Inertial projection and contraction step, a split fixed-point step, then an outer step"
    source = "Ugwunnadi et al. 2021, Algorithm 3.1"
    evaluations: ClassVar = {"operator": 2, "resolvent": 1, "outer": 1}
    conditions: ClassVar = {
        "step_size": "0 < τ₁",
        "inertia": "0 ≤ θ < 1",
        "relaxation": "0 < α < 2",
        "averaging": "0 < aₙ < 1",
        "split_step": "0 < λₙ",
        "demimetric": "0 < κ",
        "map_step": "0 < map_step",
    }
    objections: ClassVar = (not_a_split_pair,)

    averaging: Schedule | None = None
    split_step: Schedule | None = None
    demimetric: float | None = None
    map_step: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        theory.check_sum(self, "averaging", "outer_weight", "aₙ < 1 − bₙ")

    def objection(self, problem: Lowered) -> str | None:
        if (found := super().objection(problem)) is not None:
            return found
        near, far = split_pair(problem)
        if near is not None and not near.has_only_sets:
            return f"{near.name} has a nonsmooth term or a resolvent, and the method takes only a set"
        is_stepped = far is not None and not is_fixed_point(far) and self.map_step is None
        return not_cocoercive(problem, [far]) if far is not None and is_stepped else None

    def inner_lipschitz(self, problem: Lowered, x: Tensor) -> Tensor:
        near, _ = split_pair(problem)
        return torch.zeros_like(x[:, :1]) if near is None else lipschitz(near, x)

    def init(self, problem: Lowered, x: Tensor) -> SplitState:
        state, (_, far) = super().init(problem, x), split_pair(problem)
        split_step = map_step = one = torch.ones_like(state.iteration)
        if far is not None:
            split_step = ratio(one, self._demimetric(far, x) * far.map.norm() ** 2, 1.0)
            theory.check_below(self, "split_step", 2 * split_step, "λₙ < 2/(κ‖B‖²)")
        if far is not None and not is_fixed_point(far):
            constant = stiffness(far, x)
            map_step = reciprocal(constant) if self.map_step is None else self.map_step * one
            theory.check_below(self, "map_step", 2 / constant, "map_step ≤ 2η, for an η-cocoercive operator")
        return SplitState(**vars(state), split_step=split_step, map_step=map_step)

    def _demimetric(self, block: Block, x: Tensor) -> Tensor | float:
        if self.demimetric is not None:
            return self.demimetric
        if is_fixed_point(block):
            return lipschitz(block, x).clamp(min=2)
        return 2.0 if block.smooth else 1.0

    def step(self, problem: Lowered, state: SplitState) -> SplitState:
        (near, far), n = split_pair(problem), state.iteration
        u, step_size = state.x + self.momentum(state), state.step_size
        if near is not None:
            trial = Trial.of(near, u, step_size)
            u, step_size = trial.contracted(self.relaxation), trial.next_step(self.safety)
        if far is not None:
            image, length = far.forward(u), state.split_step if self.split_step is None else self.split_step
            u = u - value_at(length, n) * far.adjoint(image - forward_backward(far, image, state.map_step))
        kept = (1 - self.weight(state)) / 10 if self.averaging is None else value_at(self.averaging, n)
        return state.advance(kept * state.x + (1 - kept) * u - self.outer_move(problem, state, u), step_size=step_size)


@dataclass(frozen=True, kw_only=True)
class ThongContraction(Steered, SelfAdaptive, _Contraction):
    """A projection and contraction step from x to z, then x₊ = z − αₙ γ F z. γ is `outer_step`."""

    name = "thong_contraction"
    summary = "Projection and contraction step, then an outer step"
    source = "Thong et al., as (1.9) in Ugwunnadi et al. 2021"
    evaluations: ClassVar = {"operator": 2, "resolvent": 1, "outer": 1}
    objections: ClassVar = (not_one_condition, not_a_projection)

    def step(self, problem: Lowered, state: SteeredState) -> SteeredState:
        trial = Trial.of(problem.blocks[0], state.x, state.step_size)
        z = trial.contracted(self.relaxation)
        return state.advance(z - self.outer_move(problem, state, z), step_size=trial.next_step(self.safety))


@dataclass(frozen=True, kw_only=True)
class HeContraction(InnerOnly, _Contraction):
    """The projection and contraction step alone, with λ < 1/L."""

    name = "he_contraction"
    summary = "Inner level only: projection and contraction"
    source = "He, as (1.7) in Ugwunnadi et al. 2021"
    evaluations: ClassVar = {"operator": 2, "resolvent": 1}
    objections: ClassVar = (not_one_condition, not_a_projection)
    default_step = 0.7
    step_bound = 1.0

    def step(self, problem: Lowered, state: State) -> State:
        step = self.scheduled_step(state)
        return state.advance(Trial.of(problem.blocks[0], state.x, step).contracted(self.relaxation), step_size=step)


@dataclass(frozen=True, kw_only=True)
class InertialContraction(Inertial, HeContraction):
    """He's step from x + θₙ(x − x₋) to z, then x₊ = (1 − αₙ − δₙ) x + αₙ z.

    αₙ is `mixing` and δₙ is `shrinkage`, which draws the iterates to the inner solution of least norm.
    """

    name = "inertial_contraction"
    summary = "Inner level only: inertial projection and contraction, drawn to the least norm"
    source = "Cholamjiak et al., as (1.8) in Ugwunnadi et al. 2021"
    conditions: ClassVar = {"mixing": "0 < αₙ < 1", "shrinkage": "0 < δₙ < 1"}
    weight_name = "shrinkage"

    mixing: Schedule = 0.8
    shrinkage: Schedule = _SHRINKAGE

    def __post_init__(self) -> None:
        super().__post_init__()
        theory.check_vanishing(self, "shrinkage", "δₙ")
        theory.check_sum(self, "mixing", "shrinkage", "αₙ < 1 − δₙ")

    def step(self, problem: Lowered, state: State) -> State:
        step, mixing = self.scheduled_step(state), value_at(self.mixing, state.iteration)
        z = Trial.of(problem.blocks[0], state.x + self.momentum(state), step).contracted(self.relaxation)
        kept = 1 - mixing - value_at(self.shrinkage, state.iteration)
        return state.advance(kept * state.x + mixing * z, step_size=step)
