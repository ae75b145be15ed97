"""Run a user's function on tensors that it was not written for."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_IN_PLACE = {"__setitem__", "__set__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__"}


class Widening(TorchFunctionMode):
    """Gives every operation `dtype` in place of float32, and ordinary copies of inference tensors.

    A function that closes over float32 data can then be evaluated in float64, and one that closes over tensors
    made under `torch.inference_mode()` can be differentiated.
    """

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.dtype = dtype

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name == "float":
            return args[0].to(self.dtype)
        # A copy of the target would lose the write.
        kept = int(name in _IN_PLACE or (name.endswith("_") and not name.endswith("__")))
        written = [*args[:kept], (kwargs or {}).get("out")]
        if any(isinstance(target, Tensor) and target.dtype == torch.float32 != self.dtype for target in written):
            raise TypeError("the function writes into a float32 tensor of its own, which cannot be widened")
        options = {key: self._widen(value) for key, value in (kwargs or {}).items()}
        result = func(*args[:kept], *map(self._widen, args[kept:]), **options)
        return self._widen(result) if isinstance(result, Tensor) and not kept else result

    def _widen(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            value = value.to(self.dtype) if value.dtype == torch.float32 else value
            return value.clone() if value.is_inference() else value
        if type(value) in (list, tuple):
            return type(value)(map(self._widen, value))
        return self.dtype if value is torch.float32 else value
