"""Bring a saved state of an earlier format to the present one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch

from torchbilevel.auto.state import AutoState
from torchbilevel.core.result import RUNNING, Status
from torchbilevel.driver.states import to_plain


def migrated(saved: Mapping[str, Any]) -> Mapping[str, Any]:
    return _from_format_1(saved) if saved["format"] == 1 else saved


def _from_format_1(saved: Mapping[str, Any]) -> Mapping[str, Any]:
    """A run of `auto` goes on from its best point, and its verdict, which had no certificate, is made again."""
    state = {**saved, "unfinished_seconds": 0.0}
    if saved["method"] == "auto":
        state["method_state"] = to_plain(AutoState.first(saved["x"], saved["tol"]))
        state["code"] = torch.where(saved["code"] == Status.NON_FINITE.code, saved["code"], RUNNING)
    return state
