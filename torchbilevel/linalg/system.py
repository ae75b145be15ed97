"""The Newton system K = Sᵀ (diag(diagonal) + curvatures) S, where S u = (u, T u)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torchbilevel.linalg.curvature import Curvature
from torchbilevel.linalg.stack import Stack


@dataclass
class System:
    stack: Stack
    diagonal: Tensor
    # What is not diagonal, with the rows of z that it acts on.
    curvatures: list[tuple[slice, Curvature]]
    # The items of the batch that this system is for, if not all.
    items: Tensor | None = None

    @classmethod
    def of(cls, stack: Stack, diagonal: Tensor, curvatures: list[tuple[slice, Curvature]]) -> System:
        diagonal = diagonal.expand(stack.space.batch, -1).clone()
        for rows, curvature in curvatures:
            if curvature.diagonal is not None:
                diagonal[:, rows] += curvature.diagonal
        full = [(rows, c) for rows, c in curvatures if not (c.rows is None and c.matrix is None and c.product is None)]
        # An item that has gone wrong must not stop the factorisation of the others.
        return cls(stack, diagonal.nan_to_num(1.0, 1.0, 1.0), full)

    def of_items(self, items: Tensor) -> System:
        curvatures = [(rows, curvature.of_items(items)) for rows, curvature in self.curvatures]
        return System(self.stack, self.diagonal[items], curvatures, items)

    @cached_property
    def matrix(self) -> Tensor:
        """T, dense."""
        matrix = self.stack.dense
        return matrix if self.items is None or matrix.ndim == 2 else matrix[self.items]

    @cached_property
    def own(self) -> Tensor:
        """The diagonal on the unknowns."""
        return self.diagonal[:, : self.stack.n]

    @cached_property
    def mapped(self) -> Tensor:
        """The diagonal on the rows of T."""
        return self.diagonal[:, self.stack.n :]

    @property
    def symmetric(self) -> bool:
        return all(curvature.symmetric for _, curvature in self.curvatures)

    @property
    def is_explicit(self) -> bool:
        """Whether every entry of K can be had without products."""
        return self.stack.matrix is not None and all(curvature.product is None for _, curvature in self.curvatures)

    @property
    def is_gram(self) -> bool:
        """Whether K = diag(own) + GᵀG for known rows G, so that it can be solved on the side of those rows."""
        return all(curvature.rows is not None for _, curvature in self.curvatures)

    def on_rows(self, dz: Tensor) -> Tensor:
        force = self.diagonal * dz
        for rows, curvature in self.curvatures:
            force[:, rows] += curvature.off_diagonal(dz[:, rows])
        return force

    def product(self, v: Tensor) -> Tensor:
        return self.stack.adjoint(self.on_rows(self.stack.forward(v)))

    def rows_of(self, rows: slice, factor: Tensor) -> Tensor:
        """factor·S[rows], for a factor (batch, k, rows)."""
        n = self.stack.n
        if rows.start < n:
            wide = factor.new_zeros(*factor.shape[:2], n)
            wide[..., rows] = factor
            return wide
        return factor @ self.matrix[..., rows.start - n : rows.stop - n, :]
