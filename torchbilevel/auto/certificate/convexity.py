"""Look for two points that show a plain function not to be convex. Finding none proves nothing."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbilevel.auto.model.rows import Model, SmoothPart
from torchbilevel.auto.settings import CERTIFICATE
from torchbilevel.core.layout import FAULTS
from torchbilevel.core.vectors import dot, norm


def first_not_convex(model: Model, u: Tensor, start: Tensor) -> Tensor:
    """The number, from one, of a smooth part that curves down somewhere within the bounds; or zero."""
    found, stack = torch.zeros_like(u[:, :1], dtype=torch.long), model.stack
    suspects = [(number, part) for number, part in enumerate(model.smooth_parts, 1) if _is_suspect(part)]
    size = norm(u).maximum(norm(start)) / stack.n**0.5
    size = size.where(size > 0, 1.0)
    around = [u + share * size * stack.space.probe(seed) for seed, share in enumerate(CERTIFICATE.convexity_distances)]
    points = [stack.forward(model.within_bounds(point)) for point in (u, start, (u + start) / 2, *around) if suspects]
    for number, part in reversed(suspects):
        for z in points:
            found = found.masked_fill(_curves_down(model, part, z), number)
    return found


def _is_suspect(part: SmoothPart) -> bool:
    return part.function.is_gradient and not part.function.is_convex


def _curves_down(model: Model, part: SmoothPart, z: Tensor) -> Tensor:
    """Along the part's least curvature, as power steps find it, and by more than its level's other terms make up."""
    (rows, _, term), never = part, torch.zeros_like(z[:, :1], dtype=torch.bool)
    try:
        derivative = term.derivative(z[:, rows])
        greatest, v = derivative.size(), derivative.probe
        for _ in range(CERTIFICATE.convexity_steps):
            v = greatest * v - derivative.product(v)
            v = v / norm(v)
        bend = dot(model.levels[term.level].squares[:, rows], v**2)
        for other in model.smooth_parts:
            if other.term.level == term.level and other.rows == rows:
                bend = bend + other.term.weight * dot(v, other.term.derivative(z[:, rows]).product(v))
    except FAULTS:  # The point may be outside the function's domain.
        return never
    return bend < -CERTIFICATE.clearly_concave * term.weight * greatest
