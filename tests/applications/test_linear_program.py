import gzip

import numpy as np
import pytest

from tests.applications.conftest import distance, solved, table, written
from torchbilevel.applications.linear_program import linear_program

# Maximise x + y + z + 10 with 1 ≤ x + y ≤ 4, x ≤ 3 and z ≤ −1. Every x from 0 to 3 is optimal.
PLAN = """NAME plan
OBJSENSE
 MAX
ROWS
 N gain
 G both
COLUMNS
 x gain 1 both 1
 y gain 1 both 1
 z gain 1
RHS
 r both 1 gain -10
RANGES
 r both 3
BOUNDS
 UP b x 3
 MI b z
 UP b z -1
ENDATA
"""


def test_a_gzipped_maximisation_with_ranges_and_bounds(command, tmp_path):
    (tmp_path / "plan.mps.gz").write_bytes(gzip.compress(PLAN.encode()))
    run = command("problem=linear_program", f"problem.data={tmp_path}/plan.mps.gz")
    assert (run.code, run.names) == (0, ["x", "y", "z"])
    assert distance(run.values, [2, 2, -1]) < 1e-6
    assert "maximised, is 13 " in run.record["remarks"][0]
    name, *numbers = table(run.folder / "rows.csv")[1]
    assert (name, [float(number) for number in numbers]) == ("both", pytest.approx([4, 1, 4]))


def test_the_nearest_solution_stays_within_the_bounds(tmp_path):
    near = written(tmp_path / "near.csv", "name,value\ny,0\nz,5\nx,9\n")
    assert distance(solved(linear_program(written(tmp_path / "p.mps", PLAN), nearest_to=near)), [3, 1, -1]) < 1e-6


def test_a_program_may_have_no_rows(tmp_path):
    text = "NAME\nROWS\n N c\nCOLUMNS\n x c -1\n y c 0\nBOUNDS\n UP b x 2\n LO b y 1\nENDATA\n"
    assert distance(solved(linear_program(written(tmp_path / "p.mps", text))), [2, 1]) < 1e-6


@pytest.mark.parametrize(("bound", "word"), [(" BV b y", "'y'"), (" LO b x 5", "'x'")])
def test_integers_and_crossed_bounds_are_refused_by_name(command, tmp_path, bound, word):
    data = written(tmp_path / "p.mps", PLAN.replace("ENDATA", f"{bound}\nENDATA"))
    run = command("problem=linear_program", f"problem.data={data}")
    assert run.code == 2
    assert word in run.error


@pytest.mark.parametrize(
    ("old", "new", "status"), [(" UP b z -1", " PL b z", "diverged"), (" UP b x 3", " LO b x 5", "inconsistent")]
)
def test_unbounded_and_infeasible_programs_say_so(command, tmp_path, old, new, status):
    data = written(tmp_path / "p.mps", PLAN.replace(old, new))
    run = command("problem=linear_program", f"problem.data={data}", "tensorboard=false")
    assert (run.code, run.record["status"]) == (1, status)


@pytest.mark.parametrize("name", ["afiro", "adlittle"])
def test_netlib_programs_match_their_references(data_folder, name):
    found = solved(linear_program(data_folder / f"data/lp/{name}.mps"))
    assert distance(found, np.load(data_folder / f"suite/lp_{name}.npz")["x_star"]) < 1e-6


@pytest.mark.parametrize(
    "objective", ["Minimize\n - 4 x - 4 y + z + [ {} ] / 2", "Maximize\n 4 x + 4 y - z + [ {} ] / 2"]
)
def test_a_quadratic_objective_with_many_minimisers(tmp_path, objective):
    squares = "2 x^2 + 4 x * y + 2 y^2" if "Min" in objective else "- 2 x^2 - 4 x * y - 2 y^2"
    data = written(tmp_path / "p.lp", objective.format(squares) + "\nSubject To\n x - y + z >= 1\nEnd\n")
    # (x + y − 2)² + z is least where x + y = 2 and z = 0.
    assert distance(solved(linear_program(data)), [1.5, 0.5, 0]) < 1e-6


def test_an_objective_that_is_not_convex_is_refused(tmp_path):
    data = written(tmp_path / "p.lp", "Minimize\n z + [ x^2 + 4 x * y + y^2 ] / 2\nSubject To\n x + z >= 1\nEnd\n")
    with pytest.raises(ValueError, match=r"not convex in '[xy]', '[xy]'\."):
        linear_program(data)
