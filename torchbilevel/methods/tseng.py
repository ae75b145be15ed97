"""The two Tseng-type methods of Taiwo, Reich and Agarwal, for any number of conditions 0 ∈ (A + B)(T x)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchbilevel.methods import theory
from torchbilevel.methods.families import Inertial, SelfAdaptive, Steered, SteeredState
from torchbilevel.methods.parts import Trial, most_violated, pull_back
from torchbilevel.methods.schedules import Schedule, value_at
from torchbilevel.problem.blocks import Lowered


@dataclass(frozen=True, kw_only=True)
class _Tseng(Inertial, Steered, SelfAdaptive):
    conditions: ClassVar = {"split_fraction": "0 < fractionₙ < 1", "split_step": "0 < ηₙ"}
    evaluations: ClassVar = {"operator": 2, "resolvent": 1, "outer": 1}

    split_fraction: Schedule = 0.9
    split_step: Schedule | None = None

    def init(self, problem: Lowered, x: Tensor) -> Any:
        if self.split_step is not None:
            largest = torch.stack([block.map.norm() for block in problem.blocks]).amax(dim=0)
            theory.check_below(self, "split_step", largest**-2, "ηₙ < ‖r‖²/‖Tᵀr‖² for every residual r")
        return super().init(problem, x)

    def _inner_step(self, problem: Lowered, state: SteeredState, w: Tensor) -> tuple[Tensor, Tensor]:
        """The point after a Tseng step on the most violated condition, and the next step size."""
        candidates = []
        # Items may choose differently, and the choice is not read back, so every condition is corrected.
        for block in problem.blocks:
            trial = Trial.of(block, block.forward(w), state.step_size)
            direction, longest = pull_back(block, trial.z - trial.corrected())
            candidates.append((trial.distance, direction, longest, trial.next_step(self.safety)))
        _, direction, longest, step_size = most_violated(candidates)
        if self.split_step is not None:
            return w - value_at(self.split_step, state.iteration) * direction, step_size
        return w - value_at(self.split_fraction, state.iteration) * longest * direction, step_size


@dataclass(frozen=True, kw_only=True)
class Tseng1(_Tseng):
    """Inertia, a Tseng step on the most violated condition, then the outer step.

        w = x + θₙ(x − x₋),   y = J(T w − λ B T w),   t = y − λ(B y − B T w)
        v = w − ηₙ Tᵀ(T w − t),   x₊ = v − αₙ τ F v

    Each B is monotone and Lipschitz, and F strongly so. The paper allows any ηₙ below ‖T w − t‖² / ‖Tᵀ(T w − t)‖²:
    it is `split_fraction` of that bound, unless `split_step` gives it outright.
    """

    name = "tseng_1"
    summary = "Inertial Tseng step on the most violated condition, then an outer step"
    source = "Taiwo, Reich and Agarwal 2024, Algorithm 3.1"

    def step(self, problem: Lowered, state: SteeredState) -> SteeredState:
        v, step_size = self._inner_step(problem, state, state.x + self.momentum(state))
        return state.advance(v - self.outer_move(problem, state, v), step_size=step_size)


@dataclass(frozen=True, kw_only=True)
class Tseng2(_Tseng):
    """`Tseng1` with the outer step first: w = x − αₙ τ F x + θₙ(x − x₋), and x₊ = v."""

    name = "tseng_2"
    summary = "Outer step with inertia, then a Tseng step on the most violated condition"
    source = "Taiwo, Reich and Agarwal 2024, Algorithm 3.2"

    def step(self, problem: Lowered, state: SteeredState) -> SteeredState:
        w = state.x - self.outer_move(problem, state, state.x) + self.momentum(state)
        x, step_size = self._inner_step(problem, state, w)
        return state.advance(x, step_size=step_size)
