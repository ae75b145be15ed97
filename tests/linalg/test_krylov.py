import pytest
import torch

from tests.core.helpers import drawn, vector
from torchbilevel.linalg.krylov import conjugate_gradients, gmres


def by_gradients(diagonal):
    b = torch.ones_like(diagonal)
    return conjugate_gradients(lambda v: diagonal * v, b, lambda v: v, lambda x, residual, length: length < 1e-24)


def test_conjugate_gradients_solve_each_item():
    diagonal = 1 + drawn(3, 7).abs()
    x, solved = by_gradients(diagonal)
    assert solved
    torch.testing.assert_close(x, 1 / diagonal)


@pytest.mark.parametrize("entry", [torch.nan, -5.0], ids=["NaN", "negative curvature"])
def test_conjugate_gradients_report_what_they_cannot_solve(entry):
    assert not by_gradients(torch.stack([vector(1, 2), vector(1, entry)]))[1]


def test_gmres_reports_a_solution_that_its_last_cycle_finds():
    M, b = drawn(5, 5), drawn(1, 5)
    x, solved = gmres(lambda v: v @ M.T, b, lambda v: v, torch.tensor([[1e-10]]), limit=5)
    assert solved
    torch.testing.assert_close(x[0], torch.linalg.solve(M, b[0]))


def test_gmres_reports_a_system_with_no_solution():
    assert not gmres(lambda v: v * vector(1, 0), vector(1, 1)[None], lambda v: v, torch.tensor([[1e-10]]))[1]
