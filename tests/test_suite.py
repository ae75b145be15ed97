"""Real problems with reference solutions, at default settings."""

import csv

import pytest

import torchbilevel as tb
from experiments.cases.instance import SOLVED
from experiments.cases.large import large
from experiments.cases.suite import FITS, NETLIB, SUITE, netlib_case, suite_case


def assert_solved(case):
    result = tb.solve(case.problem, case.x0)
    assert result.status == "converged", result
    assert case.error(result.x) <= SOLVED


@pytest.mark.parametrize("name", SUITE)
def test_a_real_case_is_solved(data_folder, name):
    assert_solved(suite_case(data_folder, name))


@pytest.mark.parametrize("name", FITS)
def test_a_real_fit_is_solved_from_a_plain_loss(data_folder, name, either_route):
    assert_solved(suite_case(data_folder, name, plain=True))


@pytest.mark.parametrize("name", NETLIB)
def test_a_program_s_answer_is_optimal_and_no_longer_than_that_of_highs(data_folder, name):
    case = netlib_case(data_folder, name)
    with (data_folder / "data" / "lp" / "optima.csv").open() as file:
        (listed,) = (row for row in csv.DictReader(file) if row["name"] == name)
    assert case.program.c @ case.highs == pytest.approx(float(listed["highs_optimum_without_objective_constant"]))
    result = tb.solve(case.problem, case.x0)
    assert result.status == "converged", result
    assert case.accepts(result.x), case.measures(result.x)


def test_the_large_sparse_case_is_solved_at_a_small_size():
    assert_solved(large(4000))
