"""The model that the path works on: inner fits are reduced to their independent rows."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchbilevel.auto.model.assembly import assemble
from torchbilevel.auto.model.placed import INNER, Placed
from torchbilevel.auto.model.rows import Model
from torchbilevel.auto.model.statement import is_reducible
from torchbilevel.core.vectors import norm, ratio
from torchbilevel.linalg.row_space import RowSpace
from torchbilevel.linalg.subspace import Subspace, column_lengths, orthonormal, without_residue
from torchbilevel.maps import Dense
from torchbilevel.maps.matrices import dense, matrix_of
from torchbilevel.terms.box import Interval
from torchbilevel.terms.squares import Squares


class Presolved:
    """`model` has two levels. Its first `shared` rows are those of the stated model."""

    def __init__(self, stated: Model) -> None:
        self.stated = self.model = stated
        self._fits = [_Fit(term, stated.setting.data_eps) for term in stated.rows_of if is_reducible(term)]
        self.shared = min((stated.rows_of[fit.term].start for fit in self._fits), default=stated.row_count)
        if self._fits:
            others = [term for term in stated.rows_of if not is_reducible(term)]
            self.model = assemble(stated.stack.space, others + [fit.reduced for fit in self._fits], stated.setting)

    @property
    def rounding(self) -> Tensor | float:
        """The share by which the equations that stand for fits may be wrong."""
        return sum(norm(fit.rest.angles) for fit in self._fits if fit.term.level != INNER)

    def lifted(self, multipliers: Tensor) -> Tensor:
        """Multipliers on the stated rows that add up to the same gradient."""
        fits = [fit.lifted(multipliers[:, self.model.rows_of[fit.reduced]]) for fit in self._fits]
        return torch.cat([multipliers[:, : self.shared], *fits], dim=1)

    def padded(self, values: Tensor) -> Tensor:
        """Values on the stated rows, with zeros on those of the reduced fits."""
        return torch.nn.functional.pad(values[:, : self.shared], (0, self.stated.row_count - self.shared))


class _Fit:
    """A fit with a level of its own becomes an equation with orthonormal rows, which is perfectly conditioned."""

    def __init__(self, term: Placed, data_eps: float) -> None:
        self.term, form, space = term, term.function.entrywise(), term.map.source
        assert form is not None and form.squares is not None and form.center is not None
        eps, weights = max(data_eps, term.map.eps), form.squares.sqrt()
        A = dense(matrix_of(term.map), space).reshape(-1, term.space.size, space.size)
        A, _ = without_residue(A, eps)
        lengths = column_lengths(A, weights > 0, eps)
        self._units = ratio(torch.ones_like(lengths), lengths)
        self._space = fit = RowSpace(A * self._units[:, None], weights, Subspace.whole(A), eps)
        self.rest = fit.rest
        if term.level == INNER:
            rows, target = fit.factor * lengths[:, None], fit.reduced(form.center[:, None])
        else:
            rows = orthonormal(fit.rest, lengths)
            target = (fit.fit(-form.center[:, None]) * self._units[:, None]) @ rows.mT
        # A matrix of zeros leaves one row of zeros.
        if not rows.shape[1]:
            rows, target = torch.zeros_like(A[:1, :1]), torch.zeros_like(A[:1, :1, :1])
        target = target[:, 0]
        function = Squares(target, torch.ones_like(target[:1])) if term.level == INNER else Interval(target, target)
        self.reduced = replace(
            term, map=Dense(rows[0] if len(rows) == 1 else rows, space), function=function, level=INNER
        )

    def lifted(self, multipliers: Tensor) -> Tensor:
        return -self._space.multipliers((self.reduced.map.adjoint(multipliers) * self._units)[:, None])[:, 0]
