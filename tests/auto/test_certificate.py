"""The certificate on claims made by hand. Each wrong claim here is stopped by one safeguard alone."""

import pytest
import torch

import torchbilevel as tb
from tests.auto.helpers import claim_at, judge, judged, matrix, stated
from tests.core.helpers import drawn, least_norm, nearest, vector
from torchbilevel.auto.certificate.findings import REMARKS, Doubt
from torchbilevel.auto.certificate.verdict import Evidence, status_of
from torchbilevel.core.result import RUNNING, Status

pytestmark = pytest.mark.usefixtures("unread")

SUM = matrix([1, 1])
FIT = tb.LeastSquares(SUM, 2.0)
ANYWHERE = tb.Feasible(tb.Box(-torch.inf, torch.inf))


def assert_passes(finding):
    assert Doubt(finding.doubt.item()) == Doubt.NONE and finding.error <= 1e-6 and not finding.conflict


def assert_doubts(finding, doubt, tol=1e-6):
    assert Doubt(finding.doubt.item()) == doubt and finding.error > tol


def test_the_solution_passes_and_another_inner_solution_does_not():
    problem = least_norm(tb.Minimize(FIT))
    assert_passes(judged(problem, vector(1, 1)))
    finding = judged(problem, vector(1.001, 0.999))
    assert_doubts(finding, Doubt.STEP)
    torch.testing.assert_close(finding.successor.u[0], vector(1, 1))


def test_a_row_in_small_units_counts_as_much_as_any():
    problem = least_norm(tb.Minimize(tb.LeastSquares(matrix([1e9, 1e9, 0], [0, 0, 1e-9]), vector(2e9, 5e-9))))
    assert_passes(judged(problem, vector(1, 1, 5)))
    assert_doubts(judged(problem, vector(1, 1, 0)), Doubt.STEP)


def test_a_column_in_small_units_counts_as_much_as_any():
    A = matrix([1e9, 1e-9, 0], [1e9, -1e-9, 0])
    problem = least_norm(tb.Minimize(tb.LeastSquares(A, vector(2, 0))))
    assert_passes(judged(problem, vector(1e-9, 1e9, 0)))
    assert_doubts(judged(problem, vector(1e-9, 0, 0)), Doubt.STEP)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_bound_that_the_step_would_cross(sign):
    # The step is short, but it ends outside the box, so the face is another.
    box = tb.Box(1.0, 9.0) if sign > 0 else tb.Box(-9.0, -1.0)
    problem = nearest(sign * (1 - 1e-8), tb.Feasible(box))
    assert_doubts(judged(problem, vector(sign * (1 + 1e-8))), Doubt.FACE)
    assert_passes(judged(problem, vector(sign)))


def test_a_kink_that_the_step_would_cross():
    problem = tb.Bilevel(tb.Minimize(tb.L1(), tb.SquaredDistance(vector(1 - 1e-8, 9))), ANYWHERE)
    assert_doubts(judged(problem, vector(1e-8, 8)), Doubt.FACE)
    assert_passes(judged(problem, vector(0, 8)))


@pytest.mark.parametrize("bound", [1.0, 3.0])
def test_a_bound_whose_multiplier_has_the_wrong_sign(bound):
    finding = judged(nearest(2.0, tb.Feasible(tb.Box(1.0, 3.0))), vector(bound))
    assert_doubts(finding, Doubt.FACE)
    assert not finding.successor.face.pinned.any()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_inner_level_holds_a_bound_against_the_outer_one(sign):
    problem = nearest(2.0, tb.Minimize(tb.Linear(sign * 1e-9), tb.Box(1.0, 3.0)))
    assert_passes(judged(problem, vector(2 - sign)))
    assert_doubts(judged(problem, vector(2 + sign)), Doubt.FACE)


def test_pinned_rows_that_disagree():
    problem = least_norm(tb.Feasible(tb.Box(vector(1, 3), vector(1, 3)), at=matrix([1, 1], [1, 1])))
    assert_doubts(judged(problem, vector(1, 1)), Doubt.FACE)


def test_a_level_that_falls_where_it_is_not_curved():
    problem = least_norm(tb.Minimize(FIT, tb.Linear(vector(1e-9, -1e-9)), tb.Box(-9.0, 9.0)))
    assert_doubts(judged(problem, vector(1, 1)), Doubt.SLOPE)


def test_a_saddle():
    problem = least_norm(tb.Minimize(lambda x: (x[0] - 1) ** 2 - x[1] ** 2 + x[1] ** 4))
    assert_doubts(judged(problem, vector(1, 0)), Doubt.SADDLE)


def test_a_singular_value_near_the_rounding_of_the_data():
    A = matrix([1, 1], [1, 1 + 2e-6], dtype=torch.float32)
    assert_doubts(
        judged(least_norm(tb.Minimize(tb.LeastSquares(A, A.sum(dim=1)))), torch.ones(2), 0.9), Doubt.RANK, 0.9
    )


def test_a_curvature_near_the_rounding_of_a_plain_function():
    rotation = torch.linalg.qr(drawn(6, 6)).Q
    P = (rotation * vector(1, 1, 1, 1, 1, 2e-6) @ rotation.T).float()
    problem = nearest(1.0, tb.Minimize(lambda x: (x - 1) @ P @ (x - 1)))
    assert_doubts(judged(problem, torch.ones(6), 1e-4), Doubt.RANK)


def test_a_column_that_may_be_data_or_rounding():
    A = matrix([1, 1e-7], [1, -1e-7], dtype=torch.float32)
    problem = least_norm(tb.Minimize(tb.LeastSquares(A, torch.tensor([2.0, 0]))))
    assert_doubts(judged(problem, torch.tensor([1.0, 0]), 1e-4), Doubt.RANK)


def test_the_rounding_of_float32_data_is_followed_to_x():
    A = matrix([1, 1], [1, 1 + 2**-13], dtype=torch.float32)
    problem = least_norm(tb.Minimize(tb.LeastSquares(A, A.sum(dim=1))))
    assert_doubts(judged(problem, torch.ones(2), 1e-4), Doubt.ROUNDING, 1e-4)
    assert_passes(judged(problem, vector(1, 1)))


def test_no_estimate_is_below_the_rounding_of_the_result():
    finding = judged(tb.Bilevel(tb.Minimize(lambda x: (x - 1).square().sum()), ANYWHERE), torch.ones(1), 1e-8)
    assert_doubts(finding, Doubt.ROUNDING, 1e-8)


def test_the_rounding_within_a_float32_function_is_followed_to_x():
    P = torch.tensor([[1.0, 0.9999], [0.9999, 1.0]])
    q = P.sum(dim=1)
    finding = judged(tb.Bilevel(tb.Minimize(lambda x: x @ P @ x / 2 - q @ x), ANYWHERE), torch.ones(2), 1e-4)
    assert finding.rounding > 1e-4


def test_a_solution_that_is_lost_in_rounding_is_not_taken_for_zero():
    assert judged(least_norm(tb.Minimize(tb.LeastSquares(SUM.T, vector(1e8, -1e8)))), vector(0)).error > 1e-6


def test_at_a_flat_minimum_the_error_is_several_steps():
    problem = tb.Bilevel(tb.Minimize(lambda x: (x - 1).pow(4).sum()), ANYWHERE)
    assert judged(problem, vector(1.01)).error >= 0.01


def test_a_short_step_that_the_next_would_repeat():
    # A steep wall ends just ahead, so Newton's step is short though the minimum is far.
    problem = tb.Bilevel(tb.Minimize(lambda x: (x - 1).square().sum() + (x - 2).mul(1e9).exp().sum() / 1e9), ANYWHERE)
    assert judged(problem, vector(2 - 3e-9)).error > 1e-6


def test_a_plain_hinge_counts_as_curved_only_on_the_side_that_is_pulled_to():
    problem = least_norm(tb.Minimize(lambda x: (x - 1).relu().square().sum()))
    assert judged(problem, vector(1 + 1e-9)).error > 1e-6


def test_a_multiplier_within_its_rounding_of_zero():
    # Rounding may free the first unknown, and the outer level barely resists that.
    outer = tb.Minimize(tb.Linear(torch.full((2,), 1e4)), tb.SquaredDistance(torch.tensor([0.0, 1.0]), 1e-2))
    problem = tb.Bilevel(outer, tb.Minimize(tb.Box(0.0, 9.0), tb.Box(1.0, 1.0).at(SUM.float())))
    assert judged(problem, torch.tensor([0.0, 1.0]), 1e-4).error > 1e-4


def test_a_point_far_from_a_set_that_is_known_by_its_projection():
    problem = nearest(vector(3, 0), tb.Feasible(tb.Ball(0.0, 1.0)))
    statement = stated(problem, vector(1, 0))

    def with_normal(x, length, **fields):
        claim = claim_at(statement, x, **fields)
        inner, outer = claim.multipliers
        return judge(statement, claim._replace(multipliers=[inner, outer._replace(parts=[vector(length, 0)[None]])]))

    assert_passes(with_normal(vector(1, 0), 2.0))
    # The outer gradient is balanced by the normal and the penalty together, at a point outside the ball.
    penalty = 1e3 * (1 + 1.999 / 1.001)
    assert with_normal(vector(1.001, 0), 1.999 - penalty * 0.001).error > 1e-4
    # One step in the method of multipliers cannot overrule the engine's own estimate.
    assert with_normal(vector(1, 0), 2.0, error=matrix([1e-3])).error >= 1e-3


def test_a_solution_at_zero_passes_and_a_small_one_is_not_taken_for_zero():
    assert_passes(judged(least_norm(tb.Minimize(tb.LeastSquares(SUM, 0.0))), vector(0, 0)))
    assert judged(least_norm(tb.Minimize(tb.LeastSquares(SUM, 1e-13))), vector(0, 0)).error > 1e-6


def test_the_point_that_is_judged_is_within_its_bounds():
    finding = judged(least_norm(tb.Feasible(tb.Box(1.0, 2.0))), vector(1 - 1e-9), pins=False)
    assert finding.claim.u.item() == 1


def test_a_function_that_gives_nan_at_the_claim():
    statement = stated(tb.Bilevel(tb.Minimize(lambda x: (x - 2 * x.sqrt()).sum()), ANYWHERE), vector(1))
    assert judge(statement, claim_at(statement, vector(-1))).error == torch.inf


class TestEachConditionByItself:
    """Each claim solves the sum of the conditions."""

    def test_two_fits(self):
        inner = [tb.Minimize(tb.LeastSquares(SUM, 1.0)), tb.Minimize(tb.LeastSquares(SUM, 3.0))]
        assert tb.solve(least_norm(inner), vector(0, 0)).status == "inconsistent"

    def test_a_miss_on_a_row_in_small_units(self):
        A, b = matrix([1e9, 0], [1e9, 1e9], [1e-6, 1e-6]), vector(1e9, 2e9, 3e-6)
        assert judged(least_norm(tb.Minimize(tb.SquaredDistance(b), at=A)), vector(1, 1)).conflict

    def test_a_miss_along_a_direction_that_the_condition_barely_feels(self):
        weak = tb.Minimize(tb.SquaredDistance(vector(1, 2), vector(1, 1e-14)))
        assert judged(least_norm([weak, tb.Feasible(tb.Box(1.0, 1.0))]), vector(1, 1)).conflict

    def test_a_miss_by_a_copy(self):
        # The bounds behind a map leave this condition without a resolvent.
        mapped = tb.Minimize(tb.SquaredDistance(), tb.Box(-9.0, 9.0).at(SUM))
        assert tb.solve(least_norm([mapped, tb.Feasible(tb.Box(1.0, 1.0))]), vector(1, 1)).status == "inconsistent"

    def test_a_miss_of_an_operator_along_a_direction_that_it_barely_feels(self):
        weak = tb.VI(lambda x: (x - vector(1, 2)) * vector(1, 1e-9))
        assert tb.solve(least_norm([weak, tb.Feasible(tb.Box(1.0, 1.0))]), vector(1, 1)).status == "inconsistent"

    def test_conditions_that_agree(self):
        inner = [tb.Minimize(FIT), tb.Minimize(tb.SquaredDistance(6.0), at=3 * SUM)]
        assert_passes(judged(least_norm(inner), vector(1, 1)))


@pytest.mark.usefixtures("no_factors")
class TestByResiduals:
    @staticmethod
    def with_multipliers(problem, x, **given):
        statement = stated(problem, x)
        claim = claim_at(statement, x)
        fields = {name: [y[None] for y in value] if name == "parts" else value[None] for name, value in given.items()}
        return judge(
            statement, claim._replace(multipliers=[claim.multipliers[0], claim.multipliers[1]._replace(**fields)])
        )

    def test_a_fit(self):
        problem = least_norm(tb.Minimize(FIT))
        assert_passes(self.with_multipliers(problem, vector(1, 1), carried=vector(0, 0, -1)))
        assert_doubts(self.with_multipliers(problem, vector(1.1, 0.9), carried=vector(0, 0, -1)), Doubt.OUTER_RESIDUAL)
        assert_doubts(self.with_multipliers(problem, vector(2, 2), carried=vector(0, 0, -2)), Doubt.INNER_RESIDUAL)

    def test_a_row_in_small_units(self):
        problem = least_norm(tb.Minimize(tb.LeastSquares(matrix([1e6, 1e6, 0], [0, 1e-6, 1e-6]), vector(2e6, 5e-6))))
        finding = self.with_multipliers(problem, vector(1, 1, 0), carried=vector(0, 0, 0, -1e-6, 0))
        assert_doubts(finding, Doubt.INNER_RESIDUAL)

    def test_an_equation_that_is_missed(self):
        problem = least_norm(tb.Feasible(tb.Box(2.0, 2.0), at=SUM))
        assert_passes(self.with_multipliers(problem, vector(1, 1), held=vector(0, 0, -1)))
        assert_doubts(self.with_multipliers(problem, vector(2, 2), held=vector(0, 0, -2)), Doubt.INNER_RESIDUAL)

    def test_a_multiplier_of_the_wrong_sign(self):
        problem = least_norm(tb.Feasible(tb.Box(-9.0, 2.0), at=SUM))
        assert_doubts(self.with_multipliers(problem, vector(1, 1), held=vector(0, 0, -1)), Doubt.OUTER_RESIDUAL)

    def test_a_bound_that_nothing_leans_on(self):
        assert_doubts(judged(nearest(2.0, tb.Feasible(tb.Box(1.0, 3.0))), vector(1)), Doubt.OUTER_RESIDUAL)

    def test_a_row_on_the_wrong_side_of_its_kink(self):
        statement = stated(tb.Bilevel(tb.Minimize(tb.L1(), tb.SquaredDistance(0.5)), ANYWHERE), vector(0))
        claim = claim_at(statement, vector(0.5), pins=False)._replace(u=matrix([-0.5]))
        assert_doubts(judge(statement, claim), Doubt.INNER_RESIDUAL)

    def test_a_set_with_a_projection(self):
        problem = nearest(vector(3, 0), tb.Feasible(tb.Ball(0.0, 1.0)))
        assert_passes(self.with_multipliers(problem, vector(1, 0), parts=[vector(2, 0)]))
        assert_doubts(self.with_multipliers(problem, vector(1 + 1e-8, 0), parts=[vector(2, 0)]), Doubt.INNER_RESIDUAL)
        # This multiplier balances the gradient, but is no normal.
        assert_doubts(self.with_multipliers(problem, vector(0, 1), parts=[vector(3, -1)]), Doubt.OUTER_RESIDUAL)

    def test_the_estimate_of_the_engine_stands(self):
        assert_doubts(judged(nearest(1.0, tb.Minimize(FIT)), vector(1, 1), error=matrix([1e-3])), Doubt.STEP)


@pytest.mark.parametrize(
    ("error", "flags", "code"),
    [
        (1e-3, "", RUNNING),
        (1e-7, "spent", Status.CONVERGED.code),
        (torch.nan, "spent", Status.STALLED.code),
        (1e-3, "separated spent", Status.INCONSISTENT.code),
        (1e-3, "falls broken", Status.DIVERGED.code),
        (1e-3, "broken spent", Status.NON_FINITE.code),
    ],
)
def test_a_status_needs_its_own_evidence(error, flags, code):
    evidence = Evidence(matrix([error]), *(torch.tensor([[name in flags]]) for name in Evidence._fields[1:]))
    assert status_of(evidence, 1e-6).item() == code


def test_every_doubt_has_words():
    assert [doubt for doubt in Doubt if not REMARKS[doubt]] == [Doubt.NONE]
