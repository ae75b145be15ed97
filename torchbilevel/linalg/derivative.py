"""Find an operator's derivative: by autograd where it can, and by differences where it cannot."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from torchbilevel.core import clock
from torchbilevel.core.layout import Layout
from torchbilevel.core.vectors import LinearFunction, norm, ratio
from torchbilevel.linalg.curvature import Curvature, square_root
from torchbilevel.maps.matrices import DENSE_ENTRIES, basis, images

# Up to this size a derivative is written out. Above it, a low rank is looked for first, with ever wider sketches.
_SMALL, _FIRST_RANK, _LARGEST_RANK = 300, 128, 512
# Above this order a matrix costs more to write out and to factor than products do.
_LARGEST_MATRIX = 4500
# The same where the products have a closed form.
_CHEAP_PRODUCTS = 700
# A central difference is most exact at a step near the cube root of the rounding unit. Kinks favour a shorter one.
_DIFFERENCE_POWER = 0.4
# The rounding that products may show and still count as diagonal, as symmetric, and as adding no direction to a sketch.
_DIAGONAL, _SYMMETRIC, _EXHAUSTED = 1e-12, 1e-14, 1e-13
# Autograd and a difference disagree if they differ by this share, beyond what rounding does to the difference.
_DISAGREEMENT, _DIFFERENCE_ROUNDING = 1e-2, 1e-5


class Derivative:
    """An operator's derivative at z. `result` is the operator's value, and `probed` the product with `probe`."""

    def __init__(
        self, operator: LinearFunction, z: Tensor, symmetric: bool, space: Layout, *, by_differences: bool = False
    ) -> None:
        self.symmetric, self.space, self._operator, self._z = symmetric, space, operator, z
        self._point = z.detach().clone().requires_grad_()
        self._transposed: tuple[Tensor, Tensor] | None = None
        self.probe = space.probe()
        try:
            with torch.enable_grad():
                self.result = operator(self._point)
            self._by_autograd = self.result.requires_grad and not by_differences
            self.probed = self.product(self.probe)
        except (RuntimeError, NotImplementedError):  # It calls NumPy, say, or has no second derivative.
            self._by_autograd, self.result = False, operator(z)
            self.probed = self.product(self.probe)

    def product(self, v: Tensor) -> Tensor:
        clock.check()
        if not self._by_autograd:
            return self.difference(v)
        if self.symmetric:
            return _pull(self.result, self._point, v)
        if self._transposed is None:
            # The transpose of the transpose: autograd's own direction is backward.
            with torch.enable_grad():
                seed = torch.zeros_like(self.result, requires_grad=True)
                self._transposed = torch.autograd.grad(self.result, self._point, seed, create_graph=True)[0], seed
        return _pull(*self._transposed, v)

    def difference(self, v: Tensor) -> Tensor:
        eps = torch.finfo(self.space.function_dtype or v.dtype).eps
        size = norm(self._z)
        step = eps**_DIFFERENCE_POWER * ratio(size.where(size > 0, 1.0), norm(v), 1.0)
        change = self._operator(self._z + step * v) - self._operator(self._z - step * v)
        return (change / (2 * step)).nan_to_num(0.0, 0.0, 0.0)

    def size(self) -> Tensor:
        """The derivative's norm, to within a small factor."""
        return ratio(norm(self.product(self.probed)), norm(self.probed)).maximum(norm(self.probed) / norm(self.probe))

    def diagonal(self) -> Tensor | None:
        """The derivative's diagonal, if that is all of it."""
        diagonal = self.product(torch.ones_like(self.probe))
        return (
            diagonal if ((diagonal * self.probe - self.probed).abs() <= _DIAGONAL * self.probed.abs()).all() else None
        )

    def curvature(self, write_out: bool) -> Curvature:
        size = self.space.size
        if (diagonal := self.diagonal()) is not None:
            return Curvature(diagonal=diagonal.clamp(min=0))
        if write_out and size > _SMALL and self.symmetric and (rows := self._low_rank()) is not None:
            return Curvature(rows=rows)
        if not write_out or size > _LARGEST_MATRIX or size**2 * self.space.batch > 4 * DENSE_ENTRIES:
            transposed = partial(_pull, self.result, self._point)
            return Curvature(product=self.product, transposed_product=transposed, symmetric=self.symmetric)
        matrix = images(self.product, basis(self.space)).mT
        symmetric = self.symmetric or bool(
            (norm((matrix - matrix.mT).flatten(1)) <= _SYMMETRIC * norm(matrix.flatten(1))).all()
        )
        return Curvature(matrix=(matrix + matrix.mT) / 2 if symmetric else matrix, symmetric=symmetric)

    def _low_rank(self) -> Tensor | None:
        """Rows whose Gram matrix is the derivative, if a sketch shows that few are enough."""
        batch, size = self.probe.shape
        rank = _FIRST_RANK
        while rank <= min(_LARGEST_RANK, size // 2) and batch * rank * size <= DENSE_ENTRIES:
            sketch = images(self.product, self.space.noise(1, rank, size).expand(batch, -1, -1))
            span, triangle = torch.linalg.qr(sketch.mT)
            pivots = triangle.diagonal(dim1=1, dim2=2).abs()
            if (pivots[:, -4:].amax(dim=1) <= _EXHAUSTED * pivots[:, 0]).all():
                return square_root(images(self.product, span.mT) @ span) @ span.mT
            rank *= 4
        return None


def written_out(product: LinearFunction, space: Layout) -> Curvature | None:
    """A symmetric derivative as a matrix, if that is small enough to beat its products."""
    if space.size**2 * space.batch > _CHEAP_PRODUCTS**2:
        return None
    matrix = images(product, basis(space))
    return Curvature(matrix=(matrix + matrix.mT) / 2)


def autograd_misses(operator: LinearFunction, z: Tensor, space: Layout) -> bool:
    """Whether a user's operator does some of its work in NumPy, say. A kink could mislead, so two points must agree."""
    for point in (z, -z / 3):
        try:
            derivative = Derivative(operator, point, False, space)
            difference = derivative.difference(derivative.probe)
        except (ValueError, RuntimeError):  # The point may be outside the function's domain.
            return False
        noise = _DIFFERENCE_ROUNDING * ratio(norm(derivative.result.detach()), norm(point)) * norm(derivative.probe)
        if not (norm(difference - derivative.probed) > _DISAGREEMENT * norm(difference) + noise).any():
            return False
    return True


def _pull(result: Tensor, point: Tensor, v: Tensor) -> Tensor:
    if not result.requires_grad:
        return torch.zeros_like(v)
    (pulled,) = torch.autograd.grad(result, point, v, retain_graph=True, allow_unused=True)
    # A kink, such as a norm's at zero, has no derivative.
    return torch.zeros_like(v) if pulled is None else pulled.nan_to_num(0.0, 0.0, 0.0)
