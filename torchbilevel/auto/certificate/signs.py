"""Is the face the right one? After Newton's step no bound may be crossed, and no multiplier have the wrong sign."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.certificate.claim import Claim, Face
from torchbilevel.auto.certificate.correction import Solution, rounding_unit, size_of
from torchbilevel.auto.certificate.local import LocalLevel
from torchbilevel.auto.model.rows import Model
from torchbilevel.auto.settings import CERTIFICATE
from torchbilevel.core.vectors import EPS, norm, some


class Signs(NamedTuple):
    wrong: Tensor
    # The face with crossed rows pinned and wrongly held ones let go.
    face: Face
    # The rows whose last multiplier is within its rounding of the wrong sign.
    marginal: Tensor
    # The rows that some level keeps from rising, and those that one keeps from falling.
    holds: tuple[Tensor, Tensor]


def check_signs(model: Model, levels: list[LocalLevel], claim: Claim, solved: Solution, noise: Solution) -> Signs:
    face = claim.face
    if not (model.has_bounds or model.has_kinks):
        return Signs(face.pinned, face, face.pinned, (face.pinned, face.pinned))
    z, slack = _rows_after(model, levels[0].z, claim, solved, noise)
    below, above = z < model.low - slack, z > model.high + slack
    crossed = (
        model.kinked & (face.side * (z - model.kink) < -slack) & (model.low < model.kink) & (model.kink < model.high)
    )
    rises, falls, marginal, holds = _multiplier_signs(model, levels, face, solved, noise)
    # Pinned rows that disagree cannot all be at their values.
    off = z - face.value
    sizes = model.stack.forward_sizes(model.stack.typical(claim.u, norm(claim.u))) + face.value.abs()
    share = torch.where(model.inequalities, CERTIFICATE.inequality_agreement, CERTIFICATE.agreement)
    strays = face.pinned & (off.abs() > slack + share * sizes)
    inside = strays & (z > model.low) & (z < model.high)
    rises, falls = rises | (inside & (off > 0)), falls | (inside & (off < 0))
    pins, frees = ~face.pinned & (below | above | crossed), rises | falls
    value = torch.where(pins, torch.where(crossed, model.kink, torch.where(below, model.low, model.high)), face.value)
    side = torch.where(pins, (value - model.kink).sign(), face.side)
    side = torch.where(frees & (side == 0), rises.to(z.dtype) - falls.to(z.dtype), side)
    return Signs(pins | frees | strays, Face((face.pinned | pins) & ~frees, value, side), marginal, holds)


def _rows_after(model: Model, z: Tensor, claim: Claim, solved: Solution, noise: Solution) -> tuple[Tensor, Tensor]:
    """The rows after the step, and how far each may be off through rounding alone, in its own units."""
    stack, step = model.stack, solved.step[:, 0]
    z = z + stack.forward(step)
    sizes = stack.forward_sizes(claim.u + step) + z.abs()
    rounding = rounding_unit(model.setting.data_eps) * sizes + size_of(stack.forward(noise.step))
    return z, CERTIFICATE.allowed * (rounding + EPS * norm(step) * stack.row_lengths)


def _multiplier_signs(
    model: Model, levels: list[LocalLevel], face: Face, solved: Solution, noise: Solution
) -> tuple[Tensor, Tensor, Tensor, tuple[Tensor, Tensor]]:
    """The pinned rows that the first dissatisfied level wants higher, those it wants lower, and the rest of `Signs`.

    A level whose multiplier is clear of one end of its range holds the row against every later level's pull that way.
    """
    rises = falls = marginal = holds_up = holds_down = torch.zeros_like(face.pinned)
    for level, side, samples, floor in zip(levels, solved.sides, noise.sides, solved.floors, strict=True):
        least, most = face.multiplier_range(model, level.absolute)
        y = side.held[:, 0]
        rounding = size_of(samples.held) + rounding_unit(model.setting.data_eps) * level.absolute
        rounding = rounding + model.stack.forward_sizes(floor) / model.stack.row_lengths**2
        over, under = (y - most).masked_fill(holds_down, -torch.inf), (least - y).masked_fill(holds_up, -torch.inf)
        open_items, allowed = face.pinned & ~some(rises | falls), CERTIFICATE.allowed * rounding
        rises, falls = rises | (open_items & (over > allowed)), falls | (open_items & (under > allowed))
        marginal = face.pinned & (over.maximum(under) > -allowed)
        holds_down = holds_down | (over < -CERTIFICATE.significant * rounding)
        holds_up = holds_up | (under < -CERTIFICATE.significant * rounding)
    return rises, falls, marginal, (holds_down & face.pinned, holds_up & face.pinned)
