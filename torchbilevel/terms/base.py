"""What a term is, and the classes from which users derive their own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout, Point, require
from torchbilevel.core.vectors import norm
from torchbilevel.maps import Identity, bind_map
from torchbilevel.terms.flat import Piece, Proximal
from torchbilevel.terms.plain import UserFunction, UserProximal


class Term:
    """A convex function. A subclass defines `__call__(x)`, and `prox(v, step)` too if it is not smooth."""

    def __call__(self, x: Point) -> Tensor:
        """The value at x. That of a set is zero in it, up to rounding, and infinite elsewhere."""
        if type(self)._bind is Term._bind:
            raise TypeError(f"{type(self).__name__} has no value. Define __call__(self, x) in it.")
        space = Layout.of(x, batched=False)
        piece = self._bind(space, type(self).__name__)
        function, z = piece.function, piece.map.forward(space.pack(x))
        if not (isinstance(function, Proximal) and function.is_set):
            return function.value(z).reshape(())
        outside = norm(z - function.resolvent(z, 1.0)) > torch.finfo(z.dtype).eps ** 0.75 * norm(z)
        return function.value(z).masked_fill(outside, torch.inf).reshape(())

    def __add__(self, other: Any) -> NoReturn:
        raise TypeError(
            "Terms take no + or *. Pass the parts of a sum as separate arguments, tb.Minimize(first, second), "
            "and a factor as the term's weight or within its data."
        )

    __radd__ = __mul__ = __rmul__ = __add__

    def at(self, map: Any) -> Term:
        """This term, evaluated at `map` x."""
        return _At(self, map)

    def _bind(self, space: Layout, name: str) -> Piece:
        prox = getattr(self, "prox", None)
        if prox is None:
            return Piece(Identity(space), UserFunction(self, space, name))
        has_value = type(self).__call__ is not Term.__call__
        return Piece(Identity(space), UserProximal(prox, space, name, evaluate=self if has_value else None))


class Set(Term):
    """A closed convex set; as a term, a constraint. A subclass defines `project(x)`."""

    def project(self, x: Point) -> Point:
        """The point of the set that is nearest to x."""
        if type(self)._bind is Set._bind:
            raise TypeError(f"{type(self).__name__} has no projection. Define project(self, x) in it.")
        space = Layout.of(x, batched=False)
        function = self._bind(space, type(self).__name__).function
        assert isinstance(function, Proximal)
        return space.unpack(function.resolvent(space.pack(x), 1.0))

    def _bind(self, space: Layout, name: str) -> Piece:
        return Piece(Identity(space), UserProximal(lambda v, step: self.project(v), space, name, is_set=True))


@dataclass(frozen=True, eq=False, repr=False)
class _At(Term):
    term: Term
    map: Any

    def __repr__(self) -> str:
        return f"{self.term!r}.at({self.map!r})"

    def _bind(self, space: Layout, name: str) -> Piece:
        first = bind_map(self.map, space, f"{name}: the map")
        return self.term._bind(first.target, name).behind(first)


def is_set(term: Any) -> bool:
    return is_set(term.term) if isinstance(term, _At) else isinstance(term, Set)


def label(term: Any) -> str:
    if isinstance(term, _At):
        return label(term.term)
    name = getattr(term, "__name__", type(term).__name__)
    return "the function" if name == "<lambda>" else name


def bind_term(term: Any, space: Layout, name: str) -> Piece:
    if isinstance(term, Term):
        return term._bind(space, name)
    return Piece(Identity(space), UserFunction(term, space, name))


def weights(given: Any, space: Layout, name: str) -> Tensor:
    weight = space.data(given, f"{name}: weight")
    require(weight >= 0, f"{name}: weight is negative, so the term is not convex. Pass a weight of zero or more.")
    return weight


def labels(given: Any, space: Layout, name: str) -> Tensor:
    y = space.data(given, f"{name}: y")
    require(y.abs() == 1, f"{name}: y must hold only -1 and +1. For labels 0 and 1, pass 2 * y - 1.")
    return y


def matrix_shape(space: Layout, name: str) -> tuple[int, int]:
    if space.container is not None or len(space.shapes[0]) != 2:
        raise ValueError(f"{name} needs a matrix. Pass x0 as one, or use .at() with a map that returns one.")
    rows, columns = space.shapes[0]
    return rows, columns
