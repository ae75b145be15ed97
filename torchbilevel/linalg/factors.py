"""Direct solvers for the Newton system: dense or sparse, on the side of the unknowns or of the rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchbilevel.core.vectors import LinearFunction
from torchbilevel.linalg.curvature import square_root
from torchbilevel.linalg.sparse import superlu
from torchbilevel.linalg.system import System

# A Cholesky pivot that has cancelled to this share of its diagonal entry has too few digits left.
_CANCELLED = 1e-11
# Below the work of this many unknowns, their own side is cheap enough, and it is the more accurate.
_FEW_UNKNOWNS = 150


def for_some(wanted: Tensor | None, system: System, solver: Callable[[System], LinearFunction]) -> LinearFunction:
    """Factor only the wanted items, so that those which have finished cost little."""
    if wanted is None or wanted.all():
        return solver(system)
    items = wanted.flatten().nonzero()[:, 0]
    solve = solver(system.of_items(items))
    return lambda r: torch.zeros_like(r).index_copy(0, items, solve(r[items]))


def dense_solver(system: System) -> LinearFunction:
    own, stack = system.own, system.stack
    used = (system.mapped > 0).any(dim=0)
    gram = [system.mapped[:, used].sqrt()[..., None] * system.matrix[..., used, :]]
    gram += [system.rows_of(rows, c.rows) for rows, c in system.curvatures if c.rows is not None]
    G = (torch.cat(gram, dim=1) if len(gram) > 1 else gram[0]).nan_to_num(0.0, 0.0, 0.0)
    if system.is_gram and G.shape[1] == 0:
        return lambda r: r / own
    if system.is_gram and len(own) * stack.n**3 > _FEW_UNKNOWNS**3 and G.shape[1] < 0.7 * stack.n:
        scaled = (G / own.sqrt()[:, None]).mT
        inverse = _cholesky(scaled, torch.ones_like(G[..., 0]), None)
        return through_rows(lambda v: (v[:, None] @ G.mT)[:, 0], lambda w: (w[:, None] @ G)[:, 0], own, inverse)
    matrices = [
        system.rows_of(rows, system.rows_of(rows, c.matrix).mT).mT
        for rows, c in system.curvatures
        if c.matrix is not None
    ]
    H = sum(matrices[1:], matrices[0]).nan_to_num(0.0, 0.0, 0.0) if matrices else None
    if system.symmetric:
        return _cholesky(G, own, H)
    assert H is not None
    return _augmented_lu(G, own, H)


def through_rows(
    forward: LinearFunction, adjoint: LinearFunction, own: Tensor, inverse: LinearFunction, rounds: int = 3
) -> LinearFunction:
    """Solve (diag(own) + GᵀG) v = r by Woodbury's identity, where `inverse` inverts I + G diag(own)⁻¹ Gᵀ.

    The identity subtracts nearly equal numbers, so later rounds correct what is left of G v = w.
    """

    def solve(r: Tensor) -> Tensor:
        v, w = r / own, None
        for _ in range(rounds):
            change = inverse(forward(v) if w is None else forward(v) - w)
            v, w = v - adjoint(change) / own, change if w is None else w + change
        return v

    return solve


def _cholesky(G: Tensor, diagonal: Tensor, H: Tensor | None) -> LinearFunction:
    """The inverse of GᵀG + diag(diagonal) + H. Where forming that loses the diagonal, QR of its root keeps it."""
    K = G.mT @ G if H is None else torch.baddbmm(H, G.mT, G)
    K.diagonal(dim1=1, dim2=2).add_(diagonal)
    lower, failed = torch.linalg.cholesky_ex(K)
    kept = lower.diagonal(dim1=1, dim2=2).square() / K.diagonal(dim1=1, dim2=2)
    poor = (failed > 0) | (kept.amin(dim=1) < _CANCELLED)
    if poor.any():
        roots = [G[poor], torch.diag_embed(diagonal[poor].sqrt())] + ([] if H is None else [square_root(H[poor])])
        root = torch.cat(roots, dim=1)
        # Householder reflections keep short rows accurate if the long ones come first.
        order = root.abs().amax(dim=2).argsort(dim=1, descending=True)
        lower[poor] = torch.linalg.qr(root.gather(1, order[..., None].expand_as(root)), mode="r").R.mT
    return lambda r: _substitute(lower, r)


def _substitute(lower: Tensor, r: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(lower, r[..., None], upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)[..., 0]


def _augmented_lu(G: Tensor, diagonal: Tensor, H: Tensor) -> LinearFunction:
    """Pivoting on [[H + diag, Gᵀ], [G, −I]] keeps the digits that adding GᵀG to H would lose."""
    batch, m, n = G.shape
    K = G.new_zeros(batch, n + m, n + m)
    K[:, :n, :n], K[:, :n, n:], K[:, n:, :n] = H, G.mT, G
    K.diagonal(dim1=1, dim2=2).add_(torch.cat([diagonal, -torch.ones_like(G[..., 0])], dim=1))
    scale = K.diagonal(dim1=1, dim2=2).abs().maximum(H.abs().amax(dim=(1, 2))[:, None]).rsqrt()
    scale[:, n:] = (G * scale[:, None, :n]).abs().amax(dim=2).clamp(min=1).reciprocal() if m else 1.0
    factors, pivots, _ = torch.linalg.lu_factor_ex(scale[..., None] * K * scale[:, None])

    def solve(r: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(r, (0, m))
        return (scale * torch.linalg.lu_solve(factors, pivots, (scale * padded)[..., None])[..., 0])[:, :n]

    return solve


def sparse_solver(system: System) -> LinearFunction:
    """For a diagonal system on a sparse stack. SuperLU runs on the host, item by item."""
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
    # Dependent rows would cancel a pivot to zero.
    K = K + scipy.sparse.diags_array(1e-14 * K.diagonal())
    if order is None:
        lower, failed = torch.linalg.cholesky_ex(torch.from_numpy(K.toarray()))
        if not failed:
            return lambda b: _substitute(lower, b)
        order = np.arange(K.shape[0])
    factors, back = superlu(K[order][:, order], "NATURAL"), np.argsort(order)
    return lambda b: torch.from_numpy(factors.solve(b.numpy()[order])[back])
