import contextlib
import warnings

import cvxpy as cp
import torch

import torchbilevel as tb
from tests.core.helpers import drawn

CENTER, PLANE = 2 * drawn(6, seed=9), 1 + drawn(1, 6, seed=8).abs()


def on_a_plane(*terms, center=CENTER, plane=PLANE):
    """These terms plus a squared distance, over the solutions of one equation."""
    return tb.Bilevel(tb.Minimize(*terms, tb.SquaredDistance(center)), tb.Minimize(tb.LeastSquares(plane, 1.0)))


def by_cvxpy(x, cost, *constraints):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = cp.Problem(cp.Minimize(cost), list(constraints))
        with contextlib.suppress(cp.SolverError):
            problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        if problem.status != "optimal":
            problem.solve("SCS", eps=1e-11, max_iters=100_000)
    return torch.tensor(x.value)


def on_the_plane(cost=lambda x: 0, constraint=None):
    x = cp.Variable(6)
    constraints = [PLANE.numpy() @ x == 1, *([constraint(x)] if constraint else [])]
    return by_cvxpy(x, cost(x) + cp.sum_squares(x - CENTER.numpy()) / 2, *constraints)


def assert_near(result, answer, tol=3e-5):
    """On cones, the reference is the less accurate of the two."""
    assert result.status == "converged", result
    assert (result.x - answer).norm() <= tol * answer.norm()


def assert_read(problem, x0, **options):
    text = tb.explain(problem, x0, **options)
    assert "assumed" not in text and "read as" in text, text
