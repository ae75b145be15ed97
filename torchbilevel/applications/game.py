"""The equilibrium of a zero-sum matrix game that is nearest to given strategies."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

import torchbilevel as tb
from torchbilevel.applications.drawing import plot_values, render
from torchbilevel.applications.inputs import as_array, read_beside, read_map, reader_options, refuse_without
from torchbilevel.applications.polyhedra import Polyhedron
from torchbilevel.applications.remarks import choice, generated, largest
from torchbilevel.files import InputError, read_coefficients
from torchbilevel.files.errors import FilePath


def game(
    data: FilePath | None = None,
    *,
    row_strategy: FilePath | None = None,
    column_strategy: FilePath | None = None,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
    seed: int = 0,
    **options: Any,
) -> tb.Case:
    """`data` holds what the column player pays the row player. A strategy that is not given is the uniform one."""
    options = reader_options(options)
    if data is None:
        refuse_without("data", **options)
        payoff, row_names, column_names = _blotto(seed)
    else:
        payoff = read_map(data, options)
        row_names = [f"row {i + 1}" for i in range(payoff.shape[0])]
        column_names = [f"column {j + 1}" for j in range(payoff.shape[1])]
    m, n = payoff.shape
    names = [*row_names, *column_names]
    given = np.append(
        _strategy(row_strategy, row_names, names, options), _strategy(column_strategy, column_names, names, options)
    )

    # x is (p, q, v). The strategies are an equilibrium just when some v has A q ≤ v ≤ Aᵀ p, and v is then the value.
    A = _normalised(payoff)
    regrets = sparse.block_array([[None, A, -np.ones((m, 1))], [-A.T, None, np.ones((n, 1))]], format="csr")
    strategies = tb.Product([tb.Simplex(), tb.Simplex(), tb.Box(-np.inf, np.inf)], [m, n, 1])
    problem = tb.Bilevel(
        outer=tb.Minimize(tb.SquaredDistance(np.append(given, 0.0))),
        inner=[tb.Feasible(strategies), tb.Feasible(tb.Box(-np.inf, 0.0), at=regrets)],
    )

    def explain(result: tb.Result) -> list[str]:
        x = as_array(result.x)[:-1]
        secured, conceded = (payoff.T @ x[:m]).min(), (payoff @ x[m:]).max()
        totals = sparse.block_diag([np.ones((1, m)), np.append(np.ones(n), 0.0)[None]])
        equilibria = Polyhedron(np.append(0 * x, -np.inf), np.inf, [(totals, 1.0, 1.0), (regrets, -np.inf, 0.0)])
        return [
            *generated(data, "a Colonel Blotto game", seed),
            f"The row player wins at least {secured:.10g}, and the column player loses at most {conceded:.10g}.",
            *choice(result, equilibria, "equilibria", given),
            largest("probabilities", names, x),
            f"The strategies are {np.linalg.norm(x - given):.6g} from the given ones.",
        ]

    def picture(x: Tensor) -> np.ndarray:
        def draw(figure: Any) -> None:
            left, right = figure.subplots(1, 2)
            labels = {"xlabel": "move", "ylabel": "probability"}
            plot_values(left, row_names, as_array(x)[:m], given[:m], title="Row player", **labels)
            plot_values(right, column_names, as_array(x)[m:-1], given[m:], title="Column player", **labels)

        return render(draw, 9.0)

    return tb.Case(
        problem,
        torch.zeros(m + n + 1, dtype=dtype, device=device),
        names=[*names, "scaled value"],
        rows=lambda x: (names, as_array(x)[:-1]),
        picture=picture,
        explain=explain,
    )


def _strategy(path: FilePath | None, names: list[str], everyone: list[str], options: dict[str, Any]) -> np.ndarray:
    if path is None:
        return np.full(len(names), 1 / len(names))
    weights = read_beside(read_coefficients, path, options, names, spare=everyone)
    if weights.min() < 0 or weights.sum() == 0:
        raise InputError(path, "a strategy has a negative weight, or only zeros", "Give probabilities or counts")
    return weights / weights.sum()


def _normalised(payoff: Any) -> sparse.csr_array:
    """Within ±1. Neither a shift nor a change of units moves the equilibria; a shift would fill a sparse matrix."""
    low, high = payoff.min(), payoff.max()
    if low > 0 or high < 0:
        payoff = (payoff.toarray() if sparse.issparse(payoff) else payoff) - (low / 2 + high / 2)
    return sparse.csr_array(payoff / (abs(payoff).max() or 1.0))


def _blotto(seed: int) -> tuple[Any, list[str], list[str]]:
    """Colonel Blotto: five units against four, spread over three fields. The larger force wins a field's worth."""
    worth = np.random.default_rng(seed).integers(2, 4, 3)
    ours, theirs = (np.array([s for s in product(range(units + 1), repeat=3) if sum(s) == units]) for units in (5, 4))
    payoff = np.sign(ours[:, None] - theirs) @ worth.astype(float)
    return payoff, [f"row {a}+{b}+{c}" for a, b, c in ours], [f"column {a}+{b}+{c}" for a, b, c in theirs]
