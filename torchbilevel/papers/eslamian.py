"""A small problem for each application in section 4 of Eslamian (2023), which has no numerical example.

Each has many inner solutions, and an outer operator that is not zero at the answer.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchbilevel.problem.case import Case
from torchbilevel.problem.conditions import VI, Bilevel, Feasible, Minimize
from torchbilevel.terms.ball import Ball
from torchbilevel.terms.box import Box
from torchbilevel.terms.half_space import HalfSpace
from torchbilevel.terms.l1 import L1
from torchbilevel.terms.squares import SquaredDistance

Maker = Callable[..., Tensor]


def _split_minimization(tensor: Maker) -> Case:
    """Theorem 4.1. The inner solutions are (t, t, 3 − 2t, 0) for 0 ≤ t ≤ 1.5."""
    inner = [
        Minimize(L1(tensor([0, 0, 0, 1]))),
        Minimize(L1(), at=tensor([[1, -1, 0, 0]])),
        Minimize(Box(0.0, torch.inf)),
        Minimize(SquaredDistance(3.0), at=tensor([[1, 1, 1, 0]])),
    ]
    problem = Bilevel(Minimize(SquaredDistance(tensor([3, 1, 2, 5]))), inner)
    return Case(problem, tensor([-2, 4, 0, 1]), tensor([1, 1, 1, 0]))


def _split_feasibility(tensor: Maker) -> Case:
    """Theorem 4.2. The answer is on the first ball, with normal (1, 2, 2), and on the box, with normal (1, 1, 0)."""
    inner = [
        Feasible(Ball(0.0, 3.0)),
        Feasible(Box(-1.0, tensor([3, 1])), at=tensor([[1, 1, 0], [0, 1, -1]])),
        Feasible(HalfSpace(tensor([1, 0, 1]), 4.0)),
        Feasible(Ball(tensor([3, 1]), 2.0), at=tensor([[1, 0, 1], [0, 1, 0]])),
    ]
    answer = tensor([1, 2, 2])
    return Case(Bilevel(_twisted(answer, tensor([-1.5, -2, -1])), inner), tensor([5, -4, 3]), answer)


def _split_vi(tensor: Maker) -> Case:
    """Section 4.3. The inner solutions are (1, 1, t, 2 − t, 1) for 0 ≤ t ≤ 2."""
    T, turn, zero = tensor([[1, 0, 1, 1, 0], [0, 1, 0, 0, 0]]), tensor([[1, 1], [-1, 1]]), tensor([3, 1])
    last = tensor([0, 0, 0, 0, 1])
    inner = [
        VI(_game, Box(0.0, 3.0)),
        VI(lambda z: turn @ (z - zero), Box(0.0, 5.0), at=T),
        VI(lambda x: last, HalfSpace(-last, -1.0)),
        VI(lambda z: (z - 4).relu(), Ball(0.0, 5.0), at=T),
    ]
    center = tensor([0, 0, 4, 0, 3])
    return Case(Bilevel(VI(lambda x: x - center), inner), tensor([4, -1, 0, 5, 2]), tensor([1, 1, 2, 0, 1]))


def _bilevel_vi(tensor: Maker) -> Case:
    """Theorem 4.3. The inner solutions are (1, 1, t, 2 − t) for 0 ≤ t ≤ 2."""
    pair = tensor([0, 0, 1, 1])
    inner = [VI(_game, Box(0.0, 3.0)), VI(lambda x: (pair @ x - 2) * pair, Ball(0.0, 3.0))]
    answer = tensor([1, 1, 1.5, 0.5])
    return Case(Bilevel(_twisted(answer, tensor([1, -2, 1, 1])), inner), tensor([4, -1, 0, 5]), answer)


def _game(x: Tensor) -> Tensor:
    """A quarter turn about x₁ = x₂ = 1. It is monotone but not cocoercive, so it needs Tseng's second step."""
    return torch.cat([x[1:2] - 1, 1 - x[:1], torch.zeros_like(x[2:])])


def _twisted(answer: Tensor, value: Tensor) -> VI:
    """A strongly monotone operator that is no gradient, with this value at the answer."""
    return VI(lambda x: value + (x - answer) + ((x - answer).roll(1) - (x - answer).roll(-1)) / 4)


_APPLICATIONS = {
    "split_minimization": _split_minimization,
    "split_feasibility": _split_feasibility,
    "split_vi": _split_vi,
    "bilevel_vi": _bilevel_vi,
}


def example(
    application: str = "split_minimization", dtype: torch.dtype = torch.float64, device: torch.device | str = "cpu"
) -> Case:
    if application not in _APPLICATIONS:
        raise ValueError(f"application is {application!r}. Choose one of: {', '.join(_APPLICATIONS)}.")
    return _APPLICATIONS[application](partial(torch.tensor, dtype=dtype, device=device))
