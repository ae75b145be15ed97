"""A linear or quadratic program, in whatever form it was written."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .errors import FilePath, InputError, quote


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """Minimise, or maximise, c·x + ½ x·Q x + constant with row_low ≤ A x ≤ row_high and low ≤ x ≤ high.

    `c`, `Q` and `constant` are as in the file, also when `maximise` is set. `Q` is symmetric, or None for zero.
    """

    c: np.ndarray
    constant: float
    A: sparse.csr_array
    row_low: np.ndarray
    row_high: np.ndarray
    low: np.ndarray
    high: np.ndarray
    maximise: bool
    variable_names: tuple[str, ...]
    row_names: tuple[str, ...]
    Q: sparse.csr_array | None = None


def check_bounds(path: FilePath, names: Sequence[str], low: np.ndarray, high: np.ndarray) -> None:
    for at in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf)).tolist():
        cause = f"no value of {quote(names[at])} lies between its bounds {low[at]} and {high[at]}"
        raise InputError(path, cause, "Correct the bounds")
