"""Sinograms, with the scan's geometry where the file has it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import as_matrix, as_vector, choose, is_matrix, named
from .dialect import make_dialect
from .errors import FilePath, InputError, note, quote, reading
from .limits import check_size
from .matrices import load_arrays, read_vector

# Our own name for each length, then those of the Helsinki Tomography Challenge.
_LENGTHS = (
    ("source_origin", "distanceSourceOrigin"),
    ("source_detector", "distanceSourceDetector"),
    ("detector_spacing", "pixelSizePost", "pixelSize"),
)


@dataclass(frozen=True)
class FanBeam:
    """Lengths in the file's unit: from the source to the axis and to the flat detector, and between its cells."""

    source_origin: float
    source_detector: float
    detector_spacing: float

    @property
    def pixel_size(self) -> float:
        """The width of a detector cell, seen at the axis of rotation."""
        return self.detector_spacing * self.source_origin / self.source_detector


@dataclass(frozen=True, eq=False)
class Sinogram:
    """`values` has one row an angle. `angles` are in degrees. What the file does not say is None."""

    values: np.ndarray
    angles: np.ndarray | None
    geometry: FanBeam | None


def read_sinogram(
    path: FilePath,
    variable: str | None = None,
    *,
    angles: FilePath | Sequence[float] | np.ndarray | None = None,
    **options: Any,
) -> Sinogram:
    """Read any matrix file. `angles`, numbers or a vector file, take the place of the file's own."""
    dialect = make_dialect(path, **options)
    with reading(path, "a sinogram"):
        arrays, _ = load_arrays(path, dialect)
        name = choose(path, arrays, variable, ("sinogram",), is_matrix)
        matrix = as_matrix(path, arrays[name], name)
        check_size(path, 8 * matrix.shape[0] * matrix.shape[1], "the sinogram")
        values = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        # A file may hold several scans, each in a struct of its own.
        scan = {key: value for key, value in arrays.items() if key.startswith(name[: name.rfind(".") + 1])}
        if angles is None:
            degrees = _stored(path, scan, ("angles",))
        elif isinstance(angles, str | os.PathLike):
            degrees = read_vector(angles)
        else:
            degrees = as_vector(path, np.asarray(angles, dtype=np.float64), "angles")
        if degrees is not None and len(degrees) != len(values):
            if len(degrees) != values.shape[1]:
                cause = f"there are {len(degrees)} angles for a sinogram of {len(values)} x {values.shape[1]}"
                raise InputError(path, cause, "Give one angle for each row")
            note(path, "the sinogram has one column an angle, so it was transposed")
            values = values.T.copy()
        return Sinogram(values, degrees, _geometry(path, scan))


def _stored(path: FilePath, arrays: dict[str, Any], names: Sequence[str]) -> np.ndarray | None:
    key = next((key for name in names for key in named(arrays, name)), None)
    return None if key is None else as_vector(path, arrays[key], key)


def _geometry(path: FilePath, arrays: dict[str, Any]) -> FanBeam | None:
    stored = [_stored(path, arrays, names) for names in _LENGTHS]
    if stored[0] is None and stored[1] is None:
        return None
    lengths = []
    for names, value in zip(_LENGTHS, stored, strict=True):
        if value is None or value.size != 1 or value[0] <= 0:
            cause = f"the fan beam lacks a positive number {quote(names[0])} (or {quote(names[1])})"
            raise InputError(path, cause, "Add it to the file")
        lengths.append(float(value[0]))
    if lengths[1] < lengths[0]:
        cause = "the detector is nearer to the source than the axis of rotation is"
        raise InputError(path, cause, "Measure both distances from the source")
    return FanBeam(*lengths)
