"""Write weighted pieces into the rows and parts of a `Model`."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.model import Level, Part
from torchbilevel.auto.scales import Firmness, firmness, is_declared
from torchbilevel.core.layout import Layout
from torchbilevel.core.vectors import ratio
from torchbilevel.maps import Dense, Map
from torchbilevel.maps.kinds import Select, chain, select
from torchbilevel.maps.matrices import gain
from torchbilevel.terms.ball import BallSet
from torchbilevel.terms.box import Interval
from torchbilevel.terms.flat import Proximal, Smooth
from torchbilevel.terms.half_space import HalfSpaceSet
from torchbilevel.terms.l1 import Absolute
from torchbilevel.terms.linear import Slope
from torchbilevel.terms.product import ProductSet
from torchbilevel.terms.simplex import SimplexSet
from torchbilevel.terms.squares import Squares


class _Entry(NamedTuple):
    rows: slice
    function: Smooth | Proximal
    is_inner: bool
    weight: Tensor


class Assembly:
    def __init__(self, space: Layout, typical: Tensor) -> None:
        """`typical` is a point of a likely length, at which resolvents are sized up."""
        self.space, self._typical = space, typical
        self.maps: list[Map] = []
        self.parts: list[Part] = []
        self._entries: list[_Entry] = []
        self._row_count = space.size
        zero = space.zeros()[:, :1]
        self._declared = {is_inner: Firmness(zero, zero) for is_inner in (False, True)}

    def add(self, map: Map, function: Smooth | Proximal, is_inner: bool, weight: Tensor) -> None:
        """Add weight·function(map u). Polyhedral sets become bounds on rows."""
        if isinstance(function, ProductSet):
            start = 0
            for factor, size in zip(function.sets, function.sizes, strict=True):
                self.add(select(slice(start, start + size), map), factor, is_inner, weight)
                start += size
        elif isinstance(function, SimplexSet):
            ones = torch.ones_like(map.target.zeros()[:1])
            self.add(map, Interval(0 * ones, torch.inf * ones), is_inner, weight)
            self.add(chain(Dense(ones, map.target), map), Interval(ones[:, :1], ones[:, :1]), is_inner, weight)
        elif isinstance(function, HalfSpaceSet):
            normal = Dense(function.normal if len(function.normal) == 1 else function.normal[:, None], map.target)
            bounds = Interval(torch.full_like(function.offset, -torch.inf), function.offset)
            self.add(chain(normal, map), bounds, is_inner, weight)
        elif isinstance(function, BallSet) and (function.radius == 0).all():
            self.add(map, Interval(function.center, function.center), is_inner, weight)
        else:
            self._add_whole(map, function, is_inner, weight)

    def _add_whole(self, map: Map, function: Smooth | Proximal, is_inner: bool, weight: Tensor) -> None:
        # Two boxes on one row could conflict, and bounds must stay in order.
        rows = self._place(map, share=not isinstance(function, Interval) or not self._conflicts(map, function))
        if isinstance(function, Interval):
            self._entries.append(_Entry(rows, function, is_inner, weight))
            return
        with torch.no_grad():
            strength = gain(map)
            if is_declared(function):
                measured = firmness(function, map.forward(self._typical), map.target)
                self._declared[is_inner] = self._declared[is_inner].plus(measured, strength, weight)
        if isinstance(function, Squares | Slope | Absolute):
            self._entries.append(_Entry(rows, function, is_inner, weight))
        else:
            with torch.no_grad():
                typical = map.forward(self._typical)
                rough = function.hides_from_autograd(typical, map.target)
            self.parts.append(Part(rows, function, is_inner, weight, strength, map.target, typical, rough))

    def _conflicts(self, map: Map, box: Interval) -> bool:
        if not isinstance(map, Select) or not any(isinstance(entry.function, Interval) for entry in self._entries):
            return False
        low, high = self.bounds()
        return bool(((box.low > high[:, map.entries]) | (box.high < low[:, map.entries])).any())

    def _place(self, map: Map, share: bool) -> slice:
        if isinstance(map, Select) and share:
            return map.entries
        self.maps.append(map)
        self._row_count += map.target.size
        return slice(self._row_count - map.target.size, self._row_count)

    def _spread(self, values: Tensor, rows: slice, elsewhere: float = 0.0) -> Tensor:
        return torch.nn.functional.pad(values, (rows.start, self._row_count - rows.stop), value=elsewhere)

    def _filled(self, value: float) -> Tensor:
        return torch.full((1, self._row_count), value, dtype=self.space.dtype, device=self.space.device)

    def bounds(self) -> tuple[Tensor, Tensor]:
        low, high = self._filled(-torch.inf), self._filled(torch.inf)
        for rows, function, _, _ in self._entries:
            if isinstance(function, Interval):
                low = low.maximum(self._spread(function.low, rows, -torch.inf))
                high = high.minimum(self._spread(function.high, rows, torch.inf))
        return low, high

    def level(self, is_inner: bool) -> Level:
        quadratic = center = slope = absolute = self._filled(0.0)
        for rows, function, entry_is_inner, weight in self._entries:
            if entry_is_inner != is_inner:
                continue
            if isinstance(function, Squares):
                added = self._spread(weight * function.weight, rows)
                quadratic = quadratic + added
                center = center + ratio(added, quadratic) * (self._spread(function.center, rows) - center)
            elif isinstance(function, Slope):
                slope = slope + self._spread(weight * function.cost, rows)
            elif isinstance(function, Absolute):
                absolute = absolute + self._spread(weight * function.weight, rows)
        return Level(quadratic, center, slope, absolute, self._declared[is_inner])
