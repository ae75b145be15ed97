"""Whether a regression's data left a choice, and what the preference made of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse, special

import torchbilevel as tb
from torchbilevel.applications.design import Design, column_lengths
from torchbilevel.applications.inputs import as_array
from torchbilevel.applications.polyhedra import Polyhedron, row_space
from torchbilevel.applications.remarks import directions, error_bound

# A coefficient may leave zero only where the loss's slope equals the penalty. This allows for the slope's error.
_SLOPE_ERROR = 1e-5


@dataclass(frozen=True, eq=False)
class Fit:
    """The inner level: a loss of A x, with an L1 penalty and signs on the coefficients."""

    design: Design
    A: Any
    b: np.ndarray
    is_logistic: bool
    penalty: float
    is_nonnegative: bool

    def terms(self) -> list[tb.Term]:
        each = self.design.padded(1.0)
        terms: list[tb.Term] = [(tb.Logistic if self.is_logistic else tb.LeastSquares)(self.A, self.b)]
        if self.penalty:
            terms.append(tb.L1(self.penalty * each))
        if self.is_nonnegative:
            terms.append(tb.Box(np.where(each > 0, 0.0, -np.inf), np.inf))
        return terms

    def bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Given one best fit x, the others are those with its predictions and within these bounds."""
        may_fall, may_rise = np.full(len(x), not self.is_nonnegative), np.full(len(x), True)
        if self.penalty:
            scores = self.A @ x
            slope = self.A.T @ (-self.b * special.expit(-self.b * scores) if self.is_logistic else scores - self.b)
            edge = self.penalty * (1 - _SLOPE_ERROR)
            may_fall, may_rise = may_fall & ((slope >= edge) | (x < 0)), (slope <= -edge) | (x > 0)
        is_constant = self.design.padded(1.0) == 0
        return np.where(may_fall | is_constant, -np.inf, 0.0), np.where(may_rise | is_constant, np.inf, 0.0)


def explain_choice(fit: Fit, result: tb.Result, wish: tuple[str, Callable[[np.ndarray], float]] | None) -> list[str]:
    """`wish` names and measures what the preference lowers, if that is not the norm."""
    if not result.converged:
        return []
    x, count = as_array(result.x), len(fit.design.means)
    x[abs(x) <= error_bound(result)] = 0.0
    # With columns of length one, the features' units do not decide the rank.
    lengths = column_lengths(fit.A)
    lengths[lengths == 0] = 1.0
    basis, scaled = row_space(fit.A @ sparse.diags_array(1 / lengths)), x * lengths
    low, high = fit.bounds(x)
    is_bounded = bool(fit.penalty) or fit.is_nonnegative
    if basis is None:
        free, least = None, 0 if is_bounded else len(x) - fit.A.shape[0]
    else:
        same = [(basis, basis @ scaled, basis @ scaled)]
        free, least = len(x) - len(basis), 0
        if free and is_bounded:
            free = Polyhedron(low, high, same).dimension(scaled, 1e-12 * np.linalg.norm(scaled))
    if free == 0:
        return ["There was no choice: only one fit is best, so the preference changed nothing."]
    if free is None and least <= 0:
        lines = ["How many directions the best fits are free in was not counted."]
    else:
        amount = directions(free) if free else f"at least {directions(least)}"
        lines = [f"There was a choice: the best fits are free in {amount}, of {count:,}."]
    if wish is not None:
        return lines + _against_least_norm(fit, result, *wish)
    if basis is None:
        return lines
    # Among the fits with these signs, the least L1 norm is at a corner, where few coefficients are not zero.
    signs = fit.design.padded(1.0) * np.sign(x)
    is_coefficient = fit.design.padded(1.0) > 0
    low, high = np.where(is_coefficient & (x >= 0), 0.0, low), np.where(is_coefficient & (x <= 0), 0.0, high)
    corner = Polyhedron(low, high, same, signs / lengths).corner(scaled)
    if corner is not None and np.count_nonzero(other := (corner / lengths)[:count]) < np.count_nonzero(x[:count]):
        used = np.count_nonzero(other)
        lines.append(
            f"The preference lowered the norm to {np.linalg.norm(x[:count]):.6g}, from {np.linalg.norm(other):.6g} "
            f"for an equally good fit with only {used:,} feature{'' if used == 1 else 's'}."
        )
    return lines


def _against_least_norm(fit: Fit, result: tb.Result, name: str, measure: Callable[[np.ndarray], float]) -> list[str]:
    problem = tb.Bilevel(tb.Minimize(tb.SquaredDistance(0.0, fit.design.padded(1.0))), tb.Minimize(*fit.terms()))
    plain = tb.solve(problem, torch.zeros_like(result.x), max_seconds=max(3.0, result.seconds), progress=False)
    if not plain.converged:
        return []
    ours, theirs = as_array(result.x), as_array(plain.x)
    if np.linalg.norm(ours - theirs) <= error_bound(result) + error_bound(plain):
        return ["The preference changed nothing: the fit of least norm is the same."]
    return [
        f"The preference lowered {name} to {measure(ours):.6g}, from {measure(theirs):.6g} at the fit of least norm."
    ]
