"""From a claim near the solution to one that the certificate accepts: Newton's steps on a face, and changes of it.

The certificate works out that step anyway, so following it costs no more than judging. Pinning the rows that it
crosses, and freeing those whose multipliers are wrong, is the primal-dual active-set method.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchbilevel.auto.certificate.findings import Doubt, Finding
from torchbilevel.auto.certificate.judge import Certificate
from torchbilevel.auto.settings import FACES
from torchbilevel.core.vectors import finite, pick


def refine(certificate: Certificate, first: Finding, going: Tensor, tol: float) -> Finding:
    """The best finding from `first` on, or the last where none passed every test."""
    best = last = first
    improved, fewest, setbacks = going, last.wrong_rows, torch.zeros_like(last.wrong_rows)
    for count in range(FACES.most_rounds - 1):
        if last.successor is None:
            break
        going = going & improved & (best.error > tol) & ~best.conflict & finite(last.successor.u)
        # Far from the solution the rounding is larger, so the first step is always worth taking.
        if count:
            going = going & ((last.doubt == Doubt.FACE) | (last.step > last.rounding) | ~last.step.isfinite())
        going = going & ~((last.wrong_rows > FACES.few_rows) & (last.step > FACES.rough))
        if certificate.model.has_parts:
            going = going & ((last.step <= FACES.farthest) | ~last.step.isfinite())
        if not going.any():
            break
        try:
            new = certificate.judge(pick(going, last.successor, last.claim), going, tol)
        except (ValueError, RuntimeError):
            if not certificate.model.has_parts:
                raise
            # The step has left a function's domain, which the path's line search never does.
            break
        if new.successor is None:
            break
        setbacks = torch.where(new.wrong_rows < fewest, 0, setbacks + 1)
        on_one_face = (new.wrong_rows == 0) & (last.wrong_rows == 0)
        improved = torch.where(on_one_face, new.step <= FACES.contraction * last.step, setbacks <= FACES.patience)
        fewest = torch.where(fewest > 0, fewest.minimum(new.wrong_rows), new.wrong_rows)
        best, last = pick(going & ((new.error <= best.error) | new.conflict), new, best), pick(going, new, last)
    return best
