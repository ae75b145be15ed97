"""A loss that reads a model's parameters, as a term of the flat point that the methods work on."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor

from torchbilevel.core.layout import Layout
from torchbilevel.maps import Identity, opaque
from torchbilevel.maps.matrices import images
from torchbilevel.optim.tensors import average_over_ranks, is_spread
from torchbilevel.terms.base import Term
from torchbilevel.terms.flat import Piece, Smooth
from torchbilevel.terms.plain import one_value_an_item


@dataclass(eq=False)
class Closure(Term):
    """The sum of `losses`, which take no arguments and may be replaced between steps."""

    losses: Sequence[Callable[[], Tensor]]
    parameters: list[Tensor]
    group: dist.ProcessGroup | None

    def _bind(self, space: Layout, name: str) -> Piece:
        return Piece(Identity(space), _Loss(self, space, name))


def flatten(tensors: list[Tensor]) -> Tensor:
    # Under vmap, to_dense warns even of a tensor that is dense already.
    return torch.cat([(part.to_dense() if part.is_sparse else part).reshape(1, -1) for part in tensors], dim=1)


def shaped_like(parameters: list[Tensor], flat: Tensor) -> list[Tensor]:
    parts = flat[0].split([parameter.numel() for parameter in parameters])
    return [part.view(parameter.shape) for part, parameter in zip(parts, parameters, strict=True)]


@dataclass
class _Loss(Smooth):
    closure: Closure
    space: Layout
    name: str

    def value(self, z: Tensor) -> Tensor:
        return self._total(z, lambda loss: loss.detach().clone())

    def operator(self, z: Tensor) -> Tensor:
        return opaque.nonlinear(z, lambda z: self._total(z, self._gradient), self._hessian_products)

    def _gradient(self, loss: Tensor) -> Tensor:
        return self._pulled(loss, torch.ones_like(loss))

    def _hessian_products(self, z: Tensor, vectors: Tensor, transposed: bool) -> Tensor:
        def products(loss: Tensor) -> Tensor:
            gradient = self._pulled(loss, torch.ones_like(loss), create_graph=True)
            if not gradient.requires_grad:
                raise RuntimeError(f"{self.name} has no second derivative.")
            return images(lambda v: self._pulled(gradient, v), vectors)

        return self._total(z, products)

    def _pulled(self, result: Tensor, weights: Tensor, create_graph: bool = False) -> Tensor:
        slopes = opaque.slopes(result, self.closure.parameters, weights, create_graph)
        if create_graph and any(slope.is_sparse for slope in slopes):
            # Torch would warn at every product; `auto` takes this as the cue to use differences.
            raise RuntimeError(f"{self.name} has sparse gradients, and so no batched second derivative.")
        return flatten(slopes).to(self.space.dtype)

    def _total(self, z: Tensor, of: Callable[[Tensor], Tensor]) -> Tensor:
        """The sum of `of(loss)` over the losses at z, with one graph alive at a time; across ranks, its mean."""
        with self._at(z), torch.enable_grad():
            total = functools.reduce(torch.add, (of(self._evaluated(loss)) for loss in self.closure.losses))
        # DistributedDataParallel averages only what `backward` leaves in .grad.
        return average_over_ranks([total], self.closure.group)[0] if is_spread(self.closure.group) else total

    def _evaluated(self, closure: Callable[[], Tensor]) -> Tensor:
        loss = one_value_an_item(self.space.call(closure), self.space, self.name)
        if not loss.requires_grad:
            raise ValueError(f"{self.name} is cut off from autograd. Return the loss as it is, not detached.")
        return loss

    @contextlib.contextmanager
    def _at(self, z: Tensor) -> Iterator[None]:
        """The parameters hold z. They get their own memory back afterwards, after an error too."""
        parameters = self.closure.parameters
        kept = [parameter.data for parameter in parameters]
        try:
            self._hold(shaped_like(parameters, z.detach().to(self.space.function_dtype or z.dtype, copy=True)))
            yield
        finally:
            self._hold(kept)

    def _hold(self, values: list[Tensor]) -> None:
        for parameter, value in zip(self.closure.parameters, values, strict=True):
            parameter.data = value
        # Autocast keeps its casts of parameters, and does not notice new data.
        torch.clear_autocast_cache()
