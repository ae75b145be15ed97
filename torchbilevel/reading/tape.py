"""The operations that a function does on its argument, as PyTorch's dispatcher sees them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

# These hand a value of x to Python, so the next call may go another way.
_PEEKS = {"_local_scalar_dense", "is_nonzero", "equal", "allclose"}
# A longer function is a network or a loop, and reading it would cost more than it gains.
_LONGEST = 5000


class Unreadable(Exception):
    """Its message says why, for `explain`."""


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor that depends on x."""

    shape: torch.Size
    dtype: torch.dtype


class Step(NamedTuple):
    name: str
    function: Callable[..., Any]
    # All of the operation's arguments by name, with their defaults, and the names of those that are keywords only.
    arguments: dict[str, Any]
    keywords: frozenset[str]
    results: list[Value | None]

    def call(self, arguments: dict[str, Any]) -> Any:
        positional = [value for name, value in arguments.items() if name not in self.keywords]
        return self.function(*positional, **{name: arguments[name] for name in self.keywords})


class Tape(NamedTuple):
    start: Value
    steps: list[Step]
    end: Value
    # What Python learnt of x on the way. The tape holds only where it would learn the same.
    peeks: list[Any]

    def until(self, end: Value) -> Tape:
        """Only the steps that lead to this value."""
        needed, steps = {end}, []
        for step in reversed(self.steps):
            if needed.intersection(step.results):
                steps.append(step)
                needed.update(leaf for leaf in leaves(step.arguments) if isinstance(leaf, Value))
        return Tape(self.start, steps[::-1], end, self.peeks)

    def replay(self, z: Tensor) -> Tensor:
        """In the dtype of z."""
        values: dict[Value | None, Any] = {self.start: z}

        def resolved(leaf: Any) -> Any:
            if isinstance(leaf, Tensor) and leaf.is_floating_point():
                return leaf.to(z.dtype)
            if isinstance(leaf, torch.dtype) and leaf.is_floating_point:
                return z.dtype
            return values[leaf] if isinstance(leaf, Value) else leaf

        for step in self.steps:
            values.update(zip(step.results, listed(step.call(mapped(resolved, step.arguments))), strict=True))
        return values[self.end]


def record(function: Callable[[Tensor], Tensor], z: Tensor) -> Tape:
    recorder = _Recorder()
    start = recorder.track(z := z.detach().clone())
    with recorder:
        result = function(z)
    if recorder.objection or id(result) not in recorder.values:
        raise Unreadable(recorder.objection or "its value is not made from x by torch operations")
    end = recorder.values[id(result)][1]
    return Tape(start, recorder.steps, end, recorder.peeks).until(end)


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.steps: list[Step] = []
        # Each tensor is kept, so that no other takes its id.
        self.values: dict[int, tuple[Tensor, Value]] = {}
        self.peeks: list[Any] = []
        self.objection = ""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Otherwise the first call imports the compiler, which takes seconds.
        return False

    def track(self, tensor: Tensor) -> Value:
        self.values[id(tensor)] = tensor, (value := Value(tensor.shape, tensor.dtype))
        return value

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, schema = kwargs or {}, func._schema
        if self.objection or not any(id(leaf) in self.values for leaf in leaves([args, kwargs])):
            return func(*args, **kwargs)
        given = dict(zip((each.name for each in schema.arguments), args, strict=False)) | kwargs
        arguments = {each.name: given.get(each.name, each.default_value) for each in schema.arguments}
        arguments = mapped(lambda leaf: self.values[id(leaf)][1] if id(leaf) in self.values else leaf, arguments)
        name, function, base = func.overloadpacket.__name__, func, None
        if name.endswith("_") and hasattr(torch.ops.aten, name[:-1]):
            # A write in place is recorded as a new value. So is the tensor of which its target is a view. What it
            # does to other views shows in the check.
            name, function = name[:-1], getattr(torch.ops.aten, name[:-1])
            arguments["self"] = self._before_a_write(args[0])
            if torch.Tag.inplace_view not in func.tags and args[0]._base is not None:
                base = self._before_a_write(args[0]._base)
        result = func(*args, **kwargs)
        if name in _PEEKS:
            self.peeks.append(result)
        elif len(self.steps) >= _LONGEST:
            self.objection = f"it has over {_LONGEST:,} operations"
        results = [self.track(each) if isinstance(each, Tensor) else None for each in listed(result)]
        keywords = frozenset(each.name for each in schema.arguments if each.kwarg_only)
        self.steps.append(Step(name, function, arguments, keywords, results))
        if base is not None:
            self._write_through(args[0], base)
        return result

    def _before_a_write(self, tensor: Tensor) -> Tensor | Value:
        return self.values[id(tensor)][1] if id(tensor) in self.values else tensor.clone()

    def _write_through(self, view: Tensor, before: Tensor | Value) -> None:
        base = view._base
        assert base is not None
        if base.is_contiguous():
            first = int(view.storage_offset() - base.storage_offset())
            places = torch.arange(base.numel(), device=base.device).as_strided(view.shape, view.stride(), first)
            arguments = {"self": before, "places": places.flatten(), "src": self.values[id(view)][1]}
            self.steps.append(Step("written", _written, arguments, frozenset(), [self.track(base)]))


def _written(base: Tensor, places: Tensor, values: Tensor) -> Tensor:
    return base.flatten().index_copy(0, places, values.flatten()).view(base.shape)


def listed(result: Any) -> list[Any]:
    return list(result) if type(result) in (list, tuple) else [result]


def leaves(nest: Any) -> list[Any]:
    if type(nest) not in (dict, list, tuple):
        return [nest]
    return [leaf for part in (nest.values() if isinstance(nest, dict) else nest) for leaf in leaves(part)]


def mapped(function: Callable[[Any], Any], nest: Any) -> Any:
    if isinstance(nest, dict):
        return {name: mapped(function, part) for name, part in nest.items()}
    return [mapped(function, part) for part in nest] if type(nest) in (list, tuple) else function(nest)
