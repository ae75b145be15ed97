"""Resolvents that have no closed form: y with 0 ∈ y − anchor + step·(A + B) y, by damped forward-backward steps.

The number of steps is fixed before the run, from the rate of contraction, so that nothing is read back from the
device. The inclusion is strongly monotone with modulus 1, so its residual bounds the error whatever that estimate was.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchbilevel.core.layout import has_values
from torchbilevel.core.result import Status
from torchbilevel.core.vectors import norm, ratio
from torchbilevel.maps import Identity
from torchbilevel.methods.constants import Operator, lipschitz
from torchbilevel.methods.families import Published, join
from torchbilevel.methods.parts import rounding
from torchbilevel.problem.blocks import Block, Lowered
from torchbilevel.terms.squares import Squares

Resolvent = Callable[[Tensor, Tensor], Tensor]

_MOST_STEPS = 500
# Steps are planned for an operator this much steeper than the estimate.
_MARGIN = 1.25


class Solved(NamedTuple):
    y: Tensor
    # B y, and the element of step·A y that goes with it. For a set, that is an outward normal.
    slope: Tensor
    normal: Tensor
    # A bound on the distance to the exact y, over ‖anchor‖ + ‖y‖.
    error: Tensor


class Plan(NamedTuple):
    """How to solve the subproblems of one operator B, whose slopes lie between `low` and `high`."""

    steps: int
    accuracy: float
    is_gradient: bool
    low: Tensor
    high: Tensor

    def solve(self, operator: Operator, resolvent: Resolvent, anchor: Tensor, step: Tensor) -> Solved:
        best = Solved(anchor, operator(anchor), torch.zeros_like(anchor), torch.full_like(step, torch.inf))
        high = self.high
        for _ in range(self.steps):
            damping = 2 / (2 + step * (self.low + high)) if self.is_gradient else 1 / (1 + (step * high) ** 2)
            ahead = best.y - damping * (best.y - anchor + step * best.slope)
            y = resolvent(ahead, damping * step)
            slope, normal = operator(y), (ahead - y) / damping
            size = norm(anchor) + norm(y)
            residual = (norm(y - anchor + step * slope + normal) - rounding(step * slope)).clamp(min=0)
            # A steeper secant than was foreseen shortens the next step.
            moved = norm(y - best.y)
            high = torch.maximum(high, norm(slope - best.slope) / torch.maximum(moved, 1e3 * rounding(y) + 1e-30))
            # An item rests once it is accurate, so that it does not depend on the steps that others need.
            done, new = best.error <= self.accuracy, (y, slope, normal, ratio(residual, size))
            best = Solved(*[torch.where(done, old, part) for old, part in zip(best, new, strict=True)])
        return best

    def resolve(self, block: Block, z: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """(I + step·(A + B))⁻¹ z, and its error."""
        if not block.smooth:
            return block.resolvent(z, step), torch.zeros_like(step)
        solved = self.solve(block.operator, block.resolvent, z, step)
        return solved.y, solved.error


@dataclass(frozen=True, kw_only=True)
class Implicit(Published):
    """Solves subproblems to the relative `accuracy`, or to what the dtype allows, in `subproblem_steps` steps each.

    By default the steps are planned from the accuracy. The state's `subproblem_error` is the worst bound so far, and
    the result's message reports one that is above the accuracy.
    """

    conditions: ClassVar = {"accuracy": "0 ≤ accuracy < 1"}

    accuracy: float = 1e-10
    subproblem_steps: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        steps = self.subproblem_steps
        if steps is not None and (isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 1):
            raise ValueError(f"{self.name}: subproblem_steps is {steps!r}. Pass a whole number from 1, or None.")

    def reachable(self, dtype: torch.dtype) -> float:
        return max(self.accuracy, 32 * torch.finfo(dtype).eps)

    def plan(self, step: Tensor, low: Tensor, high: Tensor, is_gradient: bool) -> Plan:
        accuracy, spread = self.reachable(step.dtype), _MARGIN * step * (high - low)
        rate = spread / (2 + 2 * step * low + spread) if is_gradient else spread / (1 + spread**2).sqrt()
        needed = (math.log(accuracy / 4) - spread.log1p()) / rate.clamp(max=0.999).log()
        planned = math.ceil(needed.nan_to_num(1.0).max().clamp(1, _MOST_STEPS)) if has_values(step) else 1
        return Plan(self.subproblem_steps or planned, accuracy, is_gradient, low, high)

    def resolvent_plan(self, block: Block, x: Tensor, step: Tensor) -> Plan:
        is_gradient = all(function.is_gradient for _, function in block.smooth)
        # With squared distances alone, the two bounds meet and one step is exact.
        weights = [
            function.weight.amin(dim=1, keepdim=True)
            for map, function in block.smooth
            if isinstance(function, Squares) and isinstance(map, Identity)
        ]
        return self.plan(step, sum(weights, torch.zeros_like(step)), lipschitz(block, x), is_gradient)

    def remark(self, problem: Lowered, state: Any, status: Status, item: int) -> str:
        error, wanted = float(state.subproblem_error[item]), self.reachable(state.x.dtype)
        missed = (
            f"A subproblem was solved only to {error:.1e}, not {wanted:.1e}. Raise subproblem_steps or shorten the "
            "step size, and check that the condition's functions are smooth."
        )
        return join(super().remark(problem, state, status, item), missed if error > wanted else "")


def worst(*errors: Tensor) -> Tensor:
    return torch.stack(errors).amax(dim=0)
