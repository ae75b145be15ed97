"""Keep a time limit through one large dense decomposition."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from torch import Tensor

from torchbilevel.core import clock

_Result = TypeVar("_Result")
# Fewer multiplications than this take under a second, which is not worth a thread.
_LONG = 3e9


def heavy(call: Callable[[], _Result], multiplications: float, operand: Tensor) -> _Result:
    """Work on another device stays in the caller's thread, which holds its stream."""
    clock.check()
    return clock.abandonable(call) if multiplications > _LONG and operand.device.type == "cpu" else call()
