"""The state of `auto`."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.path.state import PathState
from torchbilevel.auto.settings import FACES


class Best(NamedTuple):
    """A point in float64, and the estimate of its relative error."""

    x: Tensor
    error: Tensor


class AutoState(NamedTuple):
    # The answer so far, in the user's dtype, with its status and the tolerance that this is for.
    x: Tensor
    code: Tensor
    tol: float
    # The best point that passed the certificate's tests, and the path's best by its own estimate.
    certified: Best
    likely: Best
    # What the certificate last doubted, its refusals of points that the path believed in, and the stages in a row
    # that brought nothing new.
    doubt: Tensor
    refusals: Tensor
    idle: Tensor
    # How far the last iteration left the constraints unmet.
    violation: Tensor
    # Whether other solutions were seen, and the number from one of a smooth part that was seen not to be convex.
    has_others: Tensor
    not_convex: Tensor
    # Whether the route that needs no path has had its turn, and whether plain functions are read.
    tried_directly: bool
    reads: bool
    path: PathState

    @classmethod
    def first(cls, x: Tensor, tol: float) -> AutoState:
        zero = torch.zeros_like(x[:, :1], dtype=torch.long)
        unknown = Best(x.double(), torch.full_like(zero, torch.inf, dtype=torch.float64))
        return cls(
            x,
            zero,
            tol,
            unknown,
            unknown,
            zero,
            zero,
            zero,
            zero.double(),
            zero.bool(),
            zero,
            False,
            True,
            PathState.blank(),
        )

    @property
    def best(self) -> Best:
        """A run that has ended reports no estimate but the certificate's."""
        is_running, certified = self.code == 0, self.certified
        error = torch.where(is_running, certified.error.minimum(self.likely.error), certified.error)
        is_certified = (certified.error <= self.likely.error) | (~is_running & (certified.error < FACES.near))
        return Best(torch.where(is_certified & certified.error.isfinite(), certified.x, self.likely.x), error)
