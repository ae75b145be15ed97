"""Bounds on groups of a matrix's rows: reading them, and finding those that conflict."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from torchbilevel.files import InputError
from torchbilevel.files.advice import numbers_in
from torchbilevel.files.dialect import make_dialect
from torchbilevel.files.errors import FilePath, reading
from torchbilevel.files.formats import load
from torchbilevel.files.table import Table

_COLUMNS = ("group", "first", "last", "low", "high")
_REMEDY = f"Give a table with the columns {', '.join(_COLUMNS)}"
# HiGHS decides feasibility to 1e-7, on rows and bounds that are scaled to about one.
_CLEAR = 1e-6


@dataclass(frozen=True, eq=False)
class Group:
    """`rows` count from 0. `low` and `high` have an entry for each."""

    name: str
    rows: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, name: str, rows: np.ndarray, low: Any, high: Any) -> Group:
        return cls(name, rows, np.broadcast_to(low, rows.shape), np.broadcast_to(high, rows.shape))


def read_groups(path: FilePath, height: int, **options: Any) -> list[Group]:
    """Each line bounds the rows `first` to `last`, counted from 1. Lines with the same name form one group."""
    dialect = make_dialect(path, **{key: value for key, value in options.items() if key != "variable"})
    with reading(path, "a table of groups"):
        content = load(path, dialect).table
        if content is None:
            raise InputError(path, "it is not a table", _REMEDY)
        table = Table(path, content, dialect, known="first")
        name_column, *columns = (table.lookup.find(name, _REMEDY) for name in _COLUMNS)
        names, numbers = table.cells.texts(name_column), numbers_in(table, columns, infinite=True, spare=False)
    parts: dict[str, list[Group]] = {}
    for line, name, (first, last, low, high) in zip(table.lines, names, numbers, strict=True):
        if not name:
            raise InputError(path, "the group has no name", "Fill it in", line, "group")
        if not (1 <= first <= last <= height and first.is_integer() and last.is_integer()):
            remedy = f"Give whole numbers with 1 ≤ first ≤ last ≤ {height}"
            raise InputError(path, f"the matrix has no rows {first:g} to {last:g}", remedy, line)
        if low > high or low == np.inf or high == -np.inf:
            raise InputError(path, f"no value lies between low {low:g} and high {high:g}", "Correct either", line)
        parts.setdefault(name, []).append(Group.of(name, np.arange(int(first) - 1, int(last)), low, high))
    return [joined(name, each) for name, each in parts.items()]


def joined(name: str, groups: Sequence[Group]) -> Group:
    return Group(name, *(np.concatenate([getattr(group, key) for group in groups]) for key in ("rows", "low", "high")))


def conflict(A: Any, groups: Sequence[Group], low: np.ndarray, high: np.ndarray) -> list[str]:
    """Bounds that cannot all hold, though any fewer of them can; or none if no conflict is found."""
    A = sparse.csr_array(A)
    sides = [(group.name, A[group.rows], group.low, group.high) for group in groups]
    sides.append(("x", sparse.eye_array(A.shape[1], format="csr"), low, high))
    # Each bound as rows ≤ limits, with rows of length one.
    bounds = {}
    for index, (name, rows, lows, highs) in enumerate(sides):
        lengths = np.sqrt((rows * rows).sum(axis=1))
        for sign, symbol, word, limits in ((-1, "≥", "lower", lows), (1, "≤", "upper", highs)):
            if len(finite := np.flatnonzero(np.isfinite(limits))):
                same = (limits == limits[0]).all()
                text = f"{name} {symbol} {limits[0]:g}" if same else f"the {word} bounds on {name}"
                scale = sign / np.where(lengths > 0, lengths, lengths.max() or 1.0)[finite]
                bounds[index, text] = sparse.diags_array(scale) @ rows[finite], scale * limits[finite]
    suspects = _blamed(bounds)
    for key in list(suspects):
        if key in suspects:
            suspects = _blamed({other: suspects[other] for other in suspects if other != key}) or suspects
    return [text for _, text in suspects]


def _blamed(bounds: dict[Any, tuple[Any, np.ndarray]]) -> dict[Any, tuple[Any, np.ndarray]]:
    """Minimise the largest violation. If it is not zero, the bounds with a multiplier conflict by themselves."""
    if not bounds:
        return {}
    rows = sparse.vstack([rows for rows, _ in bounds.values()])
    limits = np.concatenate([limits for _, limits in bounds.values()])
    # Only bounds that x = 0 violates set the scale: a huge one may stand for no bound at all.
    scale = -limits.min()
    if scale <= 0:
        return {}
    width = rows.shape[1]
    elastic = sparse.hstack([rows, -np.ones((len(limits), 1))])
    best = linprog(np.append(np.zeros(width), 1), elastic, limits / scale, bounds=[(None, None)] * width + [(0, None)])
    if not best.success or best.fun <= _CLEAR:
        return {}
    ends = np.cumsum([len(limits) for _, limits in bounds.values()])
    multipliers = np.split(best.ineqlin.marginals, ends[:-1])
    return {key: bound for (key, bound), each in zip(bounds.items(), multipliers, strict=True) if each.any()}
