"""A convex quadratic as a sum of squares."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from torchbilevel.files import InputError
from torchbilevel.files.errors import FilePath, listing, note
from torchbilevel.files.limits import check_size

# Files round their coefficients to about six digits, which can make a zero eigenvalue slightly negative.
_FILE_ROUNDING = 1e-6


def square_root(path: FilePath, Q: sparse.csr_array, names: Sequence[str]) -> sparse.csr_array:
    """R of full row rank with RᵀR = Q. Variables that Q does not link are kept apart, so that R stays sparse."""
    count, labels = csgraph.connected_components(sparse.csr_matrix(Q != 0), directed=False)
    order = np.argsort(labels, kind="stable")
    sizes, diagonal = np.bincount(labels, minlength=count), Q.diagonal()
    alone = np.flatnonzero((sizes[labels] == 1) & (diagonal > 0))
    groups = [group for group in np.split(order, np.cumsum(sizes)[:-1]) if len(group) > 1 or diagonal[group[0]] < 0]
    pick = sparse.eye_array(Q.shape[0], format="csr")
    parts = [pick[alone] @ sparse.diags_array(abs(diagonal) ** 0.5)]
    for group in groups:
        check_size(path, 32 * len(group) ** 2, f"the quadratic part, which links {len(group):,} variables,")
        root = _dense_root(path, Q[group][:, group].toarray(), [names[j] for j in group])
        parts.append(sparse.csr_array(root) @ pick[group])
    return sparse.csr_array(sparse.vstack(parts, "csr"))


def _dense_root(path: FilePath, block: np.ndarray, names: Sequence[str]) -> np.ndarray:
    # With ones on the diagonal, the variables' units do not decide what counts as zero.
    units = abs(block.diagonal()) ** 0.5
    units[units == 0] = 1.0
    values, vectors = np.linalg.eigh(block / units / units[:, None])
    rounding = len(values) * np.finfo(np.float64).eps * abs(values).max()
    if values[0] < -_FILE_ROUNDING * values[-1] or (block.diagonal() <= 0).any():
        guilty = listing([names[j] for j in np.argsort(-abs(vectors[:, 0])) if abs(vectors[j, 0]) > 1e-8])
        remedy = "Check the signs of its squares: they must curve up to be minimised, and down to be maximised"
        raise InputError(path, f"the objective is not convex in {guilty}", remedy)
    if values[0] < -rounding:
        note(path, f"the objective is convex only up to {-values[0] / values[-1]:.0e}, which was taken as rounding")
    kept = values > max(rounding, -values[0])
    return (vectors[:, kept] * values[kept] ** 0.5).T * units
