"""Weighted least squares, with the rank decided on rows of equal length.

Rank belongs to the equilibrated matrix: one row in large units must not make the others look like rounding. The
weights come back afterwards, in a QR decomposition that takes the heavy rows first.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchbilevel.core.vectors import largest, norm, ratio, some
from torchbilevel.linalg.heavy import heavy
from torchbilevel.linalg.revealing import by_pivots, by_singular_values
from torchbilevel.linalg.subspace import DOUBT, Subspace, is_uneven, rounding_floor


class RowSpace:
    """The matrix diag(weights)·rows on a subspace, as Q F with orthonormal columns in Q.

    `rows` is (1 or batch, m, n) with columns in their own units, and `eps` is the rounding unit of its entries.
    Vectors are (batch, k, m) or (batch, k, n).
    """

    def __init__(self, rows: Tensor, weights: Tensor, within: Subspace, eps: float) -> None:
        self.weights = weights[:, None]
        lengths = norm(rows)[..., 0]
        strengths = weights * lengths
        uneven = is_uneven(strengths, eps)
        # What is left of the weights once the rows are scaled.
        rest = torch.where(uneven, strengths, largest(strengths))
        scaled = (ratio(weights * (strengths > 0), rest)[..., None] * rows).nan_to_num_(0.0, 0.0, 0.0)
        size, overlaps = norm(ratio(strengths, rest)), scaled @ within.normals.mT
        m, n = scaled.shape[1:]
        has_weights, work = bool(uneven.any()), 4 * len(scaled) * m * n * min(m, n)
        self._reflectors, matrix = heavy(lambda: _squared_off(within.project(scaled), not has_weights), work, scaled)
        explained = norm(overlaps.flatten(1)).clamp(min=1)
        # The floor below, at its least and at its most.
        least = rounding_floor(explained, size, max(m, n), eps)
        most = rounding_floor(explained.maximum(size), size, max(m, n), eps)
        most = most + norm((overlaps * within.angles[:, None]).flatten(1))
        left, right, values, core = heavy(
            lambda: by_pivots(matrix, least, DOUBT * most) or by_singular_values(matrix), work, scaled
        )
        self._left = left
        floor = rounding_floor(largest(values).maximum(explained), size, max(m, n), eps)
        if overlaps.shape[2]:
            # What the normals explain of a direction, they explain only up to their own rounding.
            floor = floor + norm(self._to_left(overlaps.mT).mT * within.angles[:, None])[..., 0]
        kept = values > floor
        self.doubtful = some(kept & (values < DOUBT * floor))
        if not kept.all():
            kept, order = kept.long().sort(dim=1, descending=True, stable=True)
            rank = int(kept.sum(dim=1).max())
            kept, order = kept[:, :rank], order[:, :rank]
            values, floor = values.gather(1, order) * kept, floor.expand_as(values).gather(1, order)
            right = right.gather(1, order[..., None].expand(-1, -1, n)) * kept[..., None]
            left = left.gather(2, order[:, None].expand(-1, left.shape[1], -1)) * kept[:, None]
        right = within.project(right)
        self.rest = within.without(right, ratio(floor, values))
        self._left, self._right = left, right
        # F = triangle·right, for each of these triangles in turn.
        self._triangles = [(torch.diag_embed(values + (values == 0)) if core is None else core, False)]
        if has_weights and values.shape[1]:
            self._left, triangle = _weighted(left, rest, kept)
            self._triangles.append((triangle, True))
        else:
            scale = largest(rest)[..., None]
            self._triangles = [(self._triangles[0][0] * scale.where(scale > 0, 1.0), False)]

    @property
    def factor(self) -> Tensor:
        """F, which has one row for each direction that the rows decide."""
        factor = self._right
        for triangle, _ in self._triangles:
            factor = triangle @ factor
        return factor

    def _step(self, reduced: Tensor) -> Tensor:
        """F⁺·reduced."""
        for triangle, upper in reversed(self._triangles):
            reduced = torch.linalg.solve_triangular(triangle, reduced.mT, upper=upper).mT
        return reduced @ self._right

    def _pull(self, gradient: Tensor) -> Tensor:
        """F⁺ᵀ·gradient."""
        reduced = gradient @ self._right.mT
        for triangle, upper in self._triangles:
            reduced = torch.linalg.solve_triangular(triangle.mT, reduced.mT, upper=not upper).mT
        return reduced

    def reduced(self, residuals: Tensor) -> Tensor:
        """Qᵀ·diag(weights)·residuals."""
        return self._to_left(self.weights * residuals)

    def fit(self, residuals: Tensor) -> Tensor:
        """The step v that minimises ‖weights·(rows·v + residuals)‖."""
        return -self._step(self.reduced(residuals))

    def newton(self, gradient: Tensor) -> Tensor:
        """The step v that minimises ½‖weights·rows·v‖² + ⟨gradient, v⟩ across the directions that the rows decide."""
        return -self._step(self._pull(gradient))

    def multipliers(self, gradient: Tensor) -> Tensor:
        """The y with rowsᵀ·y = −gradient in those directions."""
        y = -self._pull(gradient) @ self._left.mT
        if self._reflectors is not None:
            padded = torch.nn.functional.pad(y, (0, len(self._reflectors[0]) - y.shape[2]))
            y = torch.ormqr(*self._reflectors, padded.flatten(0, 1).T).T.reshape(padded.shape)
        return self.weights * y

    def _to_left(self, vectors: Tensor) -> Tensor:
        if self._reflectors is not None:
            turned = torch.ormqr(*self._reflectors, vectors.flatten(0, 1).T, transpose=True)
            vectors = turned[: self._left.shape[1]].T.reshape(*vectors.shape[:2], -1)
        return vectors @ self._left


def _squared_off(matrix: Tensor, may_reflect: bool) -> tuple[tuple[Tensor, Tensor] | None, Tensor]:
    """A tall matrix is made square, by reflections that are kept as they are."""
    m, n = matrix.shape[1:]
    if not (may_reflect and len(matrix) == 1 and m > 2 * n):
        return None, matrix
    vectors, scales = torch.geqrf(matrix[0])
    return (vectors, scales), vectors[None, :n].triu()


def _weighted(left: Tensor, weights: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
    """The QR decomposition of diag(weights)·left. Householder reflections keep light rows exact after heavy ones."""
    order = weights.argsort(dim=1, descending=True)[..., None].expand_as(left)
    basis, triangle = torch.linalg.qr((weights[..., None] * left).gather(1, order))
    triangle = triangle + torch.diag_embed(triangle.diagonal(dim1=1, dim2=2) == 0)
    return torch.zeros_like(left).scatter(1, order, basis) * kept[:, None], triangle
