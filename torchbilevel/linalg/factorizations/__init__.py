"""Direct solvers for the Newton system. The first one in the list that takes a system factors it."""

from torchbilevel.linalg.factorizations.base import Factorization
from torchbilevel.linalg.factorizations.dense import DenseFactors
from torchbilevel.linalg.factorizations.superlu import SuperLU

FACTORIZATIONS: list[Factorization] = [SuperLU(), DenseFactors()]
