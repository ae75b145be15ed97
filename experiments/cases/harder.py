"""A seeded generator of problems whose only difficulty is their form: precision, units, ties, or no solution at all.

Underneath, each has a condition number below 100. On top of that come

- float32 data;
- a matrix that is given as AᵀA, rounded;
- rows and columns in units from 1e-8 to 1e8. In a declared term each row has its own. In a plain function the rows have
  two units between them, since no solver can see a row through the rounding of one that is 1e16 times as long;
- tables with an intercept, all dummies, and raw columns such as Unix times;
- an outer level with many solutions, where the error is the distance to the nearest;
- conditions that conflict, and levels with no minimiser.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import torchbilevel as tb
from experiments.cases import structured
from experiments.cases.cvxpy_model import matrix_of
from experiments.cases.draws import Draw
from experiments.cases.inner import off_range
from experiments.cases.instance import Instance

_DECADES = 8.0
_LEAST_NORM = tb.Minimize(tb.SquaredDistance())


@dataclass(frozen=True, eq=False)
class Harder(Instance):
    kind: str
    # The true status. Where there is no solution, `solution` is NaN.
    status: str
    # Where there are many solutions: the one that is nearest to a point.
    nearest: Callable[[Tensor], Tensor] | None

    def error(self, x: Tensor) -> float:
        solution = self.solution if self.nearest is None else self.nearest(x.double())
        return float((x - solution).norm() / solution.norm())


@dataclass(frozen=True)
class _Built:
    problem: tb.Bilevel
    solution: np.ndarray
    dtype: torch.dtype = torch.float64
    status: str = "converged"
    nearest: Callable[[Tensor], Tensor] | None = None


def harder(seed: int, *, kind: str | None = None) -> Harder:
    """The kinds take turns by seed."""
    kind = kind or kind_of(seed)
    rng = np.random.default_rng([seed, 1])
    draw = Draw(rng, _DECADES, condition=30 ** rng.random())
    built = KINDS[kind](draw, int(draw.spread(3, 40)))
    size = len(built.solution)
    x0 = torch.tensor(draw.pick([np.zeros(size), np.ones(size), draw.normal(size)]), dtype=built.dtype)
    name = f"{seed} {kind} n={size} {str(built.dtype).removeprefix('torch.')} {' '.join(draw.notes)}"
    return Harder(name, built.problem, x0, torch.tensor(built.solution), kind, built.status, built.nearest)


def kind_of(seed: int) -> str:
    return list(KINDS)[seed % len(KINDS)]


def _dtype(draw: Draw) -> torch.dtype:
    return draw.pick([torch.float64, torch.float64, torch.float32])


def _loss(form: str, A: Tensor, b: Tensor) -> Any:
    if form == "declared":
        return tb.LeastSquares(A, b)
    if form == "plain":
        return lambda x: F.mse_loss(A @ x, b)
    gram, pull = A.T @ A, A.T @ b
    return lambda x: x @ gram @ x / 2 - pull @ x


def _units(draw: Draw, count: int, each: bool) -> np.ndarray:
    """Each entry in its own unit, or a few in one and the rest in none."""
    if each and draw.chance(0.5):
        return draw.spread(10**-_DECADES, 10**_DECADES, count)
    return np.where(draw.rng.permutation(count) < draw.between(1, max(1, count // 3)), draw.unit(), 1.0)


def _fit(draw: Draw, size: int, dtype: torch.dtype, form: str, rows: bool = False, columns: bool = False) -> _Built:
    """A fit, with or without bounds, whose solution is planted as in `planted.py`."""
    rank = draw.between(1, size - 1)
    height = rank + draw.pick([0, draw.between(1, 2 * size)])
    base = (draw.basis(height, rank) * draw.spectrum(rank, draw.condition)) @ draw.basis(size, rank).T
    box = draw.noted("free", "nonnegative", "box")
    active = 0 if box == "free" else draw.between(0, (size - 1 - rank) // 2)
    bounds = draw.bounds(draw.normal(size), active, nonnegative=box == "nonnegative", held=0.0)
    row_units = _units(draw, height, form == "declared") if rows else np.ones(height)
    column_units = _units(draw, size, True) if columns else np.ones(size)
    # With rows in several units, the rounding of a residual on the long ones would decide the short ones' unknowns.
    has_residual = height > rank and not rows and draw.chance(0.5)
    misfit = 0.1 * off_range(draw, base, rank) if has_residual else 0.0
    A, b = row_units[:, None] * base * column_units, row_units * (base @ bounds.point + misfit)
    x, normal = bounds.point / column_units, (draw.normal(height) @ base + bounds.normal) * column_units
    center = x + normal * np.linalg.norm(x) / np.linalg.norm(normal)
    A, b, center, low, high = (
        torch.tensor(part, dtype=dtype)
        for part in (A, b, center, bounds.low / column_units, bounds.high / column_units)
    )
    draw.notes += [form, f"rows={np.ptp(np.log10(row_units)):.0f}", f"columns={np.ptp(np.log10(column_units)):.0f}"]
    inner = tb.Minimize(_loss(form, A, b), *([] if box == "free" else [tb.Box(low, high)]))
    return _Built(tb.Bilevel(tb.Minimize(tb.SquaredDistance(center)), inner), x, dtype)


def _float32(draw: Draw, size: int) -> _Built:
    return _fit(draw, size, torch.float32, draw.pick(["declared", "plain"]))


def _gram(draw: Draw, size: int) -> _Built:
    return _fit(draw, size, draw.pick([torch.float64, torch.float32]), "gram", columns=draw.chance(0.3))


def _row_units(draw: Draw, size: int) -> _Built:
    return _fit(draw, size, _dtype(draw), draw.pick(["declared", "plain"]), rows=True)


def _column_units(draw: Draw, size: int) -> _Built:
    return _fit(draw, size, _dtype(draw), draw.pick(["declared", "plain"]), columns=True)


def _raw_table(draw: Draw, size: int) -> _Built:
    """The least-norm fit of the table as it is given, worked out in fractions."""
    samples, groups, dtype = 20 + 3 * size, draw.between(2, 4), _dtype(draw)
    raw = {
        "seconds": lambda: 1.7e9 + np.round(draw.spread(1e5, 1e8) * draw.rng.random(samples)),
        "milliseconds": lambda: 1.7e12 + np.round(draw.spread(1e9, 1e11) * draw.rng.random(samples)),
        "revenue": lambda: draw.rng.lognormal(draw.rng.uniform(8, 20), 1, samples),
        "year": lambda: draw.rng.integers(1990, 2025, samples).astype(float),
        "trace": lambda: draw.spread(1e-8, 1e-3) * draw.rng.random(samples),
    }
    columns = np.column_stack([raw[draw.noted(*raw)]() for _ in range(draw.between(1, 3))])
    dummies = np.eye(groups)[draw.rng.permutation(samples) % groups]
    scores = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    y = dummies @ draw.normal(groups) + scores @ draw.normal(len(scores.T)) + 0.1 * draw.normal(samples)
    X, y = (torch.tensor(part, dtype=dtype) for part in (np.column_stack([np.ones(samples), dummies, columns]), y))
    fit = _exact_fit(X[:, 1:].tolist(), y.tolist())
    intercept = sum(fit[:groups]) / (groups + 1)
    solution = np.array([intercept, *(level - intercept for level in fit[:groups]), *fit[groups:]], dtype=float)
    inner = tb.Minimize(_loss(draw.noted("declared", "plain"), X, y))
    return _Built(tb.Bilevel(_LEAST_NORM, inner), solution, dtype)


def _exact_fit(rows: list[list[float]], targets: list[float]) -> list[Fraction]:
    """Gauss-Jordan elimination on the normal equations, for independent columns."""
    table = np.array([[*map(Fraction, row), Fraction(target)] for row, target in zip(rows, targets, strict=True)])
    system = table[:, :-1].T @ table
    for index in range(len(system)):
        pivot = system[index] / system[index, index]
        system = system - np.outer(system[:, index], pivot)
        system[index] = pivot
    return list(system[:, -1])


def _ties(draw: Draw, size: int) -> _Built:
    """The unknowns are shares of fewer ones, and neither level cares how those are split."""
    distinct, dtype = draw.between(max(2, size // 2), max(2, size - 1)), _dtype(draw)
    source = np.concatenate([np.arange(distinct), np.zeros(1, int), draw.rng.choice(distinct, size - distinct)])
    merge, rank = np.eye(distinct)[:, source], draw.between(1, distinct - 1)
    is_sparsest = draw.noted("sparsest", "nearest") == "sparsest"
    support = np.arange(distinct) < (draw.between(1, rank) if is_sparsest else distinct)
    y = support * draw.signs(distinct) * draw.spread(0.1, 3, distinct)
    gradient = np.where(support, np.sign(y), draw.rng.uniform(-0.9, 0.9, distinct)) if is_sparsest else y
    rows = np.linalg.qr(np.column_stack([gradient, draw.normal(distinct, rank - 1)]))[0].T
    A = draw.matrix(rank, rank, rank, min(draw.condition, 5.0)) @ rows
    A, b, M = (torch.tensor(part, dtype=dtype) for part in (A[:, source], A @ y, merge))
    outer = tb.L1() if is_sparsest else tb.SquaredDistance().at(M)

    def nearest(x: Tensor) -> Tensor:
        solution = torch.zeros_like(x)
        for total, copies in zip(y, torch.tensor(merge > 0), strict=True):
            if not is_sparsest:
                solution[copies] = x[copies] + (total - x[copies].sum()) / copies.sum()
            elif total:
                solution[copies] = total * tb.Simplex().project(x[copies] / total)
        return solution

    problem = tb.Bilevel(tb.Minimize(outer), tb.Minimize(_loss(draw.noted("declared", "plain"), A, b)))
    return _Built(problem, (y / merge.sum(axis=1))[source], dtype, nearest=nearest)


def _scaled_program(draw: Draw, size: int) -> _Built:
    """A linear program with each row in its own unit. The units are powers of two, so that its ties stay exact."""
    draw.decades = 1.0
    level = structured.linear_program(draw, size)
    cost, box, rows = level.conditions[0].terms
    units = torch.tensor(2.0 ** np.round(np.log2(draw.spread(10**-_DECADES, 10**_DECADES, len(rows.term.low)))))
    scaled = tb.Box(units.numpy() * rows.term.low, units.numpy() * rows.term.high)
    matrix = units[:, None] * torch.tensor(matrix_of(rows.map, size))
    center = level.point + level.normal * np.linalg.norm(level.point) / np.linalg.norm(level.normal)
    return _Built(
        tb.Bilevel(tb.Minimize(tb.SquaredDistance(center)), tb.Minimize(cost, box, scaled.at(matrix))), level.point
    )


def _conflict(draw: Draw, size: int) -> _Built:
    """Conditions that miss each other by at least 1% of the point's length."""
    x, gap, dtype = draw.normal(size), draw.spread(1e-2, 3), _dtype(draw)
    height = draw.between(1, size - 1)
    A, weights = draw.normal(height, size), draw.spread(0.3, 3, height)
    units, last = _units(draw, height + 1, True), weights @ A
    A, b = units[:, None] * np.vstack([A, last]), units * np.append(A @ x, last @ x + gap * np.linalg.norm(last))
    A, b, x = (torch.tensor(part, dtype=dtype) for part in (A, b, x))
    form = draw.noted("equations", "inequalities", "balls", "fits", "plain", "image")
    if form == "equations":
        inner = [tb.Feasible(tb.Box(b, b), at=A)]
    elif form == "inequalities":
        below, above = tb.Box(-torch.inf, b[:-1]).at(A[:-1]), tb.HalfSpace(-A[-1], -b[-1])
        inner = [tb.Minimize(tb.L1(), below, above)]
    elif form == "balls":
        inner = [tb.Feasible(tb.Ball(x, 1.0)), tb.Feasible(tb.Ball(x + (2 + gap) * x / x.norm(), 1.0))]
    elif form == "image":
        inner = [tb.Minimize(tb.SquaredDistance(b), at=A)]
    else:
        loss = "declared" if form == "fits" else "plain"
        inner = [tb.Minimize(_loss("declared", A[:-1], b[:-1])), tb.Minimize(_loss(loss, A[-1:], b[-1:]))]
    return _Built(tb.Bilevel(_LEAST_NORM, inner), np.full(size, np.nan), dtype, "inconsistent")


def _no_minimiser(draw: Draw, size: int) -> _Built:
    """A level falls along a planted ray of whole numbers, which the equations leave exactly free."""
    ray, dtype = draw.rng.integers(1, 4, size).astype(float), _dtype(draw)
    ray[0] = 1
    A = draw.rng.integers(-4, 5, (draw.between(1, size - 1), size)).astype(float)
    A[:, 0] -= A @ ray
    cost, features = draw.normal(size), draw.normal(3 * size, size)
    cost -= ray * (cost @ ray + draw.spread(0.1, 1) * np.linalg.norm(ray)) / (ray @ ray)
    labels = np.sign(features @ ray)
    features += 0.3 * np.outer(labels, ray / np.linalg.norm(ray))
    A, b, cost, features, labels = (
        torch.tensor(part, dtype=dtype)
        for part in (A, A @ draw.rng.integers(0, 5, size), draw.unit() * cost, features, labels)
    )
    levels = {
        "program": (_LEAST_NORM, tb.Minimize(tb.Linear(cost), tb.Box(0.0, torch.inf), tb.Box(b, b).at(A))),
        "plain-program": (_LEAST_NORM, tb.Minimize(lambda x: cost @ x, tb.Box(0.0, torch.inf), tb.Box(b, b).at(A))),
        "tilted-fit": (_LEAST_NORM, tb.Minimize(tb.LeastSquares(A, b), tb.Linear(cost / cost.norm()))),
        "outer": (tb.Minimize(tb.Linear(cost)), tb.Minimize(tb.LeastSquares(A, b))),
        "logistic": (_LEAST_NORM, tb.Minimize(tb.Logistic(features, labels))),
        "plain-logistic": (_LEAST_NORM, tb.Minimize(lambda x: F.softplus(-labels * (features @ x)).mean())),
    }
    return _Built(tb.Bilevel(*levels[draw.noted(*levels)]), np.full(size, np.nan), dtype, "diverged")


KINDS: dict[str, Callable[[Draw, int], _Built]] = {
    "float32": _float32,
    "gram": _gram,
    "row_units": _row_units,
    "column_units": _column_units,
    "raw_table": _raw_table,
    "ties": _ties,
    "scaled_program": _scaled_program,
    "conflict": _conflict,
    "no_minimiser": _no_minimiser,
}
