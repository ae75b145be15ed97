"""A solve within `torch.func.grad`, `vjp` or `jacrev`.

A solver cannot work on a transform's tensors. So it runs outside the transform, on plain stand-ins for them, and its
ordinary graph is then joined to the transform's.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode

from torchbilevel.gradients.attach import refuse_second_derivative

_ADVICE = {
    "Vmap": "torch.func.vmap cannot map over a solve. Pass batched=True, which solves a batch in one call.",
    "Jvp": "A solve has no forward-mode derivative. Use torch.func.jacrev, grad or vjp in place of jvp and jacfwd.",
}


def is_transformed() -> bool:
    return _functorch.peek_interpreter_stack() is not None


class StandIns(TorchFunctionMode):
    """Gives every operation a plain leaf in place of each tensor of a transform."""

    def __init__(self) -> None:
        super().__init__()
        for interpreter in _functorch.get_interpreter_stack():
            if advice := _ADVICE.get(interpreter.key().name):
                raise RuntimeError(advice)
        self._pairs: dict[int, tuple[Tensor, Tensor]] = {}

    @contextmanager
    def outside(self) -> Iterator[None]:
        from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

        with temporarily_clear_interpreter_stack(), self:
            yield

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*self._plain(args), **{name: self._plain(value) for name, value in (kwargs or {}).items()})

    def _plain(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._plain, value))
        if not (isinstance(value, Tensor) and _functorch.is_functorch_wrapped_tensor(value)):
            return value
        if id(value) not in self._pairs:
            plain, is_tracked = value, False
            while _functorch.is_functorch_wrapped_tensor(plain):
                plain, is_tracked = _functorch.get_unwrapped(plain), is_tracked or plain.requires_grad
            self._pairs[id(value)] = value, plain.detach().requires_grad_(is_tracked or plain.requires_grad)
        return self._pairs[id(value)][1]

    def joined(self, x: Tensor) -> Tensor:
        """x, whose graph leads to the stand-ins, as a function of the tensors that they stand for."""
        pairs = [pair for pair in self._pairs.values() if pair[1].requires_grad]
        if x.requires_grad and _reaches(x, [given for given, _ in pairs if given.requires_grad]):
            raise RuntimeError(
                "Under torch.func, a term passes a transformed tensor to a custom autograd.Function, which the solve "
                "cannot follow. Apply that function before the solve, and give the term its result."
            )

        def pull(gradient: Tensor) -> tuple[Tensor, ...]:
            with self.outside():
                leaves = [leaf for _, leaf in pairs]
                return torch.autograd.grad(x, leaves, gradient, retain_graph=True, materialize_grads=True)

        return _Joined.apply(x, pull, *(given for given, _ in pairs)) if pairs else x


def _reaches(x: Tensor, tensors: list[Tensor]) -> bool:
    """Whether the graph of x leads to any of these. A custom function takes its arguments past every mode."""
    targets = {tensor.grad_fn for tensor in tensors} - {None}
    seen, waiting = set(), [x.grad_fn]
    while waiting:
        if (node := waiting.pop()) is None or node in seen:
            continue
        if node in targets or any(getattr(node, "variable", None) is tensor for tensor in tensors):
            return True
        seen.add(node)
        waiting += [following for following, _ in node.next_functions]
    return False


class _Joined(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, pull: Callable[..., Any], *given: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.pull = inputs[1]
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return gradients[0], None, *_Pulled.apply(gradients[0], ctx.pull, *ctx.saved_tensors)


class _Pulled(torch.autograd.Function):
    """It takes x too, so that every second derivative has to pass through it."""

    @staticmethod
    def forward(gradient: Tensor, pull: Callable[..., Any], x: Tensor) -> tuple[Tensor, ...]:
        return pull(gradient)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        refuse_second_derivative()

    @staticmethod
    def vmap(info: Any, dims: Any, gradients: Tensor, pull: Callable[..., Any], x: Tensor) -> tuple[Any, Any]:
        rows = [_Pulled.apply(gradient, pull, x) for gradient in gradients.unbind(dims[0])]
        stacked = tuple(torch.stack(parts) for parts in zip(*rows, strict=True))
        return stacked, (0,) * len(stacked)
