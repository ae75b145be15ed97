"""One level near a claimed point: its gradient, its curvature, and samples of the rounding in both.

Vectors on the rows are (batch, k, rows), for k right-hand sides at once.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.certificate.claim import Claim
from torchbilevel.auto.model.envelope import Envelope
from torchbilevel.auto.model.placed import INNER, OUTER
from torchbilevel.auto.model.rows import Model, SmoothPart
from torchbilevel.auto.settings import CERTIFICATE
from torchbilevel.core.vectors import ODD, LinearFunction, norm, ratio, some
from torchbilevel.maps.matrices import images
from torchbilevel.terms.flat import Smooth


@dataclass
class Curved:
    """A part of a level as a single-valued operator on its rows, linearised at one point."""

    rows: slice
    operator: LinearFunction
    # The derivative: a diagonal, or else its products with one vector an item.
    diagonal: Tensor | None
    product: LinearFunction
    symmetric: bool
    is_opaque: bool
    # For a function of float32 data: the same operator and product, as worked out in float32.
    narrow: Callable[[], tuple[LinearFunction, LinearFunction]] | None = None

    def products(self, vectors: Tensor) -> Tensor:
        return images(self.product, vectors) if self.diagonal is None else self.diagonal[:, None] * vectors

    @cached_property
    def in_float32(self) -> tuple[LinearFunction, LinearFunction] | None:
        return None if self.narrow is None else self.narrow()


class Acting(NamedTuple):
    """A proximal part in a level: the items in which it acts, and a gradient to take off its own."""

    envelope: Envelope
    items: Tensor
    offset: Tensor


class LocalLevel:
    def __init__(self, model: Model, index: int, claim: Claim, z: Tensor, size: Tensor) -> None:
        """`index` counts from the end, `z` is S u, and `size` is the length of x or a stand-in for it."""
        self.model, self.index, self.z, self._size = model, index, z, size
        level, face = model.levels[index], claim.face
        self.squares, self.center, self.absolute = level.squares, level.center, level.absolute
        self.envelopes = _envelopes(model, index, claim, z, size)
        witness = z
        if index != OUTER and model.has_plain_inner:
            witness = model.stack.forward(model.within_bounds(claim.u + claim.nearness * claim.shift))
        self.parts = [_smooth(part, witness) for part in model.smooth_parts if part.term.level == index]
        self.parts += [_enveloped(acting, z) for acting in self.envelopes.values()]
        self._constant = level.slope + level.absolute * face.side * ~face.pinned
        self.gradient = self.gradient_at(z)
        self.is_empty = not (self.parts or level.squares.any() or level.slope.any() or level.absolute.any())

    def gradient_at(self, z: Tensor) -> Tensor:
        """That of all but the squares, and but the kinks of pinned rows, as (batch, rows)."""
        gradient = self._constant.expand_as(z).clone()
        for part in self.parts:
            gradient[:, part.rows] += part.operator(z[:, part.rows])
        return gradient

    def unforeseen(self, u: Tensor, step: Tensor) -> Tensor:
        """The gradient at the end of a step that the linearisation misses."""
        if not self.parts:
            return torch.zeros_like(self.z)
        dz = self.model.stack.forward(self.model.within_bounds(u + step) - u)
        missed = self.gradient_at(self.z + dz) - self.gradient - self.parts_product(dz[:, None])[:, 0]
        return missed.nan_to_num(0.0, 0.0, 0.0)

    @cached_property
    def is_entrywise(self) -> bool:
        return all(part.diagonal is not None for part in self.parts)

    @cached_property
    def declared_diagonal(self) -> Tensor:
        return self._diagonal([part for part in self.parts if not part.is_opaque])

    @cached_property
    def diagonal(self) -> Tensor:
        return self._diagonal(self.parts)

    def _diagonal(self, parts: list[Curved]) -> Tensor:
        total = self.squares.expand_as(self.z).clone() if parts else self.squares
        for part in parts:
            if part.diagonal is not None:
                total[:, part.rows] += part.diagonal
        return total

    def parts_product(self, dz: Tensor, only_opaque: bool = False) -> Tensor:
        total = torch.zeros_like(dz)
        for part in self.parts:
            if part.is_opaque or not only_opaque:
                total[..., part.rows] += part.products(dz[..., part.rows])
        return total

    def product_rounding(self, dz: Tensor) -> Tensor:
        """For each vector, a sample of the error in the opaque parts' product with it."""
        total = torch.zeros_like(dz)
        for part in self.parts:
            if part.is_opaque and part.diagonal is None:
                v = dz[..., part.rows]
                # A derivative by differences does not depend on a vector's length, so two vectors are added up.
                other = ODD * v.roll(1, dims=1)
                once, twice, both = part.products(torch.cat([v, other, v + other], dim=1)).chunk(3, dim=1)
                total[..., part.rows] += (both - once - twice) / 3
                if part.in_float32 is not None:
                    total[..., part.rows] += images(part.in_float32[1], v.float()).double() - once
        return total.nan_to_num(0.0, 0.0, 0.0)

    def gradient_rounding(self, noise: Tensor) -> Tensor:
        """Samples of the error in the opaque parts' gradients, from standard normal ones."""
        total, jitter = torch.zeros_like(noise), self.model.setting.function_eps**CERTIFICATE.jitter
        for part in self.parts:
            if part.is_opaque:
                z = self.z[:, part.rows]
                here, spread = part.operator(z), jitter * z.abs().where(some(z != 0), self._size)
                for sample, direction in zip(total.unbind(dim=1), noise.unbind(dim=1), strict=True):
                    offset = spread * direction[:, part.rows]
                    ahead, behind = part.operator(z + offset), part.operator(z - offset)
                    # A jump of the gradient, as at a kink, is no rounding.
                    most = self.model.setting.function_eps**0.5 * (
                        norm(here) + norm(part.products(offset[:, None]))[:, 0] / jitter
                    )
                    error = (ahead + behind) / 2 - here
                    sample[:, part.rows] += error * ratio(most, norm(error), 1.0).clamp(max=1)
                    if part.in_float32 is not None:
                        near = (z + offset / jitter * self.model.setting.data_eps**0.5).float()
                        sample[:, part.rows] += part.in_float32[0](near).double() - part.operator(near.double())
        return total.nan_to_num(0.0, 0.0, 0.0)


def _smooth(part: SmoothPart, z: Tensor) -> Curved:
    rows, function, term = part
    point, weight = z[:, rows], term.weight
    diagonal = function.second_derivatives(point)
    product: LinearFunction = torch.zeros_like
    if diagonal is None:
        derivative = term.derivative(point)
        diagonal, product = _convex(derivative.diagonal()), derivative.product

    def narrow(twin: Smooth) -> tuple[LinearFunction, LinearFunction]:
        space = term.space.narrowed()
        in_float32 = twin.derivative(point.float(), space, term.by_differences)
        return lambda z: weight * twin.operator(z), lambda v: weight * in_float32.product(v)

    twin = term.narrow
    return Curved(
        rows,
        lambda z: weight * function.operator(z),
        None if diagonal is None else weight * diagonal,
        lambda v: weight * product(v),
        function.is_gradient,
        function.is_opaque,
        None if twin is None else lambda: narrow(twin),
    )


def _envelopes(model: Model, index: int, claim: Claim, z: Tensor, size: Tensor) -> dict[int, Acting]:
    """The proximal parts that act in this level, by their number."""
    if not model.proximal_parts or index < INNER:
        return {}
    scale = model.scale(index, z).over(size)
    penalty = scale.where(scale > 0, 1.0) * (CERTIFICATE.outer_penalty if index == OUTER else 1.0)
    found = {}
    for number, part in enumerate(model.proximal_parts):
        y, weight = claim.multipliers[index].parts[number], part.term.weight
        if index == OUTER:
            # An inner part restricts the outer level too. There its multiplier holds `weight` times the inner one.
            envelope = Envelope(part, weight * claim.weight if part.term.level == INNER else weight, y, penalty)
            inner = claim.weight * claim.multipliers[INNER].parts[number]
            found[number] = Acting(envelope, torch.ones_like(size, dtype=torch.bool), inner)
        else:
            # A set that the inner level does not lean on must not pass for its curvature.
            items = some(y != 0) if part.function.is_set else (size >= 0) & (part.term.level == INNER)
            if items.any():
                found[number] = Acting(Envelope(part, weight, y, penalty), items, torch.zeros_like(y))
    return found


def _enveloped(acting: Acting, z: Tensor) -> Curved:
    envelope, items, offset = acting
    curvature = envelope.curvature(z[:, envelope.rows], write_out=False)
    diagonal = curvature.diagonal if curvature.rows is None and curvature.product is None else None
    return Curved(
        envelope.rows,
        lambda z: items * (envelope.gradient(z) - offset),
        None if diagonal is None else items * diagonal,
        lambda v: items * curvature.apply(v),
        curvature.symmetric,
        is_opaque=True,
    )


def _convex(diagonal: Tensor | None) -> Tensor | None:
    return diagonal if diagonal is not None and not (diagonal < 0).any() else None
