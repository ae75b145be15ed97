"""Inner conditions that hold at a chosen point, each with a normal to its solution set there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

import torchbilevel as tb
from experiments.cases.draws import Bounds, Draw, rms


@dataclass(frozen=True)
class Inner:
    point: np.ndarray
    conditions: list[Any]
    # The point solves the bilevel problem when the outer gradient is a positive multiple of −normal.
    normal: np.ndarray
    # The equations that hold the point in place. Their condition number is the problem's.
    tight: np.ndarray
    # Conditions with the same solutions, in declared terms and affine operators, if the others are not.
    twin: list[Any] | None = None


def _svd(matrix: np.ndarray, full_matrices: bool = True) -> Any:
    try:
        return np.linalg.svd(matrix, full_matrices)
    except np.linalg.LinAlgError:  # The fast driver can fail on clustered singular values.
        return scipy.linalg.svd(matrix, full_matrices, lapack_driver="gesvd")


def row_space(matrix: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows that span those of the matrix, and the same rows scaled by its singular values."""
    _, values, rows = _svd(matrix, full_matrices=False)
    return rows[:rank], rows[:rank] * (values[:rank, None] / values[0])


def off_range(draw: Draw, matrix: np.ndarray, rank: int) -> np.ndarray:
    """A unit vector that is orthogonal to the columns."""
    direction = _svd(matrix)[0][:, rank:] @ draw.normal(len(matrix) - rank)
    return direction / np.linalg.norm(direction)


def _system(draw: Draw, size: int, rank: int, spare_rows: int) -> np.ndarray:
    rows = rank + (0 if not spare_rows and draw.chance(0.5) else draw.between(1, size + 3))
    return draw.matrix(rows, size, rank)


def _with_equations(
    draw: Draw, conditions: list[Any], matrix: np.ndarray, rank: int, bounds: Bounds, twin: list[Any] | None = None
) -> Inner:
    """For a solution set on which `matrix` x is constant, within a face of the box."""
    basis, scaled = row_space(matrix, rank)
    # The weak directions get as much of the normal as the strong ones, so multipliers grow with the condition number.
    normal = draw.normal(rank) @ basis + bounds.normal
    return Inner(bounds.point, conditions, normal, np.vstack([scaled, bounds.rows]), twin)


def fit(
    draw: Draw, z: np.ndarray, budget: int, *, consistent: bool = True, box: str = "", plain: bool = False
) -> Inner:
    """Least squares or a plain loss, with at most `budget` tight equations. `box` is "", "box" or "nonnegative"."""
    rank = draw.between(1, budget)
    active = draw.between((budget - rank) // 3, budget - rank) if box else 0
    bounds = draw.bounds(z, active, nonnegative=box == "nonnegative", held=0.0 if consistent else 0.5)
    base = _system(draw, len(z), rank, spare_rows=not consistent)
    direction = np.zeros(len(base)) if consistent else off_range(draw, base, rank)
    unit = draw.unit()
    # The gradient Aᵀ(Ax − b) is then a positive multiple of `holding`.
    A = unit * (base + np.outer(direction, bounds.holding) / np.sqrt(len(z)))
    b = A @ bounds.point - draw.residual() * unit * np.linalg.norm(bounds.point) * direction
    sets = {"": [], "box": [bounds.box], "nonnegative": [tb.Box(0.0, torch.inf)]}[box]
    if not plain:
        return _with_equations(draw, [tb.Minimize(tb.LeastSquares(draw.as_map(A), b), *sets)], base, rank, bounds)
    loss = _plain_loss(draw, torch.tensor(A), torch.tensor(b), consistent)
    twin = [tb.Minimize(tb.LeastSquares(A, b), *sets)]
    return _with_equations(draw, [tb.Minimize(loss, *sets)], base, rank, bounds, twin)


def _plain_loss(draw: Draw, A: Tensor, b: Tensor, consistent: bool) -> Callable[[Tensor], Tensor]:
    width = float(b.abs().max()) * draw.spread(0.3, 3)
    chances = torch.sigmoid(b / width)
    losses = {
        "squares": lambda z: (z - b).square().mean(),
        "pseudo-huber": lambda z: width * ((z - b).square() + width**2).sqrt().sum(),
        "quartic": lambda z: ((z - b).square() + (z - b) ** 4 / width**2).sum(),
        "cross-entropy": lambda z: (torch.nn.functional.softplus(z / width) - chances * z / width).sum(),
    }
    # Only where the residual is zero do all these losses have the same minimisers.
    loss = losses[draw.noted(*losses) if consistent else draw.noted("squares")]
    return lambda x: loss(A @ x)


def slab(draw: Draw, z: np.ndarray, budget: int, *, hinge: bool = False) -> Inner:
    """low ≤ A x ≤ high, as a set or as a plain function that is zero on it."""
    active, loose = draw.between(1, budget), draw.between(0, len(z))
    base = draw.matrix(active, len(z), active)
    basis, scaled = row_space(base, active)
    normal = draw.normal(active) @ basis
    side = np.concatenate([np.sign(np.linalg.lstsq(base.T, normal, rcond=None)[0]), np.zeros(loose)])
    A = draw.unit() * np.vstack([base, draw.normal(loose, len(z)) / np.sqrt(len(z))])
    image, lengths = A @ z, np.linalg.norm(A, axis=1) * rms(z)
    equal = (side != 0) & (draw.rng.random(len(A)) < 0.2)
    low = torch.tensor(np.where((side < 0) | equal, image, image - draw.slack(len(A)) * lengths))
    high = torch.tensor(np.where((side > 0) | equal, image, image + draw.slack(len(A)) * lengths))
    if not hinge:
        return Inner(z, [tb.Feasible(tb.Box(low, high), at=draw.as_map(A))], normal, scaled)
    matrix, width, squared = torch.tensor(A), lengths.max(), draw.noted("squared", "huber") == "squared"

    def loss(x: Tensor) -> Tensor:
        excess = (matrix @ x - high).relu() + (low - matrix @ x).relu()
        return excess.square().sum() if squared else width * (excess.square() + width**2).sqrt().sum()

    return Inner(z, [tb.Minimize(loss)], normal, scaled, [tb.Feasible(tb.Box(low, high), at=A)])


def round_or_flat(draw: Draw, z: np.ndarray, budget: int) -> Inner:
    """A ball or a half-space with the point on its edge."""
    direction = draw.basis(len(z), 1)[:, 0]
    if draw.noted("ball", "half-space") == "ball":
        center = z - np.linalg.norm(z) * draw.spread(0.1, 10) * direction
        edge: tb.Set = tb.Ball(center, np.linalg.norm(z - center))
    else:
        normal = draw.unit() * direction
        edge = tb.HalfSpace(normal, normal @ z)
    return Inner(z, [tb.Feasible(edge)], direction * draw.spread(0.1, 3), direction[None])


def monotone(draw: Draw, z: np.ndarray, budget: int, *, form: str = "vi") -> Inner:
    """A monotone operator that is no gradient, as a "vi", an "inclusion" or an "equilibrium"."""
    rank = draw.between(min(2, budget), budget)
    boxed = form == "inclusion" or draw.chance(0.7)
    bounds = draw.bounds(z, draw.between(0, budget - rank) if boxed else 0)
    base = draw.matrix(rank, len(z), rank, np.sqrt(draw.condition))
    pairs = draw.basis(rank, rank // 2 * 2)
    turn = pairs[:, ::2] @ pairs[:, 1::2].T
    # A pure turn is monotone and no more. It is invertible only in an even dimension.
    damping = 0.0 if rank % 2 == 0 and draw.chance(0.4) else draw.spread(1e-2, 1)
    mixing, unit = turn - turn.T + damping * np.eye(rank), draw.unit()
    draw.notes.append("damped" if damping else "skew")
    A, K, b = torch.tensor(base), torch.tensor(unit * mixing), torch.tensor(base @ z)
    shift = torch.tensor(unit * rms(z) * bounds.holding)

    # Kept in factors: their rounded product would be neither singular nor monotone.
    def operator(x: Tensor) -> Tensor:
        return (K @ (A @ x - b)) @ A + shift

    def bifunction(x: Tensor, y: Tensor) -> Tensor:
        return operator(x) @ (y - x) + unit * damping * (A @ (y - x)).square().sum()

    sets = [bounds.box] if boxed else []
    twin = [tb.VI(operator, *sets)]
    if form == "inclusion":
        conditions, twin = _inclusion(draw, operator, bounds, unit * rms(z))
    else:
        conditions = [tb.Equilibrium(bifunction, *sets)] if form == "equilibrium" else twin
    return _with_equations(draw, conditions, base.T @ mixing @ base, rank, bounds, twin)


def _inclusion(draw: Draw, operator: Any, bounds: Bounds, weight: float) -> tuple[list[Any], list[Any]]:
    if draw.noted("projection", "threshold") == "projection":
        low, high = torch.tensor(bounds.low), torch.tensor(bounds.high)
        return [tb.Inclusion(operator, lambda v, step: v.clamp(low, high))], [tb.VI(operator, bounds.box)]
    # weight·|x − kink| less its slope on the point's side is zero on that side, so each kink acts as a bound.
    z, free = bounds.point, bounds.side == 0
    side = torch.tensor(np.where(free, draw.signs(len(z)), bounds.side))
    kink = torch.tensor(z + free * side.numpy() * rms(z) * draw.spread(0.03, 3, len(z)))

    def resolvent(v: Tensor, step: Tensor) -> Tensor:
        return v - (v - kink).clamp(-step * weight, step * weight)

    box = tb.Box(kink.where(side < 0, -torch.inf), kink.where(side > 0, torch.inf))
    return [tb.Inclusion(lambda x: operator(x) + weight * side, resolvent)], [tb.VI(operator, box)]


def linear_resolvent(draw: Draw, z: np.ndarray, budget: int) -> Inner:
    """A singular linear operator that is known only through its resolvent."""
    rank = draw.between(1, budget)
    basis, values = draw.basis(len(z), rank).T, draw.spectrum(rank, draw.condition)
    V, rates, b = torch.tensor(basis), torch.tensor(draw.unit() * values), torch.tensor(basis @ z)
    condition = tb.Inclusion(resolvent=lambda v, step: v - (step * rates / (1 + step * rates) * (V @ v - b)) @ V)
    draw.notes.append("resolvent")
    return Inner(z, [condition], draw.normal(rank) @ basis, values[:, None] * basis, [tb.Feasible(tb.Box(b, b), at=V)])


def fixed_point(draw: Draw, z: np.ndarray, budget: int) -> Inner:
    """A nonexpansive map: a projected gradient step, or a rotation about an affine set."""
    if budget >= 2 and draw.chance(0.4):
        return _rotation(draw, z, draw.between(1, budget // 2))
    rank = draw.between(1, budget)
    bounds = draw.bounds(z, draw.between(0, budget - rank), held=0.0)
    base = draw.matrix(rank, len(z), rank, np.sqrt(draw.condition))
    A, b, low, high = map(torch.tensor, (base, base @ z, bounds.low, bounds.high))
    condition = tb.FixedPoint(lambda x: (x - (A @ x - b) @ A).clamp(low, high))
    twin = [tb.Feasible(tb.Box(b, b), at=A), tb.Feasible(bounds.box)]
    draw.notes.append("projected-step")
    return _with_equations(draw, [condition], base.T @ base, rank, bounds, twin)


def _rotation(draw: Draw, z: np.ndarray, planes: int) -> Inner:
    basis, angles = draw.basis(len(z), 2 * planes).T, 2 * draw.spectrum(planes, draw.condition)
    change = np.kron(np.diag(-2 * np.sin(angles / 2) ** 2), np.eye(2))
    change += np.kron(np.diag(np.sin(angles)), [[0, -1], [1, 0]])
    V, R, b = map(torch.tensor, (basis, change, basis @ z))
    draw.notes.append("rotation")
    condition, twin = tb.FixedPoint(lambda x: x + (R @ (V @ x - b)) @ V), tb.Feasible(tb.Box(b, b), at=V)
    return Inner(z, [condition], draw.normal(2 * planes) @ basis, change @ basis, [twin])
