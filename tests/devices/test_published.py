"""A published method's steps stay on the device, and the host never waits for one."""

import dataclasses

import pytest
import torch

import torchbilevel as tb
from tests import gallery
from tests.devices.guest import using
from tests.devices.kernels import unsupported
from tests.gallery import Data
from torchbilevel.driver import states

# A stray float64 shows only in a float32 run. The meta test takes float64.
DTYPES = [torch.float32, torch.float64] if gallery.THOROUGH or torch.cuda.is_available() else [torch.float32]


def tensors_of(plain):
    if isinstance(plain, dict | list):
        return [
            tensor for part in (plain.values() if isinstance(plain, dict) else plain) for tensor in tensors_of(part)
        ]
    return [plain] if isinstance(plain, torch.Tensor) else []


def on_meta(value):
    if dataclasses.is_dataclass(value):
        return type(value)(**{name: on_meta(part) for name, part in vars(value).items()})
    if isinstance(value, dict):
        return {name: on_meta(part) for name, part in value.items()}
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))(map(on_meta, value))
    return value.to("meta") if isinstance(value, torch.Tensor) else value


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize(("method", "kind"), gallery.pairs(gallery.PUBLISHED, turn=5))
def test_a_solve_stays_on_the_device_and_its_steps_read_nothing_back(method, kind, dtype, device):
    method, data, traffic = gallery.brief(method), Data.drawn(2).to(dtype), []
    wanted = tb.solve(gallery.problem(kind, data), data.x0, method, batched=True, max_iter=2).x
    with using(device) as record:
        data = data.to(device)
        watch = [lambda progress: traffic.append((record.waits.total(), record.uploads))]
        result = tb.solve(gallery.problem(kind, data), data.x0, method, batched=True, max_iter=2, callbacks=watch)
        found = result.x.cpu()
    assert traffic[0] == traffic[1]
    assert {tensor.device for tensor in tensors_of(result.state)} == {device}
    assert {tensor.dtype for tensor in tensors_of(result.state) if tensor.is_floating_point()} == {dtype}
    assert unsupported(record.operations) == set()
    assert (found - wanted).norm() <= torch.finfo(dtype).eps ** 0.5 * wanted.norm()


@pytest.mark.parametrize(("method", "kind"), gallery.pairs(gallery.PUBLISHED, turn=7))
def test_a_step_runs_on_meta_tensors(method, kind):
    """They hold no values, so any read-back raises."""
    method, data = gallery.brief(method), Data.drawn(2)
    with torch.no_grad():
        state = method.init(gallery.lowered(kind, data, batched=True), data.x0)
        state = method.step(gallery.lowered(kind, data.to("meta"), batched=True), on_meta(state))
    assert all(tensor.is_meta for tensor in tensors_of(states.to_plain(state)))
    assert (state.x.shape, state.x.dtype) == (data.x0.shape, torch.float64)


def test_the_loop_waits_twice_at_every_tenth_step(device):
    waits = []
    with using(device) as record:
        data = Data.drawn().to(device)
        watch = [lambda progress: waits.append(record.waits.total())]
        tb.solve(gallery.problem("fit", data), data.x0, "tseng_1", max_iter=31, callbacks=watch)
    assert [count - waits[0] for count in waits] == [2 * (iteration // 10) for iteration in range(1, 32)]
