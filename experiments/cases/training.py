"""Small training tasks with two losses, on scikit-learn's bundled data or on generated data.

`Priority`'s constants were fitted on tasks like `parity` and those of `FAMILIAR`. `HELD_OUT` had no part in that.
"""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, kl_div, mse_loss

from torchbilevel.applications.training.samples import generated
from torchbilevel.files import read_dataset

Combine = Callable[[Tensor, Tensor], Tensor]
# Takes the number of rows that there are, and gives those of one batch.
Sampler = Callable[[int], Tensor]


@dataclass(frozen=True)
class Task:
    model: nn.Module
    losses: Callable[[nn.Module, Sampler], tuple[Tensor, Tensor]]
    # A fixed weight that gains much in the outer loss for a modest part of the inner one.
    weight: float
    steps: int
    rate: float
    batch: int = 128
    optimizer: Callable[..., torch.optim.Optimizer] = torch.optim.Adam
    schedule: str = "cosine"

    def sample(self, count: int) -> Tensor:
        return torch.randint(count, (self.batch,))

    def train(self, combine: Combine, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        model = copy.deepcopy(self.model)
        optimizer = self.optimizer(model.parameters(), self.rate)
        scheduler = SCHEDULES[self.schedule](optimizer, self.steps)
        for _ in range(self.steps):
            optimizer.zero_grad()
            combine(*self.losses(model, self.sample)).backward()
            optimizer.step()
            scheduler.step()
        return model

    def measure(self, model: nn.Module) -> tuple[float, float]:
        """Both losses on all the data."""
        inner, outer = self.losses(model, torch.arange)
        return inner.item(), outer.item()

    def outcome(self, combine: Combine, seed: int) -> tuple[float, float]:
        return self.measure(self.train(combine, seed))


SCHEDULES = {
    "cosine": torch.optim.lr_scheduler.CosineAnnealingLR,
    "linear": lambda optimizer, steps: torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps),
    "constant": lambda optimizer, steps: torch.optim.lr_scheduler.ConstantLR(optimizer, 1.0),
}


@functools.cache
def digits() -> tuple[Tensor, Tensor]:
    images, labels = load_digits(return_X_y=True)
    return torch.tensor(images / 16, dtype=torch.float32), torch.tensor(labels)


def network(*widths: int, activation: type[nn.Module] = nn.ReLU) -> nn.Sequential:
    layers = [part for pair in pairwise(widths) for part in (nn.Linear(*pair), activation())]
    return nn.Sequential(*layers[:-1])


def pretrained() -> nn.Module:
    images, labels = digits()

    def losses(model, sample):
        rows = sample(len(labels))
        return cross_entropy(model(images[rows]), labels[rows]), torch.zeros(())

    return Task(network(64, 64, 10), losses, 0.0, 300, 1e-2).train(lambda inner, outer: inner, torch.initial_seed())


def divergence(logits: Tensor, reference: Tensor) -> Tensor:
    return kl_div(logits.log_softmax(-1), reference.log_softmax(-1), reduction="batchmean", log_target=True)


def classifying(preference: Callable[[nn.Module, Tensor], Tensor]):
    """The losses of a digit classifier, whose outer one is a function of the model and its logits."""
    images, labels = digits()

    def losses(model, sample):
        rows = sample(len(labels))
        logits = model(images[rows])
        return cross_entropy(logits, labels[rows]), preference(model, logits)

    return losses


@functools.cache
def _people(data: Path | None) -> tuple[Tensor, Tensor, Tensor]:
    """Features, decisions and each row's group: the Adult census by sex, or with no data folder a generated table."""
    table = generated(0) if data is None else read_dataset(data / "data/libsvm/a9a")
    features = torch.tensor(table.features if data is None else table.features.toarray(), dtype=torch.float32)
    return features, torch.tensor(table.target > 0).float(), features[:, -1 if data is None else 71] > 0


def parity(data: Path | None = None) -> Task:
    """The outer loss is the squared gap between two groups' mean predictions."""
    features, decisions, members = _people(data)

    def losses(model, sample):
        rows = sample(len(decisions))
        logits = model(features[rows]).squeeze(1)
        chances, inside = logits.sigmoid(), members[rows]
        gap = chances[inside].mean() - chances[~inside].mean()
        return binary_cross_entropy_with_logits(logits, decisions[rows]), gap.square()

    return Task(network(features.shape[1], 64, 1), losses, 0.7, 1000, 3e-3, 256)


def squared_norm(model: nn.Module, *_: Tensor) -> Tensor:
    return sum(p.square().sum() for p in model.parameters())


def small_weights() -> Task:
    return Task(network(64, 128, 10), classifying(squared_norm), 1e-4, 1000, 1e-2, 256)


def forgetting() -> Task:
    """The loss on one digit should rise, so the outer loss is negative and has no floor."""
    images, labels = digits()
    kept, dropped = (labels != 3).nonzero()[:, 0], labels == 3

    def losses(model, sample):
        rows = kept[sample(len(kept))]
        return cross_entropy(model(images[rows]), labels[rows]), -cross_entropy(model(images[dropped]), labels[dropped])

    return Task(pretrained(), losses, 5e-3, 300, 3e-3, 256)


def sparse_weights() -> Task:
    losses = classifying(lambda model, _: sum(p.abs().sum() for p in model.parameters()))
    return Task(network(64, 64, 10), losses, 2e-4, 800, 0.1, 64, functools.partial(torch.optim.SGD, momentum=0.9))


def high_entropy() -> Task:
    """The outer loss is negative, and bounded."""
    losses = classifying(lambda _, logits: (logits.softmax(1) * logits.log_softmax(1)).sum(1).mean())
    return Task(network(64, 64, 10), losses, 0.3, 500, 3e-3, schedule="linear")


def relabelling() -> Task:
    """Eight images get new labels in a short run, and the other predictions should stay."""
    (images, labels), model = digits(), pretrained()
    before = model(images[8:]).detach()

    def losses(model, sample):
        rows = sample(len(before))
        edit = cross_entropy(model(1 - images[:8]), (labels[:8] + 3) % 10)
        return edit, divergence(model(images[8:][rows]), before[rows])

    return Task(model, losses, 1.0, 100, 2e-2, 16)


def near_the_start() -> Task:
    """Fine-tuning on mirrored images. The outer loss starts at zero."""
    (images, labels), start = digits(), pretrained()
    mirrored = images.view(-1, 8, 8).flip(2).flatten(1)

    def losses(model, sample):
        rows = sample(len(labels))
        pairs = zip(model.parameters(), start.parameters(), strict=True)
        return cross_entropy(model(mirrored[rows]), labels[rows]), sum(
            (p - q.detach()).square().sum() for p, q in pairs
        )

    return Task(start, losses, 2e-3, 400, 1e-2, 64, schedule="linear")


def drift_budget() -> Task:
    """The inner loss is the drift from a trained model: it starts at its least, below the limit."""
    (images, labels), model = digits(), pretrained()
    before = model(images).detach()

    def losses(model, sample):
        rows = sample(len(labels))
        logits = model(images[rows])
        return divergence(logits, before[rows]), -logits.softmax(1)[:, 0].log().mean()

    return Task(model, losses, 0.05, 300, 3e-3)


def sparse_code() -> Task:
    images, _ = digits()

    def losses(model, sample):
        batch = images[sample(len(images))]
        code = model[0](batch).sigmoid()
        return mse_loss(model[1](code), batch), code.mean()

    return Task(nn.ModuleList([nn.Linear(64, 48), nn.Linear(48, 64)]), losses, 0.01, 800, 1e-2, 64)


def ridge() -> Task:
    """A convex fit on all its rows, by gradient descent at a constant rate."""
    inputs, targets = torch.randn(40, 100), torch.randn(40, 1)

    def losses(model, sample):
        return mse_loss(model(inputs), targets), model.weight.square().sum()

    return Task(nn.Linear(100, 1, bias=False), losses, 0.2, 500, 0.05, 1, torch.optim.SGD, "constant")


def likelihood() -> Task:
    """The inner loss is negative, and its noise is large beside what the outer loss costs."""
    inputs = torch.randn(4000, 10)
    targets = inputs[:, 0].sin() + 0.5 * inputs[:, 1] * inputs[:, 2] + 0.2 * torch.randn(4000)

    def losses(model, sample):
        rows = sample(len(targets))
        mean, log_spread = model(inputs[rows]).T
        misfit = ((targets[rows] - mean) / log_spread.exp()).square() / 2 + log_spread
        return misfit.mean(), squared_norm(model)

    return Task(network(10, 48, 2, activation=nn.Tanh), losses, 2e-3, 1000, 1e-2)


def blind_to_a_feature() -> Task:
    """A long run on small batches of noisy labels. The predictions should not follow the first feature."""
    inputs = torch.randn(8000, 8)
    targets = inputs @ torch.linspace(0.5, 1.0, 8) + torch.randn(8000)

    def losses(model, sample):
        rows = sample(len(targets))
        return mse_loss(model(inputs[rows])[:, 0], targets[rows]), model.weight[0, 0].square()

    return Task(nn.Linear(8, 1), losses, 1.0, 2000, 1e-2, 32, schedule="constant")


def noisy_labels() -> Task:
    """The inner loss creeps down to the end, and the limit is some 3% above plain training's."""
    inputs = torch.randn(3000, 12)
    labels = torch.bernoulli((inputs[:, :3].sum(1) + inputs[:, 3] * inputs[:, 4]).sigmoid()).long()

    def losses(model, sample):
        rows = sample(len(labels))
        return cross_entropy(model(inputs[rows]), labels[rows]), squared_norm(model)

    return Task(network(12, 48, 2), losses, 5e-4, 800, 3e-3, 256)


def robustness() -> Task:
    """A convolutional classifier. The outer loss is that on images which an adversary has changed."""
    images, labels = digits()

    def losses(model, sample):
        rows = sample(len(labels))
        batch = images[rows].view(-1, 1, 8, 8).requires_grad_()
        clean = cross_entropy(model(batch), labels[rows])
        (slope,) = torch.autograd.grad(clean, batch, retain_graph=True)
        return clean, cross_entropy(model(batch.detach() + 0.15 * slope.sign()), labels[rows])

    model = nn.Sequential(nn.Conv2d(1, 8, 3), nn.GELU(), nn.Flatten(), nn.Linear(288, 10))
    return Task(model, losses, 0.3, 400, 1e-2, 64)


def rate_and_distortion() -> Task:
    """A variational autoencoder. Within a limit on the error, its code should carry the least information."""
    images, _ = digits()

    def losses(model, sample):
        batch = images[sample(len(images))]
        mean, log_variance = model[0](batch).chunk(2, dim=1)
        code = mean + (log_variance / 2).exp() * torch.randn_like(mean)
        information = (mean.square() + log_variance.exp() - log_variance - 1).sum(1).mean() / 2
        return mse_loss(model[1](code), batch), information

    return Task(nn.ModuleList([network(64, 64, 16), network(8, 64, 64)]), losses, 1.5e-3, 800, 5e-3, 64)


def physics() -> Task:
    """A curve through 24 noisy readings of a swing. The outer loss is the residual of its equation, u'' = -16u."""
    times = 2 * torch.rand(24, 1) - 1
    readings = (4 * times).sin() + 0.15 * torch.randn(24, 1)

    def losses(model, sample):
        points = torch.linspace(-1, 1, 200)[sample(200), None].requires_grad_()
        u = model(3 * points)
        (speed,) = torch.autograd.grad(u.sum(), points, create_graph=True)
        (acceleration,) = torch.autograd.grad(speed.sum(), points, create_graph=True)
        return mse_loss(model(3 * times), readings), (acceleration + 16 * u).square().mean()

    return Task(network(1, 32, 32, 1, activation=nn.Tanh), losses, 1e-3, 800, 1e-2, 32)


FAMILIAR = (
    small_weights, forgetting, sparse_weights, high_entropy, relabelling, near_the_start, drift_budget,
    sparse_code, ridge, likelihood, blind_to_a_feature, noisy_labels,
)  # fmt: skip
HELD_OUT = (robustness, rate_and_distortion, physics)
