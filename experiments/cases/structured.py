"""Inner problems that choose their own point, because its zeros and ties must be exact.

A tie that rounding could break would leave the inner problem with a single solution. So these have columns that are
exact copies, or data on a binary grid.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.special
import torch

import torchbilevel as tb
from experiments.cases.draws import Draw
from experiments.cases.inner import Inner, off_range, row_space


def _copies(draw: Draw, values: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Share each value among copies of its entry. Returns each entry's original, the point and a normal.

    The set is that of all ways to share the values without a change of sign.
    """
    extra = size - len(values)
    pool = np.flatnonzero(values)
    source = np.concatenate([np.arange(len(values)), draw.rng.choice(pool, extra)])
    shares = draw.spread(0.05, 1, size) * ((np.arange(size) < len(values)) | (draw.rng.random(size) < 0.7))
    point = values[source] * shares / np.bincount(source, shares)[source]
    normal = draw.normal(len(values))[source] - np.sign(values[source]) * (shares == 0) * draw.pressure(size)
    order = draw.rng.permutation(size)
    return source[order], point[order], normal[order]


def _sparse_model(draw: Draw, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Features, coefficients with the support in front, a subgradient of their 1-norm, and the support's size."""
    distinct = draw.between(max(1, size // 2), size - 1)
    support = draw.between(1, distinct)
    rows = support + draw.between(3, 2 * size + 3)
    others = draw.normal(rows, distinct - support) / np.sqrt(rows)
    features = np.hstack([draw.matrix(rows, support, support), others])
    values = draw.signs(distinct) * draw.spread(0.03, 3, distinct) * (np.arange(distinct) < support)
    return features, values, np.where(values != 0, np.sign(values), draw.rng.uniform(-0.95, 0.95, distinct)), support


def lasso(draw: Draw, size: int) -> Inner:
    features, values, subgradient, support = _sparse_model(draw, size)
    direction, slope = off_range(draw, features[:, :support], support), 1 / np.sqrt(size)
    features -= np.outer(direction, direction @ features + slope * subgradient)
    unit, x_unit = draw.unit(), draw.unit()
    misfit = draw.residual() * np.linalg.norm(values) * unit * x_unit
    source, point, normal = _copies(draw, x_unit * values, size)
    A = unit * features[:, source]
    b, penalty = A @ point - misfit * direction, tb.L1(misfit * unit * slope)
    declared = tb.Minimize(tb.LeastSquares(draw.as_map(A), b), penalty)
    if draw.chance(0.7):
        return Inner(point, [declared], normal, features[:, :support])
    matrix, targets = torch.tensor(A), torch.tensor(b)
    draw.notes[-1] = "plain"
    plain = tb.Minimize(lambda x: (matrix @ x - targets).square().sum() / 2, penalty)
    return Inner(point, [plain], normal, features[:, :support], [declared])


def logistic(draw: Draw, size: int) -> Inner:
    features, values, subgradient, support = _sparse_model(draw, size)
    features *= draw.spread(1, 3) / np.abs(features @ values).max()
    margins = features @ values
    labels = np.where(draw.rng.random(len(margins)) < scipy.special.expit(2 * margins), 1.0, -1.0)
    while True:
        slopes = -labels * scipy.special.expit(-labels * margins)
        weight = -(slopes @ margins) / np.abs(values).sum()
        if weight > 0.02 * np.abs(margins).sum() / np.abs(values).sum():
            break
        labels[np.argmin(labels * margins)] *= -1
    # With that weight the change is orthogonal to the coefficients, so the margins stay as they are.
    features -= np.outer(slopes, slopes @ features + weight * subgradient) / (slopes @ slopes)
    x_unit = draw.unit()
    source, point, normal = _copies(draw, x_unit * values, size)
    loss = tb.Logistic(draw.as_map(features[:, source] / x_unit), labels)
    return Inner(point, [tb.Minimize(loss, tb.L1(weight / x_unit))], normal, features[:, :support])


def game(draw: Draw, size: int) -> Inner:
    """A zero-sum game with one equilibrium, in which some strategies are then copied."""
    rows = draw.between(max(2, size // 3), max(2, size // 2))
    columns = max(2, size - rows)
    distinct = [draw.between(max(2, count // 2), max(2, count - 1)) for count in (rows, columns)]
    support = draw.between(2, min(distinct))
    p, q = (draw.spread(0.05, 1, count) * (np.arange(count) < support) for count in distinct)
    p, q = p / p.sum(), q / q.sum()
    payoff = draw.normal(*distinct) / np.sqrt(size)
    payoff[:support, :support] = draw.matrix(support, support, support)
    payoff -= (payoff @ q)[:, None]
    payoff -= p @ payoff
    # Unused strategies are strictly worse.
    payoff += ((p == 0) * draw.spread(1e-2, 1, len(p)))[:, None] - (q == 0) * draw.spread(1e-2, 1, len(q))
    ones = np.ones((support, 1)) / np.sqrt(support)
    tight = np.block([[payoff[:support, :support], ones], [ones.T, np.zeros((1, 1))]])
    rows, columns = max(rows, len(p) + 1), max(columns, len(q))
    (of_p, p, p_normal), (of_q, q, q_normal) = _copies(draw, p, rows), _copies(draw, q, columns)
    A = torch.tensor(draw.unit() * (payoff + draw.pick([0.0, 0.3]))[of_p][:, of_q])
    simplices = tb.Product([tb.Simplex(), tb.Simplex()], [rows, columns])
    condition = tb.VI(lambda x: torch.cat([A @ x[rows:], -x[:rows] @ A]), simplices)
    return Inner(np.concatenate([p, q]), [condition], np.concatenate([p_normal, q_normal]), tight)


def linear_program(draw: Draw, size: int) -> Inner:
    """A program whose optimal face has at least one dimension. Some of its rows are stated twice."""
    active, loose = draw.between(1, size - 1), draw.between(0, size)
    bounds = draw.bounds(draw.point(size), draw.between(0, size - 1 - active), nonnegative=draw.chance(0.6))
    unit = 2.0 ** round(np.log2(draw.unit()))
    # On these grids the sums that make the cost are exact.
    tight = _on_grid(draw.matrix(active, size, active), 32)
    basis, scaled = row_space(tight, active)
    normal = draw.normal(active) @ basis
    role = np.concatenate([["held"], draw.rng.choice(["equation", "held", "pressed"], active - 1)])
    side = np.where(role == "pressed", np.sign(np.linalg.lstsq(tight.T, normal, rcond=None)[0]), draw.signs(active))
    prices = side * _on_grid(draw.spread(1e-2, 1, active), 10) * (role != "pressed")
    cost = 2.0 ** round(np.log2(draw.unit())) * (_on_grid(bounds.holding, 10) - prices @ tight)

    others = draw.normal(loose, size) * (draw.rng.random((loose, size)) < max(0.2, (tight != 0).mean()))
    A = unit * np.vstack([tight, others[others.any(axis=1)] / np.sqrt(size)])
    side, equal = (np.pad(flags, (0, len(A) - active)) for flags in (side, role == "equation"))
    image, lengths = A @ bounds.point, np.linalg.norm(A, axis=1) * np.abs(bounds.point).max()
    low = np.where((side < 0) | equal, image, image - draw.slack(len(A)) * lengths)
    high = np.where((side > 0) | equal, image, image + draw.slack(len(A)) * lengths)
    order = draw.rng.permutation(np.concatenate([np.arange(len(A)), draw.rng.choice(len(A), draw.between(0, 2))]))
    condition = tb.Minimize(tb.Linear(cost), bounds.box, tb.Box(low[order], high[order]).at(draw.as_map(A[order])))
    return Inner(bounds.point, [condition], normal + bounds.normal, np.vstack([scaled, bounds.rows]))


def _on_grid(values: np.ndarray, bits: int) -> np.ndarray:
    return np.round(values * 2.0**bits) / 2.0**bits


def equations_with_normal(draw: Draw, point: np.ndarray, normal: np.ndarray, rank: int) -> Inner:
    """A consistent fit whose rows span `normal`, for outer problems that have no centre to adjust."""
    size = len(point)
    basis = scipy.linalg.qr(np.column_stack([normal, draw.normal(size, rank - 1)]), mode="economic")[0]
    scaled = draw.spectrum(rank, draw.condition)[:, None] * (basis @ draw.basis(rank, rank)).T
    A = draw.unit() * draw.basis(rank + draw.pick([0, draw.between(1, size)]), rank) @ scaled
    condition = tb.Minimize(tb.LeastSquares(draw.as_map(A), A @ point))
    return Inner(point, [condition], normal, np.vstack([scaled, np.eye(size)[point == 0]]))
