"""The penalty-based accelerated proximal gradient method of Chen, Shi, Jiang and Wang."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchbilevel.core.result import Status
from torchbilevel.core.vectors import dot
from torchbilevel.methods import theory
from torchbilevel.methods.constants import lipschitz, reciprocal
from torchbilevel.methods.families import Published, State, join
from torchbilevel.methods.objections import not_a_minimisation, not_one_condition
from torchbilevel.problem.blocks import Lowered, are_entrywise


def _no_joint_prox(problem: Lowered) -> str | None:
    outer, inner = problem.outer, problem.blocks[0]
    if not outer.has_resolvent:
        return "outer has nonsmooth terms whose sum has no closed-form resolvent"
    if any(function.is_set for _, function in outer.proximal):
        return "outer has a set, and the method needs a finite outer objective"
    entrywise = are_entrywise([function for _, function in (*outer.proximal, *inner.proximal)])
    if outer.proximal and inner.proximal and not entrywise:
        return f"the nonsmooth terms of outer and {inner.name} have no closed-form resolvent together"
    return None


@dataclass(frozen=True)
class AcceleratedState(State):
    # aₙ₋₁, the paper's 1/tₖ₋₁. It is zero where there is no momentum to carry on.
    age: Tensor


@dataclass(frozen=True, kw_only=True)
class PBAPG(Published):
    """Minimises outer + γ·inner, whose smooth part is φ and nonsmooth part ψ, for one large `penalty` γ.

        y = x + βₙ(x − x₋),   x₊ = prox_ψ(y − ∇φ(y)/L),   βₙ = (aₙ₋₁ − 1)/aₙ,   aₙ = (1 + √(1 + 4aₙ₋₁²))/2

    `step_size` is 1/L. Given the outer `modulus` μ of strong convexity, βₙ is (√L − √μ)/(√L + √μ), as in the paper's
    PB-APG-sc. `restart`, which is not in the paper's statement, drops the momentum when a step turns against it.
    The limit is the penalised minimiser: as a rule it is of the order of 1/γ from the solution.
    """

    name = "pb_apg"
    summary = "PB-APG: accelerated proximal gradient on the outer objective plus a large multiple of the inner one"
    source = "Chen, Shi, Jiang and Wang 2024"
    evaluations: ClassVar = {"operator": 1, "resolvent": 1, "outer": 1}
    objections: ClassVar = (not_one_condition, not_a_minimisation, _no_joint_prox)
    conditions: ClassVar = {"step_size": "0 < 1/L", "penalty": "0 < γ", "modulus": "0 < μ"}

    step_size: float | None = None
    penalty: float = 1e5
    modulus: float | None = None
    restart: bool = False

    def first_step(self, problem: Lowered, x: Tensor) -> Tensor:
        constant = lipschitz(problem.outer, x) + self.penalty * self.inner_lipschitz(problem, x)
        theory.check_below(self, "step_size", 1 / constant, "step_size ≤ 1/L")
        return reciprocal(constant) if self.step_size is None else torch.full_like(constant, self.step_size)

    def init(self, problem: Lowered, x: Tensor) -> Any:
        return AcceleratedState(**vars(super().init(problem, x)), age=torch.zeros_like(x[:, :1]))

    def step(self, problem: Lowered, state: AcceleratedState) -> AcceleratedState:
        outer, inner, step = problem.outer, problem.blocks[0], state.step_size
        age = (1 + (1 + 4 * state.age**2).sqrt()) / 2
        if self.modulus is None:
            factor = (state.age - 1) / age
        else:
            root = (self.modulus * step).sqrt()
            factor = (1 - root) / (1 + root)
        y = state.x + torch.where(state.age > 0, factor, 0.0) * (state.x - state.previous)
        v = y - step * (outer.operator(y) + self.penalty * inner.operator(y))
        # The outer terms are thresholds, and in this order the two resolvents compose to that of the sum.
        x = inner.resolvent(outer.resolvent(v, step), self.penalty * step)
        if self.restart:
            age = torch.where(dot(y - x, x - state.x) > 0, 0.0, age)
        return state.advance(x, age=age)

    def remark(self, problem: Lowered, state: Any, status: Status, item: int) -> str:
        bias = "This method tends to the penalised minimiser: a larger penalty brings that nearer, but takes longer."
        return join(super().remark(problem, state, status, item), bias if status == Status.MAX_ITER else "")
