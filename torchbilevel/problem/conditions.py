"""A problem as the user states it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from torchbilevel.terms.base import is_set, label


class Condition:
    """Something that holds at x, or with `at=T` at T x."""

    def __init__(self, terms: Sequence[Any], at: Any) -> None:
        self.terms = tuple(terms)
        self.at = at

    def __repr__(self) -> str:
        functions = [label(part) for name, part in vars(self).items() if name not in ("terms", "at") and callable(part)]
        parts = functions + [label(term) for term in self.terms] + ([] if self.at is None else ["at=…"])
        return f"{type(self).__name__}({', '.join(parts)})"

    def _function(self, given: Any, argument: str) -> Callable[..., Any]:
        if not callable(given) or is_set(given):
            raise TypeError(f"{type(self).__name__}: {argument} is a {type(given).__name__}. Pass a function.")
        return given

    def _sets(self, given: Sequence[Any]) -> Sequence[Any]:
        for candidate in given:
            if not is_set(candidate):
                raise TypeError(
                    f"{type(self).__name__}: {label(candidate)} is not a set. Pass a set such as tb.Box or a subclass "
                    "of tb.Set; a function belongs in Minimize, and a map in at=."
                )
        return given


class Minimize(Condition):
    """x minimises the sum of the terms."""

    def __init__(self, *terms: Any, at: Any = None) -> None:
        if not terms:
            raise ValueError("Minimize: there are no terms. Pass at least one function or set.")
        for index, term in enumerate(terms):
            if not callable(term) or isinstance(term, type):
                found = f"the class {term.__name__}" if isinstance(term, type) else f"a {type(term).__name__}"
                raise TypeError(
                    f"Minimize: term {index} is {found}. "
                    "Pass each term as its own argument: a function of x, or an object such as tb.L1()."
                )
        super().__init__(terms, at)


class Feasible(Condition):
    """x is in the set."""

    def __init__(self, set: Any, *more: Any, at: Any = None) -> None:
        if more:
            raise TypeError("Feasible takes one set. Pass a map as at=T, and further sets as further conditions.")
        super().__init__(self._sets([set]), at)


class VI(Condition):
    """x is in the sets, and ⟨operator(x), y − x⟩ ≥ 0 for every y in them."""

    def __init__(self, operator: Callable[..., Any], *sets: Any, at: Any = None) -> None:
        super().__init__(self._sets(sets), at)
        self.operator = self._function(operator, "operator")


class Inclusion(Condition):
    """0 ∈ A(x) + operator(x), where resolvent(v, step) = (I + step·A)⁻¹ v."""

    def __init__(
        self, operator: Callable[..., Any] | None = None, resolvent: Callable[..., Any] | None = None, *, at: Any = None
    ) -> None:
        if operator is None and resolvent is None:
            raise ValueError("Inclusion: operator and resolvent are both None. Pass at least one.")
        super().__init__((), at)
        self.operator = None if operator is None else self._function(operator, "operator")
        self.resolvent = None if resolvent is None else self._function(resolvent, "resolvent")


class FixedPoint(Condition):
    """map(x) = x."""

    def __init__(self, map: Callable[..., Any], *, at: Any = None) -> None:
        super().__init__((), at)
        self.map = self._function(map, "map")


class Equilibrium(Condition):
    """x is in the sets, and bifunction(x, y) ≥ 0 for every y in them."""

    def __init__(self, bifunction: Callable[..., Any], *sets: Any, at: Any = None) -> None:
        super().__init__(self._sets(sets), at)
        self.bifunction = self._function(bifunction, "bifunction")


class Bilevel:
    """Among the points that meet every inner condition, the one that the outer condition prefers.

    An inner `Bilevel` stands for the set of its solutions, so there can be any number of levels.
    """

    outer: Condition

    def __init__(self, outer: Condition, inner: Condition | Bilevel | Sequence[Condition | Bilevel]) -> None:
        if not isinstance(outer, Minimize | VI | Equilibrium):
            raise TypeError(
                f"outer is a {type(outer).__name__}. Pass a Minimize, VI or Equilibrium, such as tb.Minimize(function)."
            )
        conditions = tuple(inner) if isinstance(inner, list | tuple) else (inner,)
        if not conditions:
            raise ValueError("inner is empty. Pass at least one condition.")
        for index, condition in enumerate(conditions):
            if isinstance(condition, Bilevel) and not isinstance(condition.outer, Minimize):
                raise TypeError(
                    f"inner[{index}] is a Bilevel whose outer level is a {type(condition.outer).__name__}. "
                    "Pass a Minimize there: only the first level and the last may be of another kind."
                )
            if not isinstance(condition, Condition | Bilevel):
                raise TypeError(
                    f"inner[{index}] is a {type(condition).__name__}, not a condition. "
                    "Wrap a function or term in tb.Minimize, and a set in tb.Feasible."
                )
        self.outer = outer
        self.inner: tuple[Any, ...] = conditions

    def __repr__(self) -> str:
        return f"Bilevel(outer={self.outer!r}, inner={list(self.inner)!r})"
