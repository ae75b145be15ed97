"""Explicit matrices of linear maps, where they are affordable."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from torchbilevel.core.layout import Layout
from torchbilevel.core.vectors import norm, ratio
from torchbilevel.maps import Identity, Map
from torchbilevel.maps.combined import Added, Gathered, Transposed
from torchbilevel.maps.kinds import Composed, Select, Sparse

# The most entries that a matrix is given in order to make it dense.
DENSE_ENTRIES = 30_000_000
# The most products that are spent on finding a function's matrix.
_MOST_PRODUCTS = 5000


def gain(map: Map) -> Tensor:
    """The map's norm to within a small factor, as (batch, 1)."""
    if isinstance(map, Identity | Select):
        return torch.ones(map.source.batch, 1, dtype=map.source.dtype, device=map.source.device)
    back = map.adjoint(map.target.probe())
    return ratio(norm(map.forward(back)), norm(back), 1.0)


def matrix_of(map: Map) -> Any:
    """A tensor (m, n) or (batch, m, n), a SciPy sparse matrix, or None if the map is too large to write out."""
    if "matrix" not in vars(map):
        vars(map)["matrix"] = _written_out(map)
    return vars(map)["matrix"]


def _written_out(map: Map) -> Any:
    if isinstance(map, Identity):
        return scipy.sparse.eye_array(map.source.size, format="csr")
    if isinstance(map, Select):
        return scipy.sparse.eye_array(map.target.size, map.source.size, k=map.entries.start, format="csr")
    if isinstance(map, Composed):
        return _product(map)
    if isinstance(map, Added):
        return _sum(map)
    if isinstance(map, Transposed):
        matrix = matrix_of(map.map)
        return matrix if matrix is None else matrix.mT if isinstance(matrix, Tensor) else matrix.T.tocsr()
    if isinstance(map, Gathered) and map.is_shared:
        return map.sparse()
    rows, columns = map.target.size, map.source.size
    if min(rows, columns) > _MOST_PRODUCTS or rows * columns * map.source.batch > DENSE_ENTRIES:
        return None
    matrix = (
        images(map.forward, basis(map.source)).mT if columns <= 4 * rows else images(map.adjoint, basis(map.target))
    )
    return matrix[0] if (matrix == matrix[:1]).all() else matrix


def _product(map: Composed) -> Any:
    second, first = matrix_of(map.second), matrix_of(map.first)
    if second is None or first is None:
        return None
    if not isinstance(second, Tensor) and not isinstance(first, Tensor):
        return second @ first
    if isinstance(map.second, Select):
        return first[..., map.second.entries, :]
    if isinstance(map.first, Select):
        return map.first.adjoint(second)
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return second @ first
    if map.target.size * map.source.size > DENSE_ENTRIES:
        return None
    if isinstance(first, Tensor):
        return _sparse_times(second, first, map.source)
    return _sparse_times(first.T.tocsr(), second.mT, map.source).mT


def _sparse_times(sparse: Any, matrix: Tensor, space: Layout) -> Tensor:
    columns = Sparse(sparse, space.shaped(sparse.shape[1])).forward(matrix.detach().mT.flatten(0, -2))
    return columns.reshape(*matrix.shape[:-2], matrix.shape[-1], -1).mT


def _sum(map: Added) -> Any:
    matrices = [matrix_of(part) for part in map.maps]
    if any(matrix is None for matrix in matrices):
        return None
    tensors = [matrix for matrix in matrices if isinstance(matrix, Tensor)]
    if tensors and map.target.size * map.source.size <= DENSE_ENTRIES:
        return sum(dense(matrix, map.source) for matrix in matrices)
    if any(matrix.ndim == 3 for matrix in tensors):
        return None
    return sum(scipy.sparse.csr_array(each.detach().cpu()) if isinstance(each, Tensor) else each for each in matrices)


def dense(matrix: Any, space: Layout) -> Tensor:
    if isinstance(matrix, Tensor):
        return matrix
    return torch.as_tensor(matrix.toarray(), dtype=space.dtype, device=space.device)


def basis(space: Layout) -> Tensor:
    return torch.eye(space.size, dtype=space.dtype, device=space.device).expand(space.batch, -1, -1)


def images(function: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
    """A linear function of (batch, n), applied to each of the k vectors in (batch, k, n)."""
    if vectors.shape[1] == 1:
        return function(vectors[:, 0])[:, None]
    try:
        return torch.vmap(function, in_dims=1, out_dims=1, chunk_size=256)(vectors)
    except (RuntimeError, TypeError, ValueError, Warning):  # Not every function can be vectorised.
        return torch.stack([function(vector.contiguous()) for vector in vectors.unbind(dim=1)], dim=1)


def has_no_negative_entry(map: Map) -> bool:
    matrix = matrix_of(map)
    return matrix is not None and bool(((matrix if isinstance(matrix, Tensor) else matrix.data) >= 0).all())
