"""`explain`: what `auto` makes of a problem, before it is solved."""

from __future__ import annotations

from torchbilevel.auto.description import described
from torchbilevel.core.layout import Layout, Point
from torchbilevel.driver.loop import flat_start, solver_modes
from torchbilevel.problem.conditions import Bilevel
from torchbilevel.problem.lowering import lower


def explain(problem: Bilevel, x0: Point, *, batched: bool = False) -> str:
    """What was recognised in each level, whether its convexity is proved, and how `auto` will solve the problem."""
    layout = Layout.of(x0, batched)
    with solver_modes(layout):
        return described(lower(problem, layout, flat_start(layout, x0)))
