"""The stages' solutions as the weight grows: their extrapolation in 1/weight, and its error."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.settings import PATH, ZERO
from torchbilevel.core.vectors import norm, ratio


class History(NamedTuple):
    # The last stage's solution, and its extrapolations of first and second order: (batch, 3, n).
    table: Tensor
    # How far each of them moved in the last stage.
    changes: Tensor
    # The weights of the last two stages, and the multipliers of the last.
    weights: Tensor
    multipliers: Tensor
    stages: Tensor
    longest: Tensor
    # Decades of weight over which the point grew with no sign of slowing.
    growing: Tensor

    @classmethod
    def empty(cls, u: Tensor, multipliers: Tensor, longest: Tensor) -> History:
        zero = torch.zeros_like(longest)
        table, changes = u[:, None].repeat(1, PATH.orders, 1), zero.repeat(1, PATH.orders) + torch.inf
        return cls(table, changes, zero.repeat(1, 2), multipliers, zero, longest, zero)

    @property
    def weight(self) -> Tensor:
        return self.weights[:, :1]

    def extended(self, u: Tensor, multipliers: Tensor, weight: Tensor, size: int) -> tuple[History, Tensor, Tensor]:
        """With one more stage, of which x is the first `size` entries; the extrapolation that moved least; and a
        bound on what that may yet move."""
        rows = [u]
        for k in range(PATH.orders - 1):
            earlier = self.weights[:, k : k + 1]
            rows.append(rows[-1] + (rows[-1] - self.table[:, k]) * ratio(earlier, weight - earlier))
        table = torch.stack(rows, dim=1)
        changes = norm((table - self.table)[..., :size])[..., 0]
        changes = changes.where(self.stages > torch.arange(PATH.orders, device=u.device), torch.inf)
        # The rest of a geometric series, where the changes shrink slowly.
        rate = (changes / self.changes).nan_to_num(0.0)
        remainder = changes * torch.where(rate < 1, (rate / (1 - rate)).clamp(1, PATH.most_terms), 2.0)
        error, order = remainder.min(dim=1, keepdim=True)
        point = table.gather(1, order[..., None].expand(-1, 1, u.shape[1]))[:, 0]
        length = norm(u[:, :size])
        grew = (length - norm(self.table[:, 0, :size]) > PATH.gain * length) & (rate[:, :1] > PATH.slowing)
        growing = (self.growing + ratio(weight, self.weight, 1.0).log10().clamp(max=1)) * grew
        weights = torch.cat([weight, self.weight], dim=1)
        history = History(table, changes, weights, multipliers, self.stages + 1, self.longest.maximum(length), growing)
        # Rounding makes the point drift in proportion to the weight, and a change shows only the last share of that.
        return history, point, error * weight / (weight - self.weight)


def relative(u: Tensor, error: Tensor, longest: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The point, made zero if it cannot be told from zero, and its relative error. x is its first `size` entries."""
    length = norm(u[:, :size])
    is_zero = (length + error <= ZERO * longest) & (length <= PATH.assumed_condition * error)
    share = torch.where(is_zero, ratio(length + error, longest), error / length)
    return u * ~is_zero, share.nan_to_num(torch.inf, torch.inf)
