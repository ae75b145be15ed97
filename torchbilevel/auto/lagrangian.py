"""A stage's augmented Lagrangian: each nonsmooth term enters through its resolvent and a multiplier."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.penalised import Penalised
from torchbilevel.auto.stage import Stage
from torchbilevel.core.vectors import EPS, dot, norm, ratio
from torchbilevel.linalg.system import System


class Point(NamedTuple):
    """Everything that is linear in z is carried along by increments.

    Worked out afresh, multiplier + penalty·(z − bound) would have the rounding of z times the penalty, which is more
    than the multipliers that decide which bounds are active.
    """

    z: Tensor
    linear: Tensor
    # The multiplier that a row would get if it were held at zero, at its low bound, and at its high bound.
    at_zero: Tensor
    at_low: Tensor
    at_high: Tensor
    # The multipliers that the rows and the proximal parts do get, and the total force on each row.
    held: Tensor
    part_multipliers: list[Tensor]
    force: Tensor


class Lagrangian:
    """`penalty` has a column for the rows' bounds and kinks, then one for each proximal part."""

    def __init__(self, stage: Stage, multipliers: Tensor, penalty: Tensor) -> None:
        self.stage, self.model, self.given, self.penalty = stage, stage.model, multipliers, penalty
        self.row_penalty = penalty[:, :1] / self.model.stack.row_lengths**2
        self.row_multipliers, *part_multipliers = self.model.split(multipliers)
        pairs = enumerate(zip(self.model.proximal_parts, part_multipliers, strict=True), start=1)
        self.parts = [Penalised(part, y, penalty[:, i, None] / part.gain**2, stage) for i, (part, y) in pairs]

    def start(self) -> Point:
        model, u = self.model, self.stage.anchor
        z = model.stack.forward(u)
        rounding = 2 * EPS * norm(u) * model.stack.row_lengths
        rounding[:, : model.stack.n] = 4 * EPS * u.abs()

        def held_at(bound: Tensor | float) -> Tensor:
            gap = z - bound
            return self.row_multipliers + self.row_penalty * gap.where(gap.abs() > rounding, 0.0)

        at_zero = held_at(0.0) if model.has_kinks else z
        at_low, at_high = (held_at(model.low), held_at(model.high)) if model.has_bounds else (z, z)
        return self._point(z, self.stage.linear_force(z), at_zero, at_low, at_high)

    def moved(self, point: Point, dz: Tensor) -> Point:
        push = self.row_penalty * dz
        at_zero = point.at_zero + push if self.model.has_kinks else push
        at_low, at_high = (point.at_low + push, point.at_high + push) if self.model.has_bounds else (push, push)
        return self._point(point.z + dz, torch.addcmul(point.linear, self.stage.diagonal, dz), at_zero, at_low, at_high)

    def _point(self, z: Tensor, linear: Tensor, at_zero: Tensor, at_low: Tensor, at_high: Tensor) -> Point:
        held = self._unbounded(at_zero)
        if self.model.has_bounds:
            held = held.clamp(at_high, at_low)
        force = self.stage.add_part_forces(linear + held, z)
        multipliers = [part.force(z) for part in self.parts]
        for part, multiplier in zip(self.parts, multipliers, strict=True):
            force[:, part.rows] += multiplier
        return Point(z, linear, at_zero, at_low, at_high, held, multipliers, force)

    def _unbounded(self, at_zero: Tensor) -> Tensor:
        """The rows' multipliers if they had no bounds."""
        if not self.model.has_kinks:
            return torch.zeros_like(at_zero)
        return at_zero.clamp(-self.stage.absolute, self.stage.absolute)

    def pinned(self, point: Point) -> Tensor:
        """The rows that are held at a bound or at zero."""
        pinned = (point.held == point.at_low) | (point.held == point.at_high) if self.model.has_bounds else None
        if self.model.has_kinks:
            at_kink = (point.held == point.at_zero) & (self.stage.absolute > 0)
            return at_kink if pinned is None else pinned | at_kink
        return torch.zeros_like(point.z, dtype=torch.bool) if pinned is None else pinned

    def on_last_face(self, point: Point) -> Point:
        """The point with the forces that it would have if the rows that have multipliers were held by equations."""
        y, absolute = self.row_multipliers, self.stage.absolute
        held = torch.where(y.abs() < absolute, point.at_zero, y) if self.model.has_kinks else y
        if self.model.has_bounds:
            on_low = (y < -absolute) | (self.model.low == self.model.high)
            held = torch.where(on_low, point.at_low, torch.where(y > absolute, point.at_high, held))
            held = held.where(held.isfinite(), point.held)
        return point._replace(held=held, force=point.force + (held - point.held))

    def row_derivative(self, point: Point) -> Tensor:
        return torch.addcmul(self.stage.diagonal, self.row_penalty, self.pinned(point))

    def system(self, point: Point) -> System:
        curvatures = self.stage.curvatures(point.z) + [(part.rows, part.curvature(point.z)) for part in self.parts]
        return System.of(self.model.stack, self.row_derivative(point), curvatures)

    def multipliers(self, point: Point) -> Tensor:
        return torch.cat([point.held, *point.part_multipliers], dim=1) if point.part_multipliers else point.held

    def violation(self, point: Point) -> Tensor:
        """How far z is from the points that its resolvents give, as a length in u, for each column of `penalty`."""
        lengths = [norm((point.held - self.row_multipliers) * self.model.stack.row_lengths)]
        for part, new in zip(self.parts, point.part_multipliers, strict=True):
            lengths.append(norm(new - part.multiplier) * part.gain)
        return torch.cat(lengths, dim=1) / self.penalty

    def distance_to_feasible(self, point: Point, with_domains: Tensor) -> Tensor:
        """A lower bound on the distance to any point of all the sets, from their multipliers (Farkas's lemma).

        A function's multiplier is a normal to its domain only once it dwarfs the function's slopes: `with_domains`.
        """
        normal = point.held - self._unbounded(point.at_zero)
        overshoot = (normal * (point.held - self.row_multipliers) / self.row_penalty).sum(dim=1, keepdim=True)
        for part, new in zip(self.parts, point.part_multipliers, strict=True):
            counts = with_domains | part.is_set
            overshoot = overshoot + counts * dot(new, new - part.multiplier) / part.penalty
            normal[:, part.rows] += counts * new
        return ratio(overshoot, norm(self.model.stack.adjoint(normal)), overshoot.sign() * torch.inf).nan_to_num(0.0)

    def sides(self, point: Point) -> tuple[Tensor, Tensor]:
        """The rows that are held at their low bound, and at their high one. An equation is both."""
        equal = (self.model.low == self.model.high).expand_as(point.z)
        if not self.model.has_bounds:
            return equal, equal
        return equal | (point.held == point.at_low), equal | (point.held == point.at_high)

    def multiplier_range(self, point: Point, weight: Tensor) -> tuple[Tensor, Tensor]:
        """What each row's multiplier can be on the face where the point lies, if |z| has this weight."""
        model, (on_low, on_high) = self.model, self.sides(point)
        side = torch.where(point.held == point.at_zero, 0.0, point.at_zero.sign())
        side = torch.where(on_low, model.low.sign(), torch.where(on_high, model.high.sign(), side))
        least, most = weight * side.where(side != 0, -1.0), weight * side.where(side != 0, 1.0)
        return least.masked_fill(on_low, -torch.inf), most.masked_fill(on_high, torch.inf)

    def rounding(self, point: Point) -> Tensor:
        """The rounding error of the total force on u."""
        sizes = point.linear.abs() + point.held.abs()
        if self.model.parts:
            sizes = sizes + (point.force - point.linear - point.held).abs()
        rounding = EPS * norm(sizes * self.model.stack.row_lengths)
        return sum((part.rounding(point.z) for part in self.parts), rounding)
