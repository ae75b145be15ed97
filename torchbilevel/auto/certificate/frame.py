"""Which level decides which directions of a face.

The pinned rows come first. Each level then decides the directions, among those still free, along which it is curved.
All ranks are taken on the free unknowns, with every row and column in its own units.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchbilevel.auto.certificate.local import LocalLevel
from torchbilevel.auto.model.rows import Model
from torchbilevel.auto.settings import CERTIFICATE, DENSE_FIT_WORK, SPARSE_FIT_WORK
from torchbilevel.core.vectors import EPS, largest, norm, ratio
from torchbilevel.linalg.range_space import RangeSpace, TooLarge
from torchbilevel.linalg.row_space import RowSpace
from torchbilevel.linalg.subspace import Subspace, column_lengths, is_uneven, orthonormal, without_residue
from torchbilevel.maps.matrices import DENSE_ENTRIES

# Each round of scaling by products halves the decades between columns.
_SCALING_ROUNDS = 5


class Rows(RowSpace):
    """A block of weighted rows of S, which takes and gives vectors on all rows."""

    def __init__(self, matrix: Tensor, rows: Tensor, weights: Tensor, within: Subspace, eps: float) -> None:
        super().__init__(matrix, weights[:, rows], within, eps)
        self._rows, self._count = rows, weights.shape[1]

    def fit(self, residuals: Tensor) -> Tensor:
        return super().fit(residuals[..., self._rows])

    def multipliers(self, gradient: Tensor) -> Tensor:
        found = super().multipliers(gradient)
        return found.new_zeros(*found.shape[:2], self._count).index_copy(2, self._rows, found)


class Nearest:
    """A level that is curved along every unknown by itself. Its step is a projection, however many they are."""

    rest = None

    def __init__(self, curvatures: Tensor, within: Subspace) -> None:
        self._units = ratio(torch.ones_like(curvatures), curvatures.sqrt())[:, None]
        self._normals, self.doubtful = orthonormal(within, self._units[:, 0]), curvatures[:, :1] < 0

    def newton(self, gradient: Tensor) -> Tensor:
        scaled = gradient * self._units
        for _ in range(2):
            scaled = scaled - scaled @ self._normals.mT @ self._normals
        return -scaled * self._units


# The directions that one level decides. Its `rest` is what stays free, and its `newton` the step for a gradient.
Block = Rows | Nearest | RangeSpace


class Frame:
    """Raises `TooLarge` where that would cost too much. `earlier` is a frame whose blocks may still hold."""

    units: Tensor
    constraints: Rows | None
    _residue: Tensor
    # The rows that were last written out, and their matrix.
    _block_of: tuple[Tensor, Tensor] | None = None

    def __init__(self, model: Model, pinned: Tensor, levels: list[LocalLevel], earlier: Frame | None = None) -> None:
        self.model, self.pinned, stack = model, _shared(pinned), model.stack
        self._eps = max(model.setting.data_eps, stack.eps)
        self._free = ~self.pinned[:, : stack.n]
        self._columns = _indices(self._free)
        self._free = self._free[:, self._columns]
        weights = self.pinned / stack.row_lengths
        weights[:, : stack.n] = 0
        if not is_affordable(model, self.pinned, [each.diagonal for each in levels if not self._is_nearest(each)]):
            raise TooLarge
        self.blocks: list[Block | None] = []
        if (
            earlier is not None
            and torch.equal(earlier.pinned, self.pinned)
            and not any(each.parts for each in levels[:-1])
        ):
            self.units, self.constraints, self._residue = earlier.units, earlier.constraints, earlier._residue
            self.blocks = earlier.blocks[: len(levels) - bool(levels[-1].parts)]
        else:
            self._residue = torch.zeros_like(pinned[:, :1])
            self.units = self._units(weights, levels[:-1] if len(levels) > 1 else levels)
            self.constraints = self._rows(weights, Subspace.whole(self.units))
        for level in levels[len(self.blocks) :]:
            self.blocks.append(self._block(level, self.rest(len(self.blocks))))

    def down(self, gradient: Tensor) -> Tensor:
        """A gradient in u, in the frame's units."""
        return gradient[..., self._columns] * self.units[:, None]

    def up(self, step: Tensor) -> Tensor:
        """A step in the frame's units, in u."""
        scaled = step * self.units[:, None]
        return scaled.new_zeros(*scaled.shape[:2], self.model.stack.n).index_copy(2, self._columns, scaled)

    def rest(self, count: int) -> Subspace | None:
        """What the pinned rows and the first `count` levels leave free."""
        decided = [block for block in (self.constraints, *self.blocks[:count]) if block is not None]
        return decided[-1].rest if decided else Subspace.whole(self.units) if len(self._columns) else None

    def flat_part(self, change: Tensor) -> Tensor:
        """Of a change of u, the part that the pinned rows and all levels leave free."""
        rest = self.rest(len(self.blocks))
        if rest is None:
            return torch.zeros_like(change)
        return self.up(rest.project(ratio(change[:, self._columns], self.units)[:, None]))[:, 0]

    @property
    def doubtful(self) -> Tensor:
        flags = self._residue
        for block in (self.constraints, *self.blocks):
            flags = flags if block is None else flags | block.doubtful
        return flags

    def _is_nearest(self, level: LocalLevel) -> bool:
        n, diagonal = self.model.stack.n, level.diagonal
        is_last = level.index == -1 and level.is_entrywise
        return is_last and bool(((diagonal[:, self._columns] > 0) | ~self._free).all() and not diagonal[:, n:].any())

    def _matrix(self, rows: Tensor) -> Tensor:
        if self._block_of is None or not torch.equal(self._block_of[0], rows):
            matrix, doubtful = without_residue(self.model.stack.block(rows, self._columns), self._eps)
            self._residue = self._residue | doubtful
            self._block_of = rows, matrix if self._free.all() else matrix * self._free[:, None]
        return self._block_of[1]

    def _units(self, constraints: Tensor, levels: list[LocalLevel]) -> Tensor:
        """What each free unknown is measured in: one over the length of its column in the levels before the last."""
        used, n = constraints > 0, self.model.stack.n
        for level in levels:
            used = used | (level.diagonal > 0)
        used = _shared(used[:, n:])
        rows, squares = _indices(used), torch.zeros_like(self._free, dtype=constraints.dtype)
        if len(rows) and len(self._columns):
            squares = column_lengths(self._matrix(rows + n), used[:, rows], self._eps) ** 2
        for level in levels:
            if not level.is_entrywise and len(self._columns):
                squares = squares + self._lengths_by_products(level) ** 2
        return self._free * squares.where(squares > 0, 1.0).rsqrt()

    def _lengths_by_products(self, level: LocalLevel) -> Tensor:
        """The roots of the sizes of the level's curvature along each unknown (Ruiz's scaling, on random vectors)."""
        self.units = self._free.to(level.z.dtype)
        for _ in range(_SCALING_ROUNDS):
            probes = self._draw(CERTIFICATE.samples)
            sizes = norm(self._product(level, probes).mT)[..., 0].nan_to_num(0.0, 0.0, 0.0)
            if not is_uneven(sizes.sqrt(), self._eps**0.5).any():
                break
            # A column that is no more than its own rounding is not scaled up.
            sizes = sizes * (sizes > CERTIFICATE.significant * norm(self._rounding(level, probes).mT)[..., 0])
            self.units = self.units * ratio(largest(sizes), sizes, 1.0).sqrt()
        lengths = ratio(torch.ones_like(self.units), self.units) * (sizes > 0)
        return ratio(lengths, largest(lengths))

    def _rows(self, weights: Tensor, within: Subspace) -> Rows | None:
        rows = _curved_rows(self.model, self.pinned, weights)
        if not len(rows) or not len(self._columns):
            return None
        matrix = self._matrix(rows)
        if not (self.units == 1).all():
            matrix = matrix * self.units[:, None]
        self.model.work.add("factorization")
        return Rows(matrix, rows, weights, within, self._eps)

    def _block(self, level: LocalLevel, within: Subspace | None) -> Block | None:
        if within is None or level.is_empty or (within.rank >= self._free.sum(dim=1, keepdim=True)).all():
            return None
        if self._is_nearest(level):
            return Nearest(level.diagonal[:, self._columns] * self.units**2, within)
        if level.is_entrywise:
            return self._rows(level.diagonal.nan_to_num(0.0, 0.0, 0.0).sqrt(), within)
        self.model.work.add("factorization")
        count = len(self._columns)
        return RangeSpace(
            lambda v: self._product(level, v),
            lambda v: self._rounding(level, v),
            self._draw,
            self._free.expand(len(level.z), -1),
            within,
            all(part.symmetric for part in level.parts),
            count if count <= CERTIFICATE.most_unknowns else CERTIFICATE.most_rank,
        )

    def _draw(self, count: int) -> Tensor:
        space = self.model.stack.space
        return (space.noise(1, count, len(self._columns), seed=5) * self._free[:, None]).expand(space.batch, -1, -1)

    def _product(self, level: LocalLevel, vectors: Tensor) -> Tensor:
        dz = self.model.stack.forward(self.up(vectors))
        return self.down(self.model.stack.adjoint(level.squares[:, None] * dz + level.parts_product(dz)))

    def _rounding(self, level: LocalLevel, vectors: Tensor) -> Tensor:
        stack, steps = self.model.stack, self.up(vectors)
        dz, unit = stack.forward(steps), max(EPS, CERTIFICATE.typical_rounding * self._eps)
        rows, own = level.product_rounding(dz), torch.zeros_like(steps)
        noise = unit * stack.space.noise(*dz.shape[1:], seed=6)
        for k in range(dz.shape[1] if stack.m else 0):
            rows[:, k] += level.diagonal * stack.forward_sizes(steps[:, k]) * noise[k]
            own[:, k] = stack.adjoint_sizes(level.diagonal * dz[:, k]) * noise[k, : stack.n]
        return self.down(stack.adjoint(rows) + own)


def is_affordable(model: Model, pinned: Tensor, diagonals: list[Tensor]) -> bool:
    """Whether the pinned rows can be decomposed, and the rows that have each of these curvatures."""
    stack, n = model.stack, len(_indices(~pinned[:, : model.stack.n]))
    heights = [len(_indices(pinned[:, stack.n :]))] + [len(_curved_rows(model, pinned, each)) for each in diagonals]
    if model.has_inequalities:
        budget = CERTIFICATE.sparse_work if stack.is_sparse else CERTIFICATE.dense_work
    else:
        # There is only one face, and no other way to the solution is as good.
        budget = SPARSE_FIT_WORK if stack.is_sparse else DENSE_FIT_WORK
    too_full = stack.is_sparse and max(heights) * n * len(pinned) > DENSE_ENTRIES
    return stack.matrix is not None and not too_full and sum(m * n * min(m, n) for m in heights) <= budget


def _curved_rows(model: Model, pinned: Tensor, weights: Tensor) -> Tensor:
    is_free = torch.nn.functional.pad(~pinned[:, : model.stack.n], (0, model.stack.m), value=True)
    return _indices((weights > 0) & is_free)


def _indices(flags: Tensor) -> Tensor:
    """Of the entries that are set in any item."""
    return flags.any(dim=0).nonzero()[:, 0]


def _shared(flags: Tensor) -> Tensor:
    """Items that agree can share one decomposition."""
    return flags[:1] if (flags == flags[:1]).all() else flags
