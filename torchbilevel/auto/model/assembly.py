"""Write placed terms into the rows and parts of a `Model`."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbilevel.auto.model.placed import INNER, Placed
from torchbilevel.auto.model.rows import Level, Model, ProximalPart, Setting, SmoothPart
from torchbilevel.core.layout import Layout
from torchbilevel.core.vectors import ratio
from torchbilevel.linalg.stack import Stack
from torchbilevel.maps import Map
from torchbilevel.maps.kinds import Select
from torchbilevel.terms.flat import Entrywise, Piece, Proximal, Smooth


def simplest(piece: Piece) -> list[Piece]:
    simpler = piece.function.simplified(piece.map)
    return [piece] if simpler is None else [each for part in simpler for each in simplest(part)]


def assemble(space: Layout, terms: list[Placed], setting: Setting) -> Model:
    """The arrays keep the graphs of the terms' data, if autograd is on."""
    assembly = _Assembly(space)
    rows_of = {term: assembly.place(term) for term in terms}
    low, high = assembly.bounds()
    first = min([INNER, *(term.level for term in terms)])
    levels = [assembly.level(index, [term for term in terms if term.level == index]) for index in range(first, 0)]
    parts = [(rows_of[term], term.function, term) for term in terms if term.function.entrywise() is None]
    smooth = [SmoothPart(rows, function, term) for rows, function, term in parts if isinstance(function, Smooth)]
    proximal = [ProximalPart(rows, function, term) for rows, function, term in parts if isinstance(function, Proximal)]
    kink = assembly.kinks().nan_to_num(0.0)
    with torch.no_grad():
        stack = Stack(space, assembly.maps)
    return Model(stack, levels, low, high, kink, smooth, proximal, rows_of, setting)


class _Assembly:
    def __init__(self, space: Layout) -> None:
        self._space, self._row_count = space, space.size
        self.maps: list[Map] = []
        self._entries: list[tuple[slice, Entrywise, Placed]] = []

    def place(self, term: Placed) -> slice:
        """Terms on the unknowns themselves share their rows, where they can."""
        map, form = term.map, term.function.entrywise()
        if isinstance(map, Select) and (form is None or not self._conflicts(map.entries, form)):
            rows = map.entries
        else:
            rows = slice(self._row_count, self._row_count + map.target.size)
            self.maps.append(map)
            self._row_count = rows.stop
        if form is not None:
            self._entries.append((rows, form, term))
        return rows

    def _conflicts(self, rows: slice, form: Entrywise) -> bool:
        """A row has one kink, and its bounds must stay in order."""
        if form.kink is not None and any(other.kink is not None for _, other, _ in self._entries):
            kinks = self.kinks()[:, rows]
            if ((kinks != form.kink) & ~kinks.isnan()).any():
                return True
        if form.low is None or form.high is None or all(other.low is None for _, other, _ in self._entries):
            return False
        low, high = self.bounds()
        return bool(((form.low > high[:, rows]) | (form.high < low[:, rows])).any())

    def _spread(self, values: Tensor, rows: slice, elsewhere: float = 0.0) -> Tensor:
        return torch.nn.functional.pad(values, (rows.start, self._row_count - rows.stop), value=elsewhere)

    def _filled(self, value: float) -> Tensor:
        return torch.full((1, self._row_count), value, dtype=self._space.dtype, device=self._space.device)

    def bounds(self) -> tuple[Tensor, Tensor]:
        low, high = self._filled(-torch.inf), self._filled(torch.inf)
        for rows, form, _ in self._entries:
            if form.low is not None and form.high is not None:
                low = low.maximum(self._spread(form.low, rows, -torch.inf))
                high = high.minimum(self._spread(form.high, rows, torch.inf))
        return low, high

    def kinks(self) -> Tensor:
        """NaN on the rows that have none."""
        kinks = self._filled(torch.nan)
        for rows, form, _ in self._entries:
            if form.kink is not None:
                kinks = kinks.where(~kinks.isnan(), self._spread(form.kink, rows, torch.nan))
        return kinks

    def level(self, index: int, terms: list[Placed]) -> Level:
        squares = center = slope = absolute = pull = self._filled(0.0)
        for rows, form, term in self._entries:
            if term.level != index:
                continue
            if form.squares is not None and form.center is not None:
                added, target = self._spread(term.weight * form.squares, rows), self._spread(form.center, rows)
                squares, pull = squares + added, pull + added * target if added.requires_grad else pull
                center = center + ratio(added, squares) * (target - center)
            if form.slope is not None:
                slope = slope + self._spread(term.weight * form.slope, rows)
            if form.absolute is not None:
                absolute = absolute + self._spread(term.weight * form.absolute, rows)
        if pull.requires_grad:
            # A weight of zero leaves no trace in the centre, but the solution still has a derivative in it.
            slope = slope - pull * (squares == 0)
        return Level(squares, center, slope, absolute, terms)
