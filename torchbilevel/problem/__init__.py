"""A problem as the user states it, and the one lowered form that methods work on."""

# Problems that an earlier version pickled look for their classes here.
from torchbilevel.problem.conditions import VI, Bilevel, Equilibrium, Feasible, FixedPoint, Inclusion, Minimize

__all__ = ["VI", "Bilevel", "Equilibrium", "Feasible", "FixedPoint", "Inclusion", "Minimize"]
