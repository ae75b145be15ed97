"""Dense factors, batched and on any device: Cholesky on the side of the unknowns or of the rows, or LU."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbilevel.core.vectors import LinearFunction
from torchbilevel.linalg.curvature import square_root
from torchbilevel.linalg.factorizations.base import Factorization, substitute, through_rows
from torchbilevel.linalg.heavy import heavy
from torchbilevel.linalg.ordering import LARGEST_ORDER
from torchbilevel.linalg.stack import Stack
from torchbilevel.linalg.system import System
from torchbilevel.maps.matrices import DENSE_ENTRIES

# A Cholesky pivot that has cancelled to this share of its diagonal entry has too few digits left.
_CANCELLED = 1e-11
# Below the work of this many unknowns, their own side is cheap enough, and it is the more accurate.
_FEW_UNKNOWNS = 150
# The side of the rows needs corrections, which pay only if there are this many times fewer rows.
_FEWER_ROWS = 0.7


class DenseFactors(Factorization):
    def fits(self, stack: Stack) -> bool:
        return min(stack.n, stack.m) <= LARGEST_ORDER and (not stack.is_sparse or stack.m * stack.n <= DENSE_ENTRIES)

    def takes(self, system: System) -> bool:
        return self.fits(system.stack) and (system.is_gram or system.stack.n <= LARGEST_ORDER)

    def factor(self, system: System) -> LinearFunction:
        n, m = system.stack.n, system.stack.m
        order = min(n, m) if system.is_gram else n
        return heavy(lambda: _factor(system), len(system.own) * order**2 * max(n, m), system.own)


def _factor(system: System) -> LinearFunction:
    own, stack = system.own, system.stack
    used = (system.mapped > 0).any(dim=0)
    gram = [system.mapped[:, used].sqrt()[..., None] * system.matrix[..., used, :]]
    gram += [system.rows_of(rows, c.rows) for rows, c in system.curvatures if c.rows is not None]
    G = (torch.cat(gram, dim=1) if len(gram) > 1 else gram[0]).nan_to_num(0.0, 0.0, 0.0)
    if system.is_gram and G.shape[1] == 0:
        return lambda r: r / own
    if system.is_gram and len(own) * stack.n**3 > _FEW_UNKNOWNS**3 and G.shape[1] < _FEWER_ROWS * stack.n:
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
    return lambda r: substitute(lower, r)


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
