"""Whether the sparse factors of a matrix's normal equations are affordable, and in which order to eliminate."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from torchbilevel.core import clock

# The largest dense factors, and the share of non-zeros above which they are the faster.
LARGEST_ORDER, _FILLED = 5000, 0.3
# The most entries in sparse factors: about 400 MB.
_MOST_FILL = 3e7
# Below this order SuperLU takes a fraction of a second whatever the fill.
_QUICK_ORDER = 1000


def superlu(K: Any, ordering: str = "MMD_AT_PLUS_A") -> Any:
    """The factors of a symmetric positive definite matrix."""

    def factor() -> Any:
        return scipy.sparse.linalg.splu(K.tocsc(), ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True})

    return factor() if K.shape[0] < _QUICK_ORDER else clock.abandonable(factor)


def _pattern(matrix: Any) -> Any:
    """A positive definite matrix with the pattern of the smaller of T Tᵀ and Tᵀ T."""
    T = abs(matrix) if matrix.shape[0] < matrix.shape[1] else abs(matrix).T.tocsr()
    K = T @ T.T
    return (K + scipy.sparse.diags_array(K.diagonal() + 1)).tocsr()


def elimination_order(matrix: Any) -> np.ndarray | None:
    """The order that keeps factors sparse, or None if dense ones are faster. It costs a factorisation to find."""
    K = _pattern(matrix)
    size = K.shape[0]
    if size <= LARGEST_ORDER and K.nnz > _FILLED / 2 * size**2:
        return None
    factors = superlu(K)
    return None if size <= LARGEST_ORDER and factors.nnz > _FILLED * size**2 else np.argsort(factors.perm_c)


def factors_fit(matrix: Any) -> bool:
    """Whether sparse factors are affordable, judged by factoring ever larger connected pieces of the pattern."""
    lengths = np.bincount(matrix.indices) if matrix.shape[0] < matrix.shape[1] else np.diff(matrix.indptr)
    if (lengths.astype(float) ** 2).sum() > _MOST_FILL:
        return False
    K = _pattern(matrix)
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(K, symmetric_mode=True)[::-1]
    size = _QUICK_ORDER
    while size < len(order):
        piece, began = order[:size], time.monotonic()
        # Twice the size can take four times the fill.
        if superlu(K[piece][:, piece]).nnz * min(len(order) / size, 2) ** 2 > _MOST_FILL:
            return False
        # SuperLU holds the interpreter while it orders. Twice the size can take it eight times as long.
        clock.reserve((time.monotonic() - began) * min(len(order) / size, 2) ** 3)
        size *= 2
    return True
