"""How a problem says which of its parts differ from rank to rank."""

from __future__ import annotations

from typing import Any

from torchbilevel.core.layout import Layout
from torchbilevel.problem.conditions import Condition, Minimize
from torchbilevel.terms.base import Term
from torchbilevel.terms.flat import Piece

_WRONG_SOLVE = "is spread over ranks. Call tb.distributed.solve on every rank, and do not nest Sum or Blocks."


class Sum(Term):
    """The sum of the smooth terms that all the ranks pass here. A rank with no data passes none."""

    def __init__(self, *terms: Any) -> None:
        self.terms = Minimize(*terms).terms if terms else ()

    def at(self, map: Any) -> Sum:
        return Sum(*(Term.at(term if isinstance(term, Term) else _Plain(term), map) for term in self.terms))

    def _bind(self, space: Layout, name: str) -> Piece:
        raise TypeError(f"{name} {_WRONG_SOLVE}")


class Blocks(Condition):
    """Each of the inner conditions that any rank passes here holds. A rank may pass any number, or none."""

    def __init__(self, *conditions: Condition) -> None:
        for index, condition in enumerate(conditions):
            if not isinstance(condition, Condition):
                raise TypeError(
                    f"Blocks: argument {index} is a {type(condition).__name__}. Pass each condition by itself."
                )
        super().__init__((), None)
        self.conditions = conditions

    def _lower(self, layout: Layout, name: str, work: Any) -> Any:
        raise TypeError(f"{name}: Blocks {_WRONG_SOLVE}")


class _Plain(Term):
    def __init__(self, function: Any) -> None:
        self.function = function

    def __call__(self, x: Any) -> Any:
        return self.function(x)
