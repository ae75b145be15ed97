"""LP files, quadratic objectives, and names that look like comments."""

import highspy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import inf
from numpy.testing import assert_array_equal

from torchbilevel.files import read_mps

LP = """\\* Two products *\\
Maximize
 gain: 2 x - y + 7 + [ - 2 x^2 + 2 x * y - 4 y^2 ] / 2
Subject To
 labour: x + 1.5 y <= 4 \\ in hours
 x - y >= -1e+1
Bounds
 y free
 x <= 3
End
"""
MPS = "ROWS\n N cost\n G need\nCOLUMNS\n x cost 1 need 1\n y need 2\nRHS\n rhs need 6\n{}ENDATA\n"


def test_an_lp_file_worked_out_by_hand(save):
    lp = read_mps(save(LP))
    assert (lp.maximise, lp.constant, lp.c.tolist(), lp.Q.toarray().tolist()) == (True, 7, [2, -1], [[-2, 1], [1, -4]])
    assert (lp.variable_names, lp.row_names, lp.A.toarray().tolist()) == (
        ("x", "y"),
        ("labour", "R2"),
        [[1, 1.5], [1, -1]],
    )
    assert_array_equal([lp.row_low, lp.row_high, lp.low, lp.high], [[-inf, -10], [4, inf], [0, -inf], [3, inf]])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("End", "", "cut short"),
        ("End", "General\n x\nEnd", "integer"),
        ("x + 1.5 y", "x + 2 + 1.5 y", "constant"),
        ("<= 4", "", "cannot be read"),
        ("x <= 3", "x <= -3", "between its bounds"),
    ],
)
def test_an_lp_file_is_never_read_in_part(refusal, old, new, words):
    assert words in refusal(read_mps, LP.replace(old, new)).cause


def test_a_fault_in_an_lp_file_has_its_row(refusal):
    assert refusal(read_mps, LP.replace(">= -1e+1", ">= y")).row == 6


def test_names_with_subscripts_as_gurobi_writes_them(save):
    lp = read_mps(save("Minimize\n x[a-b,1] + inflow + [ 2 x[a-b,1] ^2 ] / 2\nst\n cap[0][é]: x[2] >= 1\nEnd\n"))
    assert (lp.variable_names, lp.row_names, lp.Q[0, 0]) == (("x[a-b,1]", "inflow", "x[2]"), ("cap[0][é]",), 2)


def test_terms_of_one_variable_add_up_in_an_lp_file(save):
    lp = read_mps(save("Minimize\n x + 2 x\nSubject To\n x + 4 x >= 1\nEnd\n"))
    assert (lp.c.tolist(), lp.A.toarray().tolist()) == ([3], [[5]])


def test_a_parser_that_misreads_is_not_used(refusal, monkeypatch):
    monkeypatch.setattr(highspy.Highs, "versionMinor", lambda _: 15)
    assert "upgrade highspy" in refusal(read_mps, LP).remedy


@pytest.mark.parametrize(
    "section", ["QUADOBJ\n x x 2\n x y -1\n", "QSECTION cost\n x x 2\n y x -1\n", "QMATRIX\n x x 2\n x y -1\n y x -1\n"]
)
def test_each_spelling_of_a_quadratic_objective(save, section):
    assert read_mps(save(MPS.format(section))).Q.toarray().tolist() == [[2, -1], [-1, 0]]


@pytest.mark.parametrize(
    ("section", "words"),
    [
        ("QMATRIX\n x y 1\n", "not symmetric"),
        ("QUADOBJ\n x y 1\n y x 1\n", "second coefficient"),
        ("QUADOBJ\n x z 1\n", "'z'"),
        ("QSECTION need\n x x 1\n", "'need' is quadratic"),
        ("QCMATRIX need\n x x 1\n", "not a linear constraint"),
    ],
)
def test_other_quadratics_are_refused(refusal, section, words):
    assert words in refusal(read_mps, MPS.format(section)).cause


@given(st.integers(0, 10**6), st.sampled_from(["lp", "mps"]))
def test_what_highs_writes_comes_back(save, seed, suffix):
    random, highs = np.random.default_rng(seed), highspy.Highs()
    c, row, root = random.integers(1, 9, 3) / 4, random.integers(1, 9, 3) / 4, random.integers(-2, 3, (3, 3))
    Q = root.T @ root + np.eye(3)
    highs.setOptionValue("output_flag", False)
    highs.addVars(3, np.full(3, -inf), c)
    highs.changeColsCost(3, np.arange(3), c)
    highs.addRow(1, inf, 3, np.arange(3), row)
    columns, rows = np.triu_indices(3)
    highs.passHessian(3, 6, highspy.HessianFormat.kTriangular, np.array([0, 3, 5, 6]), rows, Q[rows, columns])
    path = save("", f"program.{suffix}")
    highs.writeModel(str(path))
    lp = read_mps(path)
    assert_array_equal(np.vstack([lp.c, lp.high, lp.A.toarray(), lp.Q.toarray()]), np.vstack([c, c, row, Q]))


@pytest.mark.parametrize(("old", "new"), [("rhs", "*RHS*"), ("cost", "*OBJ*"), ("need", "*need"), (" y ", " *y* ")])
def test_a_name_may_open_with_a_star(save, old, new):
    lp = read_mps(save(MPS.format("").replace(old, new)))
    assert (lp.c.tolist(), lp.A.toarray().tolist(), lp.row_low.tolist()) == ([1, 0], [[1, 2]], [6])


@pytest.mark.parametrize("comment", ["  * the need of 2024", "  *** costs ***", "* rhs need 9", "  * rhs need 9"])
def test_a_comment_stays_one(save, comment):
    assert read_mps(save(MPS.format(comment + "\n"))).row_low.tolist() == [6]


@pytest.mark.parametrize("value", [2, 0, -1])
def test_a_repeated_coefficient_is_refused_at_its_row(refusal, value):
    assert refusal(read_mps, MPS.format("").replace(" y need 2", f" x need {value}")).row == 6
