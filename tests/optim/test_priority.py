"""Priority reaches the answers of convex problems, and behaves as a module does."""

import copy
import io
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from tests.optim.helpers import batch, flat, misfit, network, squared_norm
from torchbilevel.optim import Priority
from torchbilevel.optim.limits import Memory

STORED = Path(__file__).parents[1] / "stored/priority_1.pt"
CENTRE = torch.tensor([3.0, 4.0], dtype=torch.float64)


def from_centre(x):
    return (x - CENTRE).square().sum()


def descend(priority, *losses, steps=500, rate=0.05, start=(1.0, -1.0), wrapped=torch.optim.SGD):
    x = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    optimizer = wrapped([x], lr=rate)
    for _ in range(steps):
        optimizer.zero_grad()
        priority(*(loss(x) for loss in losses)).backward()
        optimizer.step()
    return x.detach()


def train(priority, steps, model=None, inner_unit=1.0, outer_unit=1.0):
    model = model or network()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1 / inner_unit)
    for step in steps:
        optimizer.zero_grad()
        priority(inner_unit * misfit(model, *batch(step)), outer_unit * squared_norm(model)).backward()
        optimizer.step()
    return flat(model)


# The limit 1 allows the unit disc around CENTRE.
OUTER_LOSSES = {
    "squared_norm": (lambda x: x.square().sum(), [2.4, 3.2]),
    "negative": (lambda x: x.square().sum() - 1000, [2.4, 3.2]),
    "far_above_zero": (lambda x: x.square().sum() + 1000, [2.4, 3.2]),
    "unbounded": (lambda x: -x[0], [4.0, 4.0]),
    "zero_at_first": (lambda x: x[0] - 1, [2.0, 4.0]),
    "reaches_zero": (lambda x: (x - CENTRE - 0.1).square().sum(), [3.1, 4.1]),
}


@pytest.mark.parametrize("name", OUTER_LOSSES)
def test_it_finds_the_best_point_within_the_limit(name):
    outer, wanted = OUTER_LOSSES[name]
    priority = Priority(1.0, total_steps=500)
    x = descend(priority, from_centre, outer)
    assert (x - torch.tensor(wanted)).norm() < 0.05
    assert from_centre(x) <= 1.01


def test_the_weight_becomes_the_inverse_of_the_multiplier_without_a_planned_end():
    priority = Priority(1.0)
    x = descend(priority, from_centre, lambda x: x.square().sum(), steps=900)
    assert_close(x, 0.8 * CENTRE, rtol=0.01, atol=0)
    assert priority.weight.item() == pytest.approx(0.25, rel=0.03)
    assert priority.met


def test_a_start_at_the_inner_minimum_moves_off_it():
    x = descend(Priority(1.0, 500), from_centre, lambda x: x.square().sum(), start=(3.0, 4.0))
    assert_close(x, 0.8 * CENTRE, rtol=0.01, atol=0)


def test_a_loose_limit_leaves_gradient_descent_stable():
    x = descend(Priority(100.0, 1000), from_centre, lambda x: x.square().sum(), steps=1000, rate=0.3)
    assert from_centre(x) <= 100
    assert x.square().sum() < 0.5 * CENTRE.square().sum()


@pytest.mark.parametrize("total_steps", [500, None])
def test_a_limit_out_of_reach_gives_plain_training_and_a_warning(total_steps):
    priority = Priority(0.5, total_steps)
    with pytest.warns(UserWarning, match=r"cannot meet the limit 0.5: after 500 calls, the inner loss is 2\b"):
        x = descend(priority, lambda x: from_centre(x) + 2, lambda x: x.square().sum())
    assert (x - CENTRE).norm() < 1e-2
    assert not priority.met


@pytest.mark.parametrize("second_limit", [18.0, 100.0])
def test_three_levels_match_a_constrained_solver(second_limit):
    losses = [from_centre, lambda x: x.square().sum(), lambda x: -x[0]]
    limits = [1.0, second_limit]
    bounds = [{"type": "ineq", "fun": lambda x, i=i: limits[i] - losses[i](torch.tensor(x)).item()} for i in (0, 1)]
    wanted = minimize(lambda x: -x[0], np.array([2.5, 3.3]), constraints=bounds, method="SLSQP").x
    priority = Priority(limits, total_steps=1000)
    x = descend(priority, *losses, steps=1000)
    assert np.linalg.norm(x.numpy() - wanted) < 0.1
    assert from_centre(x) <= 1.02
    assert list(priority.metrics()) == ["loss_0", "loss_1", "loss_2", "limit_0", "limit_1", "weight_1", "weight_2"]


def test_a_second_limit_out_of_reach_gives_way_to_the_first():
    with pytest.warns(UserWarning, match="cannot meet the limit 4: .* loss 1 is"):
        x = descend(Priority([1.0, 4.0], 500), from_centre, lambda x: x.square().sum(), lambda x: -x[0])
    assert (x - 0.8 * CENTRE).norm() < 0.05


@settings(max_examples=6)
@given(st.floats(-12, 12), st.floats(-12, 12))
def test_the_units_of_the_losses_change_nothing(inner_exponent, outer_exponent):
    inner, outer = 10**inner_exponent, 10**outer_exponent
    scaled = train(Priority(0.1 * inner, 40), range(39), inner_unit=inner, outer_unit=outer)
    assert_close(scaled, train(Priority(0.1, 40), range(39)), rtol=1e-8, atol=1e-10)


@given(st.lists(st.tuples(st.floats(width=32), st.floats(width=32)), min_size=1, max_size=12), st.floats(-10, 10))
def test_any_losses_leave_a_finite_state_and_a_weight_of_zero_or_more(calls, limit):
    priority = Priority(limit, total_steps=13)
    for losses in calls:
        before = priority.memory.clone()
        priority(*torch.tensor(losses))
        assert priority.memory.isfinite().all() and priority.weight >= 0
        assert Memory(*priority.memory).is_from_calls() == bool(priority.memory.any())
        assert torch.equal(priority.memory, before) == (not all(map(math.isfinite, losses)))


def test_the_gradient_is_that_of_the_sum_with_the_reported_weight():
    priority = Priority(0.1, 40)
    train(priority, range(20))
    inner, outer = torch.tensor([0.3], requires_grad=True), torch.tensor(2.0, requires_grad=True)
    total = priority(inner=inner, outer=outer)
    total.backward()
    weight = priority.weight.item()
    assert weight > 0 and total.shape == () and total.dtype == torch.float32
    assert [total.item(), inner.grad.item(), outer.grad.item()] == pytest.approx([0.3 + 2 * weight, 1, weight])


def test_the_metrics_are_the_smoothed_losses_and_do_not_change_afterwards():
    priority = Priority(5.0)
    for step in range(400):
        priority(torch.tensor(2.0 + (-1) ** step), torch.tensor(7.0 - (-1) ** step))
    metrics = priority.metrics()
    figures = {name: value.item() for name, value in metrics.items()}
    assert figures == pytest.approx({"inner": 2, "outer": 7, "limit": 5, "weight": priority.weight.item()}, rel=0.02)
    priority(torch.tensor(90.0), torch.tensor(90.0))
    assert {name: value.item() for name, value in metrics.items()} == figures


def test_a_call_in_eval_mode_changes_nothing():
    priority = Priority(0.1, 21)
    train(priority, range(20))
    before = copy.deepcopy(priority.state_dict())
    with torch.inference_mode():
        total = priority.eval()(torch.tensor(9.0), torch.tensor(2.0))
    assert total.item() == pytest.approx(9 + 2 * priority.weight.item())
    assert_close(priority.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("reentrant", [True, False])
def test_a_call_that_a_checkpoint_repeats_counts_once(reentrant):
    inside = Priority(0.1, 40)
    found = train(lambda *losses: checkpoint(inside, *losses, use_reentrant=reentrant), range(20))
    assert torch.equal(found, train(Priority(0.1, 40), range(20)))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_reaches_neither_the_state_nor_the_weight(dtype):
    priority = Priority(0.1, 40)
    train(priority, range(20), outer_unit=1e9)
    before = priority.memory.clone()
    torch.nn.Sequential(priority).to(dtype).eval()
    assert_close(priority.memory, before, rtol=0, atol=0)
    total = priority(torch.zeros((), dtype=dtype), torch.ones((), dtype=dtype))
    assert 0 < total.item() == pytest.approx(priority.weight.item())


def test_a_model_that_is_built_without_memory_gets_a_fresh_state():
    with torch.device("meta"):
        model = torch.nn.Sequential(Priority(0.1, 40))
    assert torch.equal(train(model.to_empty(device="cpu")[0], range(20)), train(Priority(0.1, 40), range(20)))


def test_a_resumed_run_equals_an_unbroken_one_and_warns_at_the_same_call():
    first, model, saved = Priority(-1.0, 40), network(), io.BytesIO()
    train(first, range(17), model)
    torch.save(first.state_dict(), saved)
    second = Priority(-1.0, 40)
    second.load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
    ends = []
    for priority, steps, start in ((second, range(17, 40), model), (Priority(-1.0, 40), range(40), None)):
        with pytest.warns(UserWarning, match="after 40 calls"):
            ends.append(train(priority, steps, start))
    assert torch.equal(*ends)


def test_a_stored_state_goes_on():
    """The file is never made again. It holds 250 of 500 calls on the disc."""
    stored, priority = torch.load(STORED, weights_only=True), Priority(1.0, 500)
    priority.load_state_dict(stored["state"])
    assert priority.weight == stored["weight"]
    x = descend(priority, from_centre, lambda x: x.square().sum(), steps=250, start=stored["x"])
    assert_close(x, 0.8 * CENTRE, rtol=0.01, atol=0)


def test_a_state_that_does_not_fit_is_refused():
    state = Priority(1.0).state_dict()
    with pytest.raises(ValueError, match="has format 2"):
        Priority(1.0).load_state_dict(state | {"format": torch.tensor(2)})
    with pytest.raises(ValueError, match="for 1 limits, not 2"):
        Priority([1.0, 2.0]).load_state_dict(state)


@pytest.mark.parametrize("limit", [math.nan, math.inf, [], [[1.0]], True, "0.3", None])
def test_a_bad_limit_is_named(limit):
    with pytest.raises((TypeError, ValueError), match=r"limit is .* Pass the largest"):
        Priority(limit)


@pytest.mark.parametrize(
    ("losses", "named", "message"),
    [
        ([torch.ones(())], {}, "takes 2 losses, one more than it has limits, but got 1"),
        ([torch.ones(())], {"inner": torch.ones(())}, "got 1 and inner=. Pass inner, outer"),
        ([torch.ones(3), torch.ones(())], {}, r"inner must be a scalar, but has shape \(3,\)"),
        ([torch.ones(()), 0.5], {}, "outer must be a scalar tensor, not float"),
    ],
)
def test_bad_losses_are_named(losses, named, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Priority(1.0)(*losses, **named)


@pytest.mark.parametrize("unit", [1.0, 1e-6])
@pytest.mark.parametrize(("limit", "loss", "met"), [(2, 2.019, True), (2, 2.021, False), (-2, -1.981, True)])
def test_met_allows_one_per_cent(limit, loss, met, unit):
    priority = Priority(limit * unit)
    priority(torch.tensor(loss * unit), torch.ones(()))
    assert priority.met == met


@pytest.mark.parametrize("spike", [0.0, 300.0])
def test_neither_noise_nor_a_spike_hides_a_limit_out_of_reach(spike):
    priority = Priority(1.0, 300)
    with pytest.warns(UserWarning, match="cannot meet the limit 1: after 300 calls"):
        for call in range(300):
            priority(torch.tensor(1.3 + 0.35 * (-1) ** call + spike * (call == 280)), torch.ones(()))
    assert not priority.met


@pytest.mark.parametrize("losses", [(math.nan, 1.0), (0.5, math.inf), (-math.inf, 1.0)])
def test_losses_that_are_not_finite_are_not_met_and_are_counted_across_a_resume(losses):
    first, second, good, bad = Priority(1.0, 5), Priority(1.0, 5), torch.tensor([0.5, 1.0]), torch.tensor(losses)
    for given_losses, is_finite in ((good, True), (bad, False), (good, True), (bad, False)):
        assert first(*given_losses).isfinite() == is_finite
        assert first.met == is_finite
    second.load_state_dict(first.state_dict())
    assert not second.met
    with pytest.warns(UserWarning, match="NaN or infinite in 3 of 5 calls, the last one"):
        second(*bad)


def test_training_in_eval_mode_warns_once_and_only_before_any_training_call():
    idle, trained, resumed = Priority(0.1).eval(), Priority(0.1), Priority(0.1).eval()
    idle(torch.ones((), requires_grad=True), torch.ones(()))
    train(trained, range(3))
    train(trained.eval(), range(3))
    resumed.load_state_dict(trained.state_dict())
    for priority, effect in ((idle, "the outer loss has no weight"), (resumed, "the weight is not steered")):
        with pytest.warns(UserWarning, match=effect) as caught:
            train(priority, range(3))
        assert len(caught) == 1


@pytest.mark.parametrize("junk", [math.nan, 7.0, 1e-310, -1.0])
def test_buffers_that_were_never_written_are_reset_even_if_the_format_looks_right(junk):
    priority = Priority(0.1, 40)
    priority.memory = torch.full_like(priority.memory, junk)
    assert torch.equal(train(priority.train(), range(20)), train(Priority(0.1, 40), range(20)))


def test_a_miss_within_heavy_noise_is_not_met_while_the_weight_still_stands():
    priority = Priority(1.0, 300)
    for call in range(300):
        priority(torch.tensor(1.3 + 0.8 * (-1) ** call), torch.ones(()))
    assert priority.weight > 0.1 and not priority.met
