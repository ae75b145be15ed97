"""Strongly monotone outer conditions with a chosen gradient at a chosen point."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchbilevel as tb
from experiments.cases.draws import Draw, rms


def nearest(draw: Draw, x: np.ndarray, gradient: np.ndarray) -> tb.Minimize:
    return tb.Minimize(tb.SquaredDistance(x - gradient, draw.unit()))


def weighted(draw: Draw, x: np.ndarray, gradient: np.ndarray) -> tb.Minimize:
    """A distance with a weight for each entry, or behind a tall matrix."""
    if draw.chance(0.6):
        weights = draw.spread(0.1, 10, len(x))
        return tb.Minimize(tb.SquaredDistance(x - gradient / weights, draw.unit() * weights))
    matrix, root = 3 * draw.matrix(len(x) + draw.between(0, 5), len(x), len(x), 5.0), np.sqrt(draw.unit())
    targets = matrix @ x - np.linalg.lstsq(matrix.T, gradient, rcond=None)[0]
    return tb.Minimize(tb.LeastSquares(draw.as_map(root * matrix), root * targets))


def elastic(draw: Draw, x: np.ndarray, gradient: np.ndarray) -> tb.Minimize:
    slope, weight = rms(x) * draw.spread(0.1, 3), draw.unit()
    subgradient = np.where(x != 0, np.sign(x), draw.rng.uniform(-1, 1, len(x)))
    return tb.Minimize(tb.L1(weight * slope), tb.SquaredDistance(x - gradient + slope * subgradient, weight))


def plain(draw: Draw, x: np.ndarray, gradient: np.ndarray) -> tb.Minimize:
    """A plain function: a squared distance, alone or with a convex function that is not quadratic."""
    size, weight = rms(x), draw.unit()
    bends = [
        lambda u: 0 * u.sum(),
        lambda u: (1 + u.square()).sqrt().sum(),
        lambda u: u.logsumexp(dim=0),
        lambda u: (u**4).sum() / 12,
    ]
    bend = draw.pick(bends)
    center = torch.tensor(x - gradient) + size * torch.autograd.functional.jacobian(bend, torch.tensor(x / size))
    return tb.Minimize(lambda y: weight * ((y - center).square().sum() / 2 + size**2 * bend(y / size)))


def turning(draw: Draw, x: np.ndarray, gradient: np.ndarray) -> Any:
    """A VI or an equilibrium problem whose operator is no gradient."""
    turn, weight = draw.normal(len(x), len(x)) * draw.spread(0.1, 1) / np.sqrt(len(x)), draw.unit()
    matrix = np.diag(draw.spread(0.5, 3, len(x))) + turn - turn.T
    M, offset = torch.tensor(weight * matrix), torch.tensor(weight * (gradient - matrix @ x))

    def bifunction(y: Tensor, other: Tensor) -> Tensor:
        return (M @ y + offset) @ (other - y) + weight * (other - y).square().sum()

    return tb.VI(lambda y: M @ y + offset) if draw.chance(0.7) else tb.Equilibrium(bifunction)
