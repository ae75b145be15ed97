import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from torchbilevel.terms.plain import UserFunction, UserOperator

settings.register_profile(
    "seeded", derandomize=True, max_examples=25, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# The test workers already fill the cores.
torch.set_num_threads(1)
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture
def unread(monkeypatch):
    """Plain functions take the route of those that are not recognised."""
    for kind in (UserFunction, UserOperator):
        monkeypatch.setattr(kind, "is_readable", False)


@pytest.fixture(params=["read", "unread"])
def either_route(request):
    if request.param == "unread":
        request.getfixturevalue("unread")


@pytest.fixture(scope="session")
def data_folder():
    """The folder that holds `data/` and `suite/`."""
    folder = os.environ.get("TORCHBILEVEL_DATA")
    if not folder:
        pytest.skip("set TORCHBILEVEL_DATA to the folder with the real data sets")
    return Path(folder).resolve()
