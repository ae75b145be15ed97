"""From an expression to declared terms. Signs are checked on the way, which proves convexity (Grant et al. 2006)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout
from torchbilevel.core.vectors import dot, largest, norm, ratio
from torchbilevel.maps import Identity, Map, compose
from torchbilevel.maps.combined import Gathered, Transposed, added, nothing
from torchbilevel.maps.matrices import gain, has_no_negative_entry
from torchbilevel.reading import algebra, atoms
from torchbilevel.reading.atoms import Atom, Bound, Unread
from torchbilevel.reading.expression import Expression, Flat, Root, shared
from torchbilevel.reading.tape import Tape, Unreadable
from torchbilevel.terms.at_most import Sublevel
from torchbilevel.terms.ball import BallSet
from torchbilevel.terms.box import Interval
from torchbilevel.terms.entropy import NegativeLog, RelativeEntropy
from torchbilevel.terms.flat import Piece, Proximal, Slack, Smooth
from torchbilevel.terms.group_norm import Cones, Lengths
from torchbilevel.terms.hinge import Kinked
from torchbilevel.terms.l1 import Absolute
from torchbilevel.terms.linear import Slope
from torchbilevel.terms.plain import gradient
from torchbilevel.terms.pointwise import Exponential, Pointwise, Softplus
from torchbilevel.terms.quadratic import Affine
from torchbilevel.terms.softmax import LogSumExp
from torchbilevel.terms.spectral import NegativeLogDet, SingularValues
from torchbilevel.terms.squares import Squares

NOT_CONVEX = "the rules of composition do not show it to be convex"
# The atoms that slack unknowns can stand for. As constraints, squares are better off as they are.
_CONIC = (atoms.Abs, atoms.Relu, atoms.Max, atoms.TopSums, atoms.Norm)
_BOUNDED = (*_CONIC, atoms.SumOfSquares)
# Weights that should cancel leave this share of the largest.
_CANCELLED = 1e-14


@dataclass
class Remainder(Smooth):
    """⟨weight, the end of a tape⟩."""

    tape: Tape
    weight: Tensor
    place: str
    reason: str
    is_opaque = True
    is_convex = False

    def __post_init__(self) -> None:
        self.name, self.kind = self.place, f"a plain rest, since {self.reason}"

    def value(self, z: Tensor) -> Tensor:
        return dot(self.weight.to(z.dtype), self.tape.replay(z).reshape(len(z), -1))

    def operator(self, z: Tensor) -> Tensor:
        return gradient(self.value, z, self.name)

    def in_float32(self) -> Smooth:
        return self


class Lowering:
    """`pieces` are terms on `space` and on slack unknowns. Its methods raise `Unreadable`."""

    def __init__(self, space: Layout, name: str, data_eps: float) -> None:
        self.space, self._name, self._data_eps = space, name, data_eps
        self.pieces: list[Piece] = []
        self._bounds: dict[Root, Expression] = {}
        # By how much the atoms exceed the terms that were last made of them.
        self._constant = space.zeros()[:1, :1]

    def minimise(self, value: Flat) -> None:
        terms, linear = self._terms(value)
        self.pieces += terms + [self._piece({root: Identity(root.space)}, Slope(w)) for root, w in linear.items()]

    def constrain(self, excess: Flat) -> None:
        """To excess ≤ 0. Each curved term gets a slack unknown for its value, unless it is alone."""
        kept = [
            each
            for each in excess.summands
            if isinstance(each.root, _CONIC) or not isinstance(each.root, Atom | Unread)
        ]
        if [type(root) for root in excess.roots] == [atoms.Norm] and excess.roots[0].space.size == 1:
            kept = []
        curved = [each for each in excess.summands if all(each is not other for other in kept)]
        rest, value = Expression(excess.offset, kept, self.space), Flat(0 * excess.offset, curved, self.space)
        terms, _ = self._terms(value) if curved else ([], {})
        if len(terms) == 1 and not kept:
            self.pieces.append(replace(terms[0], function=_below(terms[0], -shared(rest.offset) - self._constant)))
            return
        for term in terms:
            height = self._bound(self.space.shaped(1), gain(term.map)[:1])
            size, (root, map) = term.map.target.size, next(iter(height.maps.items()))
            assert isinstance(root, Bound)
            first, last = (_placed(start, count, size + 1, self.space) for start, count in ((0, size), (size, 1)))
            slacks = {slack: compose(first, each) for slack, each in term.slacks.items()}
            epigraph = Sublevel(term.function, 0 * rest.offset[:1], term.map.target, has_height=True)
            self.pieces.append(Piece(compose(first, term.map), epigraph, slacks | {root.slack: compose(last, map)}))
            rest = rest + height
        self._keep_below_zero(rest + self._constant if terms else rest)

    def _terms(self, value: Flat) -> tuple[list[Piece], dict[Root, Tensor]]:
        """The terms for the atoms, and the slope that is left on each unknown."""
        weights, terms, self._constant = _weights(value, {}), [], torch.zeros_like(value.offset[:1])
        products: list[tuple[Atom, Tensor]] = []
        is_form = any(isinstance(root, atoms.Product) or _is_negative_square(root, w) for root, w in weights.items())
        while root := next((root for root in weights if isinstance(root, Atom | Unread)), None):
            weight = weights.pop(root)
            if not (weight.requires_grad or weight.any()):
                continue
            if isinstance(root, Unread):
                terms.append(Piece(Identity(self.space), Remainder(root.tape, weight, self._name, root.reason)))
            elif is_form and isinstance(root, atoms.Product | atoms.SumOfSquares) and root.argument.is_affine:
                products.append((root, weight))
            elif isinstance(root, atoms.Max | atoms.TopSums):
                _weights(self._times(self._above(root, _convex(weight) != 0), weight), weights)
            else:
                terms.append(self._term(root, _convex(weight)))
        if products:
            start = next((root for root in weights if type(root) is Root), None)
            terms.append(self._form(products, weights.pop(start) if start else self.space.zeros()[:1]))
        return terms, {root: weight for root, weight in weights.items() if weight.requires_grad or weight.any()}

    def _times(self, expression: Expression, weight: Tensor) -> Flat:
        return (expression * weight).flat()[0]

    def _term(self, atom: Atom, weight: Tensor) -> Piece:
        is_increasing = isinstance(atom, atoms.Relu | atoms.SoftMaximum) or isinstance(
            getattr(atom, "profile", None), Exponential | Softplus
        )
        is_even = isinstance(atom, atoms.Abs | atoms.SumOfSquares | atoms.Norm | atoms.Curve)
        if not (atom.argument.is_affine or is_increasing or (is_even and algebra.is_nonnegative(atom.argument))):
            raise Unreadable(NOT_CONVEX)
        argument = self._affine(atom.argument)
        offset, (factor, plain) = shared(argument.offset), argument.factored()
        center = -ratio(offset, factor)
        if isinstance(atom, atoms.Abs):
            self._constant = self._constant + dot(weight * (factor == 0), offset.abs())
            return self._piece(plain.maps, Absolute(weight * factor.abs(), center))
        if isinstance(atom, atoms.Relu):
            return self._piece(plain.maps, Kinked(weight * factor.clamp(max=0), weight * factor.clamp(min=0), center))
        if isinstance(atom, atoms.SumOfSquares):
            weight = _convex(shared((weight[..., None] * atom.groups(atom.weights)).flatten(1)))
            self._constant = self._constant + dot(weight * (factor == 0), offset**2)
            return self._piece(plain.maps, Squares(center, 2 * weight * factor**2))
        if isinstance(atom, atoms.Curve):
            return self._piece(plain.maps, Pointwise(atom.profile, weight, factor, offset))
        if isinstance(atom, atoms.SoftMaximum) and argument.is_affine:
            (scores,) = argument.maps.values()
            return Piece(Identity(self.space), LogSumExp(scores, weight, offset, 0 * offset))
        return self._piece(argument.maps, _with_resolvent(atom, weight, offset))

    def _form(self, products: list[tuple[Atom, Tensor]], slope: Tensor) -> Piece:
        """Products of affine entries, as one quadratic form."""
        halves = []
        for atom, weight in products:
            if isinstance(atom, atoms.SumOfSquares):
                left = right = atom.argument
                weight = (weight[..., None] * atom.groups(atom.weights)).flatten(1)
            else:
                left, right = (_side(atom.argument, side) for side in (0, 1))
            (first,), (second,) = left.maps.values(), self._times(right, weight).maps.values()
            halves.append(compose(Transposed(first), second))
            slope = slope + first.adjoint(weight * right.offset) + second.adjoint(left.offset)
            self._constant = self._constant + dot(weight * left.offset, right.offset)
        form = Affine(added(halves + [Transposed(half) for half in halves]), 1.0, shared(slope))
        if form.curves_down(self._data_eps):
            raise Unreadable("its quadratic form is not convex")
        return Piece(Identity(self.space), form)

    def _piece(self, maps: dict[Root, Map], function: Smooth | Proximal) -> Piece:
        slacks = {root.slack: map for root, map in maps.items() if isinstance(root, Bound)}
        own = [map for root, map in maps.items() if not isinstance(root, Bound)]
        return Piece(own[0] if own else nothing(self.space, next(iter(maps.values())).target.size), function, slacks)

    def _affine(self, expression: Expression) -> Flat:
        """With slack unknowns above its atoms in their place. It must grow with each of them."""
        flat, _ = expression.flat()
        found = Expression(
            flat.offset, [each for each in flat.summands if not isinstance(each.root, Atom | Unread)], self.space
        )
        if len(found.summands) == len(flat.summands):
            return flat
        for root, map in flat.maps.items():
            if isinstance(root, Atom | Unread):
                if not (isinstance(root, _BOUNDED) and has_no_negative_entry(map)):
                    raise Unreadable(
                        NOT_CONVEX
                        if isinstance(root, _BOUNDED)
                        else "it has a kink around a curved function other than a square"
                    )
                if root not in self._bounds:
                    self._bounds[root] = self._affine(self._above(root, map.adjoint(map.target.zeros() + 1) != 0))
                found = found + self._bounds[root].flat()[0].through(map)
        return found.flat()[0]

    def _above(self, atom: Atom, needed: Tensor) -> Expression:
        """An expression whose least value over its slack unknowns is the atom's, at least where that is `needed`."""
        is_even = isinstance(atom, atoms.Abs | atoms.Norm | atoms.SumOfSquares)
        if is_even and not (atom.argument.is_affine or algebra.is_nonnegative(atom.argument)):
            raise Unreadable(NOT_CONVEX)
        argument = self._affine(atom.argument)
        unit = sum(gain(map)[:1] for map in argument.maps.values()) * self.space.zeros().new_ones(1, 1)
        groups = argument.moved(atom.groups)
        if isinstance(atom, atoms.Norm):
            bound = self._bound(atom.space, unit)
            self._keep_in_cones(groups, bound)
            return bound
        if isinstance(atom, atoms.SumOfSquares):
            # ‖z‖² ≤ s·t where ‖(2z, t − s)‖ ≤ t + s. The cone is least skewed if s is about ‖z‖.
            weights = atom.groups(_convex(atom.weights))
            groups, unit = (
                groups * (weights.where(weights > 0, 1.0).sqrt() * (weights > 0)),
                unit * weights.amax().sqrt(),
            )
            size = largest(norm(groups.offset.detach())[..., 0])
            size, bound = size.where(size > 0, unit.detach()), self._bound(atom.space, unit)
            self._keep_in_cones(algebra.joined([groups * 2.0, (bound - size).grouped([])]), bound + size)
            return bound * size
        if not isinstance(atom, atoms.TopSums):
            bound = self._bound(atom.space, unit / groups.shape[2] ** 0.5)
            for side in [groups, -groups] if isinstance(atom, atoms.Abs) else [groups]:
                self._keep_below_zero(side - bound.grouped([]))
            if isinstance(atom, atoms.Relu):
                self._keep_below_zero(-bound)
            return bound
        # The sum of the k largest is the least of k·t + Σ relu(z − t).
        sums = argument.lifted(atom.space.zeros().unflatten(1, (-1, atom.count)))
        for place in needed.unflatten(1, (-1, atom.count)).flatten(0, 1).any(dim=0).nonzero()[:, 0].tolist():
            level = self._bound(self.space.shaped(groups.shape[1]), unit / groups.shape[2] ** 0.5)
            top = level * (place + 1.0) + algebra.total(algebra.relu(groups - level.grouped([])))
            sums = sums + top.grouped([]) * (torch.arange(atom.count, device=unit.device) == place)
        return sums.grouped([1, 2])

    def _bound(self, space: Layout, unit: Tensor) -> Flat:
        """New slack unknowns. They are stored in the units of x, and `unit` brings them to those of the atom."""
        return self._times(Expression.of(Bound(space, Slack(space.size))), unit.detach().nan_to_num(1.0, 1.0, 1.0))

    def _keep_in_cones(self, groups: Expression, heights: Expression) -> None:
        flat, _ = algebra.joined([groups, heights.grouped([])]).grouped([1, 2]).flat()
        self.pieces.append(self._piece(flat.maps, Cones(shared(flat.offset), groups.shape[1])))

    def _keep_below_zero(self, expression: Expression) -> None:
        flat = self._affine(expression.grouped(range(1, len(expression.shape))))
        factor, plain = flat.factored()
        if not ((factor != 0).all() and plain.maps):
            factor, plain = torch.ones_like(factor), flat
        limit = -shared(flat.offset) / factor
        self.pieces.append(
            self._piece(plain.maps, Interval(limit.where(factor < 0, -torch.inf), limit.where(factor > 0, torch.inf)))
        )


def _weights(value: Flat, weights: dict[Root, Tensor]) -> dict[Root, Tensor]:
    """With the weight of each root in the sum of the value's entries added."""
    for root, map in value.maps.items():
        weight = shared(map.adjoint(map.target.zeros() + 1))
        weights[root] = weights[root] + weight if root in weights else weight
    return weights


def _convex(weight: Tensor) -> Tensor:
    if (weight < -_CANCELLED * largest(weight.abs())).any():
        raise Unreadable(NOT_CONVEX)
    return weight - weight.detach() * (weight < 0)


def _is_negative_square(root: Root, weight: Tensor) -> bool:
    return isinstance(root, atoms.SumOfSquares) and bool((weight[..., None] * root.groups(root.weights) < 0).any())


def _side(pairs: Flat, side: int) -> Flat:
    found = pairs.moved(lambda t: t[:, side::2])
    return Flat(found.offset, [each for each in found.summands if each.places.any()], pairs.space)


def _with_resolvent(atom: Atom, weight: Tensor, offset: Tensor) -> Proximal:
    if isinstance(atom, atoms.Norm):
        return Lengths(weight, -offset)
    if isinstance(atom, atoms.MinusLog):
        return NegativeLog(weight, offset)
    if isinstance(atom, atoms.TimesLog):
        return RelativeEntropy(weight, offset, 0 * offset[:1].detach())
    if isinstance(atom, atoms.MinusLogDet) and weight.shape[1] == 1:
        return NegativeLogDet(weight, offset, atom.order)
    if isinstance(atom, atoms.Singular):
        weights = weight.unflatten(1, (-1, min(atom.shape)))
        if (weights == weights[..., :1]).all():
            return SingularValues(weights.mean(dim=2), -offset, atom.shape)
    raise Unreadable(NOT_CONVEX)


def _below(term: Piece, limit: Tensor) -> Proximal:
    """The set on which the term is at most the limit."""
    function = term.function
    if isinstance(function, Lengths) and function.weight.shape[1] == 1 and (limit >= 0).all():
        return BallSet(function.center, limit / function.weight)
    is_fixed = isinstance(function, Squares) and not function.weight.requires_grad
    if (
        is_fixed
        and isinstance(function, Squares)
        and (function.weight == function.weight[:, :1]).all()
        and (limit > 0).all()
    ):
        return BallSet(function.center, (2 * limit / function.weight[:, :1]).sqrt())
    return Sublevel(function, limit, term.map.target)


def _placed(start: int, count: int, size: int, space: Layout) -> Map:
    """Puts `count` entries at this place among `size`."""
    index = torch.arange(start, start + count, device=space.device)[None]
    return Transposed(Gathered(index, torch.ones_like(index, dtype=space.dtype), space.shaped(size)))
