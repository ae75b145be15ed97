import csv
import gzip

import highspy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import inf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from torchbilevel.files import read_mps

TEXT = """NAME          SMALL
* A comment
OBJSENSE
    MAX
ROWS
 L  less
 N  profit
 G  more
 E  up
 E  down
COLUMNS
    x         profit    1.5            less      1
    x         more      2
    y_1       up        3              down      1e-12
    RHS       profit    -2D0
    w         less      4
RHS
    RHS       less      10             more      1
    RHS       up        2              down      3
    RHS       profit    -7
RANGES
    RNG       less      -4             more      5
    RNG       up        1              down      -1
BOUNDS
 UP BND       x         4
 MI BND       y_1
 FX BND       RHS       2.5
 LO BND       w         -1e30
 UP BND       w         -1
ENDATA
"""
SAME = {
    "fixed": TEXT,
    "gzip": gzip.compress(TEXT.encode()),
    "free": "\n".join("\t".join(line.split()) for line in TEXT.splitlines()),
    "names with spaces": TEXT.replace("y_1", "y 1").replace("less", "le s"),
    "no set names": TEXT.replace("RNG", "   ").replace("BND", "   "),
    "sense on one line": TEXT.replace("OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE"),
    "sense as PuLP writes it": "*SENSE:Maximize\n" + TEXT.replace("OBJSENSE\n    MAX\n", ""),
    "negative upper bound alone": TEXT.replace(" LO BND       w         -1e30\n", ""),
}


@pytest.mark.parametrize("form", SAME)
def test_a_program_worked_out_by_hand(save, form):
    lp = read_mps(save(SAME[form]))
    assert (lp.maximise, lp.constant, lp.c.tolist()) == (True, 7, [1.5, 0, -2, 0])
    assert lp.A.toarray().tolist() == [[1, 0, 0, 4], [2, 0, 0, 0], [0, 3, 0, 0], [0, 1e-12, 0, 0]]
    assert (lp.row_low.tolist(), lp.row_high.tolist()) == ([6, 1, 2, 2], [10, 6, 3, 3])
    assert (lp.low.tolist(), lp.high.tolist()) == ([0, -inf, 2.5, -inf], [4, inf, 2.5, -1])
    assert [name.replace(" ", "_") for name in lp.variable_names] == ["x", "y_1", "RHS", "w"]
    assert lp.row_names[1:] == ("more", "up", "down")


def test_a_program_without_constraints(save):
    lp = read_mps(save("ROWS\n N cost\nCOLUMNS\n x cost 1\nENDATA"))
    assert (lp.A.shape, lp.row_low.shape, lp.c.tolist(), lp.maximise) == ((0, 1), (0,), [1], False)


@pytest.mark.parametrize(
    ("old", "new", "row", "words"),
    [
        ("    w         less", "    M 'MARKER' 'INTORG'\n    w less", 17, "integer variables are not supported: 'w'"),
        (" MI BND", " BV BND", 26, "integer variables are not supported: 'y_1'"),
        (" UP BND       x", " SC BND       x", 25, "'x' is semi-continuous"),
        ("ENDATA\n", "", 30, "cut short"),
        ("ENDATA", "QCMATRIX less\n x x 1\nENDATA", 30, "QCMATRIX"),
        ("x         more", "x         mare", 13, "'mare' is not in ROWS"),
        ("x         more", "x         less", 13, "second coefficient"),
        ("1.5", "1,5", 12, "'1,5'"),
        ("more      2", "more", 13, "no value"),
        ("BND       x", "BND       z", 25, "no variable"),
        ("RNG       up", "TWO       up", 23, "two sets"),
        (" E  down", " E  up", 10, "twice"),
        ("-1e30", "5", None, "between its bounds"),
    ],
)
def test_faults_are_named(refusal, old, new, row, words):
    error = refusal(read_mps, TEXT.replace(old, new))
    assert error.row == row
    assert words in str(error)


def quiet_highs():
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return highs


def assert_as_in_highs(path):
    highs = quiet_highs()
    highs.readModel(str(path))
    lp, peer = read_mps(path), highs.getLp()
    assert (list(lp.variable_names), list(lp.row_names)) == (peer.col_names_, peer.row_names_)
    assert (lp.constant, lp.maximise) == (peer.offset_, peer.sense_ == highspy.ObjSense.kMaximize)
    assert_array_equal([lp.c, lp.low, lp.high], [peer.col_cost_, peer.col_lower_, peer.col_upper_])
    assert_array_equal([lp.row_low, lp.row_high], [peer.row_lower_, peer.row_upper_])
    stored = peer.a_matrix_.value_, peer.a_matrix_.index_, peer.a_matrix_.start_
    assert_array_equal(lp.A.toarray(), sparse.csc_array(stored, shape=lp.A.shape).toarray())
    return lp


INTERVALS = st.sampled_from([(-inf, 2), (-inf, -2), (-1, inf), (0, inf), (0, 3), (-3, -1), (2, 2)])


@given(
    st.lists(INTERVALS | st.just((-inf, inf)), min_size=1, max_size=4), st.lists(INTERVALS, max_size=3), st.randoms()
)
def test_what_highs_writes_is_read_as_highs_reads_it(save, variables, rows, random):
    highs, count = quiet_highs(), len(variables)
    for index, bounds in enumerate(variables):
        highs.addVar(*bounds)
        highs.changeColCost(index, random.randint(-3, 3))
    for bounds in rows:
        highs.addRow(*bounds, count, np.arange(count), np.array([random.uniform(1, 2) for _ in variables]))
    highs.changeObjectiveOffset(random.randint(-3, 3))
    highs.changeObjectiveSense(random.choice([highspy.ObjSense.kMaximize, highspy.ObjSense.kMinimize]))
    path = save("", "written.mps")
    highs.writeModel(str(path))
    assert_as_in_highs(path)


def test_netlib_programs_match_highs_and_their_optima(data_folder):
    folder = data_folder / "data/lp"
    records = list(csv.DictReader((folder / "optima.csv").read_text().splitlines()))
    assert len(records) == 13
    for record in records:
        lp = assert_as_in_highs(folder / f"{record['name']}.mps")
        assert lp.A.shape == (int(record["rows"]), int(record["cols"]))
        rows = lp.A.toarray()  # SciPy 1.13 hands HiGHS only 32-bit indices
        found = milp(lp.c, constraints=LinearConstraint(rows, lp.row_low, lp.row_high), bounds=Bounds(lp.low, lp.high))
        assert_allclose(found.fun, float(record["highs_optimum_without_objective_constant"]), rtol=1e-9)
        assert_allclose(found.fun, float(record["published_optimum"]), rtol=1e-6)
