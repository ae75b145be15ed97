"""A method's step under `torch.compile(fullgraph=True)`."""

from __future__ import annotations

import types
from collections.abc import Callable
from typing import Any

import torch

from torchbilevel.auto import Auto
from torchbilevel.driver import states
from torchbilevel.maps.kinds import Composed, Map, Sparse
from torchbilevel.problem.blocks import Lowered
from torchbilevel.problem.method import Method


def check_compilable(method: Method, backend: Any) -> None:
    if not isinstance(backend, bool | str) and not callable(backend):
        raise TypeError(f"compile is {backend!r}. Pass True, False, or a backend of torch.compile.")
    if isinstance(backend, str) and backend not in torch.compiler.list_backends(exclude_tags=()):
        raise ValueError(f"compile: there is no backend {backend!r}. Pass True, or a name that torch.compile knows.")
    if backend and isinstance(method, Auto):
        raise ValueError(
            "compile: auto branches on values inside a step, so a step is not one graph. "
            "Leave compile out, or choose a published method."
        )


class CompiledStep:
    """Stands in for `method.step`, on one problem."""

    def __init__(self, method: Method, problem: Lowered, state: Any, backend: Any) -> None:
        # A graph counts nothing, and every step does the same work. This rehearsal also fills the maps' caches.
        before = problem.work.counts.copy()
        method.step(problem, state)
        self._work, problem.work.counts = problem.work.counts - before, before
        for block in (problem.outer, *problem.blocks):
            for map in (block.map, *(piece.map for piece in block.pieces)):
                _list_entries(map)
        self._method, self._has_run = method, False
        # torch keeps a few graphs for each code object and then refuses more, so each run gets an object of its own.
        step = types.FunctionType(_step.__code__.replace(), globals())
        options: dict[str, Any] = {} if backend is True else {"backend": backend}
        self._step: Callable[..., Any] = torch.compile(step, fullgraph=True, dynamic=False, **options)

    def __call__(self, problem: Lowered, state: Any) -> Any:
        if not self._has_run:
            # A first state holds one tensor in several fields, for which torch would make a second graph.
            state = states.from_plain(states.to_plain(state), state, problem.layout.device)
        try:
            state = self._step(self._method, problem, state)
        except torch._dynamo.exc.BackendCompilerFailed as error:
            raise ValueError(
                f"compile: the backend failed: {_first_line(error.inner_exception)}. "
                "The default one needs a C++ compiler, or Triton on a GPU. Install that, or leave compile out."
            ) from error
        except torch._dynamo.exc.TorchDynamoException as error:
            remedy = "Write the problem's functions without branches on values"
            if problem.layout.widened:
                remedy = "Use torch.no_grad() in place of torch.inference_mode()"
            raise ValueError(
                f"compile: torch cannot make one graph of a step: {_first_line(error)}. {remedy}, or leave compile out."
            ) from error
        self._has_run = True
        problem.work.counts.update(self._work)
        return state


def _first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".")


def _list_entries(map: Map) -> object:
    """In a graph a sparse product works from a list of entries, which cannot be made there."""
    if isinstance(map, Composed):
        return _list_entries(map.first), _list_entries(map.second)
    return map.entries if isinstance(map, Sparse) else None


def _step(method: Method, problem: Lowered, state: Any) -> Any:
    return method.step(problem, state)
