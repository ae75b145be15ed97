"""Arithmetic on a batch of vectors (batch, n). A number for each item has the shape (batch, 1)."""

from collections.abc import Callable

import torch
from torch import Tensor

EPS = torch.finfo(torch.float64).eps
LinearFunction = Callable[[Tensor], Tensor]


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(dim=-1, keepdim=True)


def norm(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a, dim=-1, keepdim=True)


def ratio(numerator: Tensor, denominator: Tensor, otherwise: Tensor | float = 0.0) -> Tensor:
    """The quotient, or `otherwise` where the denominator is zero."""
    zero = denominator == 0
    return torch.where(zero, otherwise, numerator / torch.where(zero, 1.0, denominator))


def finite(a: Tensor) -> Tensor:
    """Whether all of an item's entries are finite."""
    return (a * 0).sum(dim=-1, keepdim=True) == 0
