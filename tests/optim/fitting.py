"""One small task for every trainer, and the plain loop that each is compared with."""

import torch
from torch import nn

from tests.optim.helpers import batch, flat, network
from torchbilevel.optim import Priority

STEPS, LIMIT = 24, 0.3


class Model(nn.Module):
    """Both losses come from one forward pass, and the module returns their sum."""

    def __init__(self, calls=STEPS, dtype=torch.float64):
        super().__init__()
        self.layers, self.priority = network(dtype=dtype), Priority(LIMIT, calls)

    def forward(self, inputs, targets):
        return self.combined(self.layers(inputs), targets)

    def combined(self, outputs, targets):
        return self.priority((outputs - targets).square().mean(), outputs.square().mean())


def adam(model):
    return torch.optim.Adam(model.parameters(), lr=0.03)


def batches(count=STEPS, dtype=torch.float64):
    return [batch(step, dtype) for step in range(count)]


def loop(model, data, optimizer=None, accumulated=1, forward=None):
    optimizer = optimizer or adam(model)
    for call, (inputs, targets) in enumerate(data, 1):
        ((model if forward is None else forward)(inputs, targets) / accumulated).backward()
        if call % accumulated == 0:
            optimizer.step()
            optimizer.zero_grad()
    return model


def outcome(model):
    assert model.priority.weight > 0
    return {"parameters": flat(model), "memory": model.priority.memory}


def assert_same(found, wanted):
    torch.testing.assert_close(outcome(found), outcome(wanted), rtol=1e-9, atol=1e-12)
