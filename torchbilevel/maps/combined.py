"""Maps that are made of a choice of entries, or of other maps."""

from __future__ import annotations

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchbilevel.core.layout import Layout
from torchbilevel.maps.kinds import Identity, Map, Select


class Gathered(Map):
    """Entry i of the result is scale[i]·x[index[i]]. Both are (1 or batch, rows)."""

    def __init__(self, index: Tensor, scale: Tensor, source: Layout) -> None:
        self.index, self.scale, self.source, self.target = index, scale, source, source.shaped(index.shape[1])

    def forward(self, x: Tensor) -> Tensor:
        return self.scale * x.gather(1, self.index.expand(len(x), -1))

    def adjoint(self, y: Tensor) -> Tensor:
        return y.new_zeros(len(y), self.source.size).scatter_add(1, self.index.expand(len(y), -1), self.scale * y)

    @property
    def is_shared(self) -> bool:
        return len(self.index) == len(self.scale) == 1

    def sparse(self) -> scipy.sparse.csr_array:
        """The matrix, if the items share it."""
        scale, index = (part[0].detach().cpu().numpy() for part in (self.scale, self.index))
        rows = np.flatnonzero(scale)
        return scipy.sparse.csr_array((scale[rows], (rows, index[rows])), shape=(len(index), self.source.size))


def gathered(index: Tensor, scale: Tensor | None, source: Layout) -> Map:
    """The same, as a simpler kind of map where it is one."""
    count = index.shape[1]
    if scale is None or not (scale.requires_grad or (scale != 1).any()):
        first = int(index[0, 0])
        if (index == torch.arange(first, first + count, device=index.device)).all():
            return Identity(source) if count == source.size else Select(slice(first, first + count), source)
    return Gathered(index, source.zeros()[:1, :1].expand(1, count) + 1 if scale is None else scale, source)


def nothing(source: Layout, rows: int) -> Map:
    zeros = source.zeros()[:1, :1].expand(1, rows)
    return Gathered(zeros.long(), zeros, source)


def is_nothing(map: Map) -> bool:
    return isinstance(map, Gathered) and not map.scale.requires_grad and not map.scale.any()


class Transposed(Map):
    def __init__(self, map: Map) -> None:
        self.map, self.source, self.target, self.eps = map, map.target, map.source, map.eps

    def forward(self, x: Tensor) -> Tensor:
        return self.map.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.map.forward(y)


class Added(Map):
    def __init__(self, maps: list[Map]) -> None:
        self.maps, self.source, self.target = maps, maps[0].source, maps[0].target
        self.eps = max(map.eps for map in maps)

    def forward(self, x: Tensor) -> Tensor:
        return sum((map.forward(x) for map in self.maps[1:]), self.maps[0].forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return sum((map.adjoint(y) for map in self.maps[1:]), self.maps[0].adjoint(y))


def added(maps: list[Map]) -> Map:
    present = [map for map in maps if not is_nothing(map)] or maps[:1]
    return present[0] if len(present) == 1 else Added(present)
