"""The convex functions that the reader knows. Each acts on equal groups of consecutive entries of its argument."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbilevel.reading.expression import Expression, Flat, Root
from torchbilevel.reading.tape import Tape
from torchbilevel.terms.flat import Slack
from torchbilevel.terms.pointwise import Profile


@dataclass(eq=False)
class Atom(Root):
    argument: Flat
    # Without such an atom, a function that is only partly read stays as it is.
    is_kinked = True
    is_nonnegative = False

    @classmethod
    def on_groups(cls, grouped: Expression, *data: Any, results: tuple[int, ...] = ()) -> Expression:
        """Along the last dimension, which the shape of its `results` replaces."""
        flat, arrangement = grouped.flat()
        size = flat.shape[1] // grouped.shape[-1] * (results[0] if results else 1)
        return arrangement.restored(Expression.of(cls(flat.space.shaped(size), flat, *data)), *results)

    @classmethod
    def on_entries(cls, argument: Expression, *data: Any) -> Expression:
        return cls.on_groups(argument.grouped([]), *data)

    def groups(self, flat: Tensor) -> Tensor:
        return flat.unflatten(1, (self.space.size, -1))

    def value(self, z: Tensor, known: dict[Root, Tensor]) -> Tensor:
        return self.formula(self.argument.value(z, known))

    def formula(self, t: Tensor) -> Tensor:
        raise NotImplementedError


class Abs(Atom):
    is_nonnegative = True

    def formula(self, t: Tensor) -> Tensor:
        return t.abs()


class Relu(Atom):
    is_nonnegative = True

    def formula(self, t: Tensor) -> Tensor:
        return t.relu()


@dataclass(eq=False)
class Max(Atom):
    is_nonnegative: bool = False

    def formula(self, t: Tensor) -> Tensor:
        return self.groups(t).amax(dim=2)


@dataclass(eq=False)
class TopSums(Atom):
    """For each group, the sums of its largest 1, 2, … `count` entries."""

    count: int

    def groups(self, flat: Tensor) -> Tensor:
        return flat.unflatten(1, (self.space.size // self.count, -1))

    def formula(self, t: Tensor) -> Tensor:
        return self.groups(t).topk(self.count).values.cumsum(dim=2).flatten(1)


@dataclass(eq=False)
class SumOfSquares(Atom):
    # One for each entry of the argument.
    weights: Tensor
    is_kinked = False

    def formula(self, t: Tensor) -> Tensor:
        return self.groups(self.weights * t**2).sum(dim=2)


class Norm(Atom):
    is_nonnegative = True

    def formula(self, t: Tensor) -> Tensor:
        return torch.linalg.vector_norm(self.groups(t), dim=2)


class Product(Atom):
    """Of two affine entries. Only a sum of such can be convex."""

    is_kinked = False

    def formula(self, t: Tensor) -> Tensor:
        return self.groups(t).prod(dim=2)


@dataclass(eq=False)
class Curve(Atom):
    profile: Profile
    is_kinked = False
    is_nonnegative = True

    def formula(self, t: Tensor) -> Tensor:
        return self.profile.value(t)


class Sigmoid(Atom):
    """Not convex, but the negative of its logarithm is."""

    def formula(self, t: Tensor) -> Tensor:
        return t.sigmoid()


class SoftMaximum(Atom):
    is_kinked = False

    def formula(self, t: Tensor) -> Tensor:
        return self.groups(t).logsumexp(dim=2)


class MinusLog(Atom):
    def formula(self, t: Tensor) -> Tensor:
        return -t.log()


class TimesLog(Atom):
    def formula(self, t: Tensor) -> Tensor:
        return torch.xlogy(t, t)


@dataclass(eq=False)
class Singular(Atom):
    """The singular values of each matrix. Only their sum is lowered."""

    shape: tuple[int, int]

    def formula(self, t: Tensor) -> Tensor:
        return torch.linalg.svdvals(t.unflatten(1, (-1, *self.shape))).flatten(1)


@dataclass(eq=False)
class MinusLogDet(Atom):
    order: int

    def formula(self, t: Tensor) -> Tensor:
        return -t.unflatten(1, (-1, self.order, self.order)).logdet()


@dataclass(eq=False)
class Unread(Root):
    """A part of the function that no rule knows. Its first dimension is the batch."""

    tape: Tape
    reason: str

    def value(self, z: Tensor, known: dict[Root, Tensor]) -> Tensor:
        return self.tape.replay(z).reshape(len(z), -1)


@dataclass(eq=False)
class Bound(Root):
    """Slack unknowns, which are kept above the values of an atom."""

    slack: Slack
