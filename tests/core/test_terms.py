"""The catalogue's values, gradients, proximal maps and projections, against formulas and their defining properties."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchbilevel as tb
from tests.core.helpers import drawn, least_norm, vector
from torchbilevel.core.layout import Layout
from torchbilevel.problem.lowering import lower

SIZES, SEEDS = st.integers(2, 8), st.integers(0, 10**6)
UNITS = st.sampled_from([1e-6, 1e-2, 1.0, 30.0, 1e6])


def block_of(x, *terms):
    return lower(least_norm(tb.Minimize(*terms)), Layout.of(x, False), x[None]).blocks[0]


def smooth_terms(size, seed):
    """Each term with its formula."""
    A, b, c = drawn(3, size, seed=seed), drawn(3, seed=seed), drawn(size, seed=seed + 1)
    return {
        "LeastSquares": (tb.LeastSquares(A, b), lambda x: (A @ x - b).square().sum() / 2),
        "Logistic": (tb.Logistic(A, b.sign()), lambda x: (-b.sign() * (A @ x)).exp().log1p().sum()),
        "SquaredDistance": (tb.SquaredDistance(c, 3.0), lambda x: 1.5 * (x - c).square().sum()),
        "weights": (tb.SquaredDistance(1.0, c.abs()), lambda x: c.abs() @ (x - 1).square() / 2),
        "Linear": (tb.Linear(c), lambda x: c @ x),
        "at": (tb.SquaredDistance(b).at(A), lambda x: (A @ x - b).square().sum() / 2),
    }


@pytest.mark.parametrize("name", smooth_terms(2, 0))
@given(size=SIZES, seed=SEEDS)
def test_value_and_gradient_follow_the_formula(name, size, seed):
    (term, formula), x = smooth_terms(size, seed)[name], drawn(size, seed=seed + 2)
    torch.testing.assert_close(term(x), formula(x))
    slope = torch.autograd.functional.jacobian(formula, x)
    for stated in (term, formula):
        torch.testing.assert_close(block_of(x, stated).operator(x[None])[0], slope)


def test_the_logistic_loss_is_accurate_at_extreme_margins():
    term, x = tb.Logistic(torch.eye(2), vector(1, 1)), vector(-1000, 40)
    assert term(x).item() == 1000
    assert block_of(x, term).operator(x[None])[0].tolist() == pytest.approx([-1, -math.exp(-40)], rel=1e-12, abs=0)


def sets(size, seed, unit):
    """Each set, with a function that is at most zero just on it."""
    a, c = drawn(size, seed=seed), unit * drawn(size, seed=seed + 1)
    high = torch.where(a > 0.5, math.inf, c + unit * a.clamp(min=0))
    return {
        "Box": (tb.Box(c, high), lambda x: torch.maximum(c - x, x - high).max()),
        "Ball": (tb.Ball(c, unit), lambda x: (x - c).norm() - unit),
        "HalfSpace": (tb.HalfSpace(a, unit), lambda x: a @ x - unit),
        "Simplex": (tb.Simplex(), lambda x: max(-x.min(), abs(x.sum() - 1))),
        "Product": (
            tb.Product([tb.Box(0.0, unit), tb.Ball(c[1:], unit)], [1, size - 1]),
            lambda x: max(-x[0], x[0] - unit, (x - c)[1:].norm() - unit),
        ),
    }


@pytest.mark.parametrize("name", sets(2, 0, 1.0))
@given(size=SIZES, seed=SEEDS, unit=UNITS)
def test_a_projection_lands_in_the_set_at_an_obtuse_angle_to_all_of_it(name, size, seed, unit):
    shape, excess = sets(size, seed, unit)[name]
    scale = max(unit, 1) if name == "Simplex" else unit
    x, *others = 2 * unit * drawn(6, size, seed=seed + 2)
    nearest = shape.project(x)
    assert excess(nearest) <= 1e-13 * scale
    assert excess(x) > 0 or torch.allclose(nearest, x, rtol=1e-12, atol=0)
    for member in map(shape.project, others):
        assert (x - nearest) @ (member - nearest) <= 1e-12 * scale**2


@pytest.mark.parametrize(
    ("shape", "x", "nearest"),
    [
        (tb.Box(0.0, vector(1, math.inf, 0)), (3, 7, -2), (1, 7, 0)),
        (tb.Ball(vector(1, 1), 5), (7, 9), (4, 5)),
        (tb.Ball(1.0, 0), (1, 1), (1, 1)),
        (tb.Ball(0.0, math.inf), (7, 9), (7, 9)),
        (tb.HalfSpace(vector(1, 1), 2), (3, 1), (2, 0)),
        (tb.HalfSpace(vector(0, 0), 0), (3, 1), (3, 1)),
        (tb.HalfSpace(vector(1, 1), math.inf), (3, 1), (3, 1)),
        (tb.Simplex(), (0.9, 0.5, -3), (0.7, 0.3, 0)),
        (tb.Simplex(), (5, 5, 5, 5), (0.25, 0.25, 0.25, 0.25)),
        (tb.Simplex(), (1e17, 1e17, 0), (0.5, 0.5, 0)),
        (tb.Product([tb.Simplex(), tb.Product([tb.Box(0, 1)] * 2, [1, 1])], [2, 2]), (2, 2, 2, -2), (0.5, 0.5, 1, 0)),
    ],
)
def test_projections_by_hand(shape, x, nearest):
    torch.testing.assert_close(shape.project(vector(*x)), vector(*nearest))


def test_a_set_s_value_is_zero_inside_and_infinite_outside():
    ball = tb.Ball(0.1, 0.7)
    assert ball(ball.project(drawn(50))) == 0 and ball(drawn(50)) == math.inf
    assert tb.Box(0, 1).at(torch.diff)(vector(5, 6)) == 0 and tb.Box(0, 1).at(torch.diff)(vector(1, 0)) == math.inf


@given(seed=SEEDS, step=st.floats(0.01, 10), boxed=st.booleans())
def test_the_prox_of_l1_with_or_without_a_box_is_the_minimiser_that_defines_it(seed, step, boxed):
    v, weight, low, width = 2 * drawn(4, 3, seed=seed)
    weight, high = weight.abs(), low + width.abs()
    terms = [tb.Box(low, high), tb.L1(weight)] if boxed else [tb.L1(weight)]
    found = block_of(v, *terms).resolvent(v[None], step)[0]
    for i in range(3):
        search = scipy.optimize.minimize_scalar(
            lambda t, i=i: float(step * weight[i] * abs(t) + (t - v[i]) ** 2 / 2),
            bounds=(float(low[i]), float(high[i])) if boxed else (-20, 20),
            options={"xatol": 1e-9},
        )
        assert found[i].item() == pytest.approx(search.x, abs=1e-5)


def test_l1_weighs_each_entry():
    assert tb.L1()(vector(1, -2)) == 3 and tb.L1(np.array([2, 0.5]))(vector(1, -2)) == 3
    assert tb.L1(2).at(torch.diff)(vector(1, -2, 0)) == 10


def test_terms_and_problems_print_as_they_were_written():
    assert repr(tb.L1(2.0).at([[1, 0]])) == "L1(weight=2.0, center=0.0).at([[1, 0]])"
    inner = [tb.VI(torch.sin, tb.Simplex()), tb.Feasible(tb.Box(0, 1), at=torch.diff)]
    assert repr(tb.Bilevel(tb.Minimize(tb.L1(), torch.norm), inner)) == (
        "Bilevel(outer=Minimize(L1, norm), inner=[VI(sin, Simplex), Feasible(Box, at=…)])"
    )
