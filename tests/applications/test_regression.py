import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io, linalg, optimize, sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file
from sklearn.linear_model import Lasso, LogisticRegression

import torchbilevel as tb
from tests.applications.conftest import distance, minimised, solved, written
from torchbilevel.applications.regression import regression
from torchbilevel.files import write_solution


def saved(path, X, y):
    header = ",".join([*(f"x{j + 1}" for j in range(X.shape[1])), "y"])
    np.savetxt(path, np.column_stack([X, y]), "%.17g", ",", header=header, comments="")
    return path


def sample(rows, columns, seed=0):
    random = np.random.default_rng(seed)
    X = random.standard_normal((rows, columns)) + random.uniform(-2, 2, columns)
    return X, 5 + X[:, 0] - X[:, 1] + random.standard_normal(rows)


def with_intercept(w, X, y):
    return np.append(w, np.mean(y - X @ w))


def least_norm(X, y):
    return with_intercept(np.linalg.pinv(X - X.mean(axis=0), rcond=1e-10) @ (y - y.mean()), X, y)


@given(st.integers(2, 12), st.integers(2, 12), st.integers(0, 1000), st.booleans())
def test_the_default_is_the_pseudoinverse_of_the_centred_data(tmp_path, rows, columns, seed, is_sparse):
    X, y = sample(rows, columns, seed)
    io.savemat(tmp_path / "data.mat", {"X": sparse.csc_array(X) if is_sparse else X, "y": y})
    assert distance(solved(regression(tmp_path / "data.mat")), least_norm(X, y)) < 1e-6


def test_sparse_data_stays_sparse(tmp_path):
    case = regression(written(tmp_path / "data", "1 1:1 900:2\n3 2:1\n4 5:1\n"))
    assert case.problem.inner[0].terms[0].A.nnz == 4 + 3


@pytest.mark.parametrize("constant", [[0.1] * 7, [1e9 + 0.1] * 7, [0.3, 0.1 + 0.2] * 3 + [0.3]])
@pytest.mark.parametrize("others", [0, 2])
def test_a_constant_column_gets_no_weight(tmp_path, constant, others):
    X, y = sample(7, 2)
    found = solved(regression(saved(tmp_path / "t.csv", np.column_stack([constant, X[:, :others]]), y), "y"))
    true = np.linalg.lstsq(np.column_stack([X[:, :others], np.ones(7)]), y, rcond=None)[0]
    assert distance(found, np.append(0, true)) < 1e-6


@pytest.mark.parametrize("offset", [273.15, 1e4 + 0.1, 1e7 + 0.1])
def test_columns_that_differ_by_a_constant_share_their_weight(tmp_path, offset):
    X, y = sample(9, 2)
    X = X.round(2)
    slope, other, level = np.linalg.lstsq(np.column_stack([X, np.ones(9)]), y, rcond=None)[0]
    found = solved(regression(saved(tmp_path / "t.csv", np.column_stack([X, X[:, 0] + offset]), y), "y"))
    assert found == pytest.approx([slope / 2, other, slope / 2, level - offset * slope / 2], rel=1e-6)


def test_a_small_spread_on_a_large_offset_is_kept(tmp_path):
    X = np.column_stack([1.7e12 + np.arange(8.0), np.arange(8.0) ** 2])
    found = solved(regression(saved(tmp_path / "t.csv", X, 2 * np.arange(8.0) + X[:, 1]), "y"))
    assert found == pytest.approx([2, 1, -3.4e12], rel=1e-6)


def test_a_nonnegative_fit_leaves_the_intercept_free(tmp_path):
    X, y = sample(30, 4)
    y -= 50
    w = optimize.nnls(X - X.mean(axis=0), y - y.mean())[0]
    dump_svmlight_file(np.column_stack([X, X[:, 0]]), y, str(tmp_path / "data"), zero_based=False)
    found = solved(regression(tmp_path / "data", model="nonnegative"))
    assert w[1] == 0 < w[0]
    assert distance(found, [w[0] / 2, *w[1:], w[0] / 2, np.mean(y - X @ w)]) < 1e-6


def test_a_lasso_splits_its_weight_evenly_between_twins(tmp_path):
    X, y = sample(30, 5)
    peer = Lasso(alpha=6 / 30, tol=1e-14).fit(X, y)
    data = saved(tmp_path / "t.csv", np.column_stack([X, X[:, 0]]), y)
    half = peer.coef_[0] / 2
    found = solved(regression(data, "y", model="lasso", penalty=6))
    assert distance(found, [half, *peer.coef_[1:], half, peer.intercept_]) < 1e-6


@pytest.mark.parametrize("labels", [(0, 1), (-1, 1), (2, 7)])
def test_a_logistic_fit_takes_any_two_labels(tmp_path, labels):
    X, y = sample(60, 3)
    classes = np.where(y > np.median(y), labels[1], labels[0])
    peer = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(X, classes)
    (a, b, c), data = peer.coef_[0], saved(tmp_path / "t.csv", np.column_stack([X, 2 * X[:, 0]]), classes)
    assert distance(solved(regression(data, "y", model="logistic")), [a / 5, b, c, 2 * a / 5, *peer.intercept_]) < 1e-6


def test_text_classes_give_the_log_odds_of_the_named_one(tmp_path):
    data = written(tmp_path / "t.csv", "dose,state\n0,ill\n0,ill\n0,well\n1,ill\n1,well\n1,well\n1,well\n")
    found = solved(regression(data, "state", model="logistic", positive="well"))
    assert found == pytest.approx([np.log(6), np.log(1 / 2)], rel=1e-6)


def test_separable_classes_are_not_called_converged(tmp_path):
    case = regression(written(tmp_path / "t.csv", "x,y\n1,0\n2,0\n3,1\n4,1\n"), "y", model="logistic")
    result = tb.solve(case.problem, case.x0)
    assert not result.converged
    assert "problem.penalty" in " ".join(case.explain(result))


def test_the_sparsest_fit_has_the_least_l1_norm_and_splits_ties_evenly(tmp_path):
    X, y = sample(6, 14)
    centred = (X - X.mean(axis=0))[1:]
    parts = optimize.linprog(np.ones(28), A_eq=np.hstack([centred, -centred]), b_eq=(y - y.mean())[1:]).x
    w = parts[:14] - parts[14:]
    found = solved(regression(saved(tmp_path / "t.csv", np.hstack([X, X]), y), "y", prefer="sparse"))
    assert distance(found, [*w / 2, *w / 2, np.mean(y - X @ w)]) < 1e-6


def preferred(X, y, B, c, weight):
    """The best fit with the least ½‖B w − c‖² + weight·½‖w‖², by the null space."""
    w, free = least_norm(X, y)[:-1], linalg.null_space(X - X.mean(axis=0), 1e-10)
    B, c = np.vstack([B, weight**0.5 * np.eye(len(w))]), np.append(c, 0 * w)
    return with_intercept(w + free @ np.linalg.lstsq(B @ free, c - B @ w, rcond=None)[0], X, y)


@pytest.mark.parametrize("sums_to_one", [False, True])
def test_the_smoothest_fit(tmp_path, sums_to_one):
    X, y = sample(5, 12)
    if sums_to_one:  # Then a constant can be added to every coefficient, and only the tie-break decides.
        X = abs(X) / abs(X).sum(axis=1, keepdims=True)
    true = preferred(X, y, np.diff(np.eye(12), axis=0), np.zeros(11), 1e-4 * (np.pi / 12) ** 2)
    assert distance(solved(regression(saved(tmp_path / "t.csv", X, y), "y", prefer="smooth")), true) < 1e-6


def test_the_validation_loss_uses_the_training_intercept(tmp_path):
    X, y = sample(9, 12)
    train, held_out = saved(tmp_path / "t.csv", X[:5], y[:5]), saved(tmp_path / "v.csv", X[5:], y[5:])
    true = preferred(X[:5], y[:5], X[5:] - X[:5].mean(axis=0), y[5:] - y[:5].mean(), 0.01)
    assert distance(solved(regression(train, "y", validation=held_out, tie_break=0.01)), true) < 1e-6


def test_validation_settles_what_a_logistic_fit_leaves_open(tmp_path):
    train = written(tmp_path / "t.csv", "a,b,y\n0,0,2\n0,0,4\n1,1,4\n1,1,4\n1,1,2\n")
    held_out = written(tmp_path / "v.csv", "y,b,a\n4,0,1\n2,1,0\n4,1,0\n")
    a = cp.Variable()
    b = np.log(2) - a
    minimised(cp.logistic(-a) + cp.logistic(b) + cp.logistic(-b) + 0.05 * (a**2 + b**2), [])
    found = solved(regression(train, "y", model="logistic", validation=held_out, tie_break=0.1))
    assert distance(found, [a.value, b.value, 0]) < 1e-5  # Clarabel's accuracy on exponential cones


def test_the_nearest_fit_takes_an_earlier_solution_in_any_order(tmp_path):
    X, y = sample(4, 6)
    prior = np.arange(6.0)
    write_solution(tmp_path / "s.csv", ["intercept", *(f"x{j}" for j in range(6, 0, -1))], [9, *prior[::-1]])
    found = solved(regression(saved(tmp_path / "t.csv", X, y), "y", nearest_to=tmp_path / "s.csv"))
    assert distance(found, least_norm(X, y - X @ prior) + np.append(prior, 0)) < 1e-6


def test_reader_options_and_odd_names_pass_through_the_command(command, tmp_path):
    data = written(tmp_path / "t.csv", "id;$\\bad{$;温度;y\nA;1,5;0;4\nB;0;1;3\nC;0;0;1\n")
    run = command("problem=regression", f"problem.data={data}", "problem.target=y", "problem.ignore=[id]")
    assert dict(zip(run.names, run.values, strict=True)) == pytest.approx({"$\\bad{$": 2, "温度": 2, "intercept": 1})
    assert "picture.png" in run.record["files"]
    assert [note for note in run.record["notes"] if "no installed font" not in note] == []


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("x,y\n1,1\n2,2\n3,3\n", {"model": "logistic"}, "two classes.*problem.positive"),
        ("intercept,y\n1,1\n2,2\n", {}, "problem.ignore"),
        ("x,y\n1,1\n2,2\n", {"prefer": "nearest"}, "problem.nearest_to"),
        ("x,y\n1,1\n2,2\n", {"prefer": "sparse", "validation": "v.csv"}, "no effect without prefer=validation"),
        ("x,y\n1,1\n2,2\n", {"penalty": 1.0}, "no effect without model=lasso"),
        ("x,y\n1,1\n2,2\n", {"model": "lasso", "penalty": -1.0}, "zero or more"),
        ("x,y\n1,1\n2,2\n", {"prefer": "sparse", "tie_break": 0.0}, "above zero"),
        ("x,y\n1,1\n2,2\n", {"model": "ridge"}, "Pass one of"),
    ],
)
def test_bad_input_is_refused(tmp_path, text, keys, message):
    with pytest.raises(ValueError, match=message):
        regression(written(tmp_path / "t.csv", text), "y", **keys)


def test_a_matrix_takes_its_target_from_a_second_file(tmp_path):
    io.mmwrite(tmp_path / "A.mtx", sparse.coo_array([[1.0, 1, 0], [0, 0, 2]]))
    found = solved(regression(tmp_path / "A.mtx", rhs=written(tmp_path / "b.txt", "4\n6\n"), intercept=False))
    assert found == pytest.approx([2, 2, 3], rel=1e-6)
    with pytest.raises(ValueError, match=r"problem\.rhs"):
        regression(tmp_path / "A.mtx")
    with pytest.raises(ValueError, match=r"3 values, but .* 2 rows"):
        regression(tmp_path / "A.mtx", rhs=written(tmp_path / "b.txt", "4\n6\n1\n"))


def test_gasoline_through_the_command(command, data_folder):
    run = command("problem=regression", f"problem.data={data_folder}/data/tables/gasoline.csv", "problem.target=octane")
    assert (run.record["status"], run.names[-1]) == ("converged", "intercept")
    assert distance(run.values[:-1], np.load(data_folder / "suite/gasoline_least_norm.npz")["x_star"]) < 1e-6


def test_longley_gives_the_certified_coefficients(data_folder):
    path = data_folder / "data/tables/Longley.dat"
    level, *slopes = (float(line.split()[1]) for line in path.read_text().splitlines()[30:37])
    assert solved(regression(path)) == pytest.approx([*slopes, level], rel=1e-6)


@pytest.mark.parametrize(("name", "norm"), [("Maragal_1", 1.462610335), ("illc1033", 10302.3152)])
def test_real_matrices_give_the_known_norms(data_folder, name, norm):
    folder = data_folder / "data/matrices"
    found = solved(regression(folder / f"{name}.mtx", rhs=folder / f"{name}_b.mtx", intercept=False))
    assert np.linalg.norm(found) == pytest.approx(norm, rel=1e-6)


def test_one_hot_columns_do_not_share_in_the_intercept(data_folder):
    path = data_folder / "data/libsvm/mushrooms"
    X, y = load_svmlight_file(str(path))
    assert distance(solved(regression(path)), least_norm(X.toarray(), y)) < 1e-6


def test_a_matrix_and_a_target_that_pandas_saved_take_one_header_option(tmp_path, caplog):
    A, b = written(tmp_path / "A.csv", "0,1\n1.0,1.0\n2.0,2.0\n"), written(tmp_path / "b.csv", "0\n3.0\n6.0\n")
    assert distance(solved(regression(A, rhs=b, header=1, intercept=False)), [1.5, 1.5]) < 1e-6
    assert caplog.messages == []
    with pytest.raises(ValueError, match=r"3 values, but .*pandas"):
        regression(written(A, "1,1\n2,2\n"), rhs=b)


def test_a_validation_table_with_text_and_gaps_decides_between_equal_fits(tmp_path):
    # In training the town is known from the size, so only the validation rows can tell their effects apart.
    data = written(tmp_path / "t.csv", "size,town,y\n0,Ayr,0\n1,Bath,5\n")
    held_out = written(tmp_path / "v.csv", "town,size,y\nAyr,1,3\n,4,9\n")
    case = regression(data, "y", validation=held_out, categories="auto", missing="drop", tie_break=1e-8)
    assert distance(solved(case), [3, -1, 1, 1]) < 1e-6
