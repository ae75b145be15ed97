"""Join a solution to the autograd graph of its problem's data."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchbilevel.auto.conditions import Conditions
from torchbilevel.auto.precision import in_float64
from torchbilevel.core.result import Status
from torchbilevel.core.vectors import finite
from torchbilevel.gradients.linearised import Linearised
from torchbilevel.gradients.weight import linearise
from torchbilevel.problem.blocks import Lowered
from torchbilevel.problem.lowering import lower

_NO_SOLUTION = (Status.INCONSISTENT, Status.DIVERGED, Status.NON_FINITE)
_WORST_ERROR = 1e-3
_INACCURATE = (
    "differentiable=True: the gradient may have fewer than three correct digits, because the inner problem is "
    "ill-conditioned. Rescale it, or state it with declared terms such as tb.LeastSquares."
)


def with_gradients(problem: Lowered, x: Tensor, code: Tensor) -> Tensor:
    """x, with a graph that leads to every tensor of the problem. Items that have no solution pass no gradient on."""
    layout = in_float64(problem).layout
    with torch.enable_grad():
        tracked = lower(problem.source, layout, x.double())
    conditions = Conditions(tracked, torch.finfo(x.dtype).eps, differentiable=True)
    has_solution = ~torch.isin(code, code.new_tensor([status.code for status in _NO_SOLUTION]))
    linearised, error = linearise(conditions.model, has_solution, code == Status.CONVERGED.code)
    with torch.enable_grad():
        forces = linearised.forces()
        if not any(force.requires_grad for force in forces):
            return x
        _warn(has_solution, error)
        return _Implicit.apply(x, linearised, has_solution, *forces)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, linearised: Linearised, has_solution: Tensor, *forces: Tensor) -> Tensor:
        ctx.linearised, ctx.has_solution = linearised, has_solution
        return x.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        copies = ctx.linearised.model.stack.n - gradient.shape[1]
        shares, settled = ctx.linearised.adjoint(torch.nn.functional.pad(gradient.double(), (0, copies)))
        if (ctx.has_solution & finite(gradient) & ~settled).any():
            warnings.warn(_INACCURATE, RuntimeWarning, stacklevel=1)
        # An overflow must stay visible, since loss scaling looks for it.
        overflow = (0 * gradient).sum(dim=1, keepdim=True)
        return None, None, None, *(torch.where(ctx.has_solution, share + overflow, 0.0) for share in shares)


def _warn(has_solution: Tensor, error: Tensor) -> None:
    if not has_solution.all():
        warnings.warn(
            "differentiable=True: a problem has no solution, so it passes no gradient on. See result.status.",
            RuntimeWarning,
            stacklevel=4,
        )
    if (has_solution & ~(error <= _WORST_ERROR)).any():
        warnings.warn(_INACCURATE, RuntimeWarning, stacklevel=4)
