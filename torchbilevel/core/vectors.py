"""Arithmetic on a batch of vectors (batch, n). A number for each item has the shape (batch, 1)."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

EPS = torch.finfo(torch.float64).eps
# Any factor that is no power of two makes a product round differently.
ODD = 1.37
LinearFunction = Callable[[Tensor], Tensor]
_Fields = TypeVar("_Fields", bound=tuple)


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


def largest(a: Tensor) -> Tensor:
    return a.amax(dim=-1, keepdim=True)


def some(flags: Tensor) -> Tensor:
    return flags.any(dim=-1, keepdim=True)


def pick(which: Tensor, new: _Fields, old: _Fields) -> _Fields:
    """The new fields for some items, and the old ones for the rest."""

    def blend(new: Any, old: Any) -> Any:
        if old is None:
            return new
        if isinstance(new, tuple):
            return getattr(type(new), "_make", tuple)(map(blend, new, old))
        if isinstance(new, list):
            return list(map(blend, new, old)) if len(new) == len(old) else new
        if new is old or not isinstance(new, Tensor):
            return new
        return torch.where(which.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    return new if which.all() else blend(new, old)
