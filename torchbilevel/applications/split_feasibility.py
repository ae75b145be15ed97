"""Split feasibility: bounds on x and on groups of the rows of A x, as in radiotherapy planning."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchbilevel as tb
from torchbilevel.applications.drawing import BLUE, ORANGE, add_legend, plot_values, render, short
from torchbilevel.applications.groups import Group, conflict, joined, read_groups
from torchbilevel.applications.inputs import (
    as_array,
    read_beside,
    read_map,
    read_values,
    reader_options,
    refuse_without,
)
from torchbilevel.applications.polyhedra import Polyhedron
from torchbilevel.applications.remarks import choice, generated, largest
from torchbilevel.files import read_coefficients
from torchbilevel.files.errors import FilePath, option
from torchbilevel.files.names import numbered

_MOST_SHOWN = 12


def split_feasibility(
    data: FilePath | None = None,
    groups: FilePath | None = None,
    *,
    low: float | FilePath | None = 0.0,
    high: float | FilePath | None = None,
    nearest_to: FilePath | None = None,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
    seed: int = 0,
    **options: Any,
) -> tb.Case:
    """The x of least norm, or nearest to a given one, with low ≤ x ≤ high and each group's rows within its bounds."""
    options = reader_options(options)
    if data is None:
        refuse_without("data", groups=groups, **options)
        A, regions = _treatment(seed)
    elif groups is None:
        raise ValueError(f"data is set, but groups is not. Name the table of bounds with {option('groups', 'FILE')}.")
    else:
        A = read_map(data, options)
        regions = read_beside(read_groups, groups, options, A.shape[0])
    names = numbered(A.shape[1])
    lows, highs = _bound(low, -np.inf, len(names), options), _bound(high, np.inf, len(names), options)
    for j in np.flatnonzero(~(lows <= highs) | (lows == np.inf) | (highs == -np.inf)):
        raise ValueError(f"no {names[j]} lies between low {lows[j]:g} and high {highs[j]:g}. Correct either.")
    given = None if nearest_to is None else read_beside(read_coefficients, nearest_to, options, names, spare=())

    every = joined("all", regions)
    problem = tb.Bilevel(
        outer=tb.Minimize(tb.SquaredDistance(0.0 if given is None else given)),
        inner=[tb.Feasible(tb.Box(lows, highs)), tb.Feasible(tb.Box(every.low, every.high), at=A[every.rows])],
    )

    def tables(x: Tensor) -> dict[str, dict[str, Any]]:
        owners = [group.name for group in regions for _ in group.rows]
        values = {"value": (A @ as_array(x))[every.rows], "low": every.low, "high": every.high}
        return {"rows.csv": {"group": owners, "row": every.rows + 1, **values}}

    def explain(result: tb.Result) -> list[str]:
        values = A @ as_array(result.x)
        lines = [_range(group, values[group.rows]) for group in regions[:_MOST_SHOWN]]
        if result.status in (tb.Status.INCONSISTENT, tb.Status.STALLED, tb.Status.DIVERGED):
            if guilty := conflict(A, regions, lows, highs):
                return [f"These bounds conflict: {'; '.join(guilty)}. Loosen at least one of them.", *lines]
            lines.append("No conflict was found among the bounds; if there is one, it is very slight.")
        feasible = Polyhedron(lows, highs, [(A[every.rows], every.low, every.high)])
        return [
            *generated(data, "the doses of 63 beamlets in a slice of tissue", seed),
            *lines,
            *choice(result, feasible, "points within the bounds", given),
            largest("entries", names, as_array(result.x)),
        ]

    def picture(x: Tensor) -> np.ndarray:
        def draw(figure: Any) -> None:
            left, right = figure.subplots(1, 2)
            plot_values(left, names, as_array(x), given, title="The chosen x", xlabel="entry", ylabel="value")
            _plot_groups(right, regions[:_MOST_SHOWN], A @ as_array(x))

        return render(draw, 9.0)

    x0 = torch.zeros(len(names), dtype=dtype, device=device)
    return tb.Case(problem, x0, names=names, tables=tables, picture=picture, explain=explain)


def _bound(given: Any, unbounded: float, size: int, options: dict[str, Any]) -> np.ndarray:
    if given is None or isinstance(given, int | float):
        return np.full(size, unbounded if given is None else float(given))
    return read_beside(read_values, given, options, size, "column", "the matrix", infinite=True)


def _range(group: Group, values: np.ndarray) -> str:
    excess = max(0.0, (group.low - values).max(), (values - group.high).max())
    fit = f"at most {excess:.1e} outside" if excess else "within"
    return f"{group.name}: from {values.min():.6g} to {values.max():.6g}, {fit} its bounds."


def _plot_groups(axes: Any, groups: list[Group], values: np.ndarray) -> None:
    for place, group in enumerate(groups):
        order = np.argsort(values[group.rows])
        spread = place + 0.8 * ((np.arange(len(order)) + 0.5) / len(order) - 0.5)
        axes.plot(spread, values[group.rows][order], ".", color=BLUE, markersize=3, label=None if place else "row")
        limits = np.unique([group.low, group.high])
        axes.hlines(
            limits[np.isfinite(limits)], place - 0.45, place + 0.45, color=ORANGE, label=None if place else "bound"
        )
    axes.set_xticks(range(len(groups)), [short(group.name) for group in groups], rotation=30)
    axes.set(title="The rows of A x, sorted", xlabel="group", ylabel="value")
    add_legend(axes)


def _treatment(seed: int) -> tuple[Any, list[Group]]:
    """The dose that 7 beams of 9 beamlets leave in a round slice of tissue, with a tumour beside an organ."""
    random = np.random.default_rng(seed)
    places = np.linspace(-1, 1, 25)[:, None] + 1j * np.linspace(-1, 1, 25)
    places = places[abs(places) <= 1]
    # In each beam's frame, the real part is the depth and the imaginary part the distance from its axis.
    seen = (places[:, None] * np.exp(2j * np.pi * (np.arange(7) + random.uniform()) / 7))[..., None]
    dose = np.exp(-0.4 * (seen.real + 1) - ((seen.imag - np.linspace(-0.4, 0.4, 9)) / 0.08) ** 2)
    tumour, organ = abs(places) < 0.27, abs(places - 0.52 * np.exp(2j * np.pi * random.uniform())) < 0.17
    groups = [
        Group.of("tumour", np.flatnonzero(tumour), 60.0, 66.0),
        Group.of("organ", np.flatnonzero(organ), -np.inf, 20.0),
        Group.of("other tissue", np.flatnonzero(~tumour & ~organ), -np.inf, 60.0),
    ]
    return np.where(dose > 1e-4, dose, 0.0).reshape(len(places), -1), groups
