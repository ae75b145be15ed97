"""x0 sets the shapes, the container and the dtype that functions see and that the result has."""

from collections import OrderedDict, namedtuple

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchbilevel as tb
from tests.core.helpers import assert_solved, drawn, least_norm, nearest, vector
from torchbilevel.core.layout import Layout

Pair = namedtuple("Pair", "weight bias")
SHAPES = st.lists(st.integers(1, 3), max_size=3).map(tuple)


@given(shapes=st.lists(SHAPES, min_size=1, max_size=3), batch=st.sampled_from([(), (1,), (3,)]), keyed=st.booleans())
def test_packing_lays_parts_end_to_end_and_unpacking_restores_them(shapes, batch, keyed):
    parts = [drawn(*batch, *shape, seed=index) for index, shape in enumerate(shapes)]
    point = dict(zip("cab", parts, strict=False)) if keyed else tuple(parts)
    layout = Layout.of(point, bool(batch))
    last = [entry for part in parts for entry in (part[-1] if batch else part).flatten().tolist()]
    assert layout.pack(point)[-1].tolist() == last
    torch.testing.assert_close(layout.unpack(layout.pack(point)), point, rtol=0, atol=0)


@pytest.mark.parametrize("shape", [(), (1,), (3, 1), (2, 3), (2, 1, 2, 2)])
def test_functions_and_the_result_have_the_shape_of_x0(shape):
    seen, center = set(), drawn(*shape)

    def total(x):
        seen.add(tuple(x.shape))
        return (x.sum() - 5) ** 2

    result = tb.solve(nearest(center, tb.Minimize(total)), torch.zeros_like(center))
    assert_solved(result, center + (5 - center.sum()) / center.numel())
    assert seen == {shape}


def test_a_start_that_is_not_contiguous_keeps_its_order():
    x0 = drawn(3, 2).T
    assert_solved(tb.solve(nearest(x0, tb.Feasible(tb.Box(0, 9))), x0), x0.clamp(min=0))


@pytest.mark.parametrize(
    ("make", "keys"),
    [
        (lambda w, b: (w, b), (0, 1)),
        (lambda w, b: [w, b], (0, 1)),
        (Pair, (0, 1)),
        (lambda w, b: {"weight": w, "bias": b}, ("weight", "bias")),
        (lambda w, b: OrderedDict(bias=b, weight=w), ("weight", "bias")),
    ],
    ids=["tuple", "list", "named tuple", "dict", "ordered dict"],
)
def test_a_point_may_have_parts(make, keys):
    x0 = make(torch.zeros(2, 2).double(), torch.zeros(()).double())
    outer = tb.Minimize(tb.SquaredDistance(make(torch.eye(2), 0.0), weight=make(torch.ones(()), 0.25)))
    inner = tb.Minimize(lambda x: (x[keys[0]].sum() + x[keys[1]] - 10) ** 2)
    result = tb.solve(tb.Bilevel(outer, inner), x0)
    assert result.converged and isinstance(result.x, dict if isinstance(x0, dict) else type(x0))
    torch.testing.assert_close(result.x, make(torch.eye(2).double() + 1, vector(4)[0]), rtol=1e-6, atol=0)


def test_a_tuple_of_numbers_gives_one_to_each_part():
    result = tb.solve(least_norm(tb.Feasible(tb.Box((1, 2), 9))), (drawn(3), drawn(2)))
    torch.testing.assert_close(result.x, (vector(1, 1, 1), vector(2, 2)), rtol=1e-6, atol=0)


def test_functions_get_a_named_tuple_by_its_names():
    x0 = Pair(vector(0, 0), vector(0))
    result = tb.solve(least_norm(tb.Minimize(lambda x: (x.weight.sum() + x.bias - 3) ** 2)), x0)
    torch.testing.assert_close(result.x.bias, vector(1), rtol=1e-6, atol=0)


def test_an_operator_may_return_a_dict_s_parts_in_any_order():
    inner = tb.VI(lambda x: {"b": x["b"] - 2, "a": x["a"] - 1})
    result = tb.solve(least_norm(inner), {"a": vector(0, 0), "b": vector(0)})
    torch.testing.assert_close(result.x, {"a": vector(1, 1), "b": vector(2)}, rtol=1e-6, atol=0)


def test_a_matrix_acts_on_the_parts_laid_end_to_end():
    A, b = drawn(2, 5), drawn(2)
    result = tb.solve(least_norm(tb.Minimize(tb.LeastSquares(A, b))), (drawn(2, 2), drawn(1)))
    torch.testing.assert_close(torch.cat([part.flatten() for part in result.x]), torch.linalg.pinv(A) @ b)


def test_a_model_s_parameters_are_a_point():
    model, inputs, targets = torch.nn.Linear(4, 1).double(), drawn(3, 4), drawn(3, 1)
    x0 = dict(model.named_parameters())
    before = torch.cat([model.weight[0], model.bias]).detach()

    def loss(parameters):
        return torch.nn.functional.mse_loss(torch.func.functional_call(model, parameters, inputs), targets)

    result = tb.solve(nearest(x0, tb.Minimize(loss)), x0)
    A = torch.cat([inputs, torch.ones(3, 1)], dim=1)
    answer = before + torch.linalg.pinv(A) @ (targets[:, 0] - A @ before)
    assert result.converged
    assert (torch.cat([result.x["weight"][0], result.x["bias"]]) - answer).norm() <= 1e-6 * answer.norm()
    assert torch.equal(model.weight[0], before[:4]) and model.weight.grad is None


@pytest.mark.parametrize("x0", [drawn(4), drawn(4, 1)], ids=["flat x", "column x"])
@pytest.mark.parametrize("shape", [(2,), (2, 1)])
def test_a_column_serves_as_a_vector(shape, x0):
    A, b = drawn(2, 4), drawn(2)
    result = tb.solve(least_norm(tb.Minimize(tb.LeastSquares(A, b.reshape(shape)))), x0)
    assert_solved(result, (torch.linalg.pinv(A) @ b).reshape(x0.shape))


def test_data_is_broadcast_over_x():
    result = tb.solve(least_norm(tb.Feasible(tb.Box(vector(1, 2, 3), 9))), drawn(2, 3))
    assert_solved(result, vector(1, 2, 3).repeat(2, 1))


@pytest.mark.parametrize("plain", [False, True], ids=["declared", "plain"])
def test_float32_in_gives_float32_out(plain):
    A, b = drawn(3, 6).float(), drawn(3).float()
    term = (lambda x: (A @ x - b).square().sum()) if plain else tb.LeastSquares(A.double(), b.numpy())
    result = tb.solve(least_norm(tb.Minimize(term)), torch.ones(6))
    assert result.x.dtype == torch.float32
    assert_solved(result, torch.linalg.pinv(A.double()) @ b.double(), tol=1e-4)


def test_python_numbers_keep_all_their_digits():
    assert tb.solve(least_norm(tb.Feasible(tb.Box(0.1, 0.1))), vector(0)).x.item() == pytest.approx(0.1, rel=1e-12)
