"""Sparse factors of a diagonal system on a sparse stack. SuperLU runs on the host, item by item."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchbilevel.core.vectors import LinearFunction
from torchbilevel.linalg.factorizations.base import Factorization, substitute, through_rows
from torchbilevel.linalg.heavy import heavy
from torchbilevel.linalg.ordering import superlu
from torchbilevel.linalg.stack import Stack
from torchbilevel.linalg.system import System

# The diagonal grows by this share, or dependent rows would cancel a pivot to zero.
_SHIFT = 1e-14


class SuperLU(Factorization):
    def fits(self, stack: Stack) -> bool:
        return stack.is_sparse and stack.sparse_factors_fit

    def takes(self, system: System) -> bool:
        return system.stack.is_sparse and not system.curvatures

    def factor(self, system: System) -> LinearFunction:
        return _factor(system)


def _factor(system: System) -> LinearFunction:
    stack, own = system.stack, system.own
    (T,), root = stack.maps, system.mapped.sqrt()
    on_rows, solvers = stack.m < stack.n, []
    for diagonal, weights in zip(own.cpu().numpy(), root.cpu().numpy(), strict=True):
        G = scipy.sparse.diags_array(weights) @ stack.matrix
        if on_rows:
            K = G @ scipy.sparse.diags_array(1 / diagonal) @ G.T + scipy.sparse.eye_array(stack.m)
        else:
            K = (G.T @ G + scipy.sparse.diags_array(diagonal)).tocsr()
        solvers.append(_host_solver(K, stack.elimination_order))

    def inverse(r: Tensor) -> Tensor:
        return torch.stack([solve(b) for solve, b in zip(solvers, r.cpu(), strict=True)]).to(r.device)

    if on_rows:
        return through_rows(lambda v: root * T.forward(v), lambda w: T.adjoint(root * w), own, inverse)
    return inverse


def _host_solver(K: Any, order: np.ndarray | None) -> LinearFunction:
    K = K + scipy.sparse.diags_array(_SHIFT * K.diagonal())
    if order is None:
        full = torch.from_numpy(K.toarray())
        lower, failed = heavy(lambda: torch.linalg.cholesky_ex(full), len(full) ** 3 / 3, full)
        if not failed:
            return lambda b: substitute(lower, b)
        order = np.arange(K.shape[0])
    factors, back = superlu(K[order][:, order], "NATURAL"), np.argsort(order)
    return lambda b: torch.from_numpy(factors.solve(b.numpy()[order])[back])
