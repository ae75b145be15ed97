"""A module as the start: its trainable parameters are the unknowns."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn


def parameters_of(module: nn.Module) -> dict[str, Tensor]:
    found: dict[str, Tensor] = {name: part for name, part in module.named_parameters() if part.requires_grad}
    if not found:
        raise ValueError("x0 is a module with no trainable parameter. Call requires_grad_() on those to solve for.")
    return found


class TrialModule:
    """Functions get copies, so that they can still use the module itself, as a reference to stay near to."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._callers: dict[int, _Caller] = {}

    def called_by(self, function: Callable[..., Any], points: int) -> Callable[..., Any]:
        """The function, taking dicts of parameters in place of its first arguments."""
        if points not in self._callers:
            self._callers[points] = _Caller([self._copy() for _ in range(points)])

        def call(*arguments: Any) -> Any:
            trial = {
                f"copies.{place}.{name}": part for place in range(points) for name, part in arguments[place].items()
            }
            return torch.func.functional_call(self._callers[points], trial, (function, *arguments[points:]))

        return call

    def _copy(self) -> nn.Module:
        # The parameters are shared, since a call replaces them and changes none.
        return copy.deepcopy(self._module, {id(part): part for part in self._module.parameters()})


class _Caller(nn.Module):
    def __init__(self, copies: list[nn.Module]) -> None:
        super().__init__()
        self.copies = nn.ModuleList(copies)

    def forward(self, function: Callable[..., Any], *more: Any) -> Any:
        return function(*self.copies, *more)
