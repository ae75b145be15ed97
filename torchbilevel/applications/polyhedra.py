"""How much choice the inner level left, where its solutions form a polyhedron."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from torchbilevel.applications.design import column_lengths

# A summary must not cost more than a few seconds.
_SECONDS, _MOST_WORK, _MOST_ENTRIES = 3.0, 4e9, 3e7


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """The points of least `cost` with low ≤ x ≤ high, and with each of `sides`, (matrix, low, high), in its bounds."""

    low: Any
    high: Any
    sides: Sequence[tuple[Any, Any, Any]]
    cost: np.ndarray | None = None

    def dimension(self, x: np.ndarray, error: float) -> int | None:
        """From a point that is within the distance `error` of it. None if that is too much work, or unclear."""
        rows, low, high = self._stacked(len(x))
        values = rows @ x
        at_low, at_high = values - low <= error, high - values <= error
        equal = rows[np.flatnonzero(at_low & at_high)]
        walls = sparse.vstack(
            [-rows[np.flatnonzero(at_low & ~at_high)], rows[np.flatnonzero(at_high & ~at_low)]], "csr"
        )
        has_cost = self.cost is not None and bool(self.cost.any())
        if self.cost is not None and has_cost:
            walls = sparse.vstack([walls, sparse.csr_array(self.cost[None] / np.linalg.norm(self.cost))], "csr")
        tight = _never_left(equal, walls)
        # If the cost can fall, the point is too rough to show which walls it touches.
        if tight is None or (has_cost and not tight[-1]):
            return None
        return _nullity(sparse.csr_array(sparse.vstack([equal, walls[np.flatnonzero(tight)]], "csr")))

    def corner(self, x: np.ndarray) -> np.ndarray | None:
        """The point that HiGHS's simplex method ends at. The bounds are widened to hold x, which is rounded."""
        rows, low, high = self._stacked(len(x))
        low, high, size = np.minimum(low, rows @ x), np.maximum(high, rows @ x), len(x)
        cost = np.zeros(size) if self.cost is None else self.cost
        return _solved(cost, Bounds(low[:size], high[:size]), rows[size:], low[size:], high[size:])

    def _stacked(self, size: int) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """The bounds on x, then the sides, as rows of length one."""
        sides = [(sparse.eye_array(size), self.low, self.high), *self.sides]
        rows = sparse.csr_array(sparse.vstack([sparse.csr_array(side[0]) for side in sides], "csr"))
        low, high = (np.concatenate([np.broadcast_to(side[k], side[0].shape[0]) for side in sides]) for k in (1, 2))
        lengths = column_lengths(rows.T)
        lengths[lengths == 0] = 1.0
        return sparse.csr_array(sparse.diags_array(1 / lengths) @ rows), low / lengths, high / lengths


def row_space(matrix: Any) -> np.ndarray | None:
    """An orthonormal basis, as rows. None if finding it is too much work."""
    entries = matrix.shape[0] * matrix.shape[1]
    if entries > _MOST_ENTRIES or entries * min(matrix.shape) > _MOST_WORK:
        return None
    dense = matrix.toarray() if sparse.issparse(matrix) else matrix
    square = np.linalg.qr(dense, mode="r") if dense.shape[0] > dense.shape[1] else dense
    _, values, basis = np.linalg.svd(square, full_matrices=False)
    return basis[values > max(dense.shape) * np.finfo(np.float64).eps * values.max(initial=0.0)]


def _never_left(equal: Any, walls: Any) -> np.ndarray | None:
    """Which walls every direction d with equal·d = 0 and walls·d ≤ 0 stays on.

    Such directions add up and scale, so one of them leaves all the other walls at once, each by 1 or more.
    """
    count, size = walls.shape
    if not count:
        return np.zeros(0, dtype=bool)
    rows = sparse.block_array([[walls, sparse.eye_array(count)], [equal, None]], format="csr")
    low = np.append(np.full(count, -np.inf), np.zeros(equal.shape[0]))
    bounds = Bounds(np.repeat([-np.inf, 0.0], [size, count]), np.repeat([np.inf, 1.0], [size, count]))
    found = _solved(np.repeat([0.0, -1.0], [size, count]), bounds, rows, low, 0.0)
    return None if found is None else found[size:] < 0.5


def _nullity(rows: sparse.csr_array) -> int | None:
    rows.eliminate_zeros()
    # A row with one entry fixes its unknown, and most rows are such: they come from the bounds.
    while len(fixed := rows.indices[rows.indptr[:-1][np.diff(rows.indptr) == 1]]):
        rows = rows[:, np.setdiff1d(np.arange(rows.shape[1]), fixed)]
    used = rows[np.flatnonzero(np.diff(rows.indptr))][:, np.unique(rows.indices)]
    if not used.nnz:
        return rows.shape[1]
    basis = row_space(used @ sparse.diags_array(1 / column_lengths(used)))
    return None if basis is None else rows.shape[1] - len(basis)


def _solved(cost: np.ndarray, bounds: Bounds, rows: Any, low: Any, high: Any) -> np.ndarray | None:
    rows = sparse.csc_array(rows)
    # Older versions of SciPy hand HiGHS the indices as they are.
    rows.indices, rows.indptr = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    sides = LinearConstraint(rows, low, high) if rows.shape[0] else None
    found = milp(cost, bounds=bounds, constraints=sides, options={"time_limit": _SECONDS})
    return found.x if found.success else None
