"""The files that hold a run's answer."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchbilevel.command.errors import log
from torchbilevel.core.layout import Layout, Point
from torchbilevel.core.result import Result
from torchbilevel.files import write_solution, write_table
from torchbilevel.monitoring.atomic import write_atomically
from torchbilevel.monitoring.board import true_error
from torchbilevel.problem.case import Case

FORMAT = 1
RESULT, SOLUTION, PICTURE = "result.json", "solution.csv", "picture.png"


class Picture:
    """Draws a point into the run's folder, and returns the pixels for TensorBoard."""

    def __init__(self, case: Case, folder: Path) -> None:
        self._draw, self._path = case.picture, folder / PICTURE

    def __call__(self, x: Point) -> np.ndarray | None:
        if self._draw is None:
            return None
        from torchbilevel.monitoring.events import png

        with _optional("the picture"):
            pixels = self._draw(x)
            write_atomically(self._path, png(pixels))
            return pixels
        return None


def write(folder: Path, case: Case, result: Result, problem: str | None, notes: list[str]) -> dict[str, Any]:
    """Write the answer, and return what `result.json` holds. That file comes last: where it is, the others are."""
    layout = Layout.of(result.x, batched=False)
    flat = layout.pack(result.x)
    if case.rows is not None:
        write_solution(folder / SOLUTION, *case.rows(result.x))
    else:
        write_solution(folder / SOLUTION, _names(layout) if case.names is None else case.names, flat)
    files, remarks = [SOLUTION], []
    with _optional("a further table"):
        for name, columns in (case.tables(result.x) if case.tables else {}).items():
            lists = [column.tolist() if hasattr(column, "tolist") else column for column in columns.values()]
            write_table(folder / name, list(columns), zip(*lists, strict=True))
            files.append(name)
    with _optional("the explanation"):
        remarks = [str(line) for line in case.explain(result)] if case.explain else []
    error = math.nan if case.solution is None else true_error(flat, layout.data(case.solution, "solution")).item()
    record = {
        "format": FORMAT,
        "status": str(result.status),
        "converged": result.converged,
        "message": result.message,
        "problem": problem,
        "method": result.method,
        "iterations": result.iterations,
        "seconds": result.seconds,
        "tol": _finite(result.state["tol"]),
        "inner_residual": _finite(result.inner_residual),
        "error_estimate": _finite(result.error_estimate),
        "true_error": _finite(error),
        "evaluations": result.evaluations,
        "unknowns": layout.size,
        "dtype": str(layout.dtype).removeprefix("torch."),
        "device": str(layout.device),
        "remarks": remarks,
        "notes": notes,
        "files": files + [PICTURE] * (folder / PICTURE).exists(),
    }
    write_atomically(folder / RESULT, (json.dumps(record, indent=2, allow_nan=False) + "\n").encode())
    return record


@contextmanager
def _optional(what: str) -> Iterator[None]:
    """A fault in an extra must not cost the answer of a long run."""
    try:
        yield
    except ImportError as error:
        hint = " Run pip install matplotlib to get it." if "'matplotlib'" in str(error) else ""
        log.warning("%s is left out: %s.%s", what, str(error).rstrip("."), hint)
    except Exception as error:
        log.warning("%s is left out: %s: %s", what, type(error).__name__, error)


def _finite(number: float) -> float | None:
    """JSON has no NaN or infinity."""
    return number if math.isfinite(number) else None


def _names(layout: Layout) -> list[str]:
    parts = layout.keys or (["x"] if layout.container is None else [f"x{part}" for part in range(len(layout.shapes))])
    return [
        f"{part}" + "".join(f"[{position}]" for position in index)
        for part, shape in zip(parts, layout.shapes, strict=True)
        for index in np.ndindex(shape)
    ]
