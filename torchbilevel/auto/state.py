"""The state of `auto`. Each item of a batch is at its own place on its own path."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchbilevel.auto.model import Model
from torchbilevel.auto.path import ZERO, Path
from torchbilevel.core.result import RUNNING, Status
from torchbilevel.core.vectors import norm

_Fields = TypeVar("_Fields", bound=tuple)


class AutoState(NamedTuple):
    # The answer so far, in the user's dtype. The rest is float64.
    x: Tensor
    code: Tensor
    path: Path
    # The current stage: its point, its multipliers, and what `Stage` needs.
    u: Tensor
    multipliers: Tensor
    memory: Tensor
    weight: Tensor
    # The augmented Lagrangian's penalties, in the units that `Gauge.penalty` gives them.
    penalty: Tensor
    # The ratio of the dual step to the primal one in `Splitting`, as a multiple of the softness.
    balance: Tensor
    softness: Tensor
    # How far the last iteration moved x, and how far it left the constraints of each penalty unmet.
    move: Tensor
    violation: Tensor
    # Iterations in this stage, and how many in a row Newton's method has failed in.
    tries: Tensor
    failures: Tensor
    # Whether the interior-point method is to start the next iteration, and whether this stage has needed it.
    wants_restart: Tensor
    rescued: Tensor
    at_saddle: Tensor
    iteration: int
    # Whether Newton systems are factored, whether dual steps are tried if not, and the tolerance of `code`.
    direct: bool
    dual: bool
    tol: float

    @classmethod
    def first(cls, model: Model, x: Tensor, direct: bool, tol: float) -> AutoState:
        zero = torch.zeros_like(model.natural_length)
        multipliers = zero.repeat(1, model.multiplier_count)
        longest = model.natural_length.maximum(1e-2 * norm(x)).maximum(1e-20 * model.guessed_length)
        return cls(
            x=x,
            code=zero.long(),
            path=Path.empty(model.start, multipliers, longest),
            u=model.start,
            multipliers=multipliers,
            memory=zero.repeat(1, model.low.shape[1]),
            weight=zero + 1,
            penalty=torch.cat([zero + 10, (zero + 100).repeat(1, len(model.proximal_parts))], dim=1),
            balance=zero + 1,
            softness=zero + 1,
            move=zero + torch.inf,
            violation=zero.repeat(1, 1 + len(model.proximal_parts)) + torch.inf,
            tries=zero,
            failures=zero,
            wants_restart=zero.bool(),
            rescued=zero.bool(),
            at_saddle=zero.bool(),
            iteration=0,
            direct=direct,
            dual=model.suits_dual,
            tol=tol,
        )

    @property
    def going(self) -> Tensor:
        return self.code == RUNNING

    def length(self, size: int, reach: Tensor) -> Tensor:
        """That of x, the first `size` entries of u, kept away from zero."""
        return norm(self.u[:, :size]).maximum(ZERO * self.path.longest).maximum(1e-4 * reach)

    def ended(self, status: Status, which: Tensor) -> AutoState:
        return self._replace(code=torch.where(self.going & which, status.code, self.code))


def pick(which: Tensor, new: _Fields, old: _Fields) -> _Fields:
    """The new state for some items, and the old one for the rest."""

    def blend(new: Any, old: Any) -> Any:
        if isinstance(new, tuple):
            return type(new)(*map(blend, new, old))
        if isinstance(new, list):
            return list(map(blend, new, old))
        if new is old or not isinstance(new, Tensor):
            return new
        return torch.where(which.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    return new if which.all() else blend(new, old)
