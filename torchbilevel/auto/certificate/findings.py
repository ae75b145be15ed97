"""What the certificate found of one claim, and the words for what it doubts."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.certificate.claim import Claim


class Doubt(IntEnum):
    """Saved states hold these numbers. Add new ones at the end."""

    NONE = 0
    STEP = 1
    FACE = 2
    SLOPE = 3
    ROUNDING = 4
    RANK = 5
    SADDLE = 6
    INNER_RESIDUAL = 7
    OUTER_RESIDUAL = 8
    SEPARATELY = 9
    NEWTON = 10
    GROWTH = 11
    CONFLICT = 12


REMARKS = {
    Doubt.NONE: "",
    Doubt.STEP: "Newton's step from x is still longer than tol allows. Rescale the data, or pass a larger tol.",
    Doubt.FACE: (
        "In doubt is which bounds and kinks are active: a multiplier has the wrong sign, or a bound is crossed. "
        "Rescale the data, or pass it in float64."
    ),
    Doubt.SLOPE: (
        "A level still falls along a direction in which it shows no curvature, so it may have no minimiser, or one "
        "far away. Add a bound or a penalty, or rescale the data."
    ),
    Doubt.ROUNDING: (
        "The rounding of the data and of the arithmetic leaves x uncertain by about error_estimate. "
        "Use float64, a larger tol, or declared terms such as tb.LeastSquares."
    ),
    Doubt.RANK: (
        "In doubt is whether some direction is flat: its curvature, or a whole row or column, is near the rounding "
        "of the data. Pass the data in float64, centre and rescale its columns, or state a fit as tb.LeastSquares."
    ),
    Doubt.SADDLE: "Here x is a saddle or a maximum of a function that is not convex. Try another x0.",
    Doubt.INNER_RESIDUAL: (
        "The inner conditions do not hold, row by row, to the accuracy that tol needs on a problem this large. "
        "Rescale rows and columns to like sizes, or pass a larger tol."
    ),
    Doubt.OUTER_RESIDUAL: "The multipliers do not show that the outer level is solved. Pass a larger tol.",
    Doubt.SEPARATELY: (
        "In doubt is whether the conditions have a common point: one of them misses x by little more than rounding. "
        "Use float64, or minimise their sum."
    ),
    Doubt.NEWTON: (
        "Newton's method made no progress, as at a kink in a plain function that could not be read. tb.explain says "
        "why. State the kink with a term such as tb.L1().at(...), or as a term with a prox."
    ),
    Doubt.GROWTH: (
        "The iterates kept growing, so a level may have no minimiser, but no direction was found along which it "
        "falls without end. Add a bound or a penalty."
    ),
    Doubt.CONFLICT: (
        "The constraints could not be met, so they may have no common point, but no multiplier was found that "
        "separates them. Check the bounds, or minimise the misfit instead."
    ),
}


class Finding(NamedTuple):
    """Each is (batch, 1), but for the claims."""

    claim: Claim
    # The estimate of ‖x − x*‖ / ‖x*‖. It is infinite where the claim fails a test.
    error: Tensor
    doubt: Tensor
    # Whether the conditions were shown to have no common point.
    conflict: Tensor
    # The lengths of Newton's step and of its rounding, in the units of `error`, and the number of rows that are wrong.
    step: Tensor
    rounding: Tensor
    wrong_rows: Tensor
    # The rows that some level keeps from rising, and from falling; and whether other solutions were seen beside x.
    holds: tuple[Tensor, Tensor]
    has_others: Tensor
    # The claim after that step, on the face that it suggests. None where nothing was decomposed.
    successor: Claim | None


def first_doubt(*doubts: tuple[Doubt, Tensor]) -> Tensor:
    found = torch.zeros_like(doubts[-1][1], dtype=torch.long)
    for doubt, applies in reversed(doubts):
        found = torch.where(applies, doubt, found)
    return found
