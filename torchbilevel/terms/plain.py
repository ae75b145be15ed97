"""Users' own functions, operators and resolvents, of which only the results can be seen."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout
from torchbilevel.linalg.derivative import autograd_misses
from torchbilevel.terms.flat import Proximal, Smooth, Step


@dataclass
class UserFunction(Smooth):
    function: Callable[..., Any]
    space: Layout
    name: str = field()
    is_opaque = is_readable = True
    is_convex = False

    def value(self, z: Tensor) -> Tensor:
        return one_value_an_item(self.space.call(self.function, z), self.space, self.name)

    def operator(self, z: Tensor) -> Tensor:
        return gradient(self.value, z, self.name)

    def in_float32(self) -> Smooth | None:
        return replace(self, space=replace(self.space, dtype=torch.float32)) if self.space.widened else None


@dataclass
class UserOperator(Smooth):
    function: Callable[..., Any]
    space: Layout
    name: str = field()
    is_gradient = is_convex = False
    is_opaque = is_readable = True
    # The function takes gradients itself, as a game's operator may. That shows at its first call.
    _needs_autograd = False

    def operator(self, z: Tensor) -> Tensor:
        if self._needs_autograd and not torch.is_grad_enabled():
            with torch.enable_grad():
                return self._called(z).detach()
        try:
            return self._called(z)
        except RuntimeError as error:
            if torch.is_grad_enabled() or "does not require grad" not in str(error):
                raise
        self._needs_autograd = True
        return UserOperator.operator(self, z)

    def _called(self, z: Tensor) -> Tensor:
        return self.space.returned(self.space.call(self.function, z), self.name)

    def hides_from_autograd(self, z: Tensor, space: Layout) -> bool:
        return autograd_misses(self.operator, z, space)


class Displacement(UserOperator):
    """z − map(z), which is zero at the map's fixed points."""

    def operator(self, z: Tensor) -> Tensor:
        image = super().operator(z)
        # If autograd cannot follow the map, no derivative is better than that of z alone.
        return (z if image.requires_grad else z.detach()) - image


class Bifunction(UserOperator):
    """The gradient of bifunction(z, ·) at z. Where that function is convex, its VI is the equilibrium problem."""

    is_readable = False

    def between(self, z: Tensor, y: Tensor) -> Tensor:
        return one_value_an_item(self.space.call(self.function, z, y), self.space, self.name)

    def operator(self, z: Tensor) -> Tensor:
        # A view is a separate node of the graph, so only the second argument is differentiated.
        return gradient(lambda y: self.between(z, y), z.view_as(z), self.name)


@dataclass
class UserProximal(Proximal):
    function: Callable[..., Any]
    space: Layout
    name: str = field()
    is_set: bool = False
    is_gradient: bool = True
    evaluate: Callable[..., Any] | None = None
    is_opaque = True
    is_convex = False

    def resolvent(self, v: Tensor, step: Step) -> Tensor:
        return self.space.returned(self.space.call(self.function, v, step=step), self.name)

    def value(self, z: Tensor) -> Tensor:
        if self.evaluate is None:
            return super().value(z)
        return one_value_an_item(self.space.call(self.evaluate, z), self.space, self.name)

    def hides_from_autograd(self, z: Tensor, space: Layout) -> bool:
        return autograd_misses(partial(self.resolvent, step=1.0), z, space)


def gradient(function: Callable[[Tensor], Tensor], z: Tensor, name: str) -> Tensor:
    """Each item's gradient. It keeps a graph only if autograd is on."""
    if torch.compiler.is_compiling():
        # Slower than autograd.grad when run as it stands, but the only one of the two that compiles.
        return torch.func.grad(lambda point: function(point).sum())(z)
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        point = z if keep_graph and z.requires_grad else z.detach().requires_grad_()
        value = function(point)
        slope = None
        if value.requires_grad:
            (slope,) = torch.autograd.grad(value.sum(), point, create_graph=keep_graph, allow_unused=True)
    if slope is not None:
        return slope
    if not value.isfinite().any():
        return torch.full_like(z, torch.nan)
    raise ValueError(
        f"{name} is cut off from autograd: its value has no gradient with respect to x. "
        "Compute it from x with torch operations, without .detach(), .item() or NumPy."
    )


def one_value_an_item(value: Any, space: Layout, name: str) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} returned a {type(value).__name__}, which autograd cannot differentiate. "
            "Return a tensor computed with torch operations, without .item() or NumPy."
        )
    if value.is_complex():
        raise TypeError(f"{name} returned a complex number. Return a real one, such as its .abs() or .real.")
    if value.numel() != space.batch:
        wanted = f"one value for each of the {space.batch} items" if space.batched else "a scalar"
        remedy = "Sum over every dimension but the first" if space.batched else "Sum its entries"
        raise ValueError(f"{name} returned shape {tuple(value.shape)}, but must return {wanted}. {remedy}.")
    return value.reshape(space.batch, 1).to(space.dtype)
