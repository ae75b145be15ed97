"""The optimal solution of a linear or quadratic program that has the least norm, or is nearest to a given point."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

import torchbilevel as tb
from torchbilevel.applications.drawing import plot_values, render
from torchbilevel.applications.inputs import as_array, read_beside, reader_options, refuse_without
from torchbilevel.applications.polyhedra import Polyhedron
from torchbilevel.applications.quadratic import square_root
from torchbilevel.applications.remarks import choice, generated, largest
from torchbilevel.files import LinearProgram, read_coefficients, read_mps
from torchbilevel.files.errors import FilePath


def linear_program(
    data: FilePath | None = None,
    *,
    nearest_to: FilePath | None = None,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
    seed: int = 0,
    **options: Any,
) -> tb.Case:
    """`data` is an MPS or LP file, and `nearest_to` holds a value for each variable. `options` are the readers'."""
    options = reader_options(options)
    if nearest_to is None:
        refuse_without("nearest_to", **{key: value for key, value in options.items() if key != "encoding"})
    program = _shipping(seed) if data is None else read_mps(data, encoding=options.get("encoding"))
    names = program.variable_names
    given = None if nearest_to is None else read_beside(read_coefficients, nearest_to, options, names, spare=())

    sign = -1.0 if program.maximise else 1.0
    terms = [tb.Linear(sign * program.c), tb.Box(program.low, program.high)]
    root = None if program.Q is None else square_root(str(data), sign * program.Q, names)
    if root is not None:
        terms.append(tb.LeastSquares(root, 0.0))
    if program.row_names:
        terms.append(tb.Box(program.row_low, program.row_high).at(program.A))
    problem = tb.Bilevel(
        outer=tb.Minimize(tb.SquaredDistance(0.0 if given is None else given)), inner=tb.Minimize(*terms)
    )

    def tables(x: Tensor) -> dict[str, dict[str, Any]]:
        bounds = {"low": program.row_low, "high": program.row_high}
        return {"rows.csv": {"name": program.row_names, "value": program.A @ as_array(x), **bounds}}

    def explain(result: tb.Result) -> list[str]:
        x = as_array(result.x)
        rows = program.A @ x
        excess = np.concatenate([program.row_low - rows, rows - program.row_high, program.low - x, x - program.high])
        sense = "maximised" if program.maximise else "minimised"
        size = "norm" if given is None else "distance from the given point"
        value, sides = program.c @ x + program.constant, [(program.A, program.row_low, program.row_high)]
        if program.Q is not None and root is not None:
            # A convex quadratic is least at several points only if they differ where it has no curvature.
            value, sides = value + x @ (program.Q @ x) / 2, [*sides, (root, root @ x, root @ x)]
        return [
            *generated(data, "a plan to supply 8 shops from 4 depots", seed),
            f"The objective, which is {sense}, is {value:.10g} here.",
            *choice(result, Polyhedron(program.low, program.high, sides, sign * program.c), "optimal solutions", given),
            largest("values", names, x),
            f"The point's {size} is {np.linalg.norm(x if given is None else x - given):.10g}.",
            f"No row or bound is violated by more than {max(0.0, excess.max()):.1e}.",
        ]

    def picture(x: Tensor) -> np.ndarray:
        labels = {"title": "The chosen optimal solution", "xlabel": "variable", "ylabel": "value"}
        return render(lambda figure: plot_values(figure.subplots(), names, as_array(x), given, **labels), 8.0, 4.5)

    x0 = torch.zeros(len(names), dtype=dtype, device=device)
    return tb.Case(problem, x0, names=names, tables=tables, picture=picture, explain=explain)


def _shipping(seed: int, depots: int = 4, shops: int = 8) -> LinearProgram:
    """Supply shops from depots on a street grid, where many plans have the same mileage."""
    random = np.random.default_rng(seed)
    sources, sinks = random.integers(0, 3, (depots, 1, 2)), random.integers(1, 6, (shops, 2))
    demand = random.integers(10, 40, shops).astype(float)
    sent = sparse.kron(sparse.eye_array(depots), np.ones((1, shops)))
    received = sparse.kron(np.ones((1, depots)), sparse.eye_array(shops))
    return LinearProgram(
        c=abs(sources - sinks).sum(axis=2).ravel().astype(float),
        constant=0.0,
        A=sparse.csr_array(sparse.vstack([sent, received])),
        row_low=np.append(np.full(depots, -np.inf), demand),
        row_high=np.append(np.full(depots, np.ceil(1.2 * demand.sum() / depots)), demand),
        low=np.zeros(depots * shops),
        high=np.full(depots * shops, np.inf),
        maximise=False,
        variable_names=tuple(f"depot {i + 1} to shop {j + 1}" for i in range(depots) for j in range(shops)),
        row_names=(*(f"depot {i + 1}" for i in range(depots)), *(f"shop {j + 1}" for j in range(shops))),
    )
