"""Solve one stage at a given weight, from a point that is already near its solution."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.engines.lagrangian import Evaluation
from torchbilevel.auto.path.iteration import iterate
from torchbilevel.auto.path.scales import Scales
from torchbilevel.auto.path.state import PathState
from torchbilevel.core.vectors import pick


class SolvedStage(NamedTuple):
    state: PathState
    evaluation: Evaluation
    solved: Tensor


def solve_stage(scales: Scales, u: Tensor, weight: Tensor, going: Tensor, tol: float) -> SolvedStage:
    state = PathState.first(scales.model, u, warm_up=False)._replace(weight=weight)
    solved, evaluation = torch.zeros_like(going), None
    while evaluation is None or going.any():
        new, last = iterate(scales, state, going, tol, is_last=True)
        evaluation = last.evaluation if evaluation is None else pick(going, last.evaluation, evaluation)
        state, solved = pick(going, new, state), solved | last.done
        going = going & ~(last.done | last.spent | last.broken)
    return SolvedStage(state, evaluation, solved)
