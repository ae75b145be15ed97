"""The generated problems really have the solutions that were planted in them."""

from fractions import Fraction

import cvxpy as cp
import mpmath
import numpy as np
import pytest
import torch

import torchbilevel as tb
from experiments.cases.cvxpy_model import matrix_of, sum_of
from experiments.cases.large import baseline, large
from experiments.cases.planted import KINDS, planted
from tests.cvxpy_model import minimised, solution_set
from torchbilevel.core.layout import Layout
from torchbilevel.problem.lowering import lower

# The checks' own tolerance judges an answer that Clarabel calls inaccurate.
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def outer_model(outer, x, solution):
    """Declared terms as they are. Any other outer level is solved by x* just if x* is the projection of x* − F(x*)."""
    if outer.terms and isinstance(outer.terms[0], tb.Term):
        return sum_of(outer.terms, x)[0]
    if isinstance(outer, tb.VI):
        slope = outer.operator(solution)
    else:
        function = outer.terms[0] if outer.terms else lambda y: outer.bifunction(solution, y)
        slope = torch.autograd.functional.jacobian(function, solution)
    return cp.sum_squares(x - (solution - slope * solution.norm() / slope.norm()).numpy())


def inner_residual(instance, point):
    x = torch.as_tensor(point)[None]
    with torch.no_grad():
        return lower(instance.problem, Layout.of(instance.x0, False), x).inner_residual(x).item()


@pytest.mark.parametrize("seed", range(2 * len(KINDS)))
def test_cvxpy_finds_the_planted_solution(seed):
    instance = planted(seed, decades=0.3, largest=12)
    x = cp.Variable(len(instance.x0))
    constraints = solution_set(instance.twin, x)
    minimised(outer_model(instance.problem.outer, x, instance.solution), constraints)
    assert instance.error(torch.tensor(x.value)) < 2e-3, instance.name

    # The solution may be a corner of the inner set, to which one of two opposite points projects.
    shift, others = 3 * np.random.default_rng(seed).standard_normal(x.size), []
    for sign in (1, -1):
        minimised(cp.sum_squares(x - instance.solution.numpy() - sign * shift), constraints)
        others.append(torch.tensor(x.value))
    other = max(others, key=instance.error)
    if instance.kind != "linear_program":
        assert inner_residual(instance, instance.solution) < 1e-12
        assert inner_residual(instance, other) < 1e-3, "the stated conditions and their twin differ"
    if instance.kind not in ("consistent_fit", "inconsistent_fit"):
        assert instance.error(other) > 5e-3, "the outer level has nothing to decide"


def test_rounding_moves_an_ill_conditioned_inconsistent_fit_by_under_1e_8():
    fits = (planted(seed, kind="inconsistent_fit", largest=7) for seed in range(80))
    hard = [fit for fit in fits if fit.condition > 1e4]
    assert len(hard) >= 8
    for fit in hard:
        term, center = fit.problem.inner[0].terms[0], mpmath.matrix(fit.problem.outer.terms[0].center)
        with mpmath.workdps(50):
            A = mpmath.matrix(matrix_of(term.A, len(center)))
            U, values, V = mpmath.svd_r(A)
            shares = U.T * (mpmath.matrix(term.b) - A * center)
            step = [
                share / value if value > 1e-12 * values[0] else 0 for share, value in zip(shares, values, strict=True)
            ]
            exact = [float(entry) for entry in center + V.T * mpmath.matrix(step)]
        assert fit.error(torch.tensor(exact, dtype=torch.float64)) < 1e-8, fit.name


@pytest.mark.parametrize("seed", range(10))
def test_a_program_s_cost_is_exactly_a_sum_of_its_active_rows(seed):
    instance = planted(seed, kind="linear_program", largest=8)
    cost, box, rows = instance.problem.inner[0].terms
    x, A = instance.solution.numpy(), matrix_of(rows.map, len(instance.x0))
    slack = np.minimum(A @ x - rows.term.low, rows.term.high - A @ x) / np.linalg.norm(A, axis=1) / np.linalg.norm(x)
    active = [*A[slack < 1e-12], *np.eye(len(x))[(x == box.low.numpy()) | (x == box.high.numpy())]]
    assert exact_rank([*active, cost.c]) == exact_rank(active) < len(x)


def exact_rank(rows):
    rows, rank = [[Fraction(entry) for entry in row] for row in rows], 0
    while rows := [row for row in rows if any(row)]:
        pivot, rank = rows.pop(), rank + 1
        place = next(index for index, entry in enumerate(pivot) if entry)
        rows = [[a - b * row[place] / pivot[place] for a, b in zip(row, pivot, strict=True)] for row in rows]
    return rank


def test_a_seed_fixes_the_problem_and_the_draws_span_the_stated_ranges():
    assert torch.equal(planted(7).solution, planted(7).solution)
    draws = [planted(seed, largest=70) for seed in range(150)]
    conditions, sizes = [draw.condition for draw in draws], [draw.solution.abs().max() for draw in draws]
    assert min(conditions) < 2 and 3e5 < max(conditions) <= 1e6
    assert min(sizes) < 1e-5 and max(sizes) > 1e5
    assert {draw.kind for draw in draws} == set(KINDS)


def test_the_large_case_agrees_with_cvxpy_and_its_baseline_solves_it():
    case, x = large(200), cp.Variable(200)
    minimised(cp.sum_squares(x - case.center), [case.A @ x == case.b, x >= 0])
    assert case.error(torch.tensor(x.value)) < 1e-5
    assert case.error(torch.tensor(baseline(case)[0])) <= 1e-6
