"""Example 3.1 of Ngan and Thang (2023): a split variational inequality from ℝ³ to ℝ⁴."""

from __future__ import annotations

from functools import partial

import torch

from torchbilevel.problem.case import Case
from torchbilevel.problem.conditions import VI, Bilevel
from torchbilevel.terms.ball import Ball
from torchbilevel.terms.half_space import HalfSpace


def example(
    contraction: float = 0.5,
    selective: bool = False,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
) -> Case:
    """The inner solutions are (0, t, −t) for −0.5 ≤ t ≤ 2/√10. The outer operator is I − G, with G x = contraction·x.

    A and B are stand-ins with that solution set. In the variant G contracts to (1, 2, −1), which selects the last t.
    """
    if not 0 <= contraction < 1:
        raise ValueError(f"contraction is {contraction}. Pass a number that is at least 0 and below 1.")
    tensor = partial(torch.tensor, dtype=dtype, device=device)
    A, v = tensor([[1, 0, 0], [0, 1, 1], [0, 1, 1]]), tensor([0, 0, -1, 3])
    inner = [
        VI(lambda x: A @ x, HalfSpace(tensor([2, -1, 1]), 1.0)),
        VI(lambda z: z - (v @ z) / 10 * v, Ball(0.0, 2.0), at=tensor([[2, 1, 1], [1, 0, 0], [0, 0, 1], [0, 1, -2]])),
    ]
    center, t = (tensor([1, 2, -1]), 2 / 10**0.5) if selective else (tensor([0, 0, 0]), 0)
    problem = Bilevel(VI(lambda x: (1 - contraction) * (x - center)), inner)
    return Case(problem, tensor([1, -2, 1]), tensor([0, t, -t]))
