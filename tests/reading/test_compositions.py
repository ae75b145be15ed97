"""Random convex expressions, and functions that only look like known ones."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchbilevel as tb
from tests.core.helpers import assert_solved, drawn, least_norm, nearest, vector
from tests.reading.helpers import assert_near, assert_read, on_a_plane, on_the_plane

X0 = torch.zeros(6, dtype=torch.float64)
# Each is a pair of the PyTorch form and the CVXPY form. A vector keeps its six entries until it is reduced.
A, B = drawn(6, 6) / 2, drawn(6, seed=4)
AFFINE = [
    (lambda z: A @ z, lambda z: A.numpy() @ z),
    (lambda z: z - B, lambda z: z - B.numpy()),
    (lambda z: B * z, lambda z: cp.multiply(B.numpy(), z)),
    (lambda z: -z.flip(0) / 2, lambda z: -z[::-1] / 2),
    (lambda z: torch.cat([z.diff(), z[:1]]), lambda z: cp.hstack([cp.diff(z), z[:1]])),
    (lambda z: z - z.mean(), lambda z: z - cp.sum(z) / 6),
    (lambda z: z.view(2, 3).T.flatten() + z, lambda z: z[[0, 3, 1, 4, 2, 5]] + z),
]
KINKS = [
    (torch.abs, cp.abs),
    (torch.relu, cp.pos),
    (lambda z: torch.maximum(z, -z / 3).relu(), lambda z: cp.pos(cp.maximum(z, -z / 3))),
]
INCREASING = [
    (lambda z: (z - 0.3).relu(), lambda z: cp.pos(z - 0.3)),
    (lambda z: z.clamp(min=0.2), lambda z: cp.maximum(z, 0.2)),
]
REDUCTIONS = [
    (torch.sum, cp.sum),
    (torch.max, cp.max),
    (lambda z: z.topk(2).values.sum(), lambda z: cp.sum_largest(z, 2)),
    (torch.norm, cp.norm),
    (lambda z: z.square().mean(), lambda z: cp.sum_squares(z) / 6),
    (lambda z: torch.nn.functional.softplus(z).sum(), lambda z: cp.sum(cp.logistic(z))),
]


def some(pairs, most):
    return st.lists(st.sampled_from(pairs), max_size=most)


def chained(pairs, side, x):
    for pair in pairs:
        x = pair[side](x)
    return x


SUMMANDS = st.tuples(
    st.sampled_from([0.3, 1.0]), some(AFFINE, 3), some(KINKS, 1), some(INCREASING, 1), st.sampled_from(REDUCTIONS)
)


@settings(max_examples=40)
@given(st.lists(SUMMANDS, min_size=1, max_size=3))
def test_a_random_convex_expression_has_the_solution_that_cvxpy_finds(summands):
    def total(side, x):
        return sum(
            weight * chained([*affine, *kink, *more, end], side, x) for weight, affine, kink, more, end in summands
        )

    problem = on_a_plane(lambda x: total(0, x))
    assert_read(problem, X0)
    assert_near(tb.solve(problem, X0), on_the_plane(lambda x: total(1, x)))


class SteeperSquare(torch.autograd.Function):
    """Its forward pass is a square, and its gradient is that of another."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.square().sum()

    @staticmethod
    def backward(ctx, weight):
        return weight * 6 * ctx.saved_tensors[0]


def through_a_view(x, c):
    r = x.clone()
    r[:3] -= c
    return r.square().sum()


LOOK_ALIKES = {
    "smoothed kink": lambda x, c: (x.square() + c).sqrt().sum(),
    "two residuals": lambda x, c: ((x - c) * (x + 1)).sum(),
    "nearly one matrix": lambda x, c: (A @ x) @ ((A + 1e-4 * c * A.T) @ x),
    "nearly an entropy": lambda x, c: ((x + 9) * (x + 9 + c).log()).sum(),
    "a power": lambda x, c: (x + 9).pow(2 + c / 10).sum(),
    "a branch": lambda x, c: (x - c).square().sum() if x.sum() > 0.5 else x.square().sum(),
    "a hidden branch": lambda x, c: (x - c * (x.tolist()[0] > 0.01)).square().sum() if c else x.square().sum(),
    "a view": through_a_view,
    "a choice": lambda x, c: torch.where(x > c, x * x, 2 * c * x - c * c).sum(),
    "a clipped curve": lambda x, c: torch.nn.functional.softplus(x).clamp(max=30 + c).sum(),
}


@pytest.mark.parametrize("name", LOOK_ALIKES)
@settings(max_examples=3)
@given(c=st.sampled_from([0.1, 0.5, 1.0, 2.0]))
def test_a_function_that_only_looks_like_a_known_one_is_solved_as_it_is(name, c, recwarn):
    center = 8 + B.abs()

    def whole(x):
        return LOOK_ALIKES[name](x, c) + (x - center).square().sum() / 2

    result = tb.solve(tb.Bilevel(tb.Minimize(whole), tb.Feasible(tb.Box(-99.0, 99.0))), X0)
    slope = torch.autograd.functional.jacobian(whole, result.x)
    assert result.converged and slope.norm() <= 1e-5 * result.x.norm()


def test_a_gradient_of_the_users_own_is_the_one_that_counts():
    problem = tb.Bilevel(tb.Minimize(SteeperSquare.apply, tb.SquaredDistance(7.0)), tb.Feasible(tb.Box(-9.0, 9.0)))
    assert_solved(tb.solve(problem, X0 + 2), X0 + 1)


def test_a_reading_that_fails_only_at_the_answer_is_given_up():
    def loss(x):
        return (x - (1001 if 990 < x.tolist()[0] < 1010 else 1000)).square().sum()

    problem = least_norm(tb.Minimize(loss))
    assert "read as squares" in tb.explain(problem, vector(0))
    assert_solved(tb.solve(problem, vector(0)), vector(1001))


def test_the_known_part_of_a_function_is_read_and_the_rest_stays_plain():
    problem = tb.Bilevel(
        tb.Minimize(lambda x: 2 * (x.abs().sum() + (x - 3).tanh().mul(x - 3).sum())), tb.Feasible(tb.Box(2.5, 9.0))
    )
    assert "absolute values (1 entry), a plain rest, since it uses tanh" in tb.explain(problem, vector(3))
    answer = scipy.optimize.brentq(lambda x: 1 + np.tanh(x - 3) + (x - 3) / np.cosh(x - 3) ** 2, 2, 3)
    with pytest.warns(RuntimeWarning, match="not convex"):
        assert_solved(tb.solve(problem, vector(3)), vector(max(answer, 2.5)))


def test_a_kink_that_cannot_be_read_is_not_taken_for_rounding(unread):
    outer = tb.Minimize(lambda x: x.abs().max())
    result = tb.solve(tb.Bilevel(outer, tb.Minimize(tb.LeastSquares(vector(1, 2, 3)[None], 6.0))), vector(0, 0, 0))
    assert result.status == "stalled" or (result.x - 1).norm() < 1e-6


@pytest.mark.parametrize(
    "spelling",
    [lambda x, M: x @ M.T, lambda x, M: (M @ x.T).T, lambda x, M: (M.expand(6, -1, -1) @ x[..., None])[..., 0]],
)
def test_the_batch_may_lie_in_any_dimension_and_be_as_long_as_a_point(spelling):
    targets = drawn(6, 6, seed=5)
    problem = least_norm(tb.Minimize(lambda x: (spelling(x, A) - targets).abs().sum(dim=1)))
    assert_read(problem, 0 * targets, batched=True)
    torch.testing.assert_close(tb.solve(problem, 0 * targets, batched=True).x, torch.linalg.solve(A, targets.T).T)


def test_a_branch_that_changes_next_to_the_answer():
    problem = least_norm(
        tb.Minimize(lambda x: (x - 1).square().sum() + (9 * (x - 0.9999).square().sum() if x > 0.9999 and x < 2 else 0))
    )
    assert_solved(tb.solve(problem, vector(0)), vector(0.99991))


@pytest.mark.parametrize(
    ("build", "data"),
    [
        (lambda P: lambda x: x @ P @ x, torch.eye(6).double()),
        (lambda w: tb.AtMost(lambda x: (w * x**2).sum(), 1.0), X0 + 1),
        (lambda e: lambda x: (x.abs() + e).square().sum(), X0),
        (lambda s: lambda x: (s * x + 1).abs().sum(), X0),
        (lambda e: lambda x: (x.abs() + e).relu().sum(), X0),
    ],
    ids=["diagonal matrix", "equal weights", "no offset", "no factor", "no effect"],
)
def test_data_that_is_special_only_for_now_gets_its_whole_gradient(build, data):
    def loss(data, **options):
        return tb.solve(on_a_plane(build(data)), X0, tol=1e-9, **options).x @ B

    tracked, change = data.clone().requires_grad_(), 1e-6 * drawn(*data.shape, seed=7).abs()
    (gradient,) = torch.autograd.grad(loss(tracked, differentiable=True), tracked)
    assert (gradient * change).sum() == pytest.approx(float(loss(data + change) - loss(data)), rel=1e-2, abs=1e-11)


def test_an_affine_operator_is_read():
    M = torch.eye(6).double() + A - A.T
    problem = nearest(1.0, tb.VI(lambda x: M @ x - B))
    assert "proved monotone\n  the operator is read as an affine operator" in tb.explain(problem, X0)
    assert_solved(tb.solve(problem, X0), torch.linalg.solve(M, B))


def test_a_published_method_keeps_calling_the_function():
    calls = []
    problem = least_norm(tb.Minimize(lambda x: (calls.append(1), (x - 1).square().sum())[1]))
    tb.solve(problem, X0, "big_sam", max_iter=50, tol=0)
    assert len(calls) >= 50
