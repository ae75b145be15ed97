"""The bilevel gradient sequential averaging method of Sabach and Shtern."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from torchbilevel.methods.families import Steered, SteeredState
from torchbilevel.methods.objections import not_a_minimisation, not_one_condition
from torchbilevel.methods.parts import forward_backward
from torchbilevel.problem.blocks import Lowered


@dataclass(frozen=True, kw_only=True)
class BigSAM(Steered):
    """Averages a proximal gradient step on the inner objective f + g with a gradient step on the outer one, ω.

        y = prox(x − t ∇f x),   z = x − s ∇ω x,   x₊ = αₙ z + (1 − αₙ) y

    ω is smooth and strongly convex. `step_size` is t ≤ 1/L, `outer_step` is s, and `outer_weight` is αₙ.
    """

    name = "big_sam"
    summary = "BiG-SAM: the average of an inner proximal gradient step and an outer gradient step"
    source = "Sabach and Shtern 2017"
    evaluations: ClassVar = {"operator": 1, "resolvent": 1, "outer": 1}
    objections: ClassVar[tuple[Any, ...]] = (not_one_condition, not_a_minimisation)
    step_bound = 1.0
    outer_condition = "s ≤ 2/(L + γ)"

    def outer_range(self, constant: Tensor, modulus: Tensor) -> tuple[Tensor, Tensor]:
        longest = 2 / (constant + modulus)
        return longest, longest

    def step(self, problem: Lowered, state: SteeredState) -> SteeredState:
        step_size = self.scheduled_step(state)
        y = forward_backward(problem.blocks[0], state.x, step_size)
        z = state.x - state.outer.step * problem.outer.operator(state.x)
        return state.advance(y + self.weight(state) * (z - y), step_size=step_size)
