"""A data set as tensors, split for training and validation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchbilevel.files import Dataset

Task = Literal["auto", "classification", "regression"]

# A target with more whole values than this is taken for a quantity, such as an age.
_MOST_CLASSES = 20
# The rows are held densely, and this many entries take 4 GB.
_MOST_ENTRIES = 500_000_000


@dataclass(frozen=True, eq=False)
class Samples:
    features: Tensor
    # Each row's class as a position in the sorted classes, or for regression a column of numbers.
    targets: Tensor

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, rows: Tensor | slice) -> Samples:
        return Samples(self.features[rows], self.targets[rows])


def generated(seed: int, rows: int = 4000) -> Dataset:
    """Noisy decisions that favour one group, from twelve features of which six say nothing."""
    random = np.random.default_rng(seed)
    features, group = random.normal(size=(rows, 12)), random.integers(2, size=rows)
    features[:, 0] += 0.5 * group
    merit = features[:, :4] @ [1.5, -1.0, 0.7, 0.5] + features[:, 4] * features[:, 5] + group - 1
    names = (*(f"x{column + 1}" for column in range(12)), "group")
    return Dataset(np.column_stack([features, group]), 1.0 * (merit > random.logistic(size=rows)), names, "decision")


def classes_of(data: Dataset, task: Task) -> np.ndarray | None:
    """The sorted classes, or None for regression."""
    values = np.unique(data.target)
    if len(values) < 2:
        raise ValueError(f"the target {data.target_name} is {values[0]:g} in every row. Name one that varies.")
    few = len(values) <= min(_MOST_CLASSES, len(data.target) / 2) and (values == values.round()).all()
    return values if task == "classification" or (task == "auto" and (few or len(values) == 2)) else None


def as_samples(data: Dataset, classes: np.ndarray | None, dtype: torch.dtype, device: torch.device | str) -> Samples:
    rows, columns = data.features.shape
    if rows * columns > _MOST_ENTRIES:
        raise ValueError(
            f"data has {rows:,} rows of {columns:,} features, too many to hold densely. "
            "Use tb.optim.Priority in a loop of your own, with a loader."
        )
    dense = sparse.csr_array(data.features).toarray() if sparse.issparse(data.features) else data.features
    features = torch.tensor(dense, dtype=dtype, device=device)
    if classes is None:
        return Samples(features, torch.tensor(data.target[:, None], dtype=dtype, device=device))
    return Samples(features, torch.tensor(np.searchsorted(classes, data.target), device=device))


def split(samples: Samples, share: float, seed: int) -> tuple[Samples, Samples]:
    """The rows to train on, and a random `share` of them for validation."""
    if not 0 <= share < 1:
        raise ValueError(f"validation is {share}. Pass the share of the rows to hold out, such as 0.2, or 0 for none.")
    held_out = round(share * len(samples))
    if len(samples) - held_out < 2:
        raise ValueError(f"validation={share} leaves fewer than two of {len(samples)} rows to train on. Lower it.")
    order = torch.randperm(len(samples), generator=torch.Generator().manual_seed(seed))
    return samples[order[held_out:]], samples[order[:held_out]]
