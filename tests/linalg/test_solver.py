import numpy as np
import pytest
import scipy.sparse
import torch

from tests.core.helpers import bound, drawn
from torchbilevel.core.layout import Layout
from torchbilevel.core.work import Work
from torchbilevel.linalg.curvature import Curvature
from torchbilevel.linalg.factorizations import FACTORIZATIONS
from torchbilevel.linalg.solver import Solver
from torchbilevel.linalg.stack import Stack
from torchbilevel.linalg.system import System


def system_of(T, curvature=None):
    """The system, and the same written out."""
    m, n = T.shape
    x, diagonal = torch.zeros(n).double(), 0.5 + drawn(1, n + m).abs()
    system = System.of(
        Stack(Layout.of(x, False), [bound(T, x)]), diagonal, [(slice(0, n), curvature)] if curvature else []
    )
    T = torch.tensor(T.toarray()) if scipy.sparse.issparse(T) else T
    return system, diagonal[0, :n].diag() + T.T * diagonal[0, n:] @ T


def banded(m, n):
    return scipy.sparse.csr_array(scipy.sparse.eye_array(m, n) - 2 * scipy.sparse.eye_array(m, n, k=1))


MAPS = {"tall": drawn(9, 4), "wide": drawn(5, 200), "sparse tall": banded(700, 500), "sparse wide": banded(500, 700)}


@pytest.mark.parametrize("factorization", FACTORIZATIONS, ids=lambda each: type(each).__name__)
def test_each_factorisation_solves_the_systems_that_it_takes(factorization):
    taken = [pair for pair in map(system_of, MAPS.values()) if factorization.takes(pair[0])]
    assert taken
    for system, K in taken:
        r = drawn(1, len(K))
        np.testing.assert_allclose(factorization.factor(system)(r)[0], np.linalg.solve(K, r[0]), atol=1e-9)


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize("skew", [0.0, 1.0])
def test_the_solver_takes_a_curvature_that_is_not_symmetric(direct, skew):
    M = drawn(6, 6)
    H = M @ M.T + skew * (M - M.T)
    system, K = system_of(drawn(3, 6), Curvature(matrix=H[None], symmetric=not skew))
    r, solver = drawn(1, 6), Solver(system, direct, Work())
    np.testing.assert_allclose(solver(r, torch.tensor([[1e-6]]))[0], np.linalg.solve(K + H, r[0]), atol=1e-6)
    assert not solver.struggled
