"""Examples 1 and 2 of Li (2022): equilibrium problems at both levels."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchbilevel.methods.schedules import Decay
from torchbilevel.problem.case import Case
from torchbilevel.problem.conditions import VI, Bilevel, Equilibrium
from torchbilevel.terms.box import Box

_A = np.array([[-2, 1, 0, 1, -1], [1, 2, 1, 0, 2], [0, 1, 3, 1, 2], [0, 1, 3, 1, 0], [2, 0, 1, -1, 3]])
_B = np.array([[0, 1, 2, 1, -1], [-1, 3, 2, 0, 2], [-2, -2, 1, 1, -3], [-1, 0, -1, 1, 0], [1, -2, 3, 0, 2]])
_Q = _A @ _A.T + _B + np.diag([5, 3, 12, 15, 22])
_P_BAR = np.array([[1, 2, 0, 0, 0], [2, 4, 0, 0, 0], [0, 0, 7, 0, 1], [0, 0, 0, 9, 0], [0, 0, 1, 0, 5.5]])
# The paper's steps use this figure, though its matrices give 52.37.
_STATED_NORM_OF_Q = 58.9677
_C1 = float(np.linalg.norm(_P_BAR + np.eye(5), 2)) / 2


def example_1(
    size: int = 5,
    selective: bool = False,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
) -> Case:
    """The inner solutions are (t, 1, …, 1) for t ≥ 0. Both bifunctions are linear in y, so both levels are VIs.

    The inner operator is pseudomonotone, but not monotone. The outer one is (x − (0, 1, …, 1))/2, and (x − 3)/2 in
    the variant.
    """
    tensor = partial(torch.tensor, dtype=dtype, device=device)
    start, corner = tensor(random_start(size, seed)), tensor([0] + [1] * (size - 1))
    center, answer = (3.0, tensor([3] + [1] * (size - 1))) if selective else (corner, corner)
    inner = VI(lambda x: torch.linalg.vector_norm(x) * corner, Box(corner, torch.inf))
    return Case(Bilevel(VI(lambda x: (x - center) / 2), inner), start, answer)


def random_start(size: int = 5, seed: int = 0, draw: int = 0) -> list[float]:
    """Example 1's x₀, y₀ and y₋₁ are draws 0, 1 and 2 from (0, 5)."""
    if size < 2:
        raise ValueError(f"size is {size}. Pass 2 or more.")
    return np.random.default_rng([seed, draw]).uniform(0, 5, size).tolist()


def example_2(
    xi: float = 65.0,
    start: tuple[float, float, float, float, float] = (1, 1, 1, 1, 1),
    selective: bool = False,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
) -> Case:
    """Bifunctions that are quadratic in y, on a cube in ℝ⁵. With the stand-ins p = q = 0 only zero solves either.

    The variant has P = 2P̄, so the inner solutions are (2t, −t, 0, 0, 0) for |t| ≤ ½, and a q that selects t = ¼.
    """
    if not xi >= 1:
        raise ValueError(f"xi is {xi}. Pass 1 or more, which keeps the outer bifunction strongly monotone.")
    tensor = partial(torch.tensor, dtype=dtype, device=device)
    Q, P_bar = tensor(_Q), tensor(_P_BAR)
    P, answer, q = 2 * P_bar + tensor(np.eye(5)), tensor([0] * 5), tensor([0] * 5)

    def F(x: Tensor) -> Tensor:
        return torch.cat([xi * torch.stack([x[0] + x[1], x[1] - x[0]]) + x[:2].sin(), (xi - 1) * x[2:]])

    if selective:
        P, answer = 2 * P_bar, tensor([0.5, -0.25, 0, 0, 0])
        # The outer operator at the answer is then normal to the inner solutions.
        q = tensor([10, 20, 10, 10, 10]) - F(answer) - Q @ answer
    problem = Bilevel(
        Equilibrium(lambda x, y: (F(x) + Q @ y + q) @ (y - x)),
        Equilibrium(lambda x, y: (P @ x + P_bar @ y) @ (y - x), Box(-1.0, 1.0)),
    )
    return Case(problem, tensor(start), answer)


def inner_step(divisor: float) -> float:
    """β = 1/(divisor·c₁), as in Tables 1 and 2."""
    return 1 / (divisor * _C1)


def outer_step(divisor: float, xi: float) -> float:
    """λ = 1/(divisor·d₁), as in Tables 1 and 2."""
    return 1 / (divisor * _d1(xi))


def falling_inner_steps(slope: float) -> Decay:
    """λₙ = 1/(2c₁ + slope·n), as in Table 3."""
    return Decay(scale=1 / slope, shift=2 * _C1 / slope)


def outer_scale(xi: float) -> float:
    """The factor η/d₁² of βₙ in Table 3. η = ξ − 1 − ‖Q‖ is negative for ξ below 60."""
    return (xi - 1 - _STATED_NORM_OF_Q) / _d1(xi) ** 2


def _d1(xi: float) -> float:
    return ((2 * (2 * xi**2 + 2 * xi + 1)) ** 0.5 + _STATED_NORM_OF_Q) / 2
