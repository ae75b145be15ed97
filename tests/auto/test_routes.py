"""`auto` on the routes that small dense problems do not take, and on what must not earn `converged`."""

import cvxpy
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

import torchbilevel as tb
from experiments.cases.planted import planted

pytestmark = pytest.mark.usefixtures("unread")

LEAST_NORM = tb.Minimize(tb.SquaredDistance())


def zeros(size):
    return torch.zeros(size, dtype=torch.float64)


def sparse(rows, columns, entries=6):
    rng = np.random.default_rng(0)
    places = rng.integers(rows, size=entries * columns), np.arange(columns).repeat(entries)
    return scipy.sparse.csr_array((rng.standard_normal(entries * columns), places), shape=(rows, columns))


def assert_solved(result, expected):
    assert result.status == "converged"
    assert np.linalg.norm(result.x.numpy() - expected) <= 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    "kind",
    [
        "least_norm",
        "inconsistent_fit",
        "sparsest",
        "boxed_fit",
        "lasso",
        "logistic",
        "plain_loss",
        "monotone_vi",
        "split_feasibility",
    ],
)
def test_iterative_steps_alone_solve_a_mild_problem(no_factors, kind):
    case = planted(1, kind=kind, decades=1, largest=12)
    result = tb.solve(case.problem, case.x0)
    assert_solved(result, case.solution.numpy())
    assert "factorization" not in result.evaluations


def test_a_wide_sparse_fit_with_a_residual():
    A = sparse(1500, 6000)
    A = scipy.sparse.vstack([A, A[:100]]).tocsr()
    b = np.random.default_rng(1).standard_normal(1600)
    result = tb.solve(tb.Bilevel(LEAST_NORM, tb.Minimize(tb.LeastSquares(A, b))), zeros(6000))
    assert_solved(result, scipy.sparse.linalg.lsqr(A, b, atol=1e-14, btol=1e-14)[0])


def test_total_variation_by_primal_dual_steps(no_factors):
    rng = np.random.default_rng(0)
    A, D = rng.standard_normal((12, 40)), np.diff(np.eye(40), axis=0)
    b = A @ np.repeat([0.0, 2.0, 1.0, 0.0], 10)
    outer = tb.Minimize(tb.L1().at(torch.diff), tb.SquaredDistance(weight=0.1))
    result = tb.solve(
        tb.Bilevel(outer, [tb.Feasible(tb.Ball(b, 1.0), at=A), tb.Feasible(tb.Box(0.0, np.inf))]), zeros(40)
    )
    x = cvxpy.Variable(40, nonneg=True)
    cost = cvxpy.Minimize(cvxpy.norm1(D @ x) + 0.05 * cvxpy.sum_squares(x))
    cvxpy.Problem(cost, [cvxpy.norm(A @ x - b) <= 1]).solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    assert result.converged
    # The reference is the less accurate of the two.
    np.testing.assert_allclose(result.x, x.value, atol=1e-4)


@pytest.mark.parametrize("width", [0.0, 0.01])
def test_iterative_steps_find_inconsistency(no_factors, width):
    A, b = np.array([[1.0, 2, 3], [1, 2, 3]]), np.array([0.0, 1.0])
    problem = tb.Bilevel(LEAST_NORM, tb.Feasible(tb.Box(b - width, b + width), at=A))
    assert tb.solve(problem, zeros(3)).status == "inconsistent"


@pytest.mark.parametrize("seed", [39, 60, 83, 165])
def test_a_resolvent_does_not_drown_in_its_own_rounding(seed):
    case = planted(seed)
    assert_solved(tb.solve(case.problem, case.x0), case.solution.numpy())


@pytest.mark.parametrize("weak", [1e-7, 1e-8, 1e-9])
def test_a_plain_function_that_barely_feels_one_unknown(weak):
    units = torch.tensor([1, weak], dtype=torch.float64)
    problem = tb.Bilevel(LEAST_NORM, tb.Minimize(lambda x: (units * (x - 1)).square().sum()))
    assert_solved(tb.solve(problem, zeros(2)), np.ones(2))


def test_a_small_misfit_proves_less_where_columns_differ_in_units():
    rng, units = np.random.default_rng(0), np.logspace(-5, 5, 6)
    A, b = rng.standard_normal((30, 6)), rng.standard_normal(30)
    result = tb.solve(tb.Bilevel(LEAST_NORM, tb.Minimize(tb.LeastSquares(A * units, b), tb.Box(-1e15, 1e15))), zeros(6))
    expected = np.linalg.lstsq(A, b, rcond=None)[0] / units
    assert not result.converged or np.linalg.norm(result.x.numpy() - expected) <= 1e-6 * np.linalg.norm(expected)
    assert np.linalg.norm(result.x.numpy() - expected) <= 1e-5 * np.linalg.norm(expected)


def test_the_rounding_of_a_fixed_point_map_is_no_curvature():
    case = planted(332)
    assert_solved(tb.solve(case.problem, case.x0), case.solution.numpy())


def test_rounding_that_breaks_a_tie_is_not_followed_to_a_corner():
    case = planted(1099)
    assert_solved(tb.solve(case.problem, case.x0), case.solution.numpy())


def test_extrapolation_does_not_skip_a_hinge_that_lets_go():
    case = planted(325)
    assert_solved(tb.solve(case.problem, case.x0), case.solution.numpy())


def test_a_maximum_of_the_inner_function_is_not_a_solution():
    problem = tb.Bilevel(LEAST_NORM, tb.Minimize(lambda x: (x.square().sum() - 1) ** 2))
    with pytest.warns(RuntimeWarning, match="not convex"):
        result = tb.solve(problem, zeros(2))
    assert result.status == "stalled"
    assert "saddle" in result.message


def test_a_minimum_of_a_function_that_is_not_convex_is_found_nearby():
    problem = tb.Bilevel(LEAST_NORM, tb.Minimize(lambda x: (x[0] * x[1] - 1) ** 2))
    with pytest.warns(RuntimeWarning, match="not convex"):
        assert_solved(tb.solve(problem, torch.tensor([3.0, 0.5], dtype=torch.float64)), np.ones(2))


def test_a_kink_that_cannot_be_read_ends_the_run_and_names_the_remedy():
    A = torch.tensor([[1.0, 2, 3], [0, 1, -1]], dtype=torch.float64)
    result = tb.solve(tb.Bilevel(LEAST_NORM, tb.Minimize(lambda x: (A @ x - 1).abs().pow(1.01).sum())), zeros(3))
    assert result.status == "stalled"
    assert "tb.L1" in result.message


def test_an_operator_that_is_partly_outside_autograd():
    A, b = np.array([[0.3, 0.1, -0.2]]), np.array([1.0])
    inner = tb.FixedPoint(lambda x: x - torch.from_numpy(A.T @ (A @ x.detach().numpy() - b)))
    assert_solved(tb.solve(tb.Bilevel(LEAST_NORM, inner), zeros(3) + 1), np.linalg.pinv(A) @ b)


def test_a_function_that_takes_float32_only():
    def operator(x):
        assert x.dtype == torch.float32
        return torch.from_numpy(x.detach().numpy().sum(keepdims=True).repeat(2) - 2)

    result = tb.solve(tb.Bilevel(LEAST_NORM, tb.VI(operator)), torch.tensor([3.0, 0.0]))
    assert result.converged
    torch.testing.assert_close(result.x, torch.ones(2), rtol=1e-4, atol=0)


def test_a_function_that_refuses_the_origin():
    def loss(scale):
        return -torch.distributions.Normal(0.0, scale).log_prob(torch.ones(2)).sum()

    assert_solved(tb.solve(tb.Bilevel(LEAST_NORM, tb.Minimize(loss)), zeros(2) + 0.5), np.ones(2))


class Length(tb.Term):
    def prox(self, v, step):
        return v * (1 - step / v.norm().clamp(min=step))


class NonNegativeSum(tb.Term):
    def prox(self, v, step):
        return (v - step).relu()


@pytest.mark.parametrize("size", [1e-3, 1.0, 1e3])
def test_the_pull_of_an_outer_prox_term_is_not_taken_for_a_conflict(size):
    A, b = np.array([[1.0, 1, 0], [0, 1, 1]]), size * np.array([1.0, 2])
    result = tb.solve(tb.Bilevel(tb.Minimize(Length()), tb.Minimize(tb.LeastSquares(A, b))), zeros(3))
    assert_solved(result, np.linalg.pinv(A) @ b)


def test_the_domain_of_a_prox_term_can_conflict_with_a_set():
    problem = tb.Bilevel(LEAST_NORM, tb.Minimize(NonNegativeSum(), tb.Box(-2.0, -1.0)))
    assert tb.solve(problem, zeros(2)).status == "inconsistent"


@pytest.mark.parametrize("size", [1e-3, 1e3])
@pytest.mark.parametrize(
    "form", [lambda A, b: tb.Minimize(lambda x: (A @ x - b).square().sum()), lambda A, b: tb.VI(lambda z: z - b, at=A)]
)
def test_an_outer_kink_that_holds_the_first_stages_at_zero(size, form):
    A, b = torch.tensor([[1.0, 1, 0], [0, 0.01, 0.01]]).double(), size * torch.tensor([0.0, 1]).double()
    assert_solved(tb.solve(tb.Bilevel(tb.Minimize(Length()), form(A, b)), zeros(3)), (torch.linalg.pinv(A) @ b).numpy())
