"""Terms that depend on a matrix through its singular values or eigenvalues."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout
from torchbilevel.core.vectors import LinearFunction, dot, norm, ratio
from torchbilevel.linalg.curvature import Curvature
from torchbilevel.maps import Identity
from torchbilevel.terms.base import Set, Term, matrix_shape, weights
from torchbilevel.terms.entropy import positive_root
from torchbilevel.terms.flat import Piece, Projection, Proximal, Scale, Step


@dataclass(frozen=True, eq=False)
class NuclearNorm(Term):
    """weight·(the sum of the singular values of the matrix x)."""

    weight: Any = 1.0

    def _bind(self, space: Layout, name: str) -> Piece:
        weight, shape = weights(self.weight, space.shaped(), name), matrix_shape(space, name)
        return Piece(Identity(space), SingularValues(weight, space.zeros()[:1], shape))


@dataclass(frozen=True, eq=False)
class Semidefinite(Set):
    """The matrix x is symmetric, and has no negative eigenvalue."""

    def _bind(self, space: Layout, name: str) -> Piece:
        rows, columns = matrix_shape(space, name)
        if rows != columns:
            raise ValueError(f"{name}: x is {rows} × {columns}. Pass a square matrix.")
        return Piece(Identity(space), SemidefiniteCone(rows))


@dataclass
class SingularValues(Proximal):
    """Of z − center, which holds one matrix of this shape for each weight."""

    weight: Tensor
    center: Tensor
    shape: tuple[int, int]
    kind = "a nuclear norm"

    def _matrices(self, z: Tensor) -> Tensor:
        return z.unflatten(1, (-1, *self.shape))

    def value(self, z: Tensor) -> Tensor:
        return dot(self.weight, torch.linalg.svdvals(self._matrices(z - self.center)).sum(dim=2))

    def _clipped(self, v: Tensor, step: Step) -> tuple[Tensor, LinearFunction]:
        """The matrices with their singular values cut off at step·weight, and the derivative of that."""
        matrices, level = self._matrices(v - self.center), (step * self.weight)[..., None]
        U, values, Vh = torch.linalg.svd(matrices.detach().nan_to_num(0.0, 0.0, 0.0), full_matrices=False)
        clipped, is_cut = values.minimum(level), values > level
        even = _differences(values, clipped.detach(), (~is_cut).to(v.dtype))
        odd = ratio(_pairs(clipped.detach(), 1), _pairs(values, 1), 1.0)
        shares = ratio(clipped.detach(), values, 1.0)

        def product(w: Tensor) -> Tensor:
            W = self._matrices(w)
            core = U.mT @ W @ Vh.mT
            inside = U @ (even * (core + core.mT) / 2 + odd * (core - core.mT) / 2) @ Vh
            beside = (W @ Vh.mT - U @ core) * shares[..., None, :] @ Vh + U * shares[..., None, :] @ (
                U.mT @ W - core @ Vh
            )
            return (inside + beside).flatten(1)

        return _with_derivative((U * clipped[..., None, :] @ Vh).flatten(1), matrices.flatten(1), product), product

    def residual(self, v: Tensor, step: Step) -> Tensor:
        return self._clipped(v, step)[0]

    def resolvent(self, v: Tensor, step: Step) -> Tensor:
        return v - self.residual(v, step)

    def residual_derivative(self, v: Tensor, step: Step) -> Curvature:
        return Curvature(product=self._clipped(v, step)[1])

    def scale(self, z: Tensor, space: Layout) -> Scale:
        zero = torch.zeros_like(z[:, :1])
        return Scale(zero, zero + norm(self.weight) * min(self.shape) ** 0.5)

    def distance_from_zero(self, space: Layout) -> Tensor:
        return norm(space.zeros() + self.center)


class _OfEigenvalues(Proximal):
    """A term on symmetric matrices whose resolvent acts on each eigenvalue."""

    order: int

    def _taken(self, values: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """What the resolvent takes from each eigenvalue, and the derivative of that."""
        raise NotImplementedError

    def _shifted(self, v: Tensor) -> Tensor:
        return v

    def _split(self, v: Tensor, step: Step) -> tuple[Tensor, LinearFunction]:
        flat = self._shifted(v)
        M = flat.detach().nan_to_num(0.0, 0.0, 0.0).unflatten(1, (self.order, self.order))
        values, Q = torch.linalg.eigh((M + M.mT) / 2)
        taken, slopes = self._taken(values, step)
        shares = _differences(values, taken.detach(), slopes.detach())

        def product(w: Tensor) -> Tensor:
            W = w.unflatten(1, (self.order, self.order))
            return (Q @ (shares * (Q.mT @ (W + W.mT) @ Q)) @ Q.mT + W - W.mT).flatten(1) / 2

        return _with_derivative((Q * taken[:, None] @ Q.mT + (M - M.mT) / 2).flatten(1), flat, product), product

    def residual(self, v: Tensor, step: Step) -> Tensor:
        return self._split(v, step)[0]

    def resolvent(self, v: Tensor, step: Step) -> Tensor:
        return v - self.residual(v, step)

    def residual_derivative(self, v: Tensor, step: Step) -> Curvature:
        return Curvature(product=self._split(v, step)[1])


@dataclass
class SemidefiniteCone(_OfEigenvalues, Projection):
    order: int

    def _taken(self, values: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        return values.clamp(max=0), (values < 0).to(values.dtype)


@dataclass
class NegativeLogDet(_OfEigenvalues):
    """−weight·log det(z + offset)."""

    weight: Tensor
    offset: Tensor
    order: int
    kind = "a log-determinant"

    def _shifted(self, v: Tensor) -> Tensor:
        return v + self.offset

    def value(self, z: Tensor) -> Tensor:
        return -self.weight * self._shifted(z).unflatten(1, (self.order, self.order)).logdet()[:, None]

    def _taken(self, values: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        push = step * self.weight
        root = positive_root(values, push)
        return -ratio(push, root), ratio(push, root**2 + push)


def _pairs(values: Tensor, sign: int) -> Tensor:
    return values[..., None] + sign * values[..., None, :]


def _differences(points: Tensor, values: Tensor, slopes: Tensor) -> Tensor:
    """The divided differences of a function whose slopes lie between zero and one."""
    gaps, least = _pairs(points, -1), torch.finfo(points.dtype).eps ** 0.5 * _pairs(points.abs(), 1)
    return torch.where(gaps.abs() > least, ratio(_pairs(values, -1), gaps), _pairs(slopes, 1) / 2).clamp(0, 1)


def _with_derivative(result: Tensor, argument: Tensor, product: LinearFunction) -> Tensor:
    """Autograd's own derivative of a decomposition is infinite wherever two values meet. NaN is passed on too."""
    change = argument - argument.detach()
    return result + (product(change) if argument.requires_grad else change.sum(dim=1, keepdim=True))
