"""The loss of a classifier with several classes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout, require
from torchbilevel.core.vectors import dot, largest
from torchbilevel.maps import Identity, Map, bind_map
from torchbilevel.terms.base import Term, matrix_shape
from torchbilevel.terms.flat import Piece, Smooth


@dataclass(frozen=True, eq=False)
class SoftmaxLoss(Term):
    """The summed cross-entropy of the scores A x, for a matrix x with one column a class and labels 0, 1, 2, …"""

    A: Any
    labels: Any

    def _bind(self, space: Layout, name: str) -> Piece:
        scores = bind_map(self.A, space, f"{name}: A")
        samples, classes = matrix_shape(scores.target, name)
        labels = scores.target.shaped(samples).data(self.labels, f"{name}: labels")
        is_class = (labels == labels.round()) & (labels >= 0) & (labels < classes)
        require(is_class, f"{name}: labels must be whole numbers from 0 to {classes - 1}, one for each column of x.")
        chosen = (labels[..., None] == torch.arange(classes, device=labels.device)).flatten(1).to(labels.dtype)
        return Piece(Identity(space), LogSumExp(scores, torch.ones_like(labels[:1]), 0 * chosen[:1], -chosen))


@dataclass
class LogSumExp(Smooth):
    """Σ weight·logsumexp over equal groups of scores·x + offset, plus ⟨slope, those⟩.

    The map is part of the term, since x has far fewer entries than the scores whose Hessian would be written out.
    """

    scores: Map
    weight: Tensor
    offset: Tensor
    slope: Tensor
    is_opaque = True
    kind = "log-sum-exp"

    def _groups(self, z: Tensor) -> Tensor:
        return (self.scores.forward(z) + self.offset).unflatten(1, (self.weight.shape[1], -1))

    def value(self, z: Tensor) -> Tensor:
        groups = self._groups(z)
        return dot(self.weight, groups.logsumexp(dim=2)) + dot(self.slope, groups.flatten(1))

    def operator(self, z: Tensor) -> Tensor:
        return self.scores.adjoint((self.weight[..., None] * self._groups(z).softmax(dim=2)).flatten(1) + self.slope)

    def curvature_bound(self) -> Tensor:
        return largest(self.weight) / 2 * self.scores.norm() ** 2
