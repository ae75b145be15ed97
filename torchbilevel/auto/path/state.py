"""Where each item of a batch stands on its own path. All is in float64."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.engines.choice import choose_factors
from torchbilevel.auto.engines.dual import suits_dual
from torchbilevel.auto.model.rows import Model
from torchbilevel.auto.path.extrapolation import History
from torchbilevel.auto.settings import PENALTY, SCALES, ZERO
from torchbilevel.core.vectors import norm


class Effort(NamedTuple):
    """How the current stage is going."""

    # How far the last iteration moved x, and how far it left the constraints of each penalty unmet.
    move: Tensor
    violation: Tensor
    # Iterations in this stage, and how many in a row Newton's method has failed in.
    tries: Tensor
    failures: Tensor
    # Whether the interior-point method is to start the next iteration, whether it has started the one that is under
    # way, and whether this stage has needed it.
    wants_start: Tensor
    started: Tensor
    rescued: Tensor

    @classmethod
    def fresh(cls, penalty: Tensor, wants_start: Tensor) -> Effort:
        zero, no = torch.zeros_like(penalty[:, :1]), torch.zeros_like(wants_start)
        return cls(zero + torch.inf, torch.full_like(penalty, torch.inf), zero, zero, wants_start, no, no)


class Route(NamedTuple):
    """What the items share."""

    # The warm-up is iteration zero.
    iteration: int
    # Whether Newton systems are factored, and whether dual steps are tried if not.
    direct: bool
    dual: bool


class PathState(NamedTuple):
    # The current stage: its point, its multipliers, and what `Stage` needs.
    u: Tensor
    multipliers: Tensor
    memory: Tensor
    weight: Tensor
    # Over the stage's scale for the rows, and over the outer level's for each proximal part.
    penalty: Tensor
    outer_scale: Tensor
    effort: Effort
    history: History
    route: Route
    # The memos of the engine, and of an interior start that ran out of time.
    memo: list[Tensor]
    start_memo: list[Tensor]

    @classmethod
    def first(cls, model: Model, u: Tensor, warm_up: bool = True) -> PathState:
        """A point that is already near the solution needs no `warm_up`, the iteration that finds the scale of x."""
        direct = choose_factors(model).direct
        zero = torch.zeros_like(u[:, :1])
        multipliers, memory = zero.repeat(1, model.multiplier_count), zero.repeat(1, model.row_count)
        is_linear = direct and not (model.has_inequalities or model.proximal_parts)
        rows = zero + (PENALTY.equations if is_linear else PENALTY.first_rows)
        penalty = torch.cat([rows, (zero + PENALTY.first_resolvent).repeat(1, len(model.proximal_parts))], dim=1)
        # A plain function may be convex only within its bounds, and the interior-point method stays there.
        effort = Effort.fresh(penalty, zero.bool() | model.has_plain_functions | (not warm_up))
        history = History.empty(u, multipliers, first_longest(model, u))
        route = Route(0 if warm_up else 1, direct, suits_dual(model))
        return cls(u, multipliers, memory, zero + 1, penalty, zero + 1, effort, history, route, [], [])

    @classmethod
    def blank(cls) -> PathState:
        """No path yet. It has the form of one, so that a saved path can be read into it."""
        return _blank(cls)._replace(effort=_blank(Effort), history=_blank(History), route=_blank(Route))

    @property
    def has_begun(self) -> bool:
        return self.u is not None

    def size(self, entries: int, length: Tensor) -> Tensor:
        """What accuracy is relative to: the length of x, the first `entries` of u, kept away from zero."""
        return norm(self.u[:, :entries]).maximum(ZERO * self.history.longest).maximum(SCALES.least_size * length)


def _blank(kind: Any) -> Any:
    return kind._make([None] * len(kind._fields))


def first_longest(model: Model, u: Tensor) -> Tensor:
    setting = model.setting
    longest = setting.natural_length.maximum(SCALES.start_share * norm(u[:, : model.size]))
    return longest.maximum(SCALES.guess_share * setting.guessed_length)
