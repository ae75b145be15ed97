import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.core.helpers import drawn, vector
from torchbilevel.core.vectors import EPS
from torchbilevel.linalg.revealing import by_pivots
from torchbilevel.linalg.row_space import RowSpace
from torchbilevel.linalg.subspace import Subspace, column_lengths


def space_of(A, eps=EPS):
    return RowSpace(A[None], torch.ones(1, len(A)).double(), Subspace.whole(A), eps)


@given(st.integers(1, 5), st.lists(st.integers(-12, 12), min_size=6, max_size=6))
def test_rank_does_not_depend_on_the_units_of_rows(rank, decades):
    A = 10 ** vector(*decades)[:, None] * (drawn(6, rank) @ drawn(rank, 8))
    assert space_of(A).rest.rank == rank


def test_rank_is_that_of_the_data_before_it_was_rounded():
    A = (drawn(6, 2) @ drawn(2, 8)).float().double()
    assert space_of(A).rest.rank == 6
    assert space_of(A, torch.finfo(torch.float32).eps).rest.rank == 2


def test_a_fit_is_that_of_the_pseudo_inverse():
    A, b = drawn(20, 3) @ drawn(3, 5), drawn(20)
    torch.testing.assert_close(space_of(A).fit(-b[None, None])[0, 0], A.pinverse(1e-10) @ b)


def test_the_units_of_columns_are_found_through_those_of_rows():
    units = vector(1, 1e-7, 1e-14)
    A = vector(1e9, 1, 1e-9, 1)[:, None] * drawn(4, 3).sign() * units
    lengths = column_lengths(A[None], torch.ones(1, 4, dtype=torch.bool), EPS)[0]
    torch.testing.assert_close(lengths / units, torch.ones(3).double())


@pytest.mark.parametrize(("rows", "columns", "rank"), [(50, 120, 50), (50, 120, 45), (200, 60, 41), (70, 70, 70)])
def test_pivots_give_the_fit_that_singular_values_give(rows, columns, rank):
    A, b = drawn(rows, rank) @ drawn(rank, columns, seed=1), drawn(rows)
    assert by_pivots(A[None], vector(1e-9)[None], vector(1e-8)[None]).values.shape == (1, rank)
    torch.testing.assert_close(space_of(A).fit(-b[None, None])[0, 0], A.pinverse(1e-10) @ b)


def test_pivots_leave_a_doubtful_rank_to_singular_values():
    A = torch.linalg.qr(drawn(50, 50)).Q * torch.cat([torch.ones(49), vector(3e-9)])
    assert by_pivots(A[None], vector(1e-9)[None], vector(1e-8)[None]) is None
