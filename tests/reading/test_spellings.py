import cvxpy as cp
import pytest
import torch

import torchbilevel as tb
from tests.reading.helpers import CENTER, assert_near, assert_read, on_a_plane, on_the_plane
from tests.reading.spellings import SPELLINGS

X0 = torch.zeros(6, dtype=torch.float64)
SOME = ["dot", "form", "l1_loss", "max abs", "topk", "tube", "groups", "nuclear", "huber", "xlogy", "log", "logdet"]


@pytest.mark.parametrize("name", SPELLINGS)
def test_it_is_read_and_solved_as_cvxpy_solves_it(name):
    function, model = SPELLINGS[name]
    assert_read(on_a_plane(function), X0)
    assert_near(tb.solve(on_a_plane(function), X0), on_the_plane(model))


@pytest.mark.parametrize(
    "name", ["weighted", "form", "l1_loss", "max abs", "topk", "norm", "groups", "nuclear", "logsumexp", "exp", "xlogy"]
)
def test_as_a_constraint(name):
    function, model = SPELLINGS[name]
    limit = float(function(on_the_plane(model)) + function(on_the_plane(lambda x: 5 * model(x)))) / 2
    problem = on_a_plane(tb.AtMost(function, limit))
    assert_read(problem, X0)
    assert_near(tb.solve(problem, X0), on_the_plane(constraint=lambda x: model(x) <= limit))


def test_a_constraint_of_several_kinds():

    problem = on_a_plane(tb.AtMost(lambda x: x.abs().sum() + x[:3].norm() + x.square().sum() - x[5], 2.0))
    assert_read(problem, X0)
    answer = on_the_plane(constraint=lambda x: cp.norm1(x) + cp.norm(x[:3]) + cp.sum_squares(x) - x[5] <= 2)
    assert_near(tb.solve(problem, X0), answer)


@pytest.mark.parametrize("name", SOME)
def test_in_a_batch(name):
    function, centers = SPELLINGS[name][0], torch.stack([CENTER, CENTER.flip(0), 1 - CENTER])
    problem = on_a_plane(torch.vmap(function), center=centers)
    assert_read(problem, 0 * centers, batched=True)
    together = tb.solve(problem, 0 * centers, batched=True)
    assert together.converged.all()
    apart = torch.stack([tb.solve(on_a_plane(function, center=center), X0).x for center in centers])
    torch.testing.assert_close(together.x, apart, atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", SOME)
def test_gradients_reach_the_data_within_a_function(name):
    def solution(shift, weight, **options):
        problem = on_a_plane(lambda x: weight * SPELLINGS[name][0](x * (1 + shift) + shift))
        return tb.solve(problem, X0, tol=1e-8, **options).x @ CENTER

    data = torch.tensor([0.1, 0.4], dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(solution(*data, differentiable=True), data)
    steps = 1e-4 * torch.eye(2, dtype=torch.float64)
    expected = torch.stack([solution(*(data.detach() + h)) - solution(*(data.detach() - h)) for h in steps]) / 2e-4
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("name", SOME)
def test_in_float32(name):
    function, model = SPELLINGS[name]
    assert_near(tb.solve(on_a_plane(lambda x: function(x.double()).to(x.dtype)), X0.float()), on_the_plane(model), 1e-4)
