"""From the keys of `problem=training` to all that a run needs."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.optim import Optimizer

from torchbilevel.applications.inputs import check_amount, check_choice, reader_options, refuse_without
from torchbilevel.applications.training import preferences
from torchbilevel.applications.training.network import Network
from torchbilevel.applications.training.samples import Samples, Task, as_samples, classes_of, generated, split
from torchbilevel.files import Dataset, InputError, read_dataset
from torchbilevel.files.errors import FilePath, listing

Named = Literal["small_weights", "sparse", "parity", "nearest"]
Schedule = Literal["cosine", "constant"]

_DEFAULT_SLACK = 0.02


@dataclass(frozen=True, eq=False)
class Recipe:
    """What to train, on which rows, and within which limit. With no `limit`, it is `slack` above plain training's."""

    model: nn.Module
    train: Samples
    validation: Samples
    features: list[str]
    classes: list[float | str] | None
    loss: Callable[[Tensor, Tensor], Tensor]
    preference: preferences.Preference
    optimizer: Callable[..., Optimizer]
    limit: float | None
    slack: float
    steps: int
    batch_size: int
    schedule: Schedule
    seed: int


def training(
    data: FilePath | None = None,
    target: str | int | None = None,
    *,
    task: Task = "auto",
    validation: float = 0.2,
    limit: float | None = None,
    slack: float | None = None,
    prefer: Named | Callable[..., Tensor] | None = None,
    group: str | None = None,
    nearest_to: FilePath | None = None,
    hidden: Sequence[int] | None = None,
    model: nn.Module | Callable[..., nn.Module] | None = None,
    loss: Callable[..., Tensor] | None = None,
    optimizer: Callable[..., Optimizer] = torch.optim.Adam,
    schedule: Schedule = "cosine",
    steps: int = 1000,
    batch_size: int = 256,
    positive: str | float | None = None,
    ignore: Sequence[str | int] | str | int | None = None,
    categories: Sequence[str | int] | str | int | None = None,
    missing: Literal["drop"] | None = None,
    dates: Literal["auto", "day_first", "month_first", "drop"] | None = None,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
    seed: int = 0,
    **options: Any,
) -> Recipe:
    """docs/applications/training.md has the keys."""
    check_choice("task", task, get_args(Task))
    check_choice("schedule", schedule, get_args(Schedule))
    _check_limit(limit, slack)
    for key, count in [("steps", steps), ("batch_size", batch_size), *(("hidden", width) for width in hidden or ())]:
        check_amount(key, count, positive=True)
    prefer = _chosen(prefer, group, nearest_to)
    options = reader_options({"ignore": ignore, **options})
    options |= {"positive": positive, "categories": categories, "missing": missing, "dates": dates}
    if data is None:
        refuse_without("data", target=target, **options)
        table, group = generated(seed), group or "group"
    else:
        table = _read(data, target, task, options)
    classes = classes_of(table, "classification" if table.class_names else task)
    train, held_out = split(as_samples(table, classes, dtype, device), validation, seed)

    network = _model(model, hidden, train, classes)
    features = list(table.feature_names)
    labels: list[float | str] | None = None if classes is None else list(table.class_names or classes.tolist())
    if nearest_to is not None:
        file = Path(nearest_to).expanduser()
        file = file / "model.pt" if file.is_dir() else file
        _check_same_meaning(file, {"features": features, "classes": labels})
        _load(network, file)
    preference: preferences.Preference
    if callable(prefer):
        preference = prefer
    elif prefer == "parity":
        preference = _parity(table, train, group, classes is not None)
    elif prefer == "nearest":
        preference = preferences.Nearness(network)
    else:
        preference = preferences.sparse if prefer == "sparse" else preferences.small_weights
    return Recipe(
        model=network,
        train=train,
        validation=held_out,
        features=features,
        classes=labels,
        loss=_loss(loss, train, classes),
        preference=preference.to(device, dtype) if isinstance(preference, nn.Module) else preference,
        optimizer=optimizer,
        limit=limit,
        slack=_DEFAULT_SLACK if slack is None else slack,
        steps=steps,
        batch_size=min(batch_size, len(train)),
        schedule=schedule,
        seed=seed,
    )


def _read(data: FilePath, target: str | int | None, task: Task, options: dict[str, Any]) -> Dataset:
    try:
        return read_dataset(data, target, **options)
    except InputError as error:
        # The reader asks for one positive class where the target is text. A network can take them all.
        if "positive" not in error.settings or task == "regression":
            raise
    return read_dataset(data, target, classes=True, **options)


def _check_limit(limit: float | None, slack: float | None) -> None:
    check_amount("slack", slack)
    if limit is not None and slack is not None:
        raise ValueError(
            "limit and slack are both set. Pass limit for a loss, or slack for a share above plain training."
        )
    if limit is not None and not math.isfinite(limit):
        raise ValueError(f"limit is {limit}. Pass the largest training loss that will do, as a finite number.")


def _chosen(prefer: Any, group: str | None, nearest_to: FilePath | None) -> Any:
    if prefer is None:
        prefer = "parity" if group is not None else "small_weights" if nearest_to is None else "nearest"
    if not callable(prefer):
        check_choice("prefer", prefer, get_args(Named))
    if prefer != "parity":
        refuse_without("prefer=parity", group=group)
    if prefer != "nearest":
        refuse_without("prefer=nearest", nearest_to=nearest_to)
    elif nearest_to is None:
        raise ValueError("prefer=nearest needs a model. Pass nearest_to with an earlier run's model.pt.")
    return prefer


def _model(given: Any, hidden: Sequence[int] | None, train: Samples, classes: np.ndarray | None) -> nn.Module:
    features = train.features
    sizes = features.shape[1], 1 if classes is None else len(classes)
    if given is None:
        network = (Network(*sizes) if hidden is None else Network(*sizes, hidden)).to(features)
        network.features.measure(features)
        if classes is None:
            network.targets.measure(train.targets)
        return network
    refuse_without("model=null", hidden=hidden)
    model = given if isinstance(given, nn.Module) else given(*sizes)
    if not isinstance(model, nn.Module):
        raise TypeError(f"model gave a {type(model).__name__}. Name an nn.Module, or a function that returns one.")
    return model.to(features)


def _check_same_meaning(file: Path, now: dict[str, Any]) -> None:
    """Weights of the right shapes may be for other columns or classes. The record beside a run's model tells."""
    record = file.with_name("result.json")
    if file.name != "model.pt" or not record.is_file():
        return
    try:
        then = dict(json.loads(record.read_bytes()).get("training", {}))
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(f"nearest_to: {record} is damaged. Pass a copy of the model from another folder.") from error
    for key, names in now.items():
        if then.get(key, names) != names:
            pairs = enumerate(zip_longest(then[key] or (), names or (), fillvalue="none"), 1)
            where = next(
                (f": number {i} was {old!r}, and is {new!r} here" for i, (old, new) in pairs if old != new), ""
            )
            raise ValueError(f"nearest_to: that run had other {key}{where}. Pass data with the same {key}, in order.")


def _load(model: nn.Module, file: Path) -> None:
    with file.open("rb") as stream:
        try:
            # On damaged bytes the reader warns, and raises errors of nearly any class.
            with warnings.catch_warnings(action="ignore"):
                state = dict(torch.load(stream, map_location="cpu", weights_only=True))
        except Exception as error:
            raise ValueError(f"nearest_to: {file} holds no state_dict. Save one with torch.save.") from error
    try:
        model.load_state_dict(state)
    except RuntimeError as error:
        cause = str(error).splitlines()[1].strip()
        raise ValueError(f"nearest_to: {file} is for another model. Pass its hidden or model too. {cause}") from error


def _parity(table: Dataset, train: Samples, group: str | None, of_classes: bool) -> preferences.Parity:
    # A text column became a feature for each of its values.
    levels = [name for name in table.feature_names if name.startswith(f"{group}=")]
    if len(levels) > 2:
        raise ValueError(
            f"group: {group} has {len(levels)} values. Pass one to set against the rest: {listing(levels)}."
        )
    group = levels[-1] if levels else group
    if group not in table.feature_names:
        fault = "prefer=parity needs a group" if group is None else f"group is {group!r}, which is no feature"
        raise ValueError(f"{fault}. Pass group with one of {listing(table.feature_names)}.")
    column = table.feature_names.index(group)
    values = train.features[:, column].unique()
    if len(values) != 2:
        raise ValueError(f"group: {group} has {len(values)} values in the training rows. Name a feature with two.")
    return preferences.Parity(column, values[1].item(), of_classes)


def _loss(given: Any, train: Samples, classes: np.ndarray | None) -> Callable[[Tensor, Tensor], Tensor]:
    if given is None:
        return _squared_error if classes is None else functional.cross_entropy
    return given.to(train.features) if isinstance(given, nn.Module) else given


def _squared_error(outputs: Tensor, targets: Tensor) -> Tensor:
    # A model that gives one number a row would otherwise be broadcast against the column of targets.
    return functional.mse_loss(outputs.reshape(targets.shape), targets)
