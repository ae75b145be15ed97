"""Decompositions that reveal a rank: left·core·right, with orthonormal columns in `left` and rows in `right`."""

from __future__ import annotations

from typing import NamedTuple

import scipy.linalg
import torch
from torch import Tensor

from torchbilevel.core.vectors import norm

# Below this order an SVD is as quick as a call to SciPy.
_FEW = 40


class Revealed(NamedTuple):
    left: Tensor
    right: Tensor
    # The singular values. With a `core`, which is lower triangular: what each row of `right` is known through.
    values: Tensor
    core: Tensor | None = None


def by_singular_values(matrix: Tensor) -> Revealed:
    if matrix.shape[1] >= matrix.shape[2]:
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        return Revealed(left, right, values)
    # LAPACK is faster on the tall side.
    right, values, left = torch.linalg.svd(matrix.mT, full_matrices=False)
    return Revealed(left.mT, right.mT, values)


def by_pivots(matrix: Tensor, floor: Tensor, clear: Tensor) -> Revealed | None:
    """The part above `floor`, if QR proves that no singular value lies between that and `clear`. Only for the host."""
    if len(matrix) > 1 or matrix.device.type != "cpu" or type(matrix) is not Tensor or min(matrix.shape[1:]) < _FEW:
        return None
    basis, square = None, matrix[0]
    if square.shape[0] < square.shape[1]:
        basis, triangle = torch.linalg.qr(square.T)
        square = triangle.T
    if basis is not None and (values := _bounds(square, clear)) is not None:
        return Revealed(torch.eye(len(square), dtype=square.dtype)[None], basis.T[None], values, square[None])
    left, triangle, order = map(torch.from_numpy, scipy.linalg.qr(square.numpy(), mode="economic", pivoting=True))
    rank = int((norm(triangle).square().flip(0).cumsum(dim=0).sqrt() > floor[0]).sum())
    right, core = torch.linalg.qr(triangle[:rank, order.argsort()].T)
    if not rank or (values := _bounds(core.T, clear)) is None:
        return None
    return Revealed(left[None, :, :rank], (right if basis is None else basis @ right).T[None], values, core.T[None])


def _bounds(core: Tensor, clear: Tensor) -> Tensor | None:
    """One over the length of each row of the inverse, if they show that every singular value is above `clear`."""
    lengths = norm(torch.linalg.solve_triangular(core, torch.eye(len(core), dtype=core.dtype), upper=False)).T
    return 1 / lengths if norm(lengths) * clear < 1 else None
