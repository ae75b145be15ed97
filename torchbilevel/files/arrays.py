"""Choosing one of a file's named arrays, and checking its numbers."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from .errors import FilePath, InputError, listing, note, option, quote
from .limits import check_size
from .names import Names, fold

Matrix: TypeAlias = np.ndarray | sparse.csr_array


def is_numeric(value: Any) -> bool:
    return (isinstance(value, np.ndarray) or sparse.issparse(value)) and value.dtype.kind in "biufc"


def is_matrix(value: Any) -> bool:
    return is_numeric(value) and value.ndim == 2 and min(value.shape) > 1


def is_vector(value: Any) -> bool:
    return is_numeric(value) and sum(length > 1 for length in value.shape) == 1


def named(arrays: dict[str, Any], name: str) -> list[str]:
    """The arrays with this name, with or without the struct that holds them."""
    for same in (str, fold):
        if found := [key for key in arrays if same(name) in (same(key), same(key.rpartition(".")[2]))]:
            return found
    return []


def choose(
    path: FilePath,
    arrays: dict[str, Any],
    name: str | None,
    usual: Sequence[str],
    fits: Callable[[Any], bool],
    key: str = "variable",
) -> str:
    """The array called `name`; without a name, the only one that fits or that has a usual name."""
    remedy = f"Name the array with {option(key, 'NAME')}"
    if name is not None:
        found = named(arrays, str(name))
        return found[0] if len(found) == 1 else list(arrays)[Names(path, list(arrays), "array").find(name, remedy)]
    numeric = [key for key, value in arrays.items() if is_numeric(value)]
    if not numeric:
        raise InputError(path, "it holds no array of numbers", "Save the data as a plain numeric array")
    fitting = [key for key in numeric if fits(arrays[key])] or numeric
    customary = {key for word in usual for key in named(arrays, word)}
    found = fitting if len(fitting) == 1 else [key for key in fitting if key in customary]
    if len(found) != 1:
        raise InputError(path, f"it is not clear which of the arrays {listing(fitting)} is meant", remedy)
    if len(fitting) > 1:
        note(path, f"of the arrays {listing(fitting)}, {quote(found[0])} was read")
    return found[0]


def as_matrix(path: FilePath, value: Any, name: str = "array", infinite: bool = False, gaps: bool = False) -> Matrix:
    """A float64 matrix, dense or CSR as it came. A vector becomes a column. `gaps` admits NaN."""
    what = "the array" if name == "array" else f"the array {quote(name)}"
    if not is_numeric(value) or value.dtype.kind == "c":
        raise InputError(path, f"{what} does not hold real numbers", "Save it as a plain array of real numbers")
    if 0 in value.shape or value.ndim > 2:
        raise InputError(path, f"{what} has the shape {value.shape}", "Save one or two dimensions, neither empty")
    if value.ndim < 2:
        value = value.reshape(-1, 1)
    matrix: Any
    if sparse.issparse(value):
        check_size(path, 8 * sum(value.shape), f"a sparse matrix of shape {value.shape}")
        # SciPy trusts stored indices, and damaged ones would make it write outside its arrays.
        if hasattr(value, "check_format"):
            value.check_format(full_check=True)
        matrix = sparse.csr_array(value, dtype=np.float64)
        matrix.sum_duplicates()
        entries = matrix.data
    else:
        check_size(path, 8 * value.size, f"an array of shape {value.shape}")
        entries = matrix = np.ascontiguousarray(value, dtype=np.float64)
    bad = np.isinf(entries) if gaps else np.isnan(entries) if infinite else ~np.isfinite(entries)
    if bad.any():
        at = int(bad.argmax())
        i, j = divmod(at, matrix.shape[1]) if entries is matrix else (matrix.tocoo().row[at], matrix.indices[at])
        cause = f"{what} holds {entries.flat[at]} in its row {i + 1}, column {j + 1}"
        raise InputError(path, cause, "Replace it with a finite number")
    return matrix


def as_vector(
    path: FilePath, value: Any, name: str = "array", infinite: bool = False, gaps: bool = False
) -> np.ndarray:
    matrix = as_matrix(path, value, name, infinite, gaps)
    if min(matrix.shape) > 1:
        remedy = f"Keep one row or column. If commas mark decimals in a text file, set {option('decimal', 'comma')}"
        raise InputError(path, f"a vector is needed, but this is {matrix.shape[0]} x {matrix.shape[1]}", remedy)
    return (matrix if isinstance(matrix, np.ndarray) else matrix.toarray()).ravel()
