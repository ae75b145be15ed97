"""The nearest least-squares fit. Once the fit is an equation with orthonormal rows, it is a projection."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.path import relative_error
from torchbilevel.auto.presolve import column_units, is_affordable, reduce_fit
from torchbilevel.core.result import Status
from torchbilevel.core.vectors import EPS, finite, norm
from torchbilevel.maps import Dense, Identity
from torchbilevel.problem.blocks import Lowered
from torchbilevel.terms.box import Interval
from torchbilevel.terms.flat import Piece
from torchbilevel.terms.squares import Squares


class Projection(NamedTuple):
    x: Tensor
    error: Tensor

    def code(self, tol: float) -> Tensor:
        code = torch.where(self.error <= tol, Status.CONVERGED.code, Status.STALLED.code)
        return code.where(finite(self.x), Status.NON_FINITE.code)


def project(problem: Lowered, data_eps: float) -> Projection | None:
    """The solution, if the problem is of this form. `problem` is in float64."""
    if len(problem.blocks) > 1 or len(problem.blocks[0].pieces) != 1 or len(problem.outer.pieces) != 1:
        return None
    (block,), (outer,) = problem.blocks, problem.outer.pieces
    distance = outer.function
    if not (isinstance(distance, Squares) and isinstance(outer.map, Identity)):
        return None
    if not ((distance.weight == distance.weight[:, :1]) & (distance.weight > 0)).all():
        return None
    fit, center = block.pieces[0].behind(block.map), distance.center.expand_as(problem.start)
    found = (_by_lapack(fit, center) if data_eps == EPS else None) or _by_orthonormal_rows(fit, center, data_eps)
    if found is None:
        return None
    problem.work.add("factorization")
    x, relative_blur, blur = found
    length = norm(x)
    longest = length.maximum(norm(center))
    return Projection(
        *relative_error(x, blur + 2 * relative_blur * longest + data_eps / 2 * length, longest, x.shape[1])
    )


def _by_orthonormal_rows(fit: Piece, center: Tensor, data_eps: float) -> tuple[Tensor, Tensor, Tensor] | None:
    if (reduced := reduce_fit(fit, True, data_eps)) is None:
        return None
    rows, equation = reduced.piece.map, reduced.piece.function
    assert isinstance(equation, Interval)
    return center + rows.adjoint(equation.low - rows.forward(center)), reduced.relative_blur, reduced.blur


def _by_lapack(fit: Piece, center: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
    """The same in half the time, since it forms no singular vectors. Only the CPU has this driver."""
    A, squares = fit.map, fit.function
    if not (isinstance(A, Dense) and A.matrix.ndim == 2 and A.matrix.is_cpu and isinstance(squares, Squares)):
        return None
    if not is_affordable(A) or column_units(A.matrix[None]) is not None or not (squares.weight == 1).all():
        return None
    gap = squares.center - A.forward(center)
    move, rank, values = _least_norm(A.matrix, gap.T)
    # The same bounds as in `reduce_fit`.
    inverse = values[:rank].reciprocal()
    lever, misfit = norm(inverse), norm(A.forward(move.T) - gap)
    blur = EPS / 2 * (lever * norm(squares.center) + values[0] * misfit * norm(inverse**2))
    return center + move.T, EPS / 2 * values[0] * lever, blur


def _least_norm(A: Tensor, B: Tensor) -> tuple[Tensor, int, Tensor]:
    """The solution, the rank and the singular values. The driver is slow on a wide matrix, so that is made square."""
    rows, columns = A.shape
    if columns < 2 * rows:
        solution, _, rank, values = torch.linalg.lstsq(A, B, driver="gelsd")
        return solution, int(rank), values
    reflectors, scales = torch.geqrf(A.T)
    short, _, rank, values = torch.linalg.lstsq(reflectors[:rows].triu().T, B, EPS * columns, driver="gelsd")
    return torch.ormqr(reflectors, scales, torch.nn.functional.pad(short, (0, 0, 0, columns - rows))), int(rank), values
