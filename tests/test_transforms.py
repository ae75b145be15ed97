"""The solve as a layer, under `torch.func`."""

import pytest
import torch

import torchbilevel as tb
from tests.core.helpers import drawn, nearest

A, B, PRIOR = drawn(3, 6), drawn(3), drawn(6)
LOSSES = {
    "declared": tb.LeastSquares,
    "read": lambda A, b: lambda x: (A @ x - b).abs().sum(),
    "plain": lambda A, b: lambda x: (A @ x - b).sinh().square().sum(),
}


def layer(A, b, prior, loss="declared", **options):
    problem = nearest(prior, tb.Minimize(LOSSES[loss](A, 2 * b)))
    return tb.solve(problem, torch.zeros_like(prior), **{"differentiable": True} | options).x


def closed_form(A, b, prior):
    return prior + A.T @ torch.linalg.solve(A @ A.T, 2 * b - A @ prior)


@pytest.mark.parametrize("loss", LOSSES)
def test_grad_and_jacrev_give_the_derivatives_of_the_closed_form(loss):
    data, every = (A, B, PRIOR), (0, 1, 2)
    found = torch.func.jacrev(lambda *data: layer(*data, loss), every)(*data)
    torch.testing.assert_close(found, torch.func.jacrev(closed_form, every)(*data), atol=1e-4, rtol=0)
    found = torch.func.grad(lambda b: layer(A, b, PRIOR, loss).square().sum())(B)
    torch.testing.assert_close(
        found, torch.func.grad(lambda b: closed_form(A, b, PRIOR).square().sum())(B), atol=1e-4, rtol=0
    )


def test_a_network_through_functional_call_in_float32():
    torch.manual_seed(0)
    network = torch.nn.Linear(3, 6)

    def loss(parameters, solve):
        return solve(A.float(), B.float(), torch.func.functional_call(network, parameters, B.float())).square().sum()

    found, expected = (torch.func.grad(loss)(dict(network.named_parameters()), each) for each in (layer, closed_form))
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)


def test_without_differentiable_the_solution_is_a_constant():
    found = torch.func.grad(lambda b: layer(A, b, PRIOR, differentiable=False)[:3] @ b)(B)
    torch.testing.assert_close(found, closed_form(A, B, PRIOR)[:3])


@pytest.mark.parametrize(
    ("transformed", "advice"),
    [
        (lambda f: torch.func.vmap(f)(B[None]), "batched=True"),
        (lambda f: torch.func.jvp(f, (B,), (B,)), "jacrev"),
        (
            lambda f: torch.func.grad(lambda b: torch.func.grad(lambda c: f(c).square().sum())(b).sum())(B),
            "first derivatives",
        ),
    ],
    ids=["vmap", "jvp", "second"],
)
@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")
def test_other_transforms_say_what_to_use(transformed, advice):
    with pytest.raises(RuntimeError, match=advice):
        transformed(lambda b: layer(A, b, PRIOR))


class Double(torch.autograd.Function):
    @staticmethod
    def forward(b):
        return 2 * b

    @staticmethod
    def setup_context(ctx, inputs, output):
        pass

    @staticmethod
    def backward(ctx, gradient):
        return 2 * gradient


@pytest.mark.parametrize("before", [lambda b: b, lambda b: b + 1], ids=["leaf", "result"])
def test_a_custom_function_within_a_term_is_refused(before):
    def total(b):
        b = before(b)
        problem = nearest(PRIOR, tb.Minimize(lambda x: (A @ x - Double.apply(b)).square().sum()))
        return tb.solve(problem, 0 * PRIOR, differentiable=True).x.sum()

    with pytest.raises(RuntimeError, match="before the solve"):
        torch.func.grad(total)(B)
