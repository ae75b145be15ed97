"""Tensors that are affine in some roots: x, and the results of atoms.

Views, slices and scalings only move entries about, so they change `places` and `scale` and build no map. A map is made
when an atom or a product needs one, on flat points (batch, n) whatever dimension held the batch.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout
from torchbilevel.maps import Identity, Map, compose
from torchbilevel.maps.combined import Transposed, added, gathered
from torchbilevel.reading.tape import Unreadable

_MIXED = "it mixes the items of the batch, or takes them one by one"


@dataclass(eq=False)
class Root:
    """Flat values (batch, size). This class itself stands for x."""

    space: Layout

    def value(self, z: Tensor, known: dict[Root, Tensor]) -> Tensor:
        return z


class Summand(NamedTuple):
    """scale·map(root), entry by entry. `places` counts from one through the flattened batch; zero is no entry."""

    root: Root
    map: Map
    places: Tensor
    scale: Tensor

    def changed(self, change: Callable[[Tensor], Tensor]) -> Summand:
        return Summand(self.root, self.map, change(self.places), change(self.scale))


@dataclass(frozen=True, eq=False)
class Expression:
    offset: Tensor
    summands: list[Summand]
    space: Layout

    @classmethod
    def of(cls, root: Root, map: Map | None = None) -> Expression:
        """map(root), as (batch, size)."""
        map = map or Identity(root.space)
        zeros = map.target.zeros()
        places = torch.arange(1, zeros.numel() + 1, dtype=zeros.dtype, device=zeros.device).reshape(zeros.shape)
        return cls(zeros, [Summand(root, map, places, zeros + 1)], root.space)

    @property
    def shape(self) -> torch.Size:
        return self.offset.shape

    @property
    def roots(self) -> list[Root]:
        return list(dict.fromkeys(summand.root for summand in self.summands))

    @property
    def is_affine(self) -> bool:
        return all(type(root) is Root for root in self.roots)

    def moved(self, change: Callable[[Tensor], Tensor]) -> Expression:
        """After an operation that only copies entries."""
        return Expression(change(self.offset), [summand.changed(change) for summand in self.summands], self.space)

    def lifted(self, other: Any) -> Expression:
        if isinstance(other, Expression):
            return other
        return Expression(torch.as_tensor(other, dtype=self.space.dtype, device=self.space.device), [], self.space)

    def expanded(self, shape: Sequence[int]) -> Expression:
        return self if self.shape == shape else self.moved(lambda part: part.expand(shape))

    def __add__(self, other: Any) -> Expression:
        other = self.lifted(other)
        offset = self.offset + other.offset
        return Expression(
            offset, self.expanded(offset.shape).summands + other.expanded(offset.shape).summands, self.space
        )

    def __mul__(self, factor: Tensor | float) -> Expression:
        offset = self.offset * factor
        summands = [each._replace(scale=each.scale * factor) for each in self.expanded(offset.shape).summands]
        return Expression(offset, summands, self.space)

    def __neg__(self) -> Expression:
        return self * -1.0

    def __sub__(self, other: Any) -> Expression:
        return self + -self.lifted(other)

    def value(self, z: Tensor, known: dict[Root, Tensor]) -> Tensor:
        total = self.offset
        for root, map, places, scale in self.summands:
            if root not in known:
                known[root] = root.value(z, known)
            entries = torch.nn.functional.pad(map.forward(known[root]).flatten(), (1, 0))[places.long()]
            total = total + scale * entries.where(scale != 0, 0.0)
        return total

    def grouped(self, dims: Sequence[int]) -> Expression:
        """With these dimensions joined into the last one."""
        dims = [dim % max(len(self.shape), 1) for dim in dims] if self.shape else []
        others = [dim for dim in range(len(self.shape)) if dim not in dims]
        shape = [*(self.shape[dim] for dim in others), math.prod(self.shape[dim] for dim in dims)]
        return self.moved(lambda part: part.permute([*others, *dims]).reshape(shape))

    def flat(self) -> tuple[Flat, Arrangement]:
        """Of a grouped expression: the entries item by item and group by group, and how the groups were arranged."""
        items = torch.full_like(self.offset[..., 0], -1)
        for summand in self.summands if self.space.batch > 1 else []:
            items = items.maximum(((summand.places - 1) // summand.map.target.size).amax(dim=-1))
        arrangement = Arrangement.of(items, self.space.batch)
        flat = self.moved(arrangement.taken)
        return Flat(flat.offset, flat.summands, self.space), arrangement

    def entries(self) -> tuple[Flat, Arrangement]:
        return self.grouped([]).flat()

    def summed(self) -> Expression:
        """Over the last dimension."""
        flat, arrangement = self.flat()
        count, groups = self.shape[-1], self.space.shaped(flat.shape[1] // self.shape[-1])
        index = torch.arange(flat.shape[1], device=self.space.device)[None] // count
        return (
            arrangement.restored(flat.through(Transposed(gathered(index, None, groups))))
            if count > 1
            else self.moved(lambda part: part[..., 0])
        )


class Flat(Expression):
    """An expression of shape (batch, size), in which row i belongs to item i."""

    def _index(self, summand: Summand) -> Tensor:
        size, places = summand.map.target.size, summand.places.long()
        first = size * torch.arange(len(places), device=places.device)[:, None]
        index = (places - 1 - first) * (places > 0)
        if len(places) > 1 and ((index < 0) | (index >= size)).any():
            raise Unreadable(_MIXED)
        return shared(index)

    @cached_property
    def maps(self) -> dict[Root, Map]:
        found: dict[Root, list[Map]] = {}
        for summand in self.summands:
            choice = gathered(self._index(summand), shared(summand.scale), summand.map.target)
            found.setdefault(summand.root, []).append(compose(choice, summand.map))
        return {root: added(maps) for root, maps in found.items()}

    def factored(self) -> tuple[Tensor, Flat]:
        """The scale of a lone summand, and the expression with a scale of one. That keeps a matrix as it was given."""
        if len(self.summands) != 1 or (self.summands[0].scale.requires_grad and not self.summands[0].scale.all()):
            return torch.ones_like(self.offset[:1]), self
        (summand,) = self.summands
        plain = summand._replace(scale=(summand.places > 0).to(self.offset.dtype))
        return shared(summand.scale), Flat(self.offset, [plain], self.space)

    def through(self, map: Map) -> Expression:
        images = [Expression.of(root, compose(map, first)).summands[0] for root, first in self.maps.items()]
        offset = map.forward(self.offset) if self.offset.requires_grad or self.offset.any() else map.target.zeros()
        return Expression(offset, images, self.space)


class Arrangement(NamedTuple):
    """Which dimension of a shape holds the batch, as its slowest part."""

    shape: torch.Size
    dim: int
    batch: int

    @classmethod
    def of(cls, items: Tensor, batch: int) -> Arrangement:
        """`items` tells each entry's item, or is negative where that does not matter."""
        if batch == 1:
            return cls(items.shape, 0, 1)
        rows = torch.arange(batch, device=items.device)[:, None]
        for dim in range(items.ndim if items.numel() % batch == 0 else 0):
            found = items.movedim(dim, 0).reshape(batch, -1)
            if ((found == rows) | (found < 0)).all():
                return cls(items.shape, dim, batch)
        raise Unreadable(_MIXED)

    def taken(self, tensor: Tensor) -> Tensor:
        """As (batch, size). Further dimensions at the end stay the fastest."""
        return (tensor.movedim(self.dim, 0) if self.dim else tensor).reshape(self.batch, -1)

    def given(self, flat: Tensor, *more: int) -> Tensor:
        if not self.dim:
            return flat.reshape((*self.shape, *more))
        rest = [size for dim, size in enumerate(self.shape) if dim != self.dim]
        return flat.reshape(self.shape[self.dim], *rest, *more).movedim(0, self.dim)

    def restored(self, flat: Expression, *more: int) -> Expression:
        return flat.moved(lambda part: self.given(part, *more))


def shared(data: Tensor) -> Tensor:
    """Items that agree can share their decompositions."""
    return data[:1] if len(data) > 1 and not data.requires_grad and (data == data[:1]).all() else data
