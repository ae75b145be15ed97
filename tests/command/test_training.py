"""problem=training, judged by reading model.pt and working the figures out afresh."""

import inspect
from importlib import resources
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from tests.command.conftest import assert_refused, contents_of, result_in
from tests.monitoring.reading import curves_in
from torchbilevel.applications.training import Network, training
from torchbilevel.applications.training.preferences import Parity
from torchbilevel.applications.training.samples import generated
from torchbilevel.command.training_report import outcome

SHORT = "problem=training problem.steps=40 problem.batch_size=64"
OWN_MODEL = "problem.model={_target_:users_network.Wide,_partial_:true}"


def model_in(folder):
    return torch.load(Path(folder, "model.pt"), weights_only=True)


def network_in(folder, *sizes):
    network = Network(*sizes).double().requires_grad_(False)
    network.load_state_dict(model_in(folder))
    return network


def test_the_default_run_spends_its_slack_on_smaller_weights(command):
    run = command("problem=training hydra.run.dir=run")
    record = result_in("run")
    own = record["training"]
    assert (run.code, run.err, record["status"], record["converged"]) == (0, "", "stopped", False)
    assert own["limit"] == pytest.approx(1.02 * own["plain"]["train"]["inner"])
    assert own["limit_met"] and "the limit is met" in run.out
    assert own["train"]["outer"] < 0.8 * own["plain"]["train"]["outer"]
    assert record["files"] == ["model.pt", "picture.png"]

    data = generated(0)
    outputs = network_in("run", 13, 2)(torch.tensor(data.features))
    loss = torch.nn.functional.cross_entropy(outputs, torch.tensor(data.target).long())
    assert loss.item() == pytest.approx(0.8 * own["train"]["inner"] + 0.2 * own["validation"]["inner"])
    curves = curves_in("run")
    for tag in ("loss/inner", "loss/outer", "loss/limit", "weight", "plain_loss/inner"):
        assert [step for step, _ in curves[tag]] == list(range(5, 1001, 5))
    assert curves["validation/inner"][-1] == pytest.approx((1000, own["validation"]["inner"]))


def test_a_linear_model_of_a_table_is_the_ridge_fit_at_the_limit(command):
    random = np.random.default_rng(0)
    X = random.normal(size=(60, 4)) * [1, 10, 100, 0.1] + 50
    standard = (X - X.mean(0)) / X.std(0)
    y = 1000 + 30 * (standard @ [1, -2, 0.5, 0] + random.normal(size=60))
    np.savetxt("table.csv", np.column_stack([X, y]), delimiter=",", header="a,b,c,d,price", comments="")

    def ridge(penalty):
        return standard @ np.linalg.solve(standard.T @ standard + penalty * np.eye(4), standard.T @ y) + y.mean()

    wanted = ridge(brentq(lambda penalty: np.mean((ridge(penalty) - y) ** 2) - 1500, 0, 1e3))
    keys = "data=table.csv target=price hidden=[] validation=0 limit=1500 steps=500 optimizer.lr=0.03"
    assert command(f"problem=training {' '.join(f'problem.{key}' for key in keys.split())} hydra.run.dir=run").code == 0
    found = network_in("run", 4, 1, [])(torch.tensor(X))[:, 0].numpy()
    assert np.linalg.norm(found - wanted) < 0.03 * np.linalg.norm(wanted - y.mean())


def test_a_sweep_over_the_limit_trades_loss_for_parity_and_says_which_limits_are_met(command):
    keys = "problem.group=group problem.steps=300 problem.hidden=[16] problem.optimizer.lr=0.01"
    run = command(f"-m problem=training {keys} problem.limit=0.2,0.42,0.5 hydra.sweep.dir=sweep tensorboard=false")
    assert run.code == 0
    assert [line.split()[-1] for line in run.out.splitlines() if "stopped  " in line] == ["no", "yes", "yes"]
    assert "the limit is not met" in result_in("sweep/0")["message"]
    features = torch.tensor(generated(0).features)
    chances = [network_in(f"sweep/{job}", 13, 2, [16])(features).softmax(1)[:, 1] for job in range(3)]
    gaps = [abs(each[features[:, -1] == 1].mean() - each[features[:, -1] == 0].mean()) for each in chances]
    assert gaps[0] > 0.15 and gaps[2] < gaps[1] < 0.6 * gaps[0]


def test_sparsity_and_nearness_beat_plain_training(command):
    quick = "problem=training problem.steps=200 problem.hidden=[16] problem.optimizer.lr=0.02 tensorboard=false"
    command(f"{quick} problem.prefer=sparse problem.slack=0.1 hydra.run.dir=first")
    command(f"{quick} problem.nearest_to=first/model.pt problem.slack=0.05 seed=1 hydra.run.dir=second")
    first, second = model_in("first"), model_in("second")
    weights = torch.cat([first[f"layers.{layer}.weight"].flatten() for layer in (0, 2)])
    distance = sum((second[name] - first[name]).square().sum() for name in first)
    for folder, outer in (("first", weights.abs().sum()), ("second", distance)):
        own = result_in(folder)["training"]
        assert outer.item() == pytest.approx(own["train"]["outer"])
        assert outer < 0.7 * own["plain"]["train"]["outer"]
    assert (weights.abs() < 1e-3).double().mean() > 0.3


def test_a_users_model_losses_and_optimizer(command):
    loss = "problem.loss={_target_:torch.nn.CrossEntropyLoss,label_smoothing:0.5}"
    prefer = "problem.prefer={_target_:users_network.quiet_outputs,_partial_:true}"
    optimizer = "problem.optimizer._target_=torch.optim.SGD +problem.optimizer.momentum=0.9"
    assert command(f"{SHORT} {OWN_MODEL} {loss} {prefer} {optimizer} problem.validation=0 hydra.run.dir=run").code == 0
    state, data = model_in("run"), generated(0)
    hidden = torch.tensor(data.features) @ state["0.weight"].T + state["0.bias"]
    outputs = hidden @ state["2.weight"].T + state["2.bias"]
    inner = torch.nn.functional.cross_entropy(outputs, torch.tensor(data.target).long(), label_smoothing=0.5)
    found = result_in("run")["training"]["train"]
    assert [found["inner"], found["outer"]] == pytest.approx([inner.item(), outputs.square().mean().item()])


def test_a_table_with_text_classes_a_text_group_and_a_gap(command):
    random = np.random.default_rng(0)
    kinds, sizes = np.repeat(["pear", "apple", "fig"], 30), np.repeat([9.0, 5.0, 1.0], 30) + random.normal(0, 0.3, 90)
    farms = random.choice(["east", "north", "west"], 90)
    fruit = zip(sizes, farms, kinds, strict=True)
    rows = [f"{size:.2f},{farm},{'ab'[i % 2]},{kind}" for i, (size, farm, kind) in enumerate(fruit)]
    Path("fruit.csv").write_text("\n".join(["size,farm,lot,kind", *rows, ",east,a,fig"]))
    keys = "data=fruit.csv target=kind categories=auto missing=drop hidden=[] steps=60 optimizer.lr=0.3 limit=0.2"
    line = f"problem=training {' '.join(f'problem.{key}' for key in keys.split())} tensorboard=false"
    refused = command(f"{line} problem.group=farm")
    assert refused.code == 2 and "1 of 91 rows" in refused.err and "'farm=east', 'farm=north'" in refused.err
    for group in ("lot", "farm=north"):
        assert command(f"{line} problem.group={group} hydra.run.dir=run").code == 0
    classes = result_in("run")["training"]["classes"]
    features = torch.tensor([[size, 1, 0, 0, 1, 0] for size in (9.0, 5.0, 1.0)]).double()
    assert [classes[i] for i in network_in("run", 6, 3, [])(features).argmax(1)] == ["pear", "apple", "fig"]


def test_nearest_to_refuses_a_run_with_other_columns_or_classes(command):
    rows = "".join(f"{i},{i % 3},{('no', 'yes')[i % 2]}\n" for i in range(20))
    tables = {"same": f"a,b,y\n{rows}", "swapped": f"b,a,y\n{rows}", "renamed": f"a,b,y\n{rows.replace('yes', 'si')}"}
    for name, text in tables.items():
        Path(f"{name}.csv").write_text(text)
    line = "problem=training problem.steps=2 problem.limit=9 problem.target=y tensorboard=false"
    command(f"{line} problem.data=same.csv hydra.run.dir=run")
    assert result_in("run")["training"]["features"] == ["a", "b"]
    assert command(f"{line} problem.data=same.csv problem.nearest_to=run").code == 0
    for given_as in ("run", "run/model.pt"):
        near = f"{line} problem.nearest_to={given_as}"
        assert_refused(command(f"{near} problem.data=swapped.csv"), "other features: number 1 was 'a', and is 'b'")
        assert_refused(command(f"{near} problem.data=renamed.csv"), "other classes")


def test_the_summary_tells_a_limit_that_is_not_set_from_a_loss_that_is_not_finite(command):
    run = command(f"{SHORT} max_iter=3 tensorboard=false hydra.run.dir=run")
    assert "not set yet" in run.out and "not judged" in run.out
    record = result_in("run")
    record["training"] |= {"limit": 0.5, "train": {"inner": None, "outer": 2.0}}
    assert outcome(record) == {"limit": "0.5", "inner loss": "not finite", "outer loss": "2", "limit met": "no"}


def test_a_near_miss_is_mended_and_no_more_than_that(command):
    # At a constant rate, the last step ends on either side of the limit.
    keys = "problem.hidden=[] problem.schedule=constant problem.optimizer.lr=0.1 problem.steps=100 problem.limit=0.5"
    command(f"-m problem=training {keys} seed=0,1,2,3 tensorboard=false hydra.sweep.dir=sweep")
    losses = [result_in(f"sweep/{job}")["training"]["train"]["inner"] for job in range(4)]
    assert 0.4995 < max(losses) <= 0.5


def test_a_run_in_pieces_equals_an_unbroken_one_with_dropout_too(command):
    line = f"{SHORT} {OWN_MODEL} log_every=7"
    command(f"{line} hydra.run.dir=whole")
    assert command(f"{line} max_iter=17 hydra.run.dir=pieces").code == 1
    for budget, status in ((40, "max_iter"), (61, "max_iter"), ("null", "stopped")):
        command(f"resume=pieces max_iter={budget}")
        assert result_in("pieces")["status"] == status
    torch.testing.assert_close(model_in("pieces"), model_in("whole"), rtol=0, atol=0)
    assert curves_in("pieces") == curves_in("whole")

    before = contents_of("pieces")
    assert_refused(command("resume=pieces problem.steps=50"), "that run had problem.steps=40")
    assert_refused(command("resume=pieces problem=demo"), "resume")
    assert contents_of("pieces") == before


def test_ctrl_c_ends_the_step_and_the_run_goes_on(command, monkeypatch):
    line = f"{SHORT} problem.limit=0.6 problem.loss={{_target_:users_network.Troubled,call:0,by:ctrl_c}}"
    command(f"{line} hydra.run.dir=whole")
    monkeypatch.setenv("TROUBLE_AT", "9")
    assert command(f"{line} hydra.run.dir=run").code == 1
    assert result_in("run")["status"] == "interrupted" and 0 < result_in("run")["iterations"] < 9
    monkeypatch.delenv("TROUBLE_AT")
    assert command("resume=run").code == 0
    torch.testing.assert_close(model_in("run"), model_in("whole"), rtol=0, atol=0)


def test_a_nan_ends_the_run_with_the_last_finite_model(command):
    loss = "problem.loss={_target_:users_network.Troubled,call:9,by:poison}"
    run = command(f"{SHORT} problem.validation=0 {loss} hydra.run.dir=run")
    assert (run.code, result_in("run")["status"]) == (1, "non_finite")
    assert all(value.isfinite().all() for value in model_in("run").values())


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("problem.limit=1 problem.slack=0.1", "limit and slack are both set"),
        ("problem.group=x1", "Name a feature with two"),
        ("problem.group=sex", "group is 'sex', which is no feature"),
        ("problem.prefer=sparse problem.group=group", "no effect without prefer=parity"),
        ("problem.prefer=nearest", "Pass nearest_to"),
        ("problem.nearest_to=users_network.py", "holds no state_dict"),
        ("problem.validation=1", "validation is 1"),
        ("problem.hidden=[0]", "hidden is 0"),
        ("problem.model={_target_:torch.nn.Linear,in_features:3,out_features:2}", "64 rows of 13 features failed"),
        ("problem.loss={_target_:users_network.each_row,_partial_:true}", "loss gave the shape (64,)"),
        ("problem.optimizer._target_=torch.optim.LBFGS", "Check that model, loss, prefer and optimizer"),
        ("tol=1e-3", "tol has no effect on training"),
        ("method=tseng_1", "method has no effect on training"),
    ],
)
def test_bad_input_gets_one_message(command, keys, words):
    assert_refused(command(f"{SHORT} {keys}"), words)


@given(st.lists(st.tuples(st.booleans(), st.floats(-5, 5)), min_size=1, max_size=9))
def test_the_parity_gap_is_the_same_for_one_logit_and_for_two(rows):
    group, logits = (torch.tensor(column, dtype=torch.float64)[:, None] for column in zip(*rows, strict=True))
    chances = [[1 / (1 + np.exp(-logit)) for member, logit in rows if member == side] for side in (True, False)]
    wanted = (np.mean(chances[0]) - np.mean(chances[1])) ** 2 if all(chances) else 0.0
    for outputs in (logits, torch.cat([0 * logits, logits], 1)):
        assert Parity(0, 1.0, of_classes=True)(None, group, outputs).item() == pytest.approx(wanted, abs=1e-12)


def test_the_config_has_the_builders_keys_and_defaults():
    config = yaml.safe_load((resources.files("torchbilevel.conf") / "problem/training.yaml").read_text("utf-8"))
    parameters = inspect.signature(training).parameters
    keys = parameters.keys() - {"dtype", "device", "seed", "options", "optimizer"}
    assert {key: config[key] for key in keys} == {key: parameters[key].default for key in keys}


def test_adult_gets_fairer_within_two_percent(command, data_folder):
    command(
        f"problem=training problem.data={data_folder}/data/libsvm/a9a problem.group=x72 dtype=float32 hydra.run.dir=run"
    )
    own = result_in("run")["training"]
    assert own["train"]["inner"] < 1.025 * own["plain"]["train"]["inner"]
    assert own["validation"]["outer"] < 0.7 * own["plain"]["validation"]["outer"]
