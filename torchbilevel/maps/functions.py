"""Matrix-free maps from users' functions, with their adjoints found or checked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbilevel.core.layout import FAULTS, Layout, failure, require
from torchbilevel.core.vectors import dot, finite, norm
from torchbilevel.maps.kinds import Map, MatrixFree

Function = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class LinearMap:
    """A matrix-free linear map. Without `adjoint`, autograd supplies it."""

    forward: Callable[..., Any]
    adjoint: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.forward) or not (self.adjoint is None or callable(self.adjoint)):
            raise TypeError("LinearMap: forward and adjoint must be functions. Pass a matrix as it is, unwrapped.")

    def __call__(self, x: Any) -> Any:
        return self.forward(x)


def bind_function(given: Any, source: Layout, name: str) -> Map:
    if hasattr(given, "rmatvec"):
        given = _from_scipy(given, source.batched)
    elif not isinstance(given, LinearMap):
        given = LinearMap(given)
    x = source.probe(1)
    try:
        image = source.call(given.forward, x)
    except FAULTS as error:
        raise failure(f"{name} fails on a point shaped like x", error, source) from error
    target = source.like(image, f"{name}'s result")
    if target.size == 0:
        raise ValueError(f"{name} returns no entries. Leave the term out, or return at least one.")

    def forward(x: Tensor) -> Tensor:
        return target.returned(source.call(given.forward, x), name)

    def adjoint(y: Tensor) -> Tensor:
        return source.returned(target.call(given.adjoint, y), f"{name}: the adjoint")

    traced = _is_traced(forward, x)
    if given.adjoint is None and not traced:
        raise ValueError(f"{name} is cut off from autograd. Pass its adjoint too, as tb.LinearMap(forward, adjoint).")
    pair: tuple[Function, Function]
    if not traced:
        pair = (lambda x: _Paired.apply(x, forward, adjoint), lambda y: _Paired.apply(y, adjoint, forward))
    elif given.adjoint is None:
        pair = (forward, adjoint_of(forward, source))
    else:
        # Gradients must reach the map's data, which the user's adjoint may hold as a detached copy.
        derived = adjoint_of(forward, source)
        pair = (forward, lambda y: derived(y) if torch.is_grad_enabled() else adjoint(y))
    bound = MatrixFree(*pair, source, target)
    with torch.no_grad():
        _check(bound, name)
    return bound


def _from_scipy(operator: Any, batched: bool) -> LinearMap:
    """A `scipy.sparse.linalg.LinearOperator`, which takes a vector or the columns of a matrix."""

    def product(matrix: Any, x: Tensor) -> Tensor:
        array = x.detach().cpu().numpy()
        if batched:
            image = matrix.dot(array.reshape(len(array), -1).T).T
        else:
            image = matrix.dot(array.ravel() if array.size == matrix.shape[1] else array)
        return torch.as_tensor(np.array(image), device=x.device)

    return LinearMap(partial(product, operator), partial(product, operator.T))


def _is_traced(function: Function, x: Tensor) -> bool:
    try:
        with torch.enable_grad():
            return function(x.detach().requires_grad_()).requires_grad
    except RuntimeError:  # As from .numpy() or out= on a tensor that requires grad.
        return False


def adjoint_of(forward: Function, source: Layout) -> Function:
    """A linear map has the same derivative everywhere, so one graph serves every product."""
    with torch.enable_grad():
        origin = source.zeros().requires_grad_()
        image = forward(origin)

    def adjoint(y: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return torch.func.vjp(forward, source.zeros())[1](y)[0]
        if torch.is_grad_enabled():
            # A graph of its own, because the caller's backward pass frees it.
            fresh = source.zeros().requires_grad_()
            return torch.autograd.grad(forward(fresh), fresh, y, create_graph=True)[0]
        return torch.autograd.grad(image, origin, y, retain_graph=True)[0]

    return adjoint


class _Paired(torch.autograd.Function):
    """A map that autograd cannot see into. Its adjoint is its derivative."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, function: Function, adjoint: Function) -> Tensor:
        ctx.pair = (adjoint, function)
        return function(x.detach())

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor, None, None]:
        return _Paired.apply(weights[0], *ctx.pair), None, None


def _check(bound: Map, name: str) -> None:
    source = bound.source
    slack = torch.finfo(source.function_dtype or source.dtype).eps ** 0.4
    x, other, y = source.probe(1), source.probe(2), bound.target.probe(3)
    image, other_image = bound.forward(x), bound.forward(other)
    # One bad item must not stop a batch.
    require(finite(image).any(), f"{name} gives NaN or infinity for a finite point. Check its data.")
    bent = norm(bound.forward(other - 2 * x) - other_image + 2 * image) > slack * (norm(image) + norm(other_image))
    require(~bent, f"{name} is not linear. Move any offset into the term's data, and any curve into a plain function.")
    if source.batch > 1:
        others = bound.forward(torch.cat([x[:1], torch.zeros_like(x[1:])]))[1:]
        mixes = norm(others) > slack * norm(image[:1])
        require(~mixes, f"{name} mixes the items of the batch. Leave the first dimension alone, as in x.mean(dim=-1).")
    try:
        back = bound.adjoint(y)
    except FAULTS as error:
        if str(error).startswith(name):
            raise
        raise failure(f"{name}: the adjoint fails", error, source) from error
    # Inner products of vectors in general position are smaller than their norms by the root of the size.
    right = (dot(image, y) - dot(x, back)).abs() <= slack * (norm(image) + norm(back))
    require(
        right | ~finite(image),
        f"{name}: the adjoint is wrong, since <T x, y> differs from <x, adjoint(y)>. Mend it or omit it.",
    )
