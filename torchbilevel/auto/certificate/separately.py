"""Does each inner condition hold by itself, in its own space?

The stated model holds their sum, within all the sets. Where that is solved and a condition is not, they have no common
point: the condition's own residual is a multiplier that separates it from the others.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.certificate.claim import Claim, Face, Multipliers
from torchbilevel.auto.certificate.distance import measure
from torchbilevel.auto.certificate.findings import Doubt
from torchbilevel.auto.model.assembly import assemble
from torchbilevel.auto.model.placed import INNER
from torchbilevel.auto.model.statement import Member, Statement
from torchbilevel.auto.settings import CERTIFICATE, FACES
from torchbilevel.core.vectors import finite, norm, ratio, some
from torchbilevel.linalg.range_space import TooLarge
from torchbilevel.maps.kinds import Select


class Separately(NamedTuple):
    doubtful: Tensor
    conflict: Tensor


def check_separately(statement: Statement, u: Tensor, size: Tensor, uncertainty: Tensor, tol: float) -> Separately:
    """`uncertainty` is a length: how far u may be from the solution of the sum."""
    doubtful = conflict = torch.zeros_like(size, dtype=torch.bool)
    x = u[:, : statement.setting.size]
    for member in [] if statement.is_single else statement.members:
        z = member.block.map.forward(x)
        slack = member.gain * CERTIFICATE.allowed * (uncertainty + CERTIFICATE.least_residual * size)
        if member.copy is not None:
            miss, allowed = (z - member.gain * u[:, member.copy]).abs(), slack
        else:
            miss, rounding = _miss(statement, member, x, member.gain * size, slack, tol)
            allowed = slack + CERTIFICATE.allowed * rounding
        doubtful = doubtful | some(~(miss <= allowed + tol * z.abs()))
        conflict = conflict | some(miss > CERTIFICATE.allowed * allowed + tol * z.abs())
    return Separately(doubtful, conflict)


def _miss(
    statement: Statement, member: Member, x: Tensor, size: Tensor, slack: Tensor, tol: float
) -> tuple[Tensor, Tensor]:
    """How far each entry of T x is from the condition's own solutions, and the rounding of that."""
    block, z = member.block, member.block.map.forward(x)
    gradient, length = block.operator(z), ratio(torch.ones_like(size), statement.curvature(block, member.gain, x), 1.0)
    # This shows a miss too, but understates it by the condition number.
    natural = (z - block.resolvent(z - length * gradient, length)).abs()
    space = block.map.target.shaped(z.shape[1])
    terms = statement.placed(block.pieces, Select(slice(0, space.size), space), INNER, torch.ones_like(size[:1]), z)
    model = assemble(space, terms, statement.setting._replace(size=space.size))
    claim, rows = Claim.bare(model, z, size), model.stack.forward(z)
    near = [(rows - value).abs() <= slack * model.stack.row_lengths for value in (model.low, model.high, model.kink)]
    face = Face.of(model, near[0], near[1], near[2] & (model.inner.absolute > 0), claim.face.side)
    given = claim.multipliers[INNER]
    inner = Multipliers(given.held, given.carried, [-gradient[:, part.rows] for part in model.proximal_parts])
    claim = claim._replace(face=face, multipliers=[inner, claim.multipliers[-1]]).snapped(model)
    try:
        for _ in range(FACES.most_rounds):
            found = measure(model, claim, size, tol, None, last=INNER)
            miss = (claim.u + found.step - z).abs()
            wrong = found.doubt == Doubt.FACE
            if not (wrong & finite(miss) & (norm(miss) <= CERTIFICATE.significant * slack + tol * size)).any():
                break
            claim = claim._replace(face=found.successor.face, multipliers=found.successor.multipliers).snapped(model)
    except TooLarge:
        return natural, torch.zeros_like(natural)
    return natural.maximum(miss), found.rounding + found.missed
