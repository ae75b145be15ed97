"""The one way to solve a Newton system: by the first factorisation that takes it, or by Krylov steps."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbilevel.core import clock
from torchbilevel.core.vectors import LinearFunction, dot, ratio
from torchbilevel.core.work import Work
from torchbilevel.linalg.factorizations import FACTORIZATIONS
from torchbilevel.linalg.krylov import conjugate_gradients, gmres
from torchbilevel.linalg.stack import Stack
from torchbilevel.linalg.system import System

# A condition number is not believed beyond the reciprocal of this, or no residual would ever be small enough.
_MOST_CAUTION = 1e-12
# An unknown whose diagonal entry is this many times the least one is held in place by a stiff term.
_HELD = 10


def can_factor(stack: Stack) -> bool:
    return stack.matrix is not None and any(each.fits(stack) for each in reversed(FACTORIZATIONS))


class Solver:
    """Solves K v = r. `struggled` tells whether Krylov steps ever ran out. Items that are not `wanted` may get zero."""

    def __init__(self, system: System, direct: bool, work: Work, wanted: Tensor | None = None) -> None:
        self.system, self._work, self._wanted = system, work, wanted
        self.struggled = False
        self._factored = self._factor() if direct and system.is_explicit else None

    def _factor(self) -> LinearFunction | None:
        system, wanted = self.system, self._wanted
        chosen = next((each for each in FACTORIZATIONS if each.takes(system)), None)
        if chosen is None:
            return None
        clock.check()
        self._work.add("factorization")
        with self._work.timed("factorisations"):
            if wanted is None or wanted.all():
                return chosen.factor(system)
            # Items that have finished should cost little.
            items = wanted.flatten().nonzero()[:, 0]
            solve = chosen.factor(system.of_items(items))
        return lambda r: torch.zeros_like(r).index_copy(0, items, solve(r[items]))

    def __call__(self, r: Tensor, accuracy: Tensor) -> Tensor:
        """`accuracy` is the error that Krylov steps may leave, relative to the solution, in the norm of K."""
        if self._factored is not None:
            return self._factored(r)
        if self._wanted is not None:
            r = torch.where(self._wanted, r, 0.0)
        with self._work.timed("Krylov steps"):
            by_rows = not self.system.curvatures and self._has_few_rows()
            v, reached = self._through_rows(r, accuracy) if by_rows else self._through_unknowns(r, accuracy)
        self.struggled |= not reached
        return v

    def _through_unknowns(self, r: Tensor, accuracy: Tensor) -> tuple[Tensor, bool]:
        diagonal = self._diagonal()
        if not self.system.symmetric:
            return gmres(self._product, r, lambda v: v / diagonal, accuracy**2)
        enough = accuracy**2 * self._caution(diagonal) * dot(r, r / diagonal)
        return conjugate_gradients(self._product, r, lambda v: v / diagonal, lambda v, rest, length: length <= enough)

    def _caution(self, diagonal: Tensor) -> Tensor:
        """A residual understates the error by up to the condition number, of which this is the reciprocal."""
        return (self.system.own / diagonal).amin(dim=1, keepdim=True).clamp(min=_MOST_CAUTION)

    def _product(self, v: Tensor) -> Tensor:
        self._work.add("derivative product")
        return self.system.product(v)

    def _has_few_rows(self) -> bool:
        """Whether fewer rows are in play than there are unknowns that no stiff term holds in place."""
        own = self.system.own
        loose = own <= _HELD * own.amin(dim=1, keepdim=True)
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
            self._work.add("derivative product")
            return torch.addcmul(w, root, stack.mapped(yielding * stack.pulled(root * w)))

        inverse_diagonal = 1 / (1 + system.mapped * stack.spread(yielding))
        b = root * stack.mapped(yielding * r)

        def good_enough(w: Tensor, residual: Tensor, length: Tensor) -> Tensor:
            # The error in the norm of K is at most the length of this residual.
            left = r - stack.pulled(root * w)
            return dot(residual, residual) <= accuracy**2 * (dot(left, yielding * left) + dot(w, w))

        w, reached = conjugate_gradients(product, b, lambda w: w * inverse_diagonal, good_enough)
        v = yielding * (r - stack.pulled(root * w))
        if not reached:
            # Short of convergence this need not point downhill, so scale it to the best multiple of itself.
            v = v * ratio(dot(v, r), dot(v, self._product(v)))
        return v, reached
