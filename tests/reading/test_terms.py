"""The terms behind the readings, as users state them."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch

import torchbilevel as tb
from tests.core.helpers import assert_solved, drawn, least_norm, nearest, vector
from tests.reading.helpers import CENTER, assert_near, by_cvxpy, on_a_plane, on_the_plane
from tests.reading.spellings import GRAM, HOT, LABELS, A, B, M, W, Y, a, r, rows, scores, w, y

X0 = torch.zeros(6, dtype=torch.float64)
TERMS = {
    "Hinge": (tb.Hinge(A, Y), lambda x: cp.sum(cp.pos(1 - cp.multiply(y, a @ x)))),
    "Huber": (tb.Huber(A, B, 0.5), lambda x: cp.sum(cp.huber(r(x), 0.5)) / 2),
    "Quantile": (tb.Quantile(A, B, 0.8), lambda x: cp.sum(cp.maximum(-0.8 * r(x), 0.2 * r(x)))),
    "SoftmaxLoss": (
        tb.SoftmaxLoss(M, LABELS).at(lambda x: x.view(2, 3)),
        lambda x: cp.sum(cp.log_sum_exp(scores(x), axis=1)) - cp.sum(cp.multiply(HOT, scores(x))),
    ),
    "GroupNorm": (tb.GroupNorm(W[:3]).at(lambda x: x.view(3, 2)), lambda x: w[:3] @ cp.norm(rows(x, 3), axis=1)),
    "MaxNorm": (tb.MaxNorm(2.0, center=1.0), lambda x: 2 * cp.norm_inf(x - 1)),
    "NuclearNorm": (tb.NuclearNorm(2.0).at(lambda x: x.view(3, 2)), lambda x: 2 * cp.normNuc(rows(x, 3))),
    "Quadratic": (tb.Quadratic(GRAM, 1.0), lambda x: cp.sum_squares(a[:4] @ x) / 2 + cp.sum(x)),
    "sparse Quadratic": (tb.Quadratic(scipy.sparse.csr_array(GRAM)), lambda x: cp.sum_squares(a[:4] @ x) / 2),
    "Entropy": (tb.Entropy(W[:6]), lambda x: cp.sum(cp.rel_entr(x, w[:6]))),
}


@pytest.mark.parametrize("name", TERMS)
def test_its_value_and_its_solution_are_those_of_cvxpy(name):
    term, model = TERMS[name]
    assert float(term(CENTER.abs())) == pytest.approx(model(cp.Constant(CENTER.abs().numpy())).value)
    assert_near(tb.solve(on_a_plane(term), X0), on_the_plane(model))


def square(x):
    return cp.reshape(x, (2, 2), order="C")


SETS = {
    "L1Ball": (tb.L1Ball(1.5), lambda x: [cp.norm1(x) <= 1.5]),
    "Semidefinite": (tb.Semidefinite(), lambda x: [square(x) >> 0, x[1] == x[2]]),
    "AtMost of a function": (tb.AtMost(lambda x: x.exp().sum(), 2.0), lambda x: [cp.sum(cp.exp(x)) <= 2]),
    "AtMost of a term": (tb.AtMost(tb.MaxNorm(), 0.5), lambda x: [cp.norm_inf(x) <= 0.5]),
}


@pytest.mark.parametrize("name", SETS)
def test_a_projection_is_that_of_cvxpy(name):
    (given, constraints), point, x = SETS[name], vector(2, -1, 0.3, -1.5).view(2, 2), cp.Variable(4)
    answer = by_cvxpy(x, cp.sum_squares(x - point.flatten().numpy()), *constraints(x)).view(2, 2)
    torch.testing.assert_close(given.project(point), answer, atol=1e-5, rtol=0)
    assert_near(tb.solve(nearest(point, tb.Feasible(given)), 0 * point), answer)


def test_an_entropy_where_the_inner_level_forces_zeros():
    # The cost rules out the last entry, and the equations rule out the first.
    inner = tb.Minimize(tb.Linear(vector(0, 0, 0, 1)), tb.Simplex(), tb.Box(1.0, 1.0).at(vector(0, 1, 1, 1)[None]))
    result = tb.solve(tb.Bilevel(tb.Minimize(tb.Entropy(vector(1, 1, 3, 1))), inner), vector(0, 0, 0, 0))
    assert_solved(result, vector(0, 0.25, 0.75, 0))


def test_a_low_rank_matrix_is_completed():
    full, seen = drawn(10, 1) @ drawn(1, 8), drawn(10, 8) < 0.8
    problem = tb.Bilevel(tb.Minimize(tb.NuclearNorm()), tb.Minimize(lambda X: (X - full)[seen].square().sum()))
    assert_solved(tb.solve(problem, 0 * full), full)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        (tb.Quadratic(-np.eye(6)), "not positive semidefinite"),
        (tb.Quadratic(A), "square"),
        (tb.Quantile(A, B, 90), "between 0 and 1"),
        (tb.Hinge(A, Y + 1), r"-1 and \+1"),
        (tb.Huber(A, B, 0.0), "above zero"),
        (tb.NuclearNorm(), "needs a matrix"),
        (tb.Entropy(0.0), "above zero"),
        (tb.L1Ball(-1.0), "negative"),
        (tb.SoftmaxLoss(M, LABELS + 1).at(lambda x: x.view(2, 3)), "from 0 to 2"),
    ],
)
def test_bad_data_is_named(term, words):
    with pytest.raises(ValueError, match=words):
        tb.solve(least_norm(tb.Minimize(term)), X0)
