"""What a run of `problem=training` leaves in its folder, and its lines of the summary."""

from __future__ import annotations

import io
import json
import math
from pathlib import Path
from typing import Any

import torch

from torchbilevel.applications.training.curves import draw_curves
from torchbilevel.applications.training.trainer import Trainer
from torchbilevel.command import report
from torchbilevel.command.errors import log
from torchbilevel.core.result import MESSAGES, Status
from torchbilevel.monitoring.atomic import write_atomically

MODEL = "model.pt"

Figures = dict[str, dict[str, float]]


def record_of(trainer: Trainer, status: Status, figures: Figures, plain: Figures | None) -> dict[str, Any]:
    """It has the keys of any run's record, and its own under `training`."""
    recipe, loss, limit = trainer.recipe, figures["train"]["inner"], trainer.limit
    weight = None if trainer.priority is None else trainer.priority.weight.item()
    return {
        "format": report.FORMAT,
        "status": str(status),
        "converged": False,
        "message": _message(status, loss, limit),
        "method": "priority",
        **dict.fromkeys(("tol", "error_estimate", "true_error")),
        "inner_residual": None if limit is None else max(loss - limit, 0.0),
        "evaluations": {},
        "unknowns": sum(p.numel() for p in trainer.model.parameters() if p.requires_grad),
        "dtype": str(recipe.train.features.dtype).removeprefix("torch."),
        "device": str(recipe.train.features.device),
        "remarks": _table(figures, plain),
        "training": {
            "limit": limit,
            "limit_met": limit is not None and loss <= limit,
            "weight": weight,
            "features": recipe.features,
            "classes": recipe.classes,
            **figures,
            "plain": plain,
        },
    }


def write(folder: Path, trainer: Trainer, curves: list[dict[str, float]], record: dict[str, Any]) -> dict[str, Any]:
    """Write the model and the picture, and `result.json` last: where it is, the others are."""
    content = io.BytesIO()
    torch.save({name: value.cpu() for name, value in trainer.model.state_dict().items()}, content)
    write_atomically(folder / MODEL, content.getvalue())
    files = [MODEL]
    if curves:
        from torchbilevel.monitoring.events import png

        try:
            write_atomically(folder / report.PICTURE, png(draw_curves(curves)))
            files.append(report.PICTURE)
        except ImportError as error:
            log.warning("the picture is left out: %s.", error)
    # JSON has no NaN or infinity, so they become null.
    record = json.loads(json.dumps(record | {"files": files}), parse_constant=lambda _: None)
    write_atomically(folder / report.RESULT, (json.dumps(record, indent=2) + "\n").encode())
    return record


def outcome(record: dict[str, Any]) -> dict[str, str]:
    """The named figures that stand for a solve's errors, in the summary of a run and in the table of a sweep."""
    own = record["training"]
    numbers = {"limit": own["limit"], "inner loss": own["train"]["inner"], "outer loss": own["train"]["outer"]}
    # The record has null for a loss that is NaN or infinite, and for a limit that plain training has yet to set.
    texts = {name: "not finite" if number is None else f"{number:.4g}" for name, number in numbers.items()}
    if own["limit"] is None:
        return texts | {"limit": "not set yet", "limit met": "not judged"}
    return texts | {"limit met": "yes" if own["limit_met"] else "no"}


def with_outcomes(table: list[list[str]], records: list[dict[str, Any]]) -> list[list[str]]:
    """A sweep's table with columns for the runs that trained, and without those that say nothing of any run."""
    outcomes = [outcome(record) if "training" in record else {} for record in records]
    if not any(outcomes):
        return table
    added = [[name, *(each.get(name, "") for each in outcomes)] for name in max(outcomes, key=len)]
    kept = [
        column for column in zip(*table, strict=True) if "unknown" not in column or set(column[1:]) - {"unknown", ""}
    ]
    return [list(row) for row in zip(*kept, *added, strict=True)]


def _message(status: Status, loss: float, limit: float | None) -> str:
    if status == Status.NON_FINITE:
        return "A loss became NaN or infinite. Lower problem.optimizer.lr, or check the losses."
    if status != Status.STOPPED or limit is None:
        return MESSAGES[status]
    if loss <= limit:
        return f"The steps are done, and the limit is met: the training loss is {loss:.4g}, at most {limit:.4g}."
    share = f"{100 * (loss - limit) / abs(limit):.2g}% " if limit and math.isfinite(loss) else ""
    return (
        f"The steps are done, but the limit is not met: the training loss is {loss:.4g}, {share}above {limit:.4g}. "
        "Raise the limit or problem.steps."
    )


def _table(figures: Figures, plain: Figures | None) -> list[str]:
    names = {"train": "training rows", "validation": "validation rows"}
    rows = {names[part]: values for part, values in figures.items()}
    rows |= {f"{names[part]}, plain training": values for part, values in (plain or {}).items()}
    columns = {"inner": "inner loss", "outer": "outer loss", "accuracy": "accuracy"}
    width = max(map(len, rows)) + 2
    header = " " * width + "".join(f"{columns[name]:<12}" for name in figures["train"])
    lines = [f"{name:<{width}}" + "".join(f"{value:<12.4g}" for value in rows[name].values()) for name in sorted(rows)]
    return [line.rstrip() for line in (header, *lines)]
