"""Least-squares terms, reduced to their independent rows by a singular value decomposition."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.core.vectors import EPS, norm, ratio
from torchbilevel.maps import Dense, Identity, Map
from torchbilevel.maps.matrices import DENSE_ENTRIES, dense, matrix_of
from torchbilevel.terms.box import Interval
from torchbilevel.terms.flat import Piece
from torchbilevel.terms.squares import Squares

# The most multiplications spent on a decomposition, of a dense matrix and of a sparse one.
_DENSE_WORK, _SPARSE_WORK = 2e11, 4e9
# Columns that differ more than this in length are taken to have different units.
_UNEVEN = 1e3


class Reduced(NamedTuple):
    piece: Piece
    # Rounding in the data moves the solution by about relative_blur·‖x‖ + blur.
    relative_blur: Tensor
    blur: Tensor


def reduce_fit(piece: Piece, alone: bool, data_eps: float) -> Reduced | None:
    """The same fit with at most rank(A) rows, or None if this is no fit or too large a one.

    A fit that is `alone` in its condition becomes an equation with orthonormal rows, which is perfectly conditioned.
    """
    fit, space = piece.function, piece.map.source
    rows, columns = piece.map.target.size, space.size
    if not isinstance(fit, Squares) or isinstance(piece.map, Identity) or not is_affordable(piece.map):
        return None
    if not (alone or rows > columns or isinstance(piece.map, Dense)) or (matrix := matrix_of(piece.map)) is None:
        return None
    A, b = dense(matrix, space).reshape(-1, rows, columns), fit.center
    if not isinstance(piece.map, Dense) and not A.isfinite().all():
        return None
    if not (fit.weight == 1).all():
        A, b = fit.weight.sqrt()[..., None] * A, fit.weight.sqrt() * b
    A, b, misfit = _square_part(A, b)
    units = column_units(A)
    left, values, right = _svd(A if units is None else A / units[:, None])
    # Smaller singular values are rounding: in the decomposition, or in data that came as float32.
    kept = values > torch.maximum(EPS * max(rows, columns) * values[:, :1], data_eps * norm(values))
    rank = max(int(kept.sum(dim=1).max()), 1)
    fitted = (b[:, None] @ left)[:, 0]
    misfit = (misfit**2 + norm(fitted * ~kept) ** 2).sqrt()
    values, fitted, right = (values * kept)[:, :rank], (fitted * kept)[:, :rank], (right * kept[..., None])[:, :rank]
    inverse = ratio(right, values[..., None])
    if units is not None:
        right, inverse = right * units[:, None], inverse / units[:, None]
    if not alone:
        shorter = Piece(_shared(values[..., None] * right, piece), Squares(fitted, torch.ones_like(fitted[:1])))
        return Reduced(shorter, torch.zeros_like(misfit), torch.zeros_like(misfit))
    # Rounding changes b by a share of its length, and the gradient by a share of ‖A‖·misfit.
    lever = norm(inverse.flatten(1))
    blur = (
        EPS / 2 * (lever * norm(fitted) + values[:, :1] * misfit * norm(ratio(inverse, values[..., None]).flatten(1)))
    )
    target, relative_blur = ratio(fitted, values), EPS / 2 * values[:, :1] * lever
    if units is not None:
        right, target, spread = _orthonormal(right, target, units, kept[:, :rank])
        relative_blur = EPS * spread * (kept.sum(dim=1, keepdim=True) < columns)
    return Reduced(Piece(_shared(right, piece), Interval(target, target)), relative_blur, blur)


def is_affordable(map: Map) -> bool:
    rows, columns = map.target.size, map.source.size
    work = rows * columns * min(rows, columns)
    return work <= _DENSE_WORK if isinstance(map, Dense) else work <= _SPARSE_WORK and rows * columns <= DENSE_ENTRIES


def _square_part(A: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A tall fit as a square one, with the length of the part of b that nothing fits."""
    rows, columns = A.shape[1:]
    if rows <= columns:
        return A, b, torch.zeros_like(b[:, :1])
    reflectors, scales = torch.geqrf(A)
    if len(A) == 1:
        turned = torch.ormqr(reflectors[0], scales[0], b.T, transpose=True).T
    else:
        turned = torch.ormqr(reflectors, scales, b.expand(len(A), -1)[..., None], transpose=True)[..., 0]
    return reflectors[:, :columns].triu(), turned[:, :columns], norm(turned[:, columns:])


def _svd(A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    # LAPACK is faster on the tall side.
    right, values, left = torch.linalg.svd(A.mT, full_matrices=False)
    return left.mT, values, right.mT


def column_units(A: Tensor) -> Tensor | None:
    """What to divide the columns by, so that a short one is not mistaken for rounding."""
    lengths = torch.linalg.vector_norm(A, dim=1)
    shortest, longest = lengths.aminmax(dim=1, keepdim=True)
    if (shortest * _UNEVEN >= longest).all():
        return None
    lengths = lengths.where(lengths > 10 * EPS * longest, longest)
    uneven = lengths.amin(dim=1, keepdim=True) * _UNEVEN < longest
    return lengths.where(uneven, 1.0) if uneven.any() else None


def _orthonormal(rows: Tensor, target: Tensor, units: Tensor, kept: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The equation rows·x = target with orthonormal rows, and how uneven the rows were."""
    # Householder reflections keep small entries accurate if the large ones come first.
    order = units.argsort(dim=1, descending=True)[:, None].expand_as(rows)
    basis, triangle = torch.linalg.qr(rows.gather(2, order).mT)
    triangle = triangle + torch.diag_embed(~kept * triangle[:, :1, 0])
    target = torch.linalg.solve_triangular(triangle.mT, target[..., None], upper=False)[..., 0]
    pivots = triangle.diagonal(dim1=1, dim2=2).abs()
    spread = pivots.amax(dim=1, keepdim=True) / pivots.amin(dim=1, keepdim=True)
    return torch.zeros_like(rows).scatter(2, order, basis.mT) * kept[..., None], target, spread


def _shared(matrix: Tensor, piece: Piece) -> Dense:
    return Dense(matrix[0] if len(matrix) == 1 else matrix, piece.map.source)
