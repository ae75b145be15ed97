"""The other tests here pass only if their instruments can fail."""

import ast
from pathlib import Path

import numpy as np
import pytest
import torch

import torchbilevel
from tests.devices.guest import GUEST, DeviceError, using
from tests.devices.kernels import has_cuda_kernel, table, unsupported


@pytest.mark.parametrize(
    "slip",
    [
        lambda x: x + torch.ones(2),
        lambda x: torch.cat([x, torch.zeros(1)]),
        lambda x: torch.eye(2) @ x,
        lambda x: torch.ones(2)[x.long()],
        lambda x: x.numpy(),
        lambda x: np.asarray(x),
    ],
)
def test_the_guest_refuses_what_cuda_does(slip):
    with using(GUEST), pytest.raises(DeviceError):
        slip(torch.ones(2, device=GUEST))


def test_each_way_to_wait_for_the_device_is_counted(device):
    with using(device) as record:
        x = torch.as_tensor(np.array([1.0, -2.0]), device=device)
        assert (x.sum().item(), bool(x.any()), x.tolist(), x.cpu().tolist()) == (-1, True, [1, -2], [1, -2])
        assert (len(x[x > 0]), len(x.nonzero()), torch.equal(x, x)) == (1, 2, True)
    assert (record.waits.total(), record.uploads) == (7, 1)


def test_an_operation_with_no_cuda_kernel_is_found():
    with using(GUEST) as record:
        x = torch.eye(2, device=GUEST)
        torch.histogram(x @ x + 1, 2)
        torch.linalg.lstsq(x, x)
    assert {name.partition(".")[0] for name, _ in unsupported(record.operations)} == {"histogram", "linalg_lstsq"}


def test_every_torch_function_that_the_package_names_has_a_cuda_kernel():
    """This reaches branches that no run here takes."""
    named = set()
    for file in Path(torchbilevel.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Attribute) and (path := ast.unparse(node)).startswith("torch."):
                named.add(path.removeprefix("torch.").removeprefix("nn.functional.").replace(".", "_"))
    overloads = [name for name in table() if name.partition(".")[0] in named]
    assert {"linalg_vector_norm", "where.self"} <= set(overloads)
    assert named & {name.partition(".")[0] for name in overloads} == {
        name.partition(".")[0] for name in overloads if has_cuda_kernel(name)
    }
