"""A stage's augmented Lagrangian: each nonsmooth term enters through its resolvent and a multiplier."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto import settings
from torchbilevel.auto.engines.stage import Stage
from torchbilevel.auto.model.envelope import Envelope
from torchbilevel.core.vectors import EPS, norm
from torchbilevel.linalg.system import System


class Evaluation(NamedTuple):
    """The Lagrangian's terms at one point. Everything that is linear in z is carried along by increments.

    Worked out afresh, multiplier + penalty·(z − bound) would have the rounding of z times the penalty, which is more
    than the multipliers that decide which bounds are active.
    """

    z: Tensor
    linear: Tensor
    # The multiplier that a row would get if it were held at its kink, at its low bound, and at its high bound.
    at_kink: Tensor
    at_low: Tensor
    at_high: Tensor
    # The multipliers that the rows and the proximal parts do get, and the total gradient on each row.
    held: Tensor
    part_multipliers: list[Tensor]
    gradient: Tensor


class Lagrangian:
    def __init__(self, stage: Stage) -> None:
        self.stage, self.model, penalty = stage, stage.model, stage.penalty
        self.row_penalty = penalty[:, :1] / self.model.stack.row_lengths**2
        self.row_multipliers, *part_multipliers = self.model.split(stage.multipliers)
        pairs = enumerate(zip(self.model.proximal_parts, part_multipliers, strict=True), start=1)
        self.parts = [Envelope(part, stage.part_weight(part), y, penalty[:, i, None]) for i, (part, y) in pairs]

    def start(self) -> Evaluation:
        model, u = self.model, self.stage.anchor
        z = model.stack.forward(u)
        rounding = settings.ROW_ROUNDING * norm(u) * model.stack.row_lengths
        rounding[:, : model.stack.n] = 2 * settings.ROW_ROUNDING * u.abs()

        def held_at(bound: Tensor) -> Tensor:
            gap = z - bound
            return self.row_multipliers + self.row_penalty * gap.where(gap.abs() > rounding, 0.0)

        at_kink = held_at(model.kink) if model.has_kinks else z
        at_low, at_high = (held_at(model.low), held_at(model.high)) if model.has_bounds else (z, z)
        return self._evaluated(z, self.stage.linear_gradient(z), at_kink, at_low, at_high)

    def moved(self, at: Evaluation, dz: Tensor) -> Evaluation:
        push = self.row_penalty * dz
        at_kink = at.at_kink + push if self.model.has_kinks else push
        at_low, at_high = (at.at_low + push, at.at_high + push) if self.model.has_bounds else (push, push)
        return self._evaluated(at.z + dz, torch.addcmul(at.linear, self.stage.diagonal, dz), at_kink, at_low, at_high)

    def _evaluated(self, z: Tensor, linear: Tensor, at_kink: Tensor, at_low: Tensor, at_high: Tensor) -> Evaluation:
        held = self._unbounded(at_kink)
        if self.model.has_bounds:
            held = held.clamp(at_high, at_low)
        gradient = self.stage.with_parts(linear + held, z)
        multipliers = [part.gradient(z[:, part.rows]) for part in self.parts]
        for part, multiplier in zip(self.parts, multipliers, strict=True):
            gradient[:, part.rows] += multiplier
        return Evaluation(z, linear, at_kink, at_low, at_high, held, multipliers, gradient)

    def _unbounded(self, at_kink: Tensor) -> Tensor:
        """The rows' multipliers if they had no bounds."""
        if not self.model.has_kinks:
            return torch.zeros_like(at_kink)
        return at_kink.clamp(-self.stage.absolute, self.stage.absolute)

    def pinned(self, at: Evaluation) -> Tensor:
        """The rows that are held at a bound or at their kink."""
        pinned = (at.held == at.at_low) | (at.held == at.at_high) if self.model.has_bounds else None
        if self.model.has_kinks:
            on_kink = (at.held == at.at_kink) & (self.stage.absolute > 0)
            return on_kink if pinned is None else pinned | on_kink
        return torch.zeros_like(at.z, dtype=torch.bool) if pinned is None else pinned

    def on_last_face(self, at: Evaluation) -> Evaluation:
        """With the gradients that it would have if the rows that have multipliers were held by equations."""
        y, absolute = self.row_multipliers, self.stage.absolute
        held = torch.where(y.abs() < absolute, at.at_kink, y) if self.model.has_kinks else y
        if self.model.has_bounds:
            on_low = (y < -absolute) | (self.model.low == self.model.high)
            held = torch.where(on_low, at.at_low, torch.where(y > absolute, at.at_high, held))
            held = held.where(held.isfinite(), at.held)
        return at._replace(held=held, gradient=at.gradient + (held - at.held))

    def row_derivative(self, at: Evaluation) -> Tensor:
        return torch.addcmul(self.stage.diagonal, self.row_penalty, self.pinned(at))

    def system(self, at: Evaluation) -> System:
        envelopes = [(part.rows, part.curvature(at.z[:, part.rows], self.stage.direct)) for part in self.parts]
        return System.of(self.model.stack, self.row_derivative(at), self.stage.curvatures(at.z) + envelopes)

    def multipliers(self, at: Evaluation) -> Tensor:
        return torch.cat([at.held, *at.part_multipliers], dim=1) if at.part_multipliers else at.held

    def violation(self, at: Evaluation) -> Tensor:
        """How far z is from the points that its resolvents give, as a length in u, for each column of `penalty`."""
        lengths = [norm((at.held - self.row_multipliers) * self.model.stack.row_lengths)]
        for part, new in zip(self.parts, at.part_multipliers, strict=True):
            lengths.append(norm(new - part.multiplier) * part.gain)
        return torch.cat(lengths, dim=1) / self.stage.penalty

    def normals(self, at: Evaluation) -> Tensor:
        """The multipliers without the slopes of the rows' kinks. Where the sets conflict, they separate them."""
        return torch.cat([at.held - self._unbounded(at.at_kink), *at.part_multipliers], dim=1)

    def sides(self, at: Evaluation) -> tuple[Tensor, Tensor]:
        """The rows that are held at their low bound, and at their high one. An equation is both."""
        equal = (self.model.low == self.model.high).expand_as(at.z)
        if not self.model.has_bounds:
            return equal, equal
        return equal | (at.held == at.at_low), equal | (at.held == at.at_high)

    def rounding(self, at: Evaluation) -> Tensor:
        """The rounding error of the total gradient in u."""
        sizes = at.linear.abs() + at.held.abs()
        if self.model.has_parts:
            sizes = sizes + (at.gradient - at.linear - at.held).abs()
        rounding, eps = EPS * norm(sizes * self.model.stack.row_lengths), self.model.setting.function_eps
        return sum((eps * part.size(at.z[:, part.rows]) for part in self.parts), rounding)
