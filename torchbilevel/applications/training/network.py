"""The model that is trained unless the user names another."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn


class Network(nn.Module):
    """A ReLU network that takes features, and predicts targets, in their own units. Its `state_dict` has the scales."""

    def __init__(self, inputs: int, outputs: int, hidden: Sequence[int] = (64,)) -> None:
        super().__init__()
        self.features, self.targets = _Units(inputs), _Units(outputs)
        layers = [part for pair in pairwise([inputs, *hidden, outputs]) for part in (nn.Linear(*pair), nn.ReLU())]
        self.layers = nn.Sequential(*layers[:-1])

    def forward(self, features: Tensor) -> Tensor:
        standard = (features - self.features.centre) / self.features.spread
        return self.layers(standard) * self.targets.spread + self.targets.centre


class _Units(nn.Module):
    centre: Tensor
    spread: Tensor

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(columns))
        self.register_buffer("spread", torch.ones(columns))

    def measure(self, rows: Tensor) -> None:
        # Dividing a rare 0/1 feature by its deviation would make it huge.
        as_they_are = ((rows == 0) | (rows == 1)).all(0) | (rows == rows[0]).all(0)
        self.centre.copy_(rows.mean(0))
        self.spread.copy_(torch.where(as_they_are, 1.0, rows.std(0, correction=0)))
