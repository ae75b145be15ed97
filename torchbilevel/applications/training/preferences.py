"""The built-in outer losses. Each is a function of the model, a batch's features and the model's outputs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

Preference = Callable[[nn.Module, Tensor, Tensor], Tensor]


def weights_of(model: nn.Module) -> list[Tensor]:
    """Biases and the gains of normalisation layers are left out, unless the model has nothing else."""
    trained: list[Tensor] = [p for p in model.parameters() if p.requires_grad]
    return [p for p in trained if p.ndim > 1] or trained


def small_weights(model: nn.Module, features: Tensor, outputs: Tensor) -> Tensor:
    return torch.stack([p.square().sum() for p in weights_of(model)]).sum()


def sparse(model: nn.Module, features: Tensor, outputs: Tensor) -> Tensor:
    return torch.stack([p.abs().sum() for p in weights_of(model)]).sum()


class Nearness:
    """The squared distance of the parameters from those that `start` has now."""

    def __init__(self, start: nn.Module) -> None:
        self._given = [p.detach().clone() for p in start.parameters()]

    def __call__(self, model: nn.Module, features: Tensor, outputs: Tensor) -> Tensor:
        pairs = zip(model.parameters(), self._given, strict=True)
        return torch.stack([(p - given).square().sum() for p, given in pairs]).sum()


@dataclass(frozen=True)
class Parity:
    """The squared gap between the mean predictions of the rows whose `column` is `value`, and of the others."""

    column: int
    value: float
    of_classes: bool

    def __call__(self, model: nn.Module, features: Tensor, outputs: Tensor) -> Tensor:
        predictions = outputs.reshape(len(outputs), -1)
        if self.of_classes:
            predictions = predictions.softmax(1) if predictions.shape[1] > 1 else predictions.sigmoid()
        inside = (features[:, self.column] == self.value).to(predictions.dtype)
        members, others = inside.sum(), (1 - inside).sum()
        gap = (inside / members.clamp(min=1) - (1 - inside) / others.clamp(min=1)) @ predictions
        # What one class gains the others lose, so each difference is there twice.
        copies = 2 if self.of_classes and predictions.shape[1] > 1 else 1
        # A batch without one of the groups says nothing about the gap.
        return gap.square().sum() / copies * (members * others > 0)
