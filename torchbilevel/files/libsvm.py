"""LIBSVM (svmlight) files: a label and index:value pairs on each line."""

import io

import numpy as np
from scipy import sparse

from .errors import FilePath, InputError, quote, require
from .limits import check_unknowns
from .names import numbered
from .numerals import number


def parse_libsvm(path: FilePath, lines: list[str]) -> tuple[sparse.csr_array, np.ndarray, tuple[str, ...]]:
    """The features, labels and feature names. Index 7 is named x7, whether the file counts from 0 or from 1."""
    datasets = require("sklearn.datasets", "libsvm", path)
    try:
        matrix, labels = datasets.load_svmlight_file(io.BytesIO("\n".join(lines).encode()), zero_based=True)
        if not (np.isfinite(matrix.data).all() and np.isfinite(labels).all()):
            raise ValueError("a value is not finite")
    except (ValueError, OverflowError):
        # scikit-learn does not say where the fault is.
        _locate_fault(path, lines)
        raise
    width = matrix.shape[1]
    first = 0 if (matrix.indices == 0).any() else 1
    check_unknowns(path, width - first)
    shape = (matrix.shape[0], width - first)
    features = sparse.csr_array((matrix.data, matrix.indices - first, matrix.indptr), shape=shape)
    return features, labels, numbered(shape[1], first)


def _locate_fault(path: FilePath, lines: list[str]) -> None:
    widest = 0
    for row, line in enumerate(lines, 1):
        previous = -1
        for column, field in enumerate(line.partition("#")[0].split(), 1):
            index, colon, value = field.partition(":")
            if column == 1:
                number(path, field, row, column)
            elif index != "qid":
                if not (colon and value and index.isdecimal()):
                    remedy = "Correct it, or copy the file again if it was cut short"
                    raise InputError(path, f"{quote(field)} is not an index:value pair", remedy, row, column)
                if int(index) > widest:
                    check_unknowns(path, widest := int(index), row)
                if int(index) <= previous:
                    remedy = "List each index once, in rising order"
                    raise InputError(path, f"index {index} comes after index {previous}", remedy, row, column)
                number(path, value, row, column)
                previous = int(index)
