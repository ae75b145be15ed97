"""The derivative of an operator, in the cheapest form that holds it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbilevel.core.vectors import LinearFunction

# An eigenvalue is rounded by a few units of the largest one.
_EIGENVALUE_ROUNDING = 4


@dataclass(frozen=True)
class Curvature:
    """The sum of whichever are given of: diag(diagonal), rowsᵀ·rows, matrix, and the linear function `product`."""

    diagonal: Tensor | None = None
    rows: Tensor | None = None
    matrix: Tensor | None = None
    product: LinearFunction | None = None
    transposed_product: LinearFunction | None = None
    symmetric: bool = True

    def times(self, factor: Tensor) -> Curvature:
        def scaled(product: LinearFunction | None) -> LinearFunction | None:
            return None if product is None else lambda v: factor * product(v)

        return replace(
            self,
            diagonal=None if self.diagonal is None else factor * self.diagonal,
            rows=None if self.rows is None else factor.sqrt()[..., None] * self.rows,
            matrix=None if self.matrix is None else factor[..., None] * self.matrix,
            product=scaled(self.product),
            transposed_product=scaled(self.transposed_product),
        )

    def of_items(self, items: Tensor) -> Curvature:
        parts = {name: getattr(self, name) for name in ("diagonal", "rows", "matrix")}
        return replace(self, **{name: part[items] for name, part in parts.items() if part is not None})

    def transposed(self) -> Curvature:
        if self.symmetric:
            return self
        matrix = None if self.matrix is None else self.matrix.mT
        return replace(self, matrix=matrix, product=self.transposed_product, transposed_product=self.product)

    def apply(self, v: Tensor) -> Tensor:
        return self.off_diagonal(v) if self.diagonal is None else self.diagonal * v + self.off_diagonal(v)

    def off_diagonal(self, v: Tensor) -> Tensor:
        if self.rows is not None:
            return (v[:, None] @ self.rows.mT @ self.rows)[:, 0]
        if self.matrix is not None:
            return (v[:, None] @ self.matrix.mT)[:, 0]
        return torch.zeros_like(v) if self.product is None else self.product(v)


def square_root(matrix: Tensor) -> Tensor:
    """Rows whose Gram matrix is this symmetric one, without its eigenvalues that are negative or mere rounding."""
    values, vectors = torch.linalg.eigh(matrix.nan_to_num(0.0, 0.0, 0.0))
    kept = values > _EIGENVALUE_ROUNDING * torch.finfo(matrix.dtype).eps * values[:, -1:]
    rank = max(int(kept.sum(dim=1).max()), 1)
    return ((values * kept).sqrt()[..., None] * vectors.mT)[:, -rank:]
