"""Section 4.2 of Taiwo, Reich and Agarwal (2024): three composite minimisations behind linear maps, in ℝ⁵."""

from __future__ import annotations

from functools import partial

import torch

from torchbilevel.problem.case import Case
from torchbilevel.problem.conditions import Bilevel, Minimize
from torchbilevel.terms.l1 import L1
from torchbilevel.terms.squares import SquaredDistance

# The paper's x₀ and x₁.
_STARTS = {
    "a": ((-3, 7, 6, 0, 1), (1, 0, 8, 2, -3)),
    "b": ((2, 2, -1, 3, -5), (9, 3, -4, 1, 2)),
    "c": ((0, 2, 9, 15, -5), (23, 3, -23, 1, 6)),
    "d": ((-25, 22, -6, 1, 11), (26, 3, -4, 7, 0)),
}
_MAPS = (
    ((1, 0, 1, 1, 0), (1, 1, 0, 0, 1)),
    ((1, 1, 0, 0, 0), (0, 2, 1, 0, 1), (0, 1, 0, 3, 1)),
    ((1, 1, 0, 0, 0), (0, 2, 0, 0, 1), (0, 1, 0, 0, 0), (0, 1, 1, 1, -1)),
)


def example(
    case: str = "a", selective: bool = False, dtype: torch.dtype = torch.float64, device: torch.device | str = "cpu"
) -> Case:
    """The variant keeps only the first condition, whose solutions are T₁x = (1, 3), and asks for the least norm."""
    tensor = partial(torch.tensor, dtype=dtype, device=device)
    # The paper's quadratics with their squares completed.
    inner = [
        Minimize(SquaredDistance(tensor([1.5, 3.5]), 2.0), L1(), at=tensor(_MAPS[0])),
        Minimize(SquaredDistance(tensor([-0.5, 1.5, 2.5]), 2.0), L1(), at=tensor(_MAPS[1])),
        Minimize(SquaredDistance(tensor([0, 1, -1, -4])), at=tensor(_MAPS[2])),
    ]
    start = tensor(_starts(case)[1])
    if selective:
        return Case(Bilevel(Minimize(SquaredDistance()), inner[0]), start, tensor([1, 1, 0, 0, 1]))
    return Case(Bilevel(Minimize(SquaredDistance(tensor([1, -1, 0, 0, 3]))), inner), start, tensor([1, -1, 0, 0, 3]))


def earlier_start(case: str = "a") -> tuple[int, ...]:
    """The paper's x₀, for an inertial method's `previous`."""
    return _starts(case)[0]


def _starts(case: str) -> tuple[tuple[int, ...], ...]:
    if case not in _STARTS:
        raise ValueError(f"case is {case!r}. Choose one of: {', '.join(_STARTS)}.")
    return _STARTS[case]
