"""Newton's step for all levels on a face, and the same step for samples of the rounding.

Level by level, the step solves the linearised level on the directions that the earlier ones leave free, and the
multipliers balance its gradient along the others. The decompositions only guide this: every residual is worked out
afresh from the stated terms, and solved for twice.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.certificate.claim import Claim
from torchbilevel.auto.certificate.frame import Frame, Rows
from torchbilevel.auto.certificate.local import LocalLevel
from torchbilevel.auto.model.placed import INNER
from torchbilevel.auto.settings import CERTIFICATE
from torchbilevel.core.vectors import EPS, norm, ratio


class Side(NamedTuple):
    """One level's right-hand side. Each is (batch, k, rows), but `own` and `shift` are in u."""

    # z − center on the rows of its squares, and the gradient of its other terms.
    residual: Tensor
    gradient: Tensor
    own: Tensor
    # Multipliers, as in a `Claim`, and the gradient that `shift` draws from the opaque terms of the inner level.
    held: Tensor
    carried: Tensor
    shift: Tensor
    drawn: Tensor


class Solution(NamedTuple):
    step: Tensor
    # The sides after the step, with all multipliers corrected.
    sides: list[Side]
    # Each level's gradient along the directions that it leaves free, in the frame's units.
    slopes: list[Tensor | None]
    # What the rounding that ranks allow for can add to each level's gradient in u.
    floors: list[Tensor]


def correction(frame: Frame, levels: list[LocalLevel], claim: Claim, passes: int = 2) -> Solution:
    stack, z = frame.model.stack, levels[0].z
    sides, none = [], torch.zeros_like(claim.u[:, None])
    for level, (held, carried, _) in zip(levels, claim.multipliers, strict=False):
        shift, drawn = none, torch.zeros_like(z[:, None])
        if level.index > INNER and frame.model.has_plain_inner:
            shift = claim.shift[:, None]
            drawn = levels[-2].parts_product(stack.forward(shift), only_opaque=True)
        rows = (z - level.center, level.gradient, held * claim.face.pinned, carried)
        residual, gradient, held, carried = (part[:, None] for part in rows)
        sides.append(Side(residual, gradient, none, held, carried, shift, drawn))
    solved = _solve(frame, levels, ((z - claim.face.value) * claim.face.pinned)[:, None], sides, passes)
    share = max(EPS * frame.model.row_count, stack.eps)
    floors = [
        torch.zeros_like(claim.u)
        if level.is_empty and not last.held.any()
        else stack.adjoint_sizes(share * _sizes(level, last) + EPS * _sizes(level, first))
        for level, last, first in zip(levels, solved.sides, sides, strict=True)
    ]
    return solved._replace(floors=floors)


def rounding(frame: Frame, levels: list[LocalLevel], claim: Claim, solved: Solution) -> Solution:
    """What the rounding of the data and of the arithmetic does to `solved`, in a few samples (Kenney and Laub 1994).

    One more sample is what the linearisation misses at the end of the step.
    """
    model, stack, z = frame.model, frame.model.stack, levels[0].z
    noise = stack.space.noise(1, CERTIFICATE.samples, z.shape[1], seed=7).expand(len(z), -1, -1)
    unit, step = rounding_unit(model.setting.data_eps), solved.step[:, 0]
    # The unknowns themselves are not data, and are held in float64.
    is_mapped, is_narrow = torch.arange(z.shape[1], device=z.device) >= stack.n, unit > EPS
    errors = EPS * stack.forward_sizes(claim.u)
    if model.setting.inherited_error.any():
        errors = errors + model.setting.inherited_error * norm(claim.u) / stack.n**0.5 * stack.row_lengths
    errors = errors + unit * stack.inexact.forward_sizes(claim.u) * is_mapped if is_narrow else errors
    sides = []
    for number, (level, side) in enumerate(zip(levels, solved.sides, strict=True)):
        if level.is_empty and not side.held.any():
            zero = _one_more(torch.zeros_like(noise))
            sides.append(Side(zero, zero, zero[..., : stack.n], zero, zero, zero[..., : stack.n], zero))
            continue
        noise = noise.roll(1, dims=2).flip(1)
        residual = (errors + unit * level.center.abs())[:, None] * noise
        gradient = level.gradient_rounding(noise) + level.parts_product((errors * is_mapped)[:, None] * noise)
        if side.shift.any():
            shifts = stack.forward(side.shift) * (1 + EPS**0.5 * noise[..., :1])
            gradient = gradient + levels[-2].product_rounding(shifts)
        terms = _sizes(level, side)
        given = claim.multipliers[number]
        # Rows are fitted by their residuals, so the first gradient of their squares is never formed.
        squares = level.squares * (not isinstance(frame.blocks[number], Rows))
        first = _root_sum(squares * (z - level.center), level.gradient, given.held, given.carried)
        own = EPS * stack.adjoint_sizes(terms + first)
        own = own + unit * stack.inexact.adjoint_sizes(terms) if is_narrow else own
        own = own[:, None] * noise[..., : stack.n].flip(2)
        # A slope or a weight is data too, behind whatever map.
        gradient = gradient + unit * is_mapped * side.gradient * noise.flip(1)
        gradient = torch.cat([gradient, level.unforeseen(claim.u, step)[:, None]], dim=1)
        residual, own, zero = _one_more(residual), _one_more(own), torch.zeros_like(gradient)
        sides.append(Side(residual, gradient, own, zero, zero, torch.zeros_like(own), zero))
    gaps = (errors + unit * claim.face.value.abs()) * claim.face.pinned
    return _solve(frame, levels, _one_more(gaps[:, None] * noise), sides, passes=1)


def rounding_unit(data_eps: float) -> float:
    return max(EPS, CERTIFICATE.typical_rounding * data_eps)


def size_of(samples: Tensor) -> Tensor:
    """Entry by entry, the root mean square of samples (batch, k, n) that `rounding` gave."""
    return torch.linalg.vector_norm(samples, dim=1) / CERTIFICATE.samples**0.5


def _solve(frame: Frame, levels: list[LocalLevel], gaps: Tensor, sides: list[Side], passes: int) -> Solution:
    stack, constraints = frame.model.stack, frame.constraints
    step = -gaps[..., : stack.n]
    for _ in range(passes if constraints else 0):
        assert constraints is not None
        step = step + frame.up(constraints.fit(gaps + stack.forward(step)))
    solved: list[Side] = []
    slopes: list[Tensor | None] = []
    for number, (level, side, block) in enumerate(zip(levels, sides, frame.blocks, strict=True)):
        if level.is_empty and not side.held.any():
            solved.append(side)
            slopes.append(None)
            continue
        side = _moved(side, level, stack.forward(step))
        for count in range(passes):
            if isinstance(block, Rows) and count == 0:
                # Squares are fitted by their residuals, which keeps the digits that their gradient would lose.
                change = block.fit(ratio(level.squares, level.diagonal)[:, None] * side.residual)
                change = frame.up(change + block.newton(frame.down(_total(frame, side, None))))
            elif block is not None:
                change = frame.up(block.newton(frame.down(_total(frame, side, level))))
            if block is not None:
                step, side = step + change, _moved(side, level, stack.forward(change))
            side = _balanced(frame, levels[:number], level, side)
        total, rest = _total(frame, side, level), frame.rest(number + 1)
        own = (side.held[..., : stack.n] - total) * frame.pinned[:, None, : stack.n]
        solved.append(side._replace(held=torch.cat([own, side.held[..., stack.n :]], dim=2)))
        slopes.append(None if rest is None else rest.project(frame.down(total)))
    return Solution(step, solved, slopes, [])


def _total(frame: Frame, side: Side, squares_of: LocalLevel | None) -> Tensor:
    rows = side.gradient + side.held + side.carried + side.drawn
    if squares_of is not None:
        rows = torch.addcmul(rows, squares_of.squares[:, None], side.residual)
    return frame.model.stack.adjoint(rows) + side.own


def _moved(side: Side, level: LocalLevel, dz: Tensor) -> Side:
    gradient = side.gradient + level.parts_product(dz) if level.parts else side.gradient
    return side._replace(residual=side.residual + dz, gradient=gradient)


def _balanced(frame: Frame, earlier: list[LocalLevel], level: LocalLevel, side: Side) -> Side:
    """Correct the multipliers of the earlier levels, last first, and then those of the pinned rows."""
    for before, block in reversed(list(zip(earlier, frame.blocks, strict=False))):
        if block is None:
            continue
        gradient = frame.down(_total(frame, side, level))
        if isinstance(block, Rows):
            share = ratio(before.declared_diagonal, before.diagonal)[:, None]
            side = side._replace(carried=torch.addcmul(side.carried, share, block.multipliers(gradient)))
        if any(part.is_opaque for part in before.parts) or not isinstance(block, Rows):
            shift = frame.up(block.newton(gradient))
            dz = frame.model.stack.forward(shift)
            side = side._replace(
                shift=side.shift + shift, drawn=side.drawn + before.parts_product(dz, only_opaque=True)
            )
            if not isinstance(block, Rows):
                side = side._replace(carried=torch.addcmul(side.carried, before.declared_diagonal[:, None], dz))
    if frame.constraints is not None:
        side = side._replace(held=side.held + frame.constraints.multipliers(frame.down(_total(frame, side, level))))
    return side


def _sizes(level: LocalLevel, side: Side) -> Tensor:
    """Of the terms that the level's gradient adds up on each row, for the first right-hand side."""
    terms = _root_sum(level.squares[:, None] * side.residual, side.gradient, side.held, side.carried, side.drawn)
    return terms[:, 0]


def _root_sum(*terms: Tensor) -> Tensor:
    return sum((term.square() for term in terms[1:]), terms[0].square()).sqrt()


def _one_more(samples: Tensor) -> Tensor:
    return torch.nn.functional.pad(samples, (0, 0, 0, 1))
