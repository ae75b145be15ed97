"""What a summary says of the choice, and what a picture shows."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchbilevel as tb
from tests.applications.conftest import written
from tests.applications.test_defaults import NAMES, builder
from tests.applications.test_traffic import files
from torchbilevel.applications import drawing
from torchbilevel.applications.game import game
from torchbilevel.applications.linear_program import linear_program
from torchbilevel.applications.regression import regression
from torchbilevel.applications.traffic import traffic

# y = 3·a + 4·b + 5·c + 1, where b repeats a.
TWINS = "a,b,c,y\n0,0,0,1\n1,1,0,8\n0,0,1,6\n1,1,1,13\n"


def summary(case):
    return " ".join(case.explain(tb.solve(case.problem, case.x0, tol=case.tol)))


def free_in(text):
    return 0 if "There was no choice" in text else int(re.search(r"free in (\d+) direction", text)[1])


def test_a_fit_names_its_freedom_its_gain_and_its_largest_coefficients(tmp_path):
    text = summary(regression(written(tmp_path / "t.csv", TWINS), "y"))
    assert "free in 1 direction, of 3" in text
    assert f"lowered the norm to {np.linalg.norm([3.5, 3.5, 5]):.6g}, from {np.linalg.norm([7, 5]):.6g}" in text
    assert "The largest coefficients are c (5), " in text
    assert "generated" not in text


def test_another_preference_is_compared_with_the_least_norm(tmp_path):
    given = written(tmp_path / "w.txt", "3\n4\n6\n")
    text = summary(regression(written(tmp_path / "t.csv", TWINS), "y", nearest_to=given))
    assert f"the given coefficients to 1, from {1.5**0.5:.6g}" in text


@settings(max_examples=10)
@given(st.integers(1, 6), st.integers(0, 10**6))
def test_a_fit_is_free_in_the_null_space_whatever_the_units(tmp_path_factory, rank, seed):
    random, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "fit.npz"
    X = random.normal(size=(12, rank)) @ random.normal(size=(rank, 6)) * 10 ** random.uniform(-1, 1, 6)
    np.savez(path, X=X + random.normal(size=6), y=random.normal(size=12))
    assert free_in(summary(regression(path))) == 6 - rank


@pytest.mark.parametrize(
    ("keys", "sign", "free"),
    [
        ({"model": "nonnegative"}, "", 1),
        ({"model": "nonnegative"}, "-", 0),
        ({"model": "lasso", "penalty": 1}, "", 1),
        ({"model": "lasso", "penalty": 100}, "", 0),
    ],
)
def test_twins_that_a_bound_or_a_penalty_holds_at_zero_leave_no_choice(tmp_path, keys, sign, free):
    data = written(tmp_path / "t.csv", TWINS.replace("1,1,", f"{sign}1,{sign}1,"))
    assert free_in(summary(regression(data, "y", **keys))) == free


@pytest.mark.parametrize(
    ("objective", "free"),
    [("x + 2 y + 3 z", 0), ("x + y + 3 z", 1), ("x + y + z", 2), ("x + y + z + [ 2 z^2 ] / 2", 1)],
)
def test_a_program_is_free_along_its_optimal_face(tmp_path, objective, free):
    data = written(tmp_path / "p.lp", f"Minimize\n {objective}\nSubject To\n x + y + z >= 6\nEnd\n")
    text = summary(linear_program(data))
    assert (free_in(text), "is 6 here" in text) == (free, True)


@pytest.mark.parametrize(("payoff", "free"), [("1 -1\n-1 1\n", 0), ("1 -1\n1 -1\n-1 1\n", 1)])
def test_a_repeated_move_leaves_a_choice(tmp_path, payoff, free):
    assert free_in(summary(game(written(tmp_path / "g.txt", payoff)))) == free


@pytest.mark.parametrize(("trips", "free"), [([(1, 3, 10)], 0), ([(1, 3, 6), (2, 3, 4)], 1)])
def test_two_origins_can_swap_two_roads(tmp_path, trips, free):
    links = [(1, 4, 1, 0, 1, 0), (2, 4, 1, 0, 1, 0), (4, 3, 1, 1, 1, 0), (4, 3, 3, 1 / 3, 1, 0)]
    assert free_in(summary(traffic(*files(tmp_path, links, trips, zones=3)))) == free


def test_an_unfinished_run_claims_nothing_about_the_choice():
    case = linear_program()
    assert "choice" not in " ".join(case.explain(tb.solve(case.problem, case.x0, max_iter=0)))


@pytest.mark.parametrize("name", [name for name in NAMES if name != "traffic"])
def test_every_plot_has_labelled_axes_and_a_legend_for_several_series(name, monkeypatch):
    figures = []
    monkeypatch.setattr(drawing, "_add_fonts", figures.append)
    case = builder(name)()
    case.picture(case.x0 + 1)
    for axes in figures[0].axes:
        assert axes.get_ylabel() and (axes.get_xlabel() or axes.get_label() == "<colorbar>")
        assert axes.get_legend() or len(axes.get_legend_handles_labels()[0]) < 2


def test_light_traffic_is_drawn_dark_and_at_least_a_pixel_wide(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(drawing, "_add_fonts", figures.append)
    case = traffic(*files(tmp_path, [(1, 2, 1, 0, 1, 0), (2, 3, 1, 0, 1, 0)], [(1, 2, 1), (2, 3, 1)], zones=3))
    case.picture(case.x0.new_tensor([1e-3, 10]))
    roads = figures[0].axes[0].collections[1]
    assert min(roads.get_linewidths()) * figures[0].dpi / 72 >= 1
    assert roads.get_colors()[:, :3].mean(axis=1).max() < 0.5


@pytest.mark.parametrize(("name", "notes"), [("größe", 0), ("\U0010fffd", 1)])
def test_a_name_that_no_font_has_is_noted(caplog, name, notes):
    drawing.render(lambda figure: figure.suptitle(name), 1, 1)
    assert len(caplog.messages) == notes


def test_a_letter_that_the_usual_font_lacks_is_taken_from_another(monkeypatch, caplog):
    from matplotlib.font_manager import findfont

    # Matplotlib ships STIX, which has this letter.
    monkeypatch.setattr(drawing, "_font_files", lambda: [findfont("STIXGeneral")])
    titles = []
    drawing.render(lambda figure: titles.append(figure.suptitle("\U0001d49c")), 1, 1)
    assert ("STIXGeneral" in titles[0].get_fontfamily(), caplog.messages) == (True, [])
