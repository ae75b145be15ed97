"""Large weights need more digits than float32 has, so `auto` works in float64 whatever it is given."""

from __future__ import annotations

import warnings
from dataclasses import replace

import torch

from torchbilevel.problem.blocks import Lowered
from torchbilevel.problem.lowering import lower


def in_float64(problem: Lowered) -> Lowered:
    layout = problem.layout
    if layout.dtype == torch.float64:
        return problem
    start = problem.start.double()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            wide = lower(problem.source, replace(layout, dtype=torch.float64, widened=True), start, problem.tol)
        agree = torch.isclose(wide.fingerprint, problem.fingerprint.double(), rtol=0.1, atol=1e-3, equal_nan=True).all()
    except Exception:  # The function has just worked in its own dtype, so whatever it raises is about this one.
        agree = torch.tensor(False)
    if not agree:
        # A function that cannot be widened is called in its own dtype, and limits the accuracy.
        narrow = replace(layout, dtype=torch.float64, function_dtype=layout.dtype)
        wide = lower(problem.source, narrow, start, problem.tol)
    return replace(wide, work=problem.work)
