"""Evidence that the sets have no common point: normals to them that add up to zero, with a gap (Farkas's lemma)."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbilevel.auto.certificate.frame import Frame
from torchbilevel.auto.model.rows import Model, ProximalPart
from torchbilevel.auto.settings import CERTIFICATE
from torchbilevel.core.vectors import EPS, dot, largest, norm, ratio
from torchbilevel.linalg.range_space import TooLarge


def separates(model: Model, u: Tensor, multipliers: Tensor, rounding: Tensor | float) -> Tensor:
    """Whether `multipliers`, made exact, are such normals. `rounding` is the share by which the rows may be wrong."""
    stack, n, z = model.stack, model.stack.n, model.stack.forward(u)
    rows, *parts = model.split(multipliers.nan_to_num(0.0, 0.0, 0.0))
    lengths = [rows.abs() * stack.row_lengths] + [
        norm(y) * part.term.gain for part, y in zip(model.proximal_parts, parts, strict=True)
    ]
    # What the objectives add to the multipliers does not grow with them.
    least = CERTIFICATE.unrefined * largest(torch.cat(lengths, dim=1))
    rows, others, other_sizes = _normal(model, rows * (lengths[0] > least)), torch.zeros_like(z), torch.zeros_like(z)
    support = sizes = torch.zeros_like(least)
    for part, y, length in zip(model.proximal_parts, parts, lengths[1:], strict=True):
        normal, point = _supported(part, z[:, part.rows], y * (length > least), model.setting.guessed_length)
        others[:, part.rows] += normal
        other_sizes[:, part.rows] += normal.abs()
        support, sizes = support + dot(normal, point), sizes + dot(normal.abs(), point.abs())
    exact = max(EPS * model.row_count, model.setting.data_eps, stack.eps) * CERTIFICATE.allowed
    try:
        frame = Frame(model, rows != 0, [])
        if frame.constraints is not None:
            change = frame.constraints.multipliers(frame.down(stack.adjoint(rows + others)[:, None]))[:, 0]
            # Where no such normals exist, the correction leaves only the rounding of the given ones.
            rows = _normal(model, (rows + change) * ((rows + change).abs() * stack.row_lengths > least))
    except TooLarge:
        exact = max(exact, CERTIFICATE.unrefined)
    exact = max(exact, CERTIFICATE.unrefined * bool(parts))
    is_bounded, rows[:, :n] = rows[:, :n] != 0, 0
    total = stack.adjoint(rows + others)
    rows = _normal(model, torch.cat([-total * is_bounded, rows[:, n:]], dim=1))
    bounds = torch.where(rows > 0, model.high, model.low).where(rows != 0, 0.0)
    support = support + dot(rows, bounds)
    sizes = sizes + dot(rows.abs(), bounds.abs()) + dot(rows.abs() + other_sizes, stack.forward_sizes(u))
    left, terms = total + rows[:, :n], stack.adjoint_sizes(rows.abs() + other_sizes)
    # A resolvent knows no entries, only lengths.
    cancels = norm(left) <= exact * norm(terms) if parts else left.abs() <= exact * terms
    gap = max(exact, CERTIFICATE.agreement) + rounding
    return cancels.all(dim=1, keepdim=True) & (-support > gap * sizes)


def _normal(model: Model, multipliers: Tensor) -> Tensor:
    """Without those that lean on a bound which is not there."""
    return multipliers * torch.where(multipliers > 0, model.high, model.low).isfinite()


def _supported(part: ProximalPart, z: Tensor, direction: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
    """A normal to the part's domain that is near `direction`, and the point at which it is one."""
    push = ratio(CERTIFICATE.support_distance * (norm(z) + part.term.gain * length), norm(direction)) * direction
    for _ in range(CERTIFICATE.support_rounds):
        # With a vanishing step, a resolvent is the projection onto its domain.
        far = z + push
        z = part.function.resolvent(far, torch.full_like(length, EPS**4))
    # Where the domain has no edge that way, all that is left is rounding.
    is_edge = norm(far - z) > CERTIFICATE.ray_residue * norm(push)
    return (far - z) * is_edge * ratio(norm(direction), norm(push)), z
