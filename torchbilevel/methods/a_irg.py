"""The averaging iteratively regularised gradient method of Kaushik and Yousefian."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchbilevel.methods.constants import lipschitz, reciprocal
from torchbilevel.methods.families import Published, State
from torchbilevel.methods.objections import not_a_projection, not_one_condition
from torchbilevel.problem.blocks import Block, Lowered
from torchbilevel.terms.l1 import Absolute


def _no_outer_subgradient(problem: Lowered) -> str | None:
    if not problem.outer.is_gradient:
        return "outer is not a minimisation"
    if not all(isinstance(function, Absolute) for _, function in problem.outer.proximal):
        return "outer has a set or a term known only by its prox, and the method needs a subgradient"
    return None


def _subgradient(block: Block, x: Tensor) -> Tensor:
    slope = block.operator(x)
    for map, function in block.proximal:
        assert isinstance(function, Absolute)
        slope = slope + map.adjoint(function.weight * (map.forward(x) - function.center).sign())
    return slope


@dataclass(frozen=True)
class AveragedState(State):
    """x is the average. `step_size` and `regularization` are the first terms of their sequences."""

    latest: Tensor
    total_weight: Tensor
    regularization: Tensor


@dataclass(frozen=True, kw_only=True)
class AIRG(Published):
    """Projected steps on the inner operator F plus a vanishing multiple of a subgradient of the outer objective f.

        z₊ = P(z − γₙ(F z + ηₙ ∂f z)),   γₙ = γ/√n,   ηₙ = η/nᵇ,   x = the average of the zₙ with weights γₙʳ

    F is monotone, f convex and the set bounded. `step_size` is γ, by default 1/L. `regularization` is η, by default
    half the ratio of the two Lipschitz constants. `regularization_power` is b, and `averaging_power` is r.
    """

    name = "a_irg"
    summary = "a-IRG: averaged projected steps with a vanishing weight on the outer objective"
    source = "Kaushik and Yousefian 2021"
    evaluations: ClassVar = {"operator": 1, "resolvent": 1, "outer": 1}
    objections: ClassVar = (not_one_condition, not_a_projection, _no_outer_subgradient)
    conditions: ClassVar = {
        "step_size": "0 < γ",
        "regularization": "0 < η",
        "regularization_power": "0 < b < 0.5",
        "averaging_power": "0 ≤ r < 1",
    }

    step_size: float | None = None
    regularization: float | None = None
    regularization_power: float = 0.45
    averaging_power: float = 0.0

    def init(self, problem: Lowered, x: Tensor) -> Any:
        state = super().init(problem, x)
        if self.regularization is None:
            regularization = reciprocal(lipschitz(problem.outer, x)) / reciprocal(self.inner_lipschitz(problem, x)) / 2
        else:
            regularization = torch.full_like(state.step_size, self.regularization)
        weight = state.step_size**self.averaging_power
        return AveragedState(**vars(state), latest=x, total_weight=weight, regularization=regularization)

    def step(self, problem: Lowered, state: AveragedState) -> AveragedState:
        block, z, sizes = problem.blocks[0], state.latest, self.step_sizes(state)
        slope = block.operator(z) + sizes["regularization"] * _subgradient(problem.outer, z)
        z = block.resolvent(z - sizes["step_size"] * slope, sizes["step_size"])
        weight = (state.step_size / (state.iteration + 1).sqrt()) ** self.averaging_power
        total = state.total_weight + weight
        return state.advance(state.x + weight / total * (z - state.x), latest=z, total_weight=total)

    def step_sizes(self, state: Any) -> dict[str, Tensor]:
        return {
            "step_size": state.step_size / state.iteration.sqrt(),
            "regularization": state.regularization / state.iteration**self.regularization_power,
        }
