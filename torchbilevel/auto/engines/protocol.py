"""An engine takes a stage and a goal, and gives an outcome. It sets no status, and keeps nothing between calls."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from torch import Tensor

from torchbilevel.auto.engines.lagrangian import Evaluation
from torchbilevel.auto.engines.stage import Stage


class Goal(NamedTuple):
    """Step the items that are `going` until their steps are shorter than `length`."""

    going: Tensor
    length: Tensor
    most_steps: Tensor
    # The items whose multipliers belong to their point, so that they tell its active bounds.
    on_face: Tensor
    # The engine's own tensors from its last outcome, or from where the time ran out. Empty at first.
    memo: list[Tensor]


class Outcome(NamedTuple):
    u: Tensor
    multipliers: Tensor
    # How far the rows, and each proximal part, are from their sets, as lengths in u.
    violation: Tensor
    solved: Tensor
    # A bound on the distance to the minimiser, and at best the level of the rounding noise.
    error: Tensor
    steps: Tensor
    # The items at which a function gave NaN or infinity.
    broken: Tensor
    # Whether iterative steps were so slow that factors would be worth their price.
    struggled: bool
    # The Lagrangian's terms at u. An engine that only finds a start gives none.
    evaluation: Evaluation | None
    memo: list[Tensor]


class Pause(NamedTuple):
    """What an engine keeps in `OutOfTime`: where to go on from."""

    u: Tensor
    multipliers: Tensor
    memo: list[Tensor]


class Engine(Protocol):
    name: str

    def solve(self, stage: Stage, goal: Goal) -> Outcome: ...
