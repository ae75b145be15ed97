"""Choose the best of many solutions: minimise, or solve a variational inequality, over a solution set."""

from torchbilevel import _moved, distributed, methods, optim
from torchbilevel.core.result import Interrupted, Result, Status
from torchbilevel.driver.callbacks import Callback, Progress
from torchbilevel.driver.explanation import explain
from torchbilevel.driver.loop import solve
from torchbilevel.maps import LinearMap
from torchbilevel.monitoring.board import TensorBoard
from torchbilevel.monitoring.checkpoint import Checkpoint, load_checkpoint
from torchbilevel.problem.case import Case
from torchbilevel.problem.conditions import VI, Bilevel, Equilibrium, Feasible, FixedPoint, Inclusion, Minimize
from torchbilevel.problem.method import Method
from torchbilevel.terms.at_most import AtMost
from torchbilevel.terms.ball import Ball
from torchbilevel.terms.base import Set, Term
from torchbilevel.terms.box import Box
from torchbilevel.terms.entropy import Entropy
from torchbilevel.terms.group_norm import GroupNorm
from torchbilevel.terms.half_space import HalfSpace
from torchbilevel.terms.hinge import Hinge, Quantile
from torchbilevel.terms.huber import Huber
from torchbilevel.terms.l1 import L1
from torchbilevel.terms.linear import Linear
from torchbilevel.terms.logistic import Logistic
from torchbilevel.terms.max_norm import L1Ball, MaxNorm
from torchbilevel.terms.product import Product
from torchbilevel.terms.quadratic import Quadratic
from torchbilevel.terms.simplex import Simplex
from torchbilevel.terms.softmax import SoftmaxLoss
from torchbilevel.terms.spectral import NuclearNorm, Semidefinite
from torchbilevel.terms.squares import LeastSquares, SquaredDistance

_moved.register()

__all__ = [
    "L1",
    "VI",
    "AtMost",
    "Ball",
    "Bilevel",
    "Box",
    "Callback",
    "Case",
    "Checkpoint",
    "Entropy",
    "Equilibrium",
    "Feasible",
    "FixedPoint",
    "GroupNorm",
    "HalfSpace",
    "Hinge",
    "Huber",
    "Inclusion",
    "Interrupted",
    "L1Ball",
    "LeastSquares",
    "Linear",
    "LinearMap",
    "Logistic",
    "MaxNorm",
    "Method",
    "Minimize",
    "NuclearNorm",
    "Product",
    "Progress",
    "Quadratic",
    "Quantile",
    "Result",
    "Semidefinite",
    "Set",
    "Simplex",
    "SoftmaxLoss",
    "SquaredDistance",
    "Status",
    "TensorBoard",
    "Term",
    "distributed",
    "explain",
    "load_checkpoint",
    "methods",
    "optim",
    "solve",
]
