"""A user's model and losses for problem=training."""

import os
import signal

import torch


class Wide(torch.nn.Sequential):
    def __init__(self, inputs, outputs, width=8):
        layers = torch.nn.Linear(inputs, width), torch.nn.Dropout(0.1), torch.nn.Linear(width, outputs)
        super().__init__(*layers)


def quiet_outputs(model, features, outputs):
    return outputs.square().mean()


def each_row(outputs, targets):
    return outputs[:, 0]


class Troubled:
    """Cross-entropy, with Ctrl-C or a NaN at one of its calls."""

    def __init__(self, call, by):
        self.left, self.by = int(os.environ.get("TROUBLE_AT", call)), by

    def __call__(self, outputs, targets):
        self.left -= 1
        if self.left == 0 and self.by == "ctrl_c":
            signal.raise_signal(signal.SIGINT)
        loss = torch.nn.functional.cross_entropy(outputs, targets)
        return torch.nan * loss if self.left == 0 and self.by == "poison" else loss
