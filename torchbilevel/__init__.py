"""Choose the best of many solutions: minimise, or solve a variational inequality, over a solution set."""

from torchbilevel import _moved, distributed, methods, optim
from torchbilevel.core.result import Interrupted, Result, Status
from torchbilevel.driver.callbacks import Callback, Progress
from torchbilevel.driver.loop import solve
from torchbilevel.maps import LinearMap
from torchbilevel.monitoring.board import TensorBoard
from torchbilevel.monitoring.checkpoint import Checkpoint, load_checkpoint
from torchbilevel.problem.case import Case
from torchbilevel.problem.conditions import VI, Bilevel, Equilibrium, Feasible, FixedPoint, Inclusion, Minimize
from torchbilevel.problem.method import Method
from torchbilevel.terms.ball import Ball
from torchbilevel.terms.base import Set, Term
from torchbilevel.terms.box import Box
from torchbilevel.terms.half_space import HalfSpace
from torchbilevel.terms.l1 import L1
from torchbilevel.terms.linear import Linear
from torchbilevel.terms.logistic import Logistic
from torchbilevel.terms.product import Product
from torchbilevel.terms.simplex import Simplex
from torchbilevel.terms.squares import LeastSquares, SquaredDistance

_moved.register()

__all__ = [
    "L1",
    "VI",
    "Ball",
    "Bilevel",
    "Box",
    "Callback",
    "Case",
    "Checkpoint",
    "Equilibrium",
    "Feasible",
    "FixedPoint",
    "HalfSpace",
    "Inclusion",
    "Interrupted",
    "LeastSquares",
    "Linear",
    "LinearMap",
    "Logistic",
    "Method",
    "Minimize",
    "Product",
    "Progress",
    "Result",
    "Set",
    "Simplex",
    "SquaredDistance",
    "Status",
    "TensorBoard",
    "Term",
    "distributed",
    "load_checkpoint",
    "methods",
    "optim",
    "solve",
]
