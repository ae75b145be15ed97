"""Give autograd the derivatives of functions that it cannot see into, such as those that run on another rank."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbilevel.maps.matrices import images

Function = Callable[[Tensor], Tensor]


def linear(x: Tensor, forward: Function, adjoint: Function) -> Tensor:
    """forward(x). Both functions take k vectors for each item at once, as (batch, k, n)."""
    return _Linear.apply(x[:, None], forward, adjoint)[:, 0]


def nonlinear(x: Tensor, function: Function, derivative: Callable[[Tensor, Tensor, bool], Tensor]) -> Tensor:
    """function(x), with a first derivative. `derivative` takes the last three arguments of `derivative_products`."""
    return _Nonlinear.apply(x, function, derivative)


def derivative_products(function: Function, x: Tensor, vectors: Tensor, transposed: bool) -> Tensor:
    """The function's derivative at x, or its transpose, times each of the vectors (batch, k, n)."""
    with torch.enable_grad():
        source = x.detach().requires_grad_()
        result = function(source)
        if not result.requires_grad and not torch.equal(result, function(2 * source + 1)):
            raise RuntimeError("The function is not constant, but autograd has no derivative of it.")
        if not transposed:
            seed = torch.zeros_like(result, requires_grad=True)
            result, source = slopes(result, [source], seed, create_graph=True)[0], seed
    return images(lambda v: slopes(result, [source], v)[0], vectors)


def slopes(result: Tensor, sources: list[Tensor], weights: Tensor, create_graph: bool = False) -> list[Tensor]:
    """The gradients of ⟨weights, result⟩, which are zero for the sources that it does not depend on."""
    found: Any = [None] * len(sources)
    if result.requires_grad:
        found = torch.autograd.grad(result, sources, weights, True, create_graph, allow_unused=True)
    return [torch.zeros_like(source) if slope is None else slope for source, slope in zip(sources, found, strict=True)]


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(vectors: Tensor, forward: Function, adjoint: Function) -> Tensor:
        return forward(vectors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        _, ctx.function, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(weights[0], ctx.adjoint, ctx.function), None, None

    @staticmethod
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> tuple[Tensor, int]:
        # Writing out a matrix then costs one call for many columns.
        vectors = arguments[0].movedim(in_dims[0], 1)
        return _Linear.apply(vectors.flatten(1, 2), *arguments[1:]).unflatten(1, vectors.shape[1:3]), 1


class _Nonlinear(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, function: Function, derivative: Any) -> Tensor:
        return function(x.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.point, ctx.derivative = inputs[0].detach().clone(), inputs[2]

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor, None, None]:
        x, derivative = ctx.point, ctx.derivative
        return linear(weights[0], lambda v: derivative(x, v, True), lambda v: derivative(x, v, False)), None, None
