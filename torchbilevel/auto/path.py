"""The stages' solutions as the weight grows: their extrapolation, and its error."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.core.vectors import norm, ratio

_ORDERS = 3
# Below this share of the longest point seen, a point that cannot be told from zero is zero.
ZERO = 1e-10


class Extrapolant(NamedTuple):
    point: Tensor
    # How far it moved in the last stage, the ratio of that to the move before, and a bound on what it may yet move.
    change: Tensor
    rate: Tensor
    error: Tensor
    # The last move of the path, less the share that falls with 1/weight.
    drift: Tensor


class Path(NamedTuple):
    # The last stage's solution, and its extrapolations in 1/weight of first and second order: (batch, 3, n).
    table: Tensor
    # How far each of them moved in the last stage.
    changes: Tensor
    # The weights of the last two stages, and the multipliers of the last.
    weights: Tensor
    multipliers: Tensor
    stages: Tensor
    longest: Tensor
    best: Tensor
    best_error: Tensor
    # Stages in a row that brought nothing new, and decades of weight over which the point grew with no sign of slowing.
    idle: Tensor
    growing: Tensor
    # Whether the path had come to rest at some stage since it last moved.
    rested: Tensor

    @classmethod
    def empty(cls, u: Tensor, multipliers: Tensor, longest: Tensor) -> Path:
        zero = torch.zeros_like(longest)
        table, changes = u[:, None].repeat(1, _ORDERS, 1), zero.repeat(1, _ORDERS) + torch.inf
        return cls(
            table, changes, zero.repeat(1, 2), multipliers, zero, longest, u, zero + torch.inf, zero, zero, zero.bool()
        )

    @property
    def weight(self) -> Tensor:
        return self.weights[:, :1]

    def extended(self, u: Tensor, multipliers: Tensor, weight: Tensor, size: int) -> tuple[Path, Extrapolant]:
        """With one more stage, of which x is the first `size` entries, and the extrapolation that moved least."""
        rows = [u]
        for k in range(_ORDERS - 1):
            earlier = self.weights[:, k : k + 1]
            rows.append(rows[-1] + (rows[-1] - self.table[:, k]) * ratio(earlier, weight - earlier))
        table = torch.stack(rows, dim=1)
        changes = norm((table - self.table)[..., :size])[..., 0]
        changes = changes.where(self.stages > torch.arange(_ORDERS, device=u.device), torch.inf)
        # The rest of a geometric series, where the changes shrink slowly.
        rate = (changes / self.changes).nan_to_num(0.0)
        remainder = changes * torch.where(rate < 1, (rate / (1 - rate)).clamp(1, 10), 2.0)
        error, order = remainder.min(dim=1, keepdim=True)
        # Rounding makes the point drift in proportion to the weight, and a change shows only the last share of that.
        error = error * weight / (weight - self.weight)
        point = table.gather(1, order[..., None].expand(-1, 1, u.shape[1]))[:, 0]
        best = Extrapolant(point, changes.gather(1, order), rate.gather(1, order), error, (table - self.table)[:, -1])
        length = norm(u[:, :size])
        grew = (length - norm(self.table[:, 0, :size]) > 1e-3 * length) & (rate[:, :1] > 0.7)
        path = self._replace(
            table=table,
            changes=changes,
            weights=torch.cat([weight, self.weight], dim=1),
            multipliers=multipliers,
            stages=self.stages + 1,
            longest=self.longest.maximum(length),
            growing=(self.growing + ratio(weight, self.weight, 1.0).log10().clamp(max=1)) * grew,
        )
        return path, best

    def with_candidate(self, candidate: Tensor, error: Tensor, moved: Tensor) -> Path:
        """Keep the better of two points, unless the path has `moved` by more than rounding can explain."""
        better = moved | (error < self.best_error)
        return self._replace(
            best=torch.where(better, candidate, self.best),
            best_error=torch.where(better, error, self.best_error),
            idle=(self.idle + 1) * ~better,
        )


def relative_error(u: Tensor, error: Tensor, longest: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The point, made zero if it cannot be told from zero, and its relative error. x is its first `size` entries."""
    length = norm(u[:, :size])
    is_zero = (length + error <= ZERO * longest) & (length <= 1e6 * error)
    return u * ~is_zero, torch.where(is_zero, ratio(length + error, longest), error / length).nan_to_num(
        torch.inf, torch.inf
    )
