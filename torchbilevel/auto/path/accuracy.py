"""How exactly a stage must be solved, relative to the length of x."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.model.rows import Model
from torchbilevel.auto.path.state import PathState
from torchbilevel.auto.settings import PATH, STAGE


class Accuracy(NamedTuple):
    error: Tensor
    violation: Tensor


def assumed_condition(model: Model) -> Tensor:
    """What a violation of the rows is multiplied by to estimate the error."""
    return (PATH.unevenness_factor * model.stack.unevenness).clamp(min=PATH.assumed_condition)


def needed_accuracy(model: Model, state: PathState, size: Tensor, tol: float, is_last: bool) -> Accuracy:
    """`is_last` asks for that of a stage at the end of the path."""
    bound = tol / assumed_condition(model)
    if state.route.direct:
        has_resolvents = bool(model.proximal_parts) and model.has_path
        violation = bound.clamp(max=STAGE.resolvent_violation if has_resolvents else STAGE.direct_violation)
        error = torch.full_like(size, min(STAGE.direct_share * tol, STAGE.direct_error))
    elif not model.has_path:
        # These digits are dear, so whoever asks for few is trusted to have a milder condition.
        error, violation = torch.full_like(size, STAGE.only_share * tol), bound * max(PATH.assumed_condition * tol, 1)
    else:
        # Krylov steps are paid for by the digit, and a stage need only be accurate beside the path's motion.
        motion = 0 * size if is_last else state.history.changes.amin(dim=1, keepdim=True) / size
        error = (STAGE.motion_share * motion).clamp(STAGE.iterative_share * tol, STAGE.roughest)
        violation = error * torch.where(error > STAGE.direct_share * tol, 1.0, STAGE.violation_share)
    return Accuracy(error.clamp(min=STAGE.resolution), violation.clamp(min=STAGE.resolution))
