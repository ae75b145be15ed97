import pytest
import torch

import torchbilevel as tb
from tests.devices.guest import using
from tests.devices.kernels import unsupported
from tests.gallery import Data


@pytest.mark.parametrize("method", [None, "tseng_1"])
def test_lexicographic_reads_nothing_back_and_stepper_three_values_a_step(method, device):
    def train(place):
        data = Data.drawn().to(place, torch.float32)
        x = data.x0.requires_grad_()
        inner, outer = lambda: (data.times(x) - data.b).square().sum(), lambda: x.square().sum()
        optimizer = tb.optim.Stepper([x], method) if method else tb.optim.Lexicographic(torch.optim.Adam([x]))
        for _ in range(3):
            yield x.detach()
            if method:
                optimizer.step(inner, outer)
            else:
                optimizer.zero_grad()
                optimizer.backward(inner=inner(), outer=outer())
                optimizer.step()
        yield x.detach()

    with using(device) as record:
        points, waits = zip(*((x, record.waits.total()) for x in train(device)), strict=True)
        found = points[-1].cpu()
    assert waits[3] - waits[2] == (3 if method else 0)
    torch.testing.assert_close(found, list(train("cpu"))[-1])
    assert unsupported(record.operations) == set()


def test_priority_reads_nothing_back(device):
    def train(place):
        data, priority = Data.drawn().to(place, torch.float32), tb.optim.Priority(0.1, total_steps=10)
        x = data.x0.requires_grad_()
        optimizer = torch.optim.SGD([x], lr=1e-3)
        for _ in range(5):
            optimizer.zero_grad()
            priority((data.times(x) - data.b).square().sum(), x.square().sum()).backward()
            optimizer.step()
            yield x.detach()

    with using(device) as record:
        points, waits = zip(*((x, record.waits.total()) for x in train(device)), strict=True)
        found = points[-1].cpu()
    assert waits[-1] == waits[0]
    torch.testing.assert_close(found, list(train("cpu"))[-1])
    assert unsupported(record.operations) == set()
