"""The self-adaptive viscosity method of Ngan and Thang, for split variational inequalities."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from torchbilevel.core.vectors import norm
from torchbilevel.methods.families import Cocoercive, Steered, SteeredState
from torchbilevel.methods.parts import forward_backward, most_violated, pull_back
from torchbilevel.methods.schedules import Schedule, value_at
from torchbilevel.problem.blocks import Lowered


@dataclass(frozen=True, kw_only=True)
class AdaptiveViscosity(Steered, Cocoercive):
    """A step on the most violated condition, averaged with a contraction G.

        r = T x − P(T x − λ A T x),   u = x − ρₙ ‖r‖² Tᵀr / (‖Tᵀr‖² + eₙ),   x₊ = αₙ G x + (1 − αₙ) u

    G is I − τF, so the paper's problem is the outer operator F = I − G with `outer_step=1`. ρₙ is `split_fraction` and
    eₙ is `damping`, which slows the method once ‖Tᵀr‖² is below it. The paper has two conditions with sets; any
    number, and resolvents, are taken in the same way.
    """

    name = "adaptive_viscosity"
    summary = "Self-adaptive step on the most violated condition, averaged with a contraction"
    source = "Ngan and Thang 2023, Algorithm 1"
    evaluations: ClassVar = {"operator": 1, "resolvent": 1, "outer": 1}
    conditions: ClassVar = {"step_size": "0 < λ", "split_fraction": "0 < ρₙ < 1", "damping": "0 < eₙ"}

    split_fraction: Schedule = 0.9
    damping: Schedule = 1e-30

    def step(self, problem: Lowered, state: SteeredState) -> SteeredState:
        x, n, candidates = state.x, state.iteration, []
        # In a tie the paper takes the condition with no map.
        for block in [block for mapped in (False, True) for block in problem.blocks if block.is_mapped == mapped]:
            image = block.forward(x)
            gap = image - forward_backward(block, image, state.step_size)
            candidates.append((norm(gap), *pull_back(block, gap, value_at(self.damping, n))))
        _, direction, length = most_violated(candidates)
        move = (1 - self.weight(state)) * value_at(self.split_fraction, n) * length * direction
        return state.advance(x - move - self.outer_move(problem, state, x))
