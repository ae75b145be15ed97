"""Large weights need more digits than float32 has, so `auto` works in float64 whatever it is given."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial

import torch

from torchbilevel.auto import settings
from torchbilevel.core.vectors import LinearFunction, norm
from torchbilevel.problem.blocks import Lowered
from torchbilevel.problem.lowering import lower
from torchbilevel.terms.flat import Piece, Smooth


def in_float64(problem: Lowered) -> Lowered:
    layout = problem.layout
    if layout.dtype == torch.float64:
        return problem
    start = problem.start.double()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            wide = lower(problem.source, replace(layout, dtype=torch.float64, widened=True), start, problem.tol)
            agree = all(_agree(*pair) for pair in zip(wide.pieces, problem.pieces, strict=True))
    except Exception:  # The function has just worked in its own dtype, so whatever it raises is about this one.
        agree = False
    if not agree:
        # A function that cannot be widened is called in its own dtype, and limits the accuracy.
        narrow = replace(layout, dtype=torch.float64, function_dtype=layout.dtype)
        wide = lower(problem.source, narrow, start, problem.tol)
    return replace(wide, work=problem.work)


def _agree(wide: Piece, narrow: Piece) -> bool:
    """The wide function goes first, at a new point. One that keeps results in a buffer then gives a stale one."""
    pairs: list[tuple[LinearFunction, LinearFunction]] = [(wide.map.forward, narrow.map.forward)]
    points = [wide.map.source.probe(4)]
    if wide.function.is_opaque:
        pairs.append((_call(wide), _call(narrow)))
        points.append(wide.map.target.probe(4).abs())
    for (in_wide, in_narrow), point in zip(pairs, points, strict=True):
        try:
            found = in_wide(point)
        except (ValueError, RuntimeError):  # The point may be outside the function's domain.
            continue
        expected = in_narrow(point.float())
        if (norm(found - expected) > settings.WIDENING_AGREEMENT * norm(found).maximum(norm(expected))).any():
            return False
    return True


def _call(piece: Piece) -> LinearFunction:
    function = piece.function
    return function.operator if isinstance(function, Smooth) else partial(function.resolvent, step=1.0)
