"""Weighted least squares, with the rank decided on rows of equal length.

Rank belongs to the equilibrated matrix: one row in large units must not make the others look like rounding. The
weights come back afterwards, in a QR decomposition that takes the heavy rows first.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchbilevel.core.vectors import largest, norm, ratio, some
from torchbilevel.linalg.heavy import heavy
from torchbilevel.linalg.subspace import DOUBT, Subspace, is_uneven, rounding_floor


class RowSpace:
    """The matrix diag(weights)·rows on a subspace, as Q F with orthonormal columns in Q. `inverse` is F⁺ᵀ.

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
        has_weights = bool(uneven.any())
        self._reflectors, left, values, right = heavy(
            lambda: _decompose(within.project(scaled), may_reflect=not has_weights),
            4 * len(scaled) * m * n * min(m, n),
            scaled,
        )
        self._left = left
        floor = rounding_floor(values[:, :1].maximum(norm(overlaps.flatten(1))).clamp(min=1), size, max(m, n), eps)
        if overlaps.shape[2]:
            # What the normals explain of a direction, they explain only up to their own rounding.
            floor = floor + norm(self._to_left(overlaps.mT).mT * within.angles[:, None])[..., 0]
        kept = values > floor
        self.doubtful = some(kept & (values < DOUBT * floor))
        kept, order = kept.long().sort(dim=1, descending=True, stable=True)
        rank = int(kept.sum(dim=1).max())
        kept, order = kept[:, :rank], order[:, :rank]
        values, floor = values.gather(1, order) * kept, floor.expand_as(values).gather(1, order)
        right = within.project(right.gather(1, order[..., None].expand(-1, -1, n)) * kept[..., None])
        left = left.gather(2, order[:, None].expand(-1, left.shape[1], -1)) * kept[:, None]
        self.rest = within.without(right, ratio(floor, values))
        self._left, self._right, self._values = left, right, values
        if has_weights and rank:
            self._left, self._triangle = _weighted(left, rest, kept)
            self.inverse = torch.linalg.solve_triangular(
                self._triangle.mT, ratio(right, values[..., None]), upper=False
            )
        else:
            self._triangle = largest(rest)[..., None] * torch.eye(rank, dtype=rows.dtype, device=rows.device)
            self.inverse = ratio(right, (largest(rest) * values)[..., None])

    @property
    def factor(self) -> Tensor:
        """F, which has one row for each direction that the rows decide."""
        return self._triangle @ (self._values[..., None] * self._right)

    def reduced(self, residuals: Tensor) -> Tensor:
        """Qᵀ·diag(weights)·residuals."""
        return self._to_left(self.weights * residuals)

    def fit(self, residuals: Tensor) -> Tensor:
        """The step v that minimises ‖weights·(rows·v + residuals)‖."""
        return -self.reduced(residuals) @ self.inverse

    def newton(self, gradient: Tensor) -> Tensor:
        """The step v that minimises ½‖weights·rows·v‖² + ⟨gradient, v⟩ across the directions that the rows decide."""
        return -gradient @ self.inverse.mT @ self.inverse

    def multipliers(self, gradient: Tensor) -> Tensor:
        """The y with rowsᵀ·y = −gradient in those directions."""
        y = -gradient @ self.inverse.mT @ self._left.mT
        if self._reflectors is not None:
            padded = torch.nn.functional.pad(y, (0, len(self._reflectors[0]) - y.shape[2]))
            y = torch.ormqr(*self._reflectors, padded.flatten(0, 1).T).T.reshape(padded.shape)
        return self.weights * y

    def _to_left(self, vectors: Tensor) -> Tensor:
        if self._reflectors is not None:
            turned = torch.ormqr(*self._reflectors, vectors.flatten(0, 1).T, transpose=True)
            vectors = turned[: self._left.shape[1]].T.reshape(*vectors.shape[:2], -1)
        return vectors @ self._left


def _decompose(matrix: Tensor, may_reflect: bool) -> tuple[tuple[Tensor, Tensor] | None, Tensor, Tensor, Tensor]:
    """The SVD. A tall matrix is first made square, by reflections that are kept as they are."""
    reflectors, (m, n) = None, matrix.shape[1:]
    if may_reflect and len(matrix) == 1 and m > 2 * n:
        vectors, scales = torch.geqrf(matrix[0])
        reflectors, matrix = (vectors, scales), vectors[None, :n].triu()
    if m >= n:
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        return reflectors, left, values, right
    # LAPACK is faster on the tall side.
    right, values, left = torch.linalg.svd(matrix.mT, full_matrices=False)
    return reflectors, left.mT, values, right.mT


def _weighted(left: Tensor, weights: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
    """The QR decomposition of diag(weights)·left. Householder reflections keep light rows exact after heavy ones."""
    order = weights.argsort(dim=1, descending=True)[..., None].expand_as(left)
    basis, triangle = torch.linalg.qr((weights[..., None] * left).gather(1, order))
    triangle = triangle + torch.diag_embed(triangle.diagonal(dim1=1, dim2=2) == 0)
    return torch.zeros_like(left).scatter(1, order, basis) * kept[:, None], triangle
