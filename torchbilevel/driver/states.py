"""A run's state as plain tensors, numbers and containers, which `torch.load(weights_only=True)` accepts."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout
from torchbilevel.problem.blocks import Lowered
from torchbilevel.problem.fingerprint import same_fingerprint
from torchbilevel.problem.method import Method, name_of

FORMAT = 2


def to_plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().clone()
    if _fields(value) is not None:
        return {name: to_plain(part) for name, part in (_fields(value) or {}).items()}
    return [to_plain(part) for part in value] if isinstance(value, tuple | list) else value


def from_plain(plain: Any, template: Any, device: torch.device) -> Any:
    """Rebuild what `to_plain` took apart, with the types of `template`. None there stands for any plain value."""
    if isinstance(template, Tensor) or (template is None and isinstance(plain, Tensor)):
        return plain.to(device if template is None else template.device, copy=True)
    fields = _fields(template)
    if fields is not None:
        return type(template)(**{name: from_plain(plain[name], part, device) for name, part in fields.items()})
    if isinstance(template, tuple | list):
        return type(template)(from_plain(saved, part, device) for saved, part in zip(plain, template, strict=True))
    return [from_plain(part, None, device) for part in plain] if template is None and isinstance(plain, list) else plain


def _fields(value: Any) -> dict[str, Any] | None:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if hasattr(value, "_asdict"):
        return value._asdict()
    return value if isinstance(value, dict) else None


def parameters(value: Any) -> Any:
    """A method's parameters as plain values. Of a function, only that it is one can be kept."""
    if dataclasses.is_dataclass(value):
        return {name: parameters(part) for name, part in (_fields(value) or {}).items()}
    if isinstance(value, tuple | list):
        return [parameters(part) for part in value]
    return value if type(value) in (bool, int, float, str, type(None)) else type(value).__name__


def saved_start(saved: Any, layout: Layout) -> Tensor:
    """The first run's x0, once the state is known to be readable and to fit this x0."""
    if not isinstance(saved, Mapping) or not isinstance(saved.get("format"), int):
        raise TypeError("resume is not the state of a run. Pass result.state from an earlier solve.")
    if saved["format"] > FORMAT:
        raise ValueError(f"resume has format {saved['format']}, from a later version. Upgrade torchbilevel.")
    start = saved.get("start")
    if not isinstance(start, Tensor):
        raise ValueError("resume is damaged: it has no start point. Pass result.state whole, or start afresh.")
    if start.shape != (layout.batch, layout.size) or start.dtype != layout.dtype:
        raise ValueError(
            f"resume is from another problem: it has {start.numel()} unknowns of {start.dtype}, and x0 has "
            f"{layout.batch * layout.size} of {layout.dtype}. Pass the first run's problem and x0, or start afresh."
        )
    return start.to(layout.device, copy=True)


def check_same_run(saved: Mapping[str, Any], method: Method, problem: Lowered, digest: Tensor) -> None:
    if saved["method"] != name_of(method):
        raise ValueError(
            f"resume is from the method {saved['method']}, not {name_of(method)}. "
            "Pass that method, or start afresh with the earlier result as x0."
        )
    now = parameters(method)
    changed = [name for name, value in saved["parameters"].items() if now.get(name, value) != value]
    if changed:
        raise ValueError(
            f"resume is from {name_of(method)} with another {', '.join(changed)}. "
            "Pass the first run's method parameters, or start afresh with the earlier result as x0."
        )
    # The first format has no digest.
    pairs = [("fingerprint", problem.fingerprint), ("digest", digest)][: saved["format"]]
    if not all(same_fingerprint(saved[name].to(now.device), now) for name, now in pairs):
        raise ValueError(
            "resume is from another problem: its terms or their data differ. "
            "Pass the first run's problem, or start afresh with the earlier result as x0."
        )
