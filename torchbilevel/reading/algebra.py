"""Nonlinear operations on expressions. Each finds the one atom that a composition amounts to, where there is one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbilevel.core.vectors import ratio
from torchbilevel.maps import Identity
from torchbilevel.maps.matrices import has_no_negative_entry
from torchbilevel.reading import atoms
from torchbilevel.reading.atoms import Atom
from torchbilevel.reading.expression import Expression, Summand
from torchbilevel.reading.tape import Unreadable
from torchbilevel.terms.pointwise import Exponential, Power, Softplus

# Two ways to work out one number agree to this share.
_SAME = 1e-11


class Positive(NamedTuple):
    """One value where an expression is above zero and another elsewhere, as a mask or a sign has."""

    of: Expression
    there: Any = 1.0
    elsewhere: Any = 0.0

    def times(self, factor: Expression) -> Expression:
        summand = _sole(factor, atoms.Abs)
        found = summand and proportion(_argument(summand), self.of.expanded(factor.shape))
        if summand and found and not found[1].any():
            size = self.of * (summand.scale * found[0].abs())
            return choice(self, size * self.there, -size * self.elsewhere)
        return choice(self, factor * self.there, factor * self.elsewhere)


def joined(parts: Sequence[Expression]) -> Expression:
    """Along the last dimension."""
    total, start, summands = sum(part.shape[-1] for part in parts), 0, []
    for part in parts:
        sides = start, total - (start := start + part.shape[-1])
        summands += part.moved(lambda each, sides=sides: torch.nn.functional.pad(each, sides)).summands  # type: ignore[misc]
    return Expression(torch.cat([part.offset for part in parts], dim=-1), summands, parts[0].space)


def stacked(*parts: Expression) -> Expression:
    shape = torch.broadcast_shapes(*(part.shape for part in parts))
    return joined([part.expanded(shape).grouped([]) for part in parts])


def _is_direct(summand: Summand, *kinds: type) -> bool:
    return isinstance(summand.root, kinds) and isinstance(summand.map, Identity)


def _sole(expression: Expression, *kinds: type, offset: float = 0.0) -> Summand | None:
    """The summand, if the expression is just a scaled atom of these kinds, plus this offset."""
    if len(expression.summands) != 1 or not _is_direct(expression.summands[0], *kinds):
        return None
    return expression.summands[0] if _is_always(expression.offset, offset) else None


def _is_always(data: Tensor, value: float) -> bool:
    """Data that is being learnt has a gradient even where it has this value now."""
    return not data.requires_grad and bool((data == value).all())


def _of_groups(summand: Summand, flat: Tensor) -> Tensor:
    """From data on an atom's argument, the group behind each entry of the summand."""
    groups = flat.expand(summand.root.space.batch, -1).reshape(summand.root.space.batch * summand.root.space.size, -1)
    return torch.nn.functional.pad(groups, (0, 0, 1, 0))[summand.places.long()]


def _arguments(summand: Summand) -> Expression:
    assert isinstance(summand.root, Atom)
    return summand.root.argument.moved(lambda part: _of_groups(summand, part))


def _argument(summand: Summand) -> Expression:
    return _arguments(summand).moved(lambda part: part[..., 0])


def _squares(grouped: Expression, weights: Tensor) -> Expression:
    flat, arrangement = grouped.flat()
    size = flat.shape[1] // grouped.shape[-1]
    atom = atoms.SumOfSquares(flat.space.shaped(size), flat, arrangement.taken(weights.expand(grouped.shape)))
    return arrangement.restored(Expression.of(atom))


def total(grouped: Expression) -> Expression:
    """The sum over the last dimension. A sum of squares stays one atom, so that its root can be a norm."""
    squares = [each for each in grouped.summands if _is_direct(each, atoms.SumOfSquares)]
    others = [each for each in grouped.summands if not _is_direct(each, atoms.SumOfSquares)]
    found = grouped.lifted(grouped.offset.sum(dim=-1))
    if others:
        found = replace(grouped, summands=others).summed()
    for summand in squares:
        assert isinstance(summand.root, atoms.SumOfSquares)
        weights = summand.scale[..., None] * _of_groups(summand, summand.root.weights)
        found = found + _squares(_arguments(summand).grouped([-2, -1]), weights.flatten(-2))
    return found


def absolute(expression: Expression) -> Expression:
    if is_nonnegative(expression):
        return expression
    return -expression if is_nonnegative(-expression) else atoms.Abs.on_entries(expression)


def is_nonnegative(expression: Expression) -> bool:
    def is_so(summand: Summand) -> bool:
        root = summand.root
        if not (isinstance(root, Atom) and (summand.scale >= 0).all()):
            return False
        is_square = isinstance(root, atoms.SumOfSquares) and bool((root.weights >= 0).all())
        return (root.is_nonnegative or is_square) and has_no_negative_entry(summand.map)

    return all(map(is_so, expression.summands)) and bool((expression.offset >= 0).all())


def relu(expression: Expression) -> Expression:
    if is_nonnegative(expression):
        return expression
    first, offset = expression.summands[0], expression.offset
    if len(expression.summands) == 1 and _is_direct(first, atoms.Abs) and ((first.scale >= 0) & (offset < 0)).all():
        # A tube has a hinge on each side, and needs no slack unknowns.
        inside = _argument(first) * first.scale
        if inside.is_affine:
            return relu(inside + offset) + relu(-inside + offset)
    return atoms.Relu.on_entries(expression)


def _are_apart(expression: Expression) -> bool:
    """Whether it is the sum of two hinges of which only one at a time is above zero."""
    hinges = [each for each in expression.summands if _is_direct(each, atoms.Relu)]
    if not (len(hinges) == len(expression.summands) == 2 and _is_always(expression.offset, 0)):
        return False
    found = proportion(_argument(hinges[0]), _argument(hinges[1]))
    return found is not None and bool(((found[0] < 0) & ~(found[1] > 0)).all())


def maximum(first: Expression, second: Any) -> Expression:
    second = first.lifted(second)
    if not second.is_affine:
        first, second = second, first
    if second.is_affine:
        is_bound = second.offset > -torch.inf
        if not is_bound.all():
            return (
                relu((first - second.offset.where(is_bound, 0.0)) * is_bound)
                + second.offset.where(is_bound, 0.0)
                + first * ~is_bound
            )
        return relu(first - second) + second
    return largest(stacked(first, second))


def largest(grouped: Expression) -> Expression:
    """An absolute value or a hinge within a maximum is one more entry of it."""
    nonnegative = is_nonnegative(grouped)
    for summand in grouped.summands:
        if _is_direct(summand, atoms.Abs, atoms.Relu) and (summand.scale >= 0).all():
            rest = replace(grouped, summands=[each for each in grouped.summands if each is not summand])
            if rest.is_affine:
                inside = _argument(summand) * summand.scale
                grouped = joined([rest + inside, rest - inside if isinstance(summand.root, atoms.Abs) else rest])
                break
    return atoms.Max.on_groups(grouped, nonnegative)


def descending(grouped: Expression, count: int) -> Expression:
    """The largest entries, in order."""
    sums = atoms.TopSums.on_groups(grouped, count, results=(count,))
    return sums - sums.moved(lambda part: torch.nn.functional.pad(part, (1, -1)))


def power(expression: Expression, exponent: float) -> Expression:
    if exponent in (0.5, 1):
        return expression if exponent == 1 else root(expression)
    if exponent >= 2 and _are_apart(expression):
        one, other = (power(replace(expression, summands=[each]), exponent) for each in expression.summands)
        return one + other
    summand = _sole(expression, atoms.Abs, atoms.Relu, atoms.Norm)
    if summand is not None and exponent >= 2 and (exponent % 2 == 0 or (summand.scale >= 0).all()):
        if exponent == 2 and not isinstance(summand.root, atoms.Relu):
            return _squares(_arguments(summand), summand.scale[..., None] ** 2)
        inside = _argument(summand)
        if not isinstance(summand.root, atoms.Norm) and inside.is_affine:
            profile = Power(exponent, one_sided=isinstance(summand.root, atoms.Relu))
            return atoms.Curve.on_entries(inside, profile) * summand.scale**exponent
    if exponent == 2:
        return _squares(expression.grouped([]), expression.offset.new_ones(()))
    if exponent > 2 and (exponent % 2 == 0 or is_nonnegative(expression)):
        return atoms.Curve.on_entries(expression, Power(exponent, one_sided=False))
    raise Unreadable(f"it has a power of {exponent:g}")


def root(expression: Expression) -> Expression:
    """Of a sum of squares, which is a norm."""
    if not (all(_is_direct(each, atoms.SumOfSquares) for each in expression.summands) and is_nonnegative(expression)):
        raise Unreadable("it has a root of something other than a sum of squares")
    parts = [expression.lifted(expression.offset.sqrt()[..., None])] if expression.offset.any() else []
    for summand in expression.summands:
        assert isinstance(summand.root, atoms.SumOfSquares)
        weights = summand.scale[..., None] * _of_groups(summand, summand.root.weights)
        if expression.offset.any() and not summand.root.argument.is_affine:
            raise Unreadable("it is a smoothed norm of hinges, which is best left smooth")
        parts.append(_arguments(summand) * (weights.where(weights > 0, 1.0).sqrt() * (weights > 0)))
    return length(joined(parts))


def length(grouped: Expression) -> Expression:
    if grouped.shape[-1] == 1:
        return absolute(grouped.moved(lambda part: part[..., 0]))
    if summand := _sole(grouped, atoms.Abs, atoms.Norm):
        grouped = (_arguments(summand) * summand.scale[..., None]).grouped([-2, -1])
    return atoms.Norm.on_groups(grouped)


def softplus(expression: Expression) -> Expression:
    return atoms.Curve.on_entries(expression, Softplus())


def logarithm(expression: Expression) -> Expression:
    if (summand := _sole(expression, atoms.Sigmoid)) and _is_always(summand.scale, 1):
        return -softplus(-_argument(summand))
    if (summand := _sole(expression, atoms.Sigmoid, offset=1.0)) and _is_always(summand.scale, -1):
        return -softplus(_argument(summand))
    summand = _sole(expression, atoms.Curve, offset=1.0)
    if summand and isinstance(getattr(summand.root, "profile", None), Exponential) and _is_always(summand.scale, 1):
        return softplus(_argument(summand))
    if not expression.is_affine:
        raise Unreadable("it has a logarithm of something that is not affine")
    return -atoms.MinusLog.on_entries(expression)


def product(first: Expression, second: Expression) -> Expression:
    if first is second:
        return power(first, 2)
    shape = torch.broadcast_shapes(first.shape, second.shape)
    first, second = sorted((first.expanded(shape), second.expanded(shape)), key=lambda each: not each.is_affine)
    logs = [each for each in second.summands if _is_direct(each, atoms.MinusLog)]
    if first.is_affine and len(logs) == 1:
        inside = _argument(logs[0])
        factor, constant = proportion(inside, first) or (None, None)
        if factor is not None and constant is not None and not constant.any() and (factor != 0).all():
            rest = replace(second, summands=[each for each in second.summands if each is not logs[0]])
            entropy = atoms.TimesLog.on_entries(inside) * (-logs[0].scale / factor)
            return entropy + (product(first, rest) if rest.summands else first * rest.offset)
    if not (first.is_affine and second.is_affine):
        raise Unreadable("it multiplies functions that are not affine")
    if (found := proportion(second, first, for_all_data=True)) is None:
        return atoms.Product.on_groups(stacked(first, second))
    squares = power(first, 2) * found[0]
    return squares + first * found[1] if found[1].requires_grad or found[1].any() else squares


def proportion(expression: Expression, base: Expression, for_all_data: bool = False) -> tuple[Tensor, Tensor] | None:
    """The factor and the constant, entry by entry, with which one affine expression is made from another."""
    if not (expression.is_affine and base.is_affine and base.summands):
        return None
    space = base.summands[0].root.space
    ours, theirs = (
        torch.stack(
            [replace(each, offset=torch.zeros_like(each.offset)).value(space.probe(seed), {}) for seed in range(3)]
        )
        for each in (expression, base)
    )
    if for_all_data and (ours.requires_grad or theirs.requires_grad):
        # A matrix that is being learnt may be diagonal only for now.
        first, *others = expression.summands + base.summands
        if not all(each.map is first.map and torch.equal(each.places, first.places) for each in others):
            return None
    factor = ratio((ours * theirs).sum(dim=0), (theirs * theirs).sum(dim=0))
    if not ((ours - factor * theirs).abs() <= _SAME * ours.abs().amax(dim=0)).all():
        return None
    constant = expression.offset - factor * base.offset
    is_rounding = constant.abs() < _SAME * expression.offset.abs()
    return factor, constant - constant.detach().where(is_rounding, 0.0)


def choice(mask: Positive, chosen: Any, other: Any) -> Any:
    """where(u > 0, a, b), for a − b in proportion to u."""
    if not (isinstance(chosen, Expression) or isinstance(other, Expression)):
        return Positive(mask.of, chosen, other)
    shape = torch.broadcast_shapes(mask.of.shape, mask.of.lifted(chosen).shape, mask.of.lifted(other).shape)
    found = proportion((mask.of.lifted(chosen) - other).expanded(shape), mask.of.expanded(shape))
    if found is None or found[1].any():
        raise Unreadable("it chooses between values that do not meet")
    return relu(mask.of) * found[0] + other
