"""MATLAB files of the versions 4 to 7."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io

from .errors import FilePath
from .limits import check_size

# The format's codes for the types of element, and for the classes of array.
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_COMPLEX_FLAG = 0x800
# Version 4 opens each variable with five integers. The first has a digit for the byte order, and one for the type.
_OLD_HEADER = 20
_OLD_ITEM_SIZES = (8, 4, 4, 2, 2, 1)


def is_version_4(data: bytes) -> bool:
    return _old_variable(data, 0) is not None


def _old_variable(data: bytes, at: int) -> int | None:
    """The bytes that the variable at this place declares, or None if none starts here."""
    if len(data) - at < _OLD_HEADER:
        return None
    for base, order in ((0, "<"), (1000, ">")):
        code, height, width, is_complex, name = struct.unpack_from(order + "5I", data, at)
        item, form = divmod(code - base, 10)
        if 0 <= item < len(_OLD_ITEM_SIZES) and form <= 2 and is_complex <= 1 and 0 < name < 256:
            return _OLD_HEADER + name + height * width * _OLD_ITEM_SIZES[item] * (1 + is_complex)
    return None


def _check_old_variables(data: bytes) -> None:
    at = 0
    while at < len(data):
        size = _old_variable(data, at)
        if size is None or at + size > len(data):
            raise ValueError("it ends inside a variable, or a variable is damaged")
        at += size


def parse_mat(path: FilePath, data: bytes) -> dict[str, Any]:
    """The variables by name. A field of a struct is named like Problem.A."""
    # SciPy trusts the tags, and a damaged one can crash the interpreter.
    if is_version_4(data):
        _check_old_variables(data)
    else:
        _check_variables(path, memoryview(data)[128:], "<" if data[126:128] == b"IM" else ">")
    with warnings.catch_warnings():
        # SciPy only warns of a variable that it cannot read, or that occurs twice.
        warnings.simplefilter("error", scipy.io.matlab.MatReadWarning)
        # The sizes of a sparse matrix of version 4 are floats, and may be damaged.
        warnings.simplefilter("error", RuntimeWarning)
        variables = scipy.io.loadmat(io.BytesIO(data))
    return dict(pair for name, value in variables.items() if not name.startswith("__") for pair in _fields(name, value))


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    else:
        yield name, value


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and content of each tagged element."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:
            # Up to four bytes of content share eight bytes with their tag.
            kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start, at = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > len(data):
            raise ValueError("it ends inside a variable")
        yield kind, data[start : start + size]


def _check_variables(path: FilePath, data: memoryview, order: str) -> None:
    for kind, content in _elements(data, order):
        if kind == _COMPRESSED:
            # The format caps a variable at 4 GiB, and its tag gives the size before the rest is unpacked.
            _, size = struct.unpack(order + "II", zlib.decompressobj().decompress(content, 8))
            check_size(path, 2 * size, "a variable")
            kind, content = next(_elements(memoryview(zlib.decompressobj().decompress(content, 8 + size)), order))
        if kind == _MATRIX:
            _check_array(path, content, order)


def _check_array(path: FilePath, data: memoryview, order: str) -> None:
    parts = list(_elements(data, order))
    if not parts:
        return
    flags, _ = struct.unpack(order + "II", parts[0][1])
    array_class, count = flags & 0xFF, 0
    if array_class != _OPAQUE:
        shape = tuple(np.frombuffer(parts[1][1], order + "u4").tolist())
        if len(shape) < 2:
            raise ValueError("a variable has no shape")
        count = math.prod(shape)
        check_size(path, 8 * (sum(shape) if array_class == _SPARSE else count), f"an array of shape {shape}")
    # Every class has its own number of plain elements: flags, shape, name, then values or field names.
    plain = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _FUNCTION: 3, _OPAQUE: 4}.get(array_class)
    if plain is None:
        plain = 4 + 2 * (array_class == _SPARSE) + bool(flags & _COMPLEX_FLAG)
    nested = parts[plain:]
    if len(parts) < plain or any(kind not in _PLAIN_TYPES for kind, _ in parts[:plain]):
        raise ValueError("a variable is damaged")
    miscounted = len(nested) != count if array_class == _CELL else count and len(nested) % count
    if miscounted or any(kind != _MATRIX for kind, _ in nested):
        raise ValueError("a cell array or struct is damaged")
    for _, content in nested:
        _check_array(path, content, order)
