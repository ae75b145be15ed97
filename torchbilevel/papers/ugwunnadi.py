"""Examples 4.1 and 4.2 of Ugwunnadi et al. (2021): a variational inequality, and a fixed point behind a linear map.

`split=False` leaves the fixed point out, for the methods that the paper compares with, which cannot take it.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.linalg
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbilevel.methods.schedules import Decay, Times
from torchbilevel.problem.case import Case
from torchbilevel.problem.conditions import VI, Bilevel, FixedPoint
from torchbilevel.terms.ball import Ball
from torchbilevel.terms.box import Box

_CONDITION_NUMBER = 1e4
# The entries that the variant of Example 4.2 hides from the inner operators.
_FREE = 4


def example_1(
    size: int = 100,
    split: bool = True,
    factor: float = 0.0,
    selective: bool = False,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
) -> Case:
    """An ill-conditioned linear operator on the unit ball, with S z = factor·z. Only zero solves the inner level.

    The paper's factor is 2, which breaks its own assumptions and makes its step λ negative. A factor of 0 with the
    step −λ gives the same iterates. D = diag(1, …, 2) and a random p are stand-ins in F x = D x + p.
    The variant sets three quarters of the eigenvalues to zero, and plants an answer of norm ½ in the null space.
    """
    _check_size(size)
    random = np.random.default_rng(seed)
    v, p, B = random.uniform(-1, 1, size), random.uniform(-1, 1, size), random.normal(size=(size // 2, size))
    B /= np.linalg.norm(B, axis=0)
    V = np.eye(size) - 2 * np.outer(v, v) / (v @ v)
    spectrum = np.cos(np.arange(1, size + 1) * np.pi / (size + 1)) + 1
    spectrum += (spectrum[0] - _CONDITION_NUMBER * spectrum[-1]) / (_CONDITION_NUMBER - 1)
    D, answer = np.linspace(1, 2, size), np.zeros(size)
    if selective:
        spectrum[size // 4 :] = 0
        normals = V[: size // 4]
        free = scipy.linalg.null_space(np.vstack([normals, B]))
        answer = free @ (free.T @ p)
        answer /= 2 * np.linalg.norm(answer)
        p = normals.T @ (normals @ p) - D * answer
    tensor = partial(torch.tensor, dtype=dtype, device=device)
    M, diagonal, shift = tensor(V * spectrum @ V), tensor(D), tensor(p)
    inner = [VI(lambda x: M @ x, Ball(0.0, 1.0)), FixedPoint(lambda z: factor * z, at=tensor(B))]
    problem = Bilevel(VI(lambda x: diagonal * x + shift), inner if split else inner[0])
    return Case(problem, tensor(np.ones(size)), tensor(answer))


def example_2(
    case: int = 1,
    size: int = 200,
    alpha: float = 1.0,
    split: bool = True,
    selective: bool = False,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
) -> Case:
    """A x = (‖x‖ + 1/(‖x‖ + α)) x on a box in ℓ², cut to `size` entries, and a shift S. The answer is zero.

    The variant hides the first four entries from A and B, and asks for the point nearest to 3x₀ in place of x₀.
    """
    if not alpha > 0:
        raise ValueError(f"alpha is {alpha}. Pass a positive number.")
    anchor, start = (torch.tensor(point, dtype=dtype, device=device) for point in _starts(case, size))
    bound = 1 / torch.arange(1, size + 1, dtype=dtype, device=device)
    seen = torch.ones_like(bound)
    if selective:
        seen[:_FREE], anchor = 0, 3 * anchor

    def operator(x: Tensor) -> Tensor:
        length = torch.linalg.vector_norm(seen * x)
        return (length + 1 / (length + alpha)) * seen * x

    inner = [
        VI(operator, Box(-bound, bound)),
        FixedPoint(lambda z: pad(z[:-1], (1, 0)), at=lambda x: pad(seen * bound * x, (1, 0))),
    ]
    problem = Bilevel(VI(lambda x: x - anchor), inner if split else inner[0])
    return Case(problem, start, (1 - seen) * torch.minimum(anchor, bound))


def earlier_start(case: int = 1, size: int = 200) -> list[float]:
    """Example 4.2's x₀, for an inertial method's `previous`."""
    return _starts(case, size)[0].tolist()


def inertia_limit(extra_power: float, **decay: float) -> Times:
    """cₙ = bₙ/n^extra_power, where bₙ is the `Decay` with the other arguments."""
    return Times(Decay(**decay), Decay(power=extra_power))


def _starts(case: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The paper's x₀ and x₁."""
    if case not in (1, 2, 3, 4):
        raise ValueError(f"case is {case!r}. Choose one of: 1, 2, 3, 4.")
    _check_size(size)
    i = np.arange(1.0, size + 1)
    first, second = (1 / (i**2 + 1), 1 / i) if case <= 2 else (0.5**i, 1 / i**2)
    return (first, second) if case % 2 else (second, first)


def _check_size(size: int) -> None:
    if size <= _FREE:
        raise ValueError(f"size is {size}. Pass {_FREE + 1} or more.")
