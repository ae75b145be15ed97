"""What an engine hands in: a point, the face on which it lies, and multipliers. None of it is trusted."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.model.rows import Model


class Face(NamedTuple):
    """Each row is pinned at a value, which is a bound or its kink, or lies on one side of its kink."""

    pinned: Tensor
    value: Tensor
    side: Tensor

    @classmethod
    def of(cls, model: Model, on_low: Tensor, on_high: Tensor, on_kink: Tensor, side: Tensor) -> Face:
        on_low = on_low | (model.low == model.high)
        value = torch.where(on_low, model.low, torch.where(on_high, model.high, model.kink))
        pinned = on_low | on_high | on_kink
        return cls(pinned, value, torch.where(pinned, (value - model.kink).sign(), side.sign()))

    def multiplier_range(self, model: Model, absolute: Tensor) -> tuple[Tensor, Tensor]:
        """The subgradients of absolute·|z − kink| and the bounds, on each row."""
        least, most = (absolute * self.side.where(self.side != 0, end) for end in (-1.0, 1.0))
        on_low, on_high = (self.pinned & (self.value == bound) for bound in (model.low, model.high))
        return least.masked_fill(on_low, -torch.inf), most.masked_fill(on_high, torch.inf)


class Multipliers(NamedTuple):
    """Those of one level, which show that it is solved on the solutions of the levels before it."""

    # On the pinned rows, and on the rows whose declared terms are curved in an earlier level.
    held: Tensor
    carried: Tensor
    # A subgradient of each proximal part.
    parts: list[Tensor]


class Claim(NamedTuple):
    u: Tensor
    face: Face
    multipliers: list[Multipliers]
    # The penalty path passes through u + nearness·shift, the witness. That is where plain functions are linearised.
    shift: Tensor
    nearness: Tensor
    # The weight of the inner level in the outer level's multipliers of its proximal parts.
    weight: Tensor
    # The engine's own estimate of ‖x − x*‖, which counts wherever the certificate cannot replace it.
    error: Tensor
    # The longest point that the problem has shown, beside which a solution may be zero.
    longest: Tensor

    @classmethod
    def bare(cls, model: Model, u: Tensor, longest: Tensor) -> Claim:
        """A point with no multipliers, at which only the equations are pinned."""
        z, zero = model.stack.forward(u), torch.zeros_like(u[:, :1])
        nowhere = torch.zeros_like(z, dtype=torch.bool)
        face = Face.of(model, nowhere, nowhere, nowhere, (z >= model.kink).to(z.dtype) - 0.5)
        parts = [torch.zeros_like(z[:, part.rows]) for part in model.proximal_parts]
        none = [Multipliers(torch.zeros_like(z), torch.zeros_like(z), parts)] * len(model.levels)
        return cls(u, face, none, torch.zeros_like(u), zero, zero + 1, zero, longest)

    def snapped(self, model: Model) -> Claim:
        """With the unknowns exactly within their bounds, and exactly where they are pinned."""
        n = model.stack.n
        return self._replace(
            u=torch.where(self.face.pinned[:, :n], self.face.value[:, :n], model.within_bounds(self.u))
        )
