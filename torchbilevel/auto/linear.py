"""Choose how to solve a Newton system, by its size and structure."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchbilevel.auto.model import Model
from torchbilevel.core.vectors import dot, ratio
from torchbilevel.linalg.factors import dense_solver, for_some, sparse_solver
from torchbilevel.linalg.krylov import conjugate_gradients, gmres
from torchbilevel.linalg.sparse import LARGEST_ORDER
from torchbilevel.linalg.stack import Stack
from torchbilevel.linalg.system import System
from torchbilevel.maps.matrices import DENSE_ENTRIES

# A sparse problem of this size is factored at once; a larger one only after Krylov steps have proved slow.
_CHEAP_UNKNOWNS, _CHEAP_ROWS, _FEW_ROWS = 2500, 1000, 300
_KRYLOV_STEPS = 400


def factors_are_cheap(model: Model) -> bool:
    stack = model.stack
    widest_part = max((part.space.size for part in model.parts), default=0)
    if stack.is_sparse and model.suits_dual:
        # Dual steps beat factors unless the problem is ill-conditioned, and that shows within an iteration.
        return min(stack.n, stack.m) <= _FEW_ROWS
    if model.proximal_parts and model.suits_splitting and stack.n > _FEW_ROWS:
        # There is no interior-point start for resolvents, and without one Newton's method needs many steps.
        return False
    if stack.is_sparse and stack.n > _CHEAP_UNKNOWNS:
        if stack.m + widest_part <= _CHEAP_ROWS:
            return True
        # Iterative steps are worth a first try, unless there are active bounds to find under large weights.
        is_hard = model.has_inequalities and (model.has_path or not model.suits_splitting)
        return is_hard and not model.proximal_parts and stack.sparse_factors_fit
    return stack.matrix is not None and min(stack.n, stack.m + widest_part) <= LARGEST_ORDER


def factors_are_possible(model: Model) -> bool:
    stack = model.stack
    if stack.matrix is None:
        return False
    return _fits_densely(stack) or (stack.is_sparse and stack.sparse_factors_fit)


def _fits_densely(stack: Stack) -> bool:
    return min(stack.n, stack.m) <= LARGEST_ORDER and (not stack.is_sparse or stack.m * stack.n <= DENSE_ENTRIES)


class Solver:
    """Solves K v = r. `struggled` tells whether Krylov steps ever ran out. Items that are not `wanted` may get zero."""

    def __init__(
        self, system: System, direct: bool, count: Callable[[str], None], wanted: Tensor | None = None
    ) -> None:
        self.system, self._count, self._wanted = system, count, wanted
        self.struggled = False
        self._factored = self._factor() if direct else None

    @property
    def is_exact(self) -> bool:
        return self._factored is not None

    def _factor(self) -> Callable[[Tensor], Tensor] | None:
        system, stack = self.system, self.system.stack
        if any(curvature.product is not None for _, curvature in system.curvatures):
            return None
        if stack.is_sparse and not system.curvatures:
            self._count("factorization")
            return for_some(self._wanted, system, sparse_solver)
        if _fits_densely(stack) and (system.is_gram or stack.n <= LARGEST_ORDER):
            self._count("factorization")
            return for_some(self._wanted, system, dense_solver)
        return None

    def __call__(self, r: Tensor, accuracy: Tensor) -> Tensor:
        """`accuracy` is the error that Krylov steps may leave, relative to the solution, in the norm of K."""
        if self._factored is not None:
            return self._factored(r)
        system = self.system
        if not system.curvatures and self._has_few_rows():
            v, reached = self._through_rows(r, accuracy)
        else:
            diagonal = self._diagonal()
            if system.symmetric:
                first = dot(r, r / diagonal)
                v, reached = conjugate_gradients(
                    self._product,
                    r,
                    lambda v: v / diagonal,
                    lambda v, residual, length: length <= accuracy**2 * self._caution(diagonal) * first,
                    _KRYLOV_STEPS,
                )
            else:
                v, reached = gmres(self._product, r, lambda v: v / diagonal, accuracy**2, _KRYLOV_STEPS)
        self.struggled |= not reached
        return v

    def _caution(self, diagonal: Tensor) -> Tensor:
        """A residual understates the error by up to the condition number, of which this is the reciprocal."""
        return (self.system.own / diagonal).amin(dim=1, keepdim=True).clamp(min=1e-12)

    def _product(self, v: Tensor) -> Tensor:
        self._count("derivative product")
        return self.system.product(v)

    def _has_few_rows(self) -> bool:
        """Whether fewer rows are in play than there are unknowns that no stiff term holds in place."""
        own = self.system.own
        loose = own <= 10 * own.amin(dim=1, keepdim=True)
        return bool(0 < (self.system.mapped > 0).sum() < loose.sum())

    def _diagonal(self) -> Tensor:
        system, stack = self.system, self.system.stack
        if stack.squared is not None and not system.curvatures:
            return system.own + stack.squared.adjoint(system.mapped)
        # The mean of the diagonal's unknown share, from one product.
        probe = stack.space.probe()
        rest = dot(probe, self._product(probe) - system.own * probe) / stack.n
        return system.own + rest.clamp(min=0)

    def _through_rows(self, r: Tensor, accuracy: Tensor) -> tuple[Tensor, bool]:
        """Conjugate gradients on I + G diag(own)⁻¹ Gᵀ, whose condition does not grow with the weights of the rows."""
        system, stack = self.system, self.system.stack
        root, yielding = system.mapped.sqrt(), 1 / system.own

        def product(w: Tensor) -> Tensor:
            self._count("derivative product")
            return torch.addcmul(w, root, stack.mapped(yielding * stack.pulled(root * w)))

        inverse_diagonal = 1 / (1 + system.mapped * stack.spread(yielding))
        b = root * stack.mapped(yielding * r)

        def good_enough(w: Tensor, residual: Tensor, length: Tensor) -> Tensor:
            # The error in the norm of K is at most the length of this residual.
            left = r - stack.pulled(root * w)
            return dot(residual, residual) <= accuracy**2 * (dot(left, yielding * left) + dot(w, w))

        w, reached = conjugate_gradients(product, b, lambda w: w * inverse_diagonal, good_enough, _KRYLOV_STEPS)
        v = yielding * (r - stack.pulled(root * w))
        if not reached:
            # Short of convergence this need not point downhill, so scale it to the best multiple of itself.
            v = v * ratio(dot(v, r), dot(v, self._product(v)))
        return v, reached
