"""A problem together with what the command needs to start it and to report its answer."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torchbilevel.core.layout import Point
from torchbilevel.core.result import Result
from torchbilevel.problem.conditions import Bilevel


@dataclass(frozen=True, eq=False)
class Case:
    """What the builder named by a `problem` config returns.

    Args:
        problem: The two levels.
        x0: The start.
        solution: A known answer, shaped like x0. The true error is then logged and reported.
        names: One name for each entry of x.
        rows: Gives the names and values of `solution.csv` for a point, in place of its entries.
        tables: Gives further CSV files for a point, as {file name: {column: values}}.
        picture: Draws a point as an H × W × 3 NumPy array of uint8.
        explain: Gives further lines for the summary and for `result.json`.
        tol: The tolerance when the user gives none.
    """

    problem: Bilevel
    x0: Point
    solution: Point | None = None
    names: Sequence[str] | None = None
    rows: Callable[[Any], tuple[Sequence[str], Any]] | None = None
    tables: Callable[[Any], Mapping[str, Mapping[str, Any]]] | None = None
    picture: Callable[[Any], Any] | None = None
    explain: Callable[[Result], Sequence[str]] | None = None
    tol: float | None = None
