"""Bilevel optimisation inside an ordinary training loop."""

from torchbilevel.optim.lexicographic import Lexicographic
from torchbilevel.optim.priority import Priority
from torchbilevel.optim.stepper import Stepper

__all__ = ["Lexicographic", "Priority", "Stepper"]
