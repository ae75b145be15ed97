"""Join a solution to the autograd graph of its problem's data."""

from __future__ import annotations

import warnings
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchbilevel.auto.sensitivity import Linearised, linearise
from torchbilevel.core import clock
from torchbilevel.core.result import Status
from torchbilevel.core.vectors import finite
from torchbilevel.problem.blocks import Lowered
from torchbilevel.problem.lowering import lower
from torchbilevel.terms.flat import Smooth

_NO_SOLUTION = (Status.INCONSISTENT, Status.DIVERGED, Status.NON_FINITE)
_WORST_ERROR = 1e-3
_INACCURATE = (
    "differentiable=True: the gradient may have fewer than three correct digits, because the inner problem is "
    "ill-conditioned. Rescale it, or state it with declared terms such as tb.LeastSquares."
)


def with_gradients(problem: Lowered, x: Tensor, code: Tensor) -> Tensor:
    """x, with a graph that leads to every tensor of the problem. Items that have no solution pass no gradient on.

    Raises `OutOfTime` at the problem's deadline.
    """
    has_solution = ~torch.isin(code, code.new_tensor([status.code for status in _NO_SOLUTION]))
    with clock.until(problem.deadline), problem.work.timed("gradients"):
        linearised, error = linearise(problem, x, has_solution, code == Status.CONVERGED.code, with_gradients)
    with torch.enable_grad():
        inputs = linearised.inputs()
        if not any(each.requires_grad for each in inputs):
            # Data can be part of a function though the solution does not depend on it.
            return _with_constant_graph(problem, x)
        if not has_solution.all():
            _warn("differentiable=True: a problem has no solution, so it passes no gradient on. See result.status.")
        if (has_solution & ~(error <= _WORST_ERROR)).any():
            _warn(_INACCURATE)
        return _Implicit.apply(x, linearised, has_solution, *inputs)


def with_zero_gradients(problem: Lowered, x: Tensor) -> Tensor:
    """x, with a graph along which only zeros pass, so that a training loop goes on after the time has run out."""
    x = _with_constant_graph(problem, x)
    if x.requires_grad:
        _warn("differentiable=True: the time ran out, so the answer passes no gradient on. Raise max_seconds.")
    return x


def _with_constant_graph(problem: Lowered, x: Tensor) -> Tensor:
    with torch.enable_grad():
        tracked, results = lower(problem.source, problem.layout, x), []
        for block in (*tracked.outers, *tracked.blocks):
            for piece in block.pieces:
                z, function = piece.map.forward(block.map.forward(x)), piece.function
                formula = function.operator if isinstance(function, Smooth) else getattr(function, "excess", None)
                results += [z, formula(z) if formula else function.resolvent(z, 1.0)]  # type: ignore[union-attr]
        return _Constant.apply(x, *results) if any(result.requires_grad for result in results) else x


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, linearised: Linearised, has_solution: Tensor, *inputs: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        _, ctx.linearised, ctx.has_solution, *_ = inputs
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, *_Adjoint.apply(gradients[0], ctx.linearised, ctx.has_solution, *ctx.saved_tensors)


class _Adjoint(torch.autograd.Function):
    """It takes x too, so that every second derivative has to pass through it."""

    @staticmethod
    def forward(gradient: Tensor, linearised: Linearised, has_solution: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        shares, settled = linearised.adjoint(gradient.double())
        if (has_solution & finite(gradient) & ~settled).any():
            warnings.warn(_INACCURATE, RuntimeWarning, stacklevel=1)
        # An overflow must stay visible, since loss scaling looks for it.
        overflow = (0 * gradient).sum(dim=1, keepdim=True)
        return tuple(torch.where(has_solution, share + overflow, 0.0) for share in shares)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        refuse_second_derivative()


def refuse_second_derivative() -> NoReturn:
    raise RuntimeError(
        "differentiable=True gives first derivatives only. Detach the gradient that was taken through the "
        "solution, or take second derivatives by finite differences."
    )


class _Constant(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, *inputs: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.zeros = [torch.zeros_like(each) for each in inputs]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        return tuple(ctx.zeros)


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=4)
