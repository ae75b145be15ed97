"""The one form of every condition, 0 ∈ (A + B)(T x), on flat points (batch, n)."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout, has_values
from torchbilevel.core.vectors import norm
from torchbilevel.core.work import Work
from torchbilevel.maps import Identity, Map
from torchbilevel.problem.conditions import Bilevel, Condition
from torchbilevel.terms.flat import Piece, Proximal, Smooth, Step


@dataclass
class Block:
    """One condition. B is the sum of the smooth pieces, A that of the others, and T is `map`."""

    name: str
    condition: Condition
    map: Map
    pieces: list[Piece]
    work: Work
    operator_kind: str = "operator"
    smooth: list[tuple[Map, Smooth]] = field(init=False)
    proximal: list[tuple[Map, Proximal]] = field(init=False)

    def __post_init__(self) -> None:
        self.smooth = [(piece.map, piece.function) for piece in self.pieces if isinstance(piece.function, Smooth)]
        proximal = [(piece.map, piece.function) for piece in self.pieces if isinstance(piece.function, Proximal)]
        # Thresholds come before bounds: in that order their resolvents compose to the resolvent of the sum.
        self.proximal = sorted(proximal, key=lambda pair: pair[1].is_set)

    @property
    def is_mapped(self) -> bool:
        return not isinstance(self.map, Identity)

    @property
    def is_gradient(self) -> bool:
        """Whether the condition is a minimisation."""
        return all(piece.function.is_gradient for piece in self.pieces)

    @property
    def has_only_sets(self) -> bool:
        """Whether A is a normal cone, so that the resolvent is a projection."""
        return all(function.is_set for _, function in self.proximal)

    @cached_property
    def has_resolvent(self) -> bool:
        """Whether the resolvent of A has a closed form."""
        if any(piece.slacks for piece in self.pieces) or not all(isinstance(map, Identity) for map, _ in self.proximal):
            return False
        return len(self.proximal) <= 1 or are_entrywise([function for _, function in self.proximal])

    def forward(self, x: Tensor) -> Tensor:
        """T x."""
        if self.is_mapped:
            self.work.add("map")
        return self.map.forward(x)

    def adjoint(self, z: Tensor) -> Tensor:
        """Tᵀ z."""
        if self.is_mapped:
            self.work.add("adjoint")
        return self.map.adjoint(z)

    def operator(self, z: Tensor) -> Tensor:
        """B z."""
        if not self.smooth:
            return torch.zeros_like(z)
        self.work.add(self.operator_kind)
        parts = [map.adjoint(function.operator(map.forward(z))) for map, function in self.smooth]
        return sum(parts[1:], parts[0])

    def resolvent(self, v: Tensor, step: Step) -> Tensor:
        """(I + step·A)⁻¹ v, where `has_resolvent`."""
        if self.proximal:
            self.work.add("resolvent")
        for _, function in self.proximal:
            v = function.resolvent(v, step)
        return v

    def value(self, z: Tensor) -> Tensor:
        """The objective, where `is_gradient`."""
        return sum((piece.function.value(piece.map.forward(z)) for piece in self.pieces), torch.zeros_like(z[:, :1]))

    def residual(self, x: Tensor) -> Tensor:
        """‖z − resolvent(z − B z)‖ at z = T x, where `has_resolvent`. It is zero just where the condition holds."""
        z = self.forward(x)
        return norm(z - self.resolvent(z - self.operator(z), 1.0))


def are_entrywise(functions: list[Proximal]) -> bool:
    """Whether these are bounds, and kinks that share their place. Then their resolvents compose to that of the sum."""
    forms = [function.entrywise() for function in functions]
    kinks = [form.kink for form in forms if form is not None and form.kink is not None]
    has_slope = any(form is not None and form.slope is not None for form in forms)
    if None in forms or (has_slope and len(kinks) > 1):
        return False
    return all(not has_values(kink) or bool((kink == kinks[0]).all()) for kink in kinks[1:])


@dataclass
class Lowered:
    """A problem as methods see it. The outer block's `at` is part of its pieces, so `outer.operator` takes x."""

    source: Bilevel
    layout: Layout
    outer: Block
    blocks: list[Block]
    work: Work
    # The first run's x0, and the accuracy asked for.
    start: Tensor
    tol: float
    # What the terms give at a few trial points. With `digest`, it tells this problem from another.
    fingerprint: Tensor
    # The inner `Bilevel`s. Their blocks are among `blocks`, since each of their solutions meets those.
    nested: list[Lowered] = field(default_factory=list)
    # The time.monotonic() at which `auto` gives up its work.
    deadline: float = float("inf")
    # What a method derives from the problem once. It is not saved, so it must not depend on the iterates.
    cache: dict[str, object] = field(default_factory=dict)

    @property
    def pieces(self) -> list[Piece]:
        return [piece for block in (*self.outers, *self.blocks) for piece in block.pieces]

    @property
    def outers(self) -> list[Block]:
        return [self.outer, *(block for problem in self.nested for block in problem.outers)]

    def inner_residual(self, x: Tensor) -> Tensor:
        """The largest of the blocks' residuals."""
        residuals = [block.residual(x) for block in self.blocks if block.has_resolvent]
        return torch.stack(residuals).amax(dim=0) if residuals else torch.full_like(x[:, :1], torch.nan)
