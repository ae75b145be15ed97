"""A data set as the matrix and target of a fit, with the intercept taken care of."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from torchbilevel.files import Dataset

_EPS = np.finfo(np.float64).eps
# The most multiplications spent on finding the rounding noise among centred columns.
_MOST_WORK = 1e11


@dataclass(frozen=True, eq=False)
class Design:
    """The prediction from coefficients w is (features − means)·w + level, plus x[-1] if `has_constant`.

    Centring removes the intercept from a least-squares fit. A logistic fit keeps it as the last unknown, and so
    does sparse data, which centring would fill in.
    """

    means: np.ndarray
    level: float
    has_constant: bool

    @classmethod
    def of(cls, data: Dataset, intercept: bool, logistic: bool) -> Design:
        is_centred = intercept and not sparse.issparse(data.features)
        means = _mean(data.features) if is_centred else np.zeros(data.features.shape[1])
        level = float(_mean(data.target)) if intercept and not logistic else 0.0
        return cls(means, level, intercept and (logistic or not is_centred))

    def matrix(self, features: Any, *, training: bool = False) -> Any:
        if self.means.any():
            dense = features.toarray() if sparse.issparse(features) else features
            features = _centred(dense) if training else dense - self.means
            if not training:
                # The solver would have to doubt a column that is nothing but rounding.
                features[:, column_lengths(features) <= 2 * _EPS * column_lengths(dense)] = 0.0
        if not self.has_constant:
            return features
        ones = np.ones((features.shape[0], 1))
        return sparse.hstack([features, ones], "csr") if sparse.issparse(features) else np.hstack([features, ones])

    def padded(self, values: Any) -> np.ndarray:
        """A value for each coefficient, and zero for the intercept: no penalty or preference touches it."""
        return np.append(np.broadcast_to(values, self.means.shape), [0.0] * self.has_constant)

    def split(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """The coefficients and the intercept."""
        w = x[: len(self.means)]
        return w, self.level + (x[-1] if self.has_constant else 0.0) - self.means @ w


def column_lengths(matrix: Any) -> np.ndarray:
    return np.sqrt((matrix * matrix).sum(axis=0))


def _mean(values: Any) -> np.ndarray:
    # Exact for a constant column, as the plain mean is not.
    return values[0] + (values - values[0]).mean(axis=0)


def _centred(features: np.ndarray) -> np.ndarray:
    """Centring magnifies rounding: it would let the same temperature in °C and in K pass for two features."""
    centred = features - _mean(features)
    centred -= centred.mean(axis=0)
    raw = column_lengths(features)
    varies = column_lengths(centred) > 2 * _EPS * raw
    centred[:, ~varies] = 0.0
    part, raw = centred[:, varies], raw[varies]
    if (raw > 4 * column_lengths(part)).any() and part.size * min(part.shape) <= _MOST_WORK:
        left, values, _ = np.linalg.svd(part / raw, full_matrices=False)
        span = left[:, values > 2 * _EPS * np.sqrt(len(raw))]
        if span.shape[1] < min(len(part) - 1, len(raw)):
            # The decomposition's own error must not bring a mean back.
            span -= span.mean(axis=0)
            centred[:, varies] = span @ np.linalg.lstsq(span, part, rcond=None)[0]
    return centred
