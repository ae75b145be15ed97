"""The linear operations: those that copy entries, products with constants, and the rest."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbilevel.maps import bind_map
from torchbilevel.maps.functions import adjoint_of
from torchbilevel.maps.kinds import MatrixFree
from torchbilevel.reading.algebra import product, total
from torchbilevel.reading.expression import Arrangement, Expression, Summand
from torchbilevel.reading.tape import Step, Unreadable, leaves, listed, mapped

_VIEWS = """zero view _unsafe_view squeeze unsqueeze t transpose permute expand slice select narrow_copy diagonal
diagonal_copy diag_embed index index_select gather take flip roll rot90 repeat unfold unbind split split_with_sizes
tril triu im2col pixel_shuffle pixel_unshuffle reflection_pad1d reflection_pad2d replication_pad1d
replication_pad2d upsample_nearest1d upsample_nearest2d"""
# The operations that only copy entries, and the arguments from which those come.
COPYING = dict.fromkeys(_VIEWS.split(), ("self",)) | {
    "cat": ("tensors",),
    "stack": ("tensors",),
    "block_diag": ("tensors",),
    "embedding": ("weight",),
    "where": ("self", "other"),
    "copy": ("self", "src"),
    "fill": ("self", "value"),
    "written": ("self", "src"),
    "index_put": ("self", "values"),
    "index_copy": ("self", "source"),
    "masked_fill": ("self", "value"),
    "constant_pad_nd": ("self", "value"),
}
_FILTERS = """cumsum trace avg_pool2d avg_pool3d _adaptive_avg_pool2d _adaptive_avg_pool3d upsample_linear1d
upsample_bilinear2d upsample_bicubic2d col2im"""
# Other operations, with the arguments in which they are linear together, and those in which they are by themselves.
LINEAR: dict[str, list[tuple[str, ...]]] = {
    **{name: [("self",)] for name in _FILTERS.split()},
    "convolution": [("input", "bias"), ("weight", "bias")],
    "index_add": [("self", "source")],
    "scatter_add": [("self", "src")],
    "linalg_cross": [("self",), ("other",)],
    "linalg_solve_triangular": [("B",)],
    "cholesky_solve": [("self",)],
}
# The most products of entries that stand for a product of two matrices of unknowns, beyond one for each entry.
_MOST_PRODUCTS = 5000


def copied(step: Step, arguments: dict[str, Any]) -> list[Expression]:
    data = COPYING[step.name]
    _require_constant(step, arguments, data)
    if arguments.get("accumulate"):
        raise Unreadable("it accumulates in index_put")
    given = leaves([arguments[name] for name in data])
    space = next(each for each in given if isinstance(each, Expression)).space

    def applied(parts: list[Any]) -> list[Tensor]:
        remaining = iter(part.to(space.dtype).contiguous() if isinstance(part, Tensor) else part for part in parts)
        return listed(
            step.call(arguments | {name: mapped(lambda _: next(remaining), arguments[name]) for name in data})
        )

    offsets = [each.offset if isinstance(each, Expression) else each for each in given]
    results = [Expression(offset, [], space) for offset in applied(offsets)]
    zeros = [torch.zeros_like(each) if isinstance(each, Tensor) else 0.0 for each in offsets] if len(given) > 1 else []
    for place, expression in enumerate(given):
        for summand in expression.summands if isinstance(expression, Expression) else []:
            places, scales = (applied([*zeros[:place], part, *zeros[place + 1 :]]) for part in summand[2:])
            for result, where, scale in zip(results, places, scales, strict=True):
                if len(given) == 1 == len(expression.summands) or where.any():
                    _include(result.summands, summand._replace(places=where, scale=scale))
    return results


def _include(summands: list[Summand], new: Summand) -> None:
    """Summands that fill different entries from one source are one, or a loop of writes would leave thousands."""
    for place, old in enumerate(summands):
        if old.root is new.root and old.map is new.map and not (old.places * new.places).any():
            summands[place] = old._replace(places=old.places + new.places, scale=old.scale + new.scale)
            return
    summands.append(new)


def filtered(step: Step, arguments: dict[str, Any]) -> Expression:
    unknown = {name for name, value in arguments.items() if isinstance(value, Expression)}
    data = next((names for names in LINEAR[step.name] if unknown <= set(names)), None)
    if data is None:
        raise Unreadable(f"{step.name} is not linear in what depends on x")
    at_origin = {name: value.offset if name in unknown else value for name, value in arguments.items()}
    zeroed = at_origin | {name: torch.zeros_like(at_origin[name]) for name in data if at_origin[name] is not None}
    parts = [through(arguments[name], lambda t, name=name: step.call(zeroed | {name: t})) for name in sorted(unknown)]  # type: ignore[misc]
    return Expression(step.call(at_origin), [summand for part in parts for summand in part.summands], parts[0].space)


def matrix_product(left: Any, right: Any) -> Expression:
    """Of two matrices, or of two stacks of them."""
    if isinstance(left, Expression) and isinstance(right, Expression):
        if left.offset.numel() * (right.shape[-1] - 1) > _MOST_PRODUCTS:
            raise Unreadable("it multiplies two large matrices of unknowns")
        return total(product(left.moved(lambda t: t[..., None, :]), right.moved(lambda t: t.mT[..., None, :, :])))
    if isinstance(left, Expression):
        return _times(right.mT if right.layout == torch.strided else right.t(), left)
    return _times(left, right.moved(lambda t: t.mT)).moved(lambda t: t.mT)


def _times(matrix: Tensor, vectors: Expression) -> Expression:
    """The matrix times each vector along the last dimension."""
    flat, arrangement = vectors.flat()
    space, (rows, columns) = flat.space.shaped(flat.shape[1]), matrix.shape[-2:]
    is_by_item = matrix.ndim == 2 or len(matrix) == 1 or arrangement.dim == 0
    if flat.shape[1] == columns and is_by_item:
        map = bind_map(matrix[0] if matrix.ndim == 3 and len(matrix) == 1 else matrix, space, "a matrix in it")
        return arrangement.restored(flat.through(map), rows)
    if matrix.layout != torch.strided:
        map = bind_map(matrix, space.shaped(columns, flat.shape[1] // columns), "a matrix in it")
        by_columns, _ = flat.moved(lambda t: t.unflatten(1, (-1, columns)).mT.flatten(1)).flat()
        return arrangement.restored(by_columns.through(map).moved(lambda t: t.unflatten(1, (rows, -1)).mT), rows)
    return through(vectors, lambda t: t @ matrix.to(t.dtype).mT)


def through(expression: Expression, function: Callable[[Tensor], Tensor]) -> Expression:
    flat, before = expression.entries()
    source, marks = flat.space.shaped(flat.shape[1]), torch.zeros_like(flat.offset)
    # NaN from the first item shows which results are that item's.
    marks[0] = torch.nan
    marked = function(before.given(marks)).isnan()
    after = next(
        (
            each
            for dim in range(max(marked.ndim, 1))
            if _fits(each := Arrangement(marked.shape, dim, source.batch), marked)
        ),
        None,
    )
    if after is None:
        raise Unreadable("it mixes the items of the batch")

    def forward(z: Tensor) -> Tensor:
        return after.taken(function(before.given(z)))

    map = MatrixFree(forward, adjoint_of(forward, source), source, source.shaped(marked.numel() // source.batch))
    return after.restored(flat.through(map))


def _fits(arrangement: Arrangement, marked: Tensor) -> bool:
    return marked.numel() % arrangement.batch == 0 and not arrangement.taken(marked)[1:].any()


def _require_constant(step: Step, arguments: dict[str, Any], but: tuple[str, ...]) -> None:
    others = leaves({name: value for name, value in arguments.items() if name not in but})
    if any(isinstance(each, Expression | tuple) for each in others):
        raise Unreadable(f"an index or a mask in {step.name} depends on x")
