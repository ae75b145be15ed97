"""How closely an image should be asked to fit a sinogram whose noise is not known."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import ndtri

# Enough for the misfit to level off, and too few to fit much of the noise.
_STEPS = 50
# Just above the least misfit, so few images fit that no preference has a choice.
_ROOM = 1.5


def scatter(rows: np.ndarray) -> float:
    """The standard deviation of white noise, from second differences. Their median passes over the edges."""
    bends = np.diff(rows, 2, axis=1)
    return float(np.median(abs(bends)) / ndtri(0.75) / 6**0.5) if bends.size else 0.0


def noise_level(A: Any, b: np.ndarray, deviation: float) -> float:
    """As a share of ‖b‖, whose entries scatter by `deviation`. Some non-negative image fits this closely."""
    length = np.linalg.norm(b)
    if not length:
        return 0.0
    # What a fit leaves is due to coarse pixels, and to physics that line integrals lack.
    misfit = np.linalg.norm(A @ plain_fit(A, b / length) - b / length)
    return float(max(deviation * len(b) ** 0.5 / length, _ROOM * misfit))


def plain_fit(A: Any, b: np.ndarray) -> np.ndarray:
    """A quick non-negative fit, with no preference."""

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        residual = A @ x - b
        return residual @ residual / 2, A.T @ residual

    options = {"maxiter": _STEPS, "ftol": 0, "gtol": 0}
    fit = minimize(loss, np.zeros(A.shape[1]), jac=True, method="L-BFGS-B", bounds=Bounds(0, np.inf), options=options)
    return fit.x
