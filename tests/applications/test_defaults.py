import inspect
from importlib import import_module, resources

import numpy as np
import pytest
import torch
import yaml
from PIL import Image

import torchbilevel as tb
from tests.applications.conftest import distance

NAMES = ["regression", "linear_program", "traffic", "tomography", "game", "split_feasibility"]


def builder(name):
    return getattr(import_module(f"torchbilevel.applications.{name}"), name)


@pytest.mark.parametrize("name", NAMES)
def test_the_command_solves_and_draws_the_generated_problem(command, name):
    run = command(f"problem={name}")
    assert (run.code, run.record["status"], run.record["notes"]) == (0, "converged", [])
    assert run.record["remarks"][0].startswith("The data is generated")
    assert np.array(Image.open(run.folder / "picture.png")).std() > 10


@pytest.mark.parametrize("name", NAMES)
def test_float32_gives_the_same_answer(name):
    keys = {"size": 12, "views": 4} if name == "tomography" else {}
    cases = [builder(name)(dtype=dtype, seed=1, **keys) for dtype in (torch.float32, torch.float64)]
    single, double = (tb.solve(case.problem, case.x0) for case in cases)
    assert (single.x.dtype, single.status, double.status) == (torch.float32, "converged", "converged")
    assert distance(single.x, double.x.numpy()) < 1e-4


@pytest.mark.parametrize("name", NAMES)
def test_the_config_has_the_builders_keys_and_defaults(name):
    config = yaml.safe_load((resources.files("torchbilevel.conf") / f"problem/{name}.yaml").read_text("utf-8"))
    parameters = inspect.signature(builder(name)).parameters
    defaults = {key: parameters[key].default for key in parameters.keys() - {"dtype", "device", "seed", "options"}}
    assert {key: config[key] for key in defaults} == defaults


@pytest.mark.parametrize(
    "keys",
    ["regression problem.target=y", "traffic problem.trips=t", "game problem.sheet=1", "traffic problem.network=n"],
)
def test_a_key_without_its_file_is_refused(command, keys):
    run = command(*f"problem={keys}".split())
    assert run.code == 2
    assert " is set, but " in run.error
