"""Convex functions of a vector of six entries, each as PyTorch and as CVXPY write it."""

import cvxpy as cp
import numpy as np
import torch
import torch.nn.functional as F

from tests.core.helpers import drawn

A, B, W, M = drawn(9, 6), drawn(9), 0.5 + drawn(9, seed=1).abs(), drawn(9, 2)
Y, P, KERNEL, LABELS = drawn(9, seed=2).sign(), drawn(9, seed=3).sigmoid(), drawn(1, 1, 3), torch.arange(9) % 3
GRAM, MASK, SPARSE = A[:4].T @ A[:4], drawn(6) > 0, (A * (A > 0)).to_sparse()
a, b, w, m, y, p, gram = (each.numpy() for each in (A, B, W, M, Y, P, GRAM))
HOT = np.eye(3)[LABELS]


def rows(x, count):
    return cp.reshape(x, (count, 6 // count), order="C")


def accumulated(x):
    total = 0.0
    for row, target in zip(A, B, strict=True):
        total += (row @ x - target).abs()
    return total


def in_place(x):
    r = A @ x
    r -= B
    return r.mul_(W).abs_().sum()


def pinball(x):
    r = B - A @ x
    return torch.where(r > 0, 0.8 * r, -0.2 * r).sum()


def by_writes(x):
    steps = torch.zeros(6, dtype=x.dtype)
    for i in range(5):
        steps[i] = x[i + 1] - x[i]
    steps[:2] -= 1
    return steps.abs().sum()


def scores(x):
    return m @ rows(x, 2)


def symmetric(x):
    return x[[0, 1, 2, 1, 3, 4, 2, 4, 5]].reshape(3, 3)


def r(x):
    return a @ x - b


SPELLINGS = {
    "mse_loss": (lambda x: F.mse_loss(A @ x, B), lambda x: cp.sum_squares(r(x)) / 9),
    "target first": (lambda x: F.mse_loss(B, F.linear(x, A), reduction="sum"), lambda x: cp.sum_squares(r(x))),
    "weighted": (lambda x: (W * (A @ x - B) ** 2).mean(), lambda x: w @ cp.square(r(x)) / 9),
    "dot": (lambda x: (A @ x - B) @ (W * (A @ x - B)), lambda x: w @ cp.square(r(x))),
    "einsum": (lambda x: (torch.einsum("ij,j->i", A, x) - B).norm() ** 2, lambda x: cp.sum_squares(r(x))),
    "bias": (lambda x: F.linear(x, A, -B).pow(2).sum() / 2, lambda x: cp.sum_squares(r(x)) / 2),
    "sparse": (lambda x: (SPARSE @ x - B).abs().sum(), lambda x: cp.norm1(a.clip(0) @ x - b)),
    "form": (lambda x: x @ GRAM @ x - x.sum(), lambda x: cp.sum_squares(a[:4] @ x) - cp.sum(x)),
    "variance": (lambda x: (A @ x - B).var(), lambda x: cp.sum_squares(r(x) - cp.sum(r(x)) / 9) / 8),
    "moments": (lambda x: x.square().mean() - x.mean() ** 2, lambda x: cp.sum_squares(x - cp.sum(x) / 6) / 6),
    "l1_loss": (lambda x: F.l1_loss(A @ x, B), lambda x: cp.norm1(r(x)) / 9),
    "norm 1": (lambda x: torch.linalg.norm(x - 1, 1), lambda x: cp.norm1(x - 1)),
    "loop": (accumulated, lambda x: cp.norm1(r(x))),
    "in place": (in_place, lambda x: w @ cp.abs(r(x))),
    "mask": (
        lambda x: x[MASK].abs().sum() + (x * ~MASK).square().sum(),
        lambda x: cp.norm1(x[MASK.numpy()]) + cp.sum_squares(x[~MASK.numpy()]),
    ),
    "diff": (lambda x: x.diff().abs().sum(), lambda x: cp.tv(x)),
    "roll": (lambda x: (x - x.roll(1)).abs().sum(), lambda x: cp.tv(x) + cp.abs(x[0] - x[5])),
    "cat": (
        lambda x: torch.cat([x[:2], 3 * x[2:] - 1]).abs().sum(),
        lambda x: cp.norm1(x[:2]) + cp.norm1(3 * x[2:] - 1),
    ),
    "cumsum": (lambda x: x.cumsum(0).abs().sum(), lambda x: cp.norm1(cp.cumsum(x))),
    "convolution": (
        lambda x: F.conv1d(x[None], KERNEL, B[:1]).abs().sum(),
        lambda x: cp.norm1(sum(float(KERNEL[0, 0, k]) * x[k : k + 4] for k in range(3)) + b[0]),
    ),
    "relu": (lambda x: F.relu(1 - Y * (A @ x)).sum(), lambda x: cp.sum(cp.pos(1 - cp.multiply(y, a @ x)))),
    "clamp": (lambda x: -(A @ x - B).clamp(max=0.3).sum(), lambda x: -cp.sum(cp.minimum(r(x), 0.3))),
    "maximum": (
        lambda x: torch.maximum(A @ x, B - A @ x / 2).sum(),
        lambda x: cp.sum(cp.maximum(a @ x, b - a @ x / 2)),
    ),
    "where": (pinball, lambda x: cp.sum(cp.maximum(-0.8 * r(x), 0.2 * r(x)))),
    "mask times": (
        lambda x: ((B - A @ x) * (0.8 - (A @ x > B).double())).sum(),
        lambda x: cp.sum(cp.maximum(-0.8 * r(x), 0.2 * r(x))),
    ),
    "weighted by side": (
        lambda x: (x.abs() * torch.where(x > 0, 0.75, 0.25)).sum(),
        lambda x: cp.sum(cp.maximum(0.75 * x, -0.25 * x)),
    ),
    "sign": (lambda x: x @ x.sign(), cp.norm1),
    "writes": (by_writes, lambda x: cp.norm1(cp.diff(x) - np.array([1, 1, 0, 0, 0]))),
    "cdist": (lambda x: torch.cdist(x[None], A, p=1).mean(), lambda x: sum(cp.norm1(x - row) for row in a) / 9),
    "solve": (lambda x: torch.linalg.solve(A[:6], x).abs().sum(), lambda x: cp.norm1(np.linalg.inv(a[:6]) @ x)),
    "Laplace": (lambda x: -torch.distributions.Laplace(A @ x, 2.0).log_prob(B).sum(), lambda x: cp.norm1(r(x)) / 2),
    "farthest": (lambda x: (A - x).norm(dim=1).max(), lambda x: cp.max(cp.hstack([cp.norm(x - row) for row in a]))),
    "beyond a ball": (lambda x: 3 * (x.norm() - 1).relu(), lambda x: 3 * cp.pos(cp.norm(x) - 1)),
    "largest square": (
        lambda x: torch.maximum(x.square().sum(), 3 * x[0].abs()),
        lambda x: cp.maximum(cp.sum_squares(x), 3 * cp.abs(x[0])),
    ),
    "squared hinge": (lambda x: (A @ x - B).relu().square().sum(), lambda x: cp.sum_squares(cp.pos(r(x)))),
    "tube": (lambda x: ((A @ x - B).abs() - 0.5).relu().sum(), lambda x: cp.sum(cp.pos(cp.abs(r(x)) - 0.5))),
    "squared tube": (
        lambda x: ((A @ x - B).abs() - 0.5).relu().square().sum(),
        lambda x: cp.sum_squares(cp.pos(cp.abs(r(x)) - 0.5)),
    ),
    "max": (lambda x: (A @ x - B).max(), lambda x: cp.max(r(x))),
    "max abs": (lambda x: (A @ x - B).abs().max(), lambda x: cp.norm_inf(r(x))),
    "row maxima": (lambda x: x.view(2, 3).max(dim=1).values.sum(), lambda x: cp.sum(cp.max(rows(x, 2), axis=1))),
    "min": (lambda x: -x.min(), lambda x: -cp.min(x)),
    "worst row": (lambda x: x.view(3, 2).abs().sum(1).amax(), lambda x: cp.max(cp.sum(cp.abs(rows(x, 3)), axis=1))),
    "topk": (lambda x: (A @ x - B).topk(3).values.mean(), lambda x: cp.sum_largest(r(x), 3) / 3),
    "sort": (lambda x: (A @ x - B).abs().sort().values[-2:].sum(), lambda x: cp.sum_largest(cp.abs(r(x)), 2)),
    "squared norm 1": (lambda x: x.abs().sum() ** 2 / 9, lambda x: cp.square(cp.norm1(x)) / 9),
    "norm": (lambda x: (A @ x - B).norm(), lambda x: cp.norm(r(x))),
    "rmse": (lambda x: F.mse_loss(A @ x, B).sqrt(), lambda x: cp.norm(r(x)) / 3),
    "groups": (lambda x: x.view(3, 2).norm(dim=1).sum(), lambda x: cp.sum(cp.norm(rows(x, 3), axis=1))),
    "root": (lambda x: (x[:3] ** 2 + x[3:] ** 2).sqrt().sum(), lambda x: cp.sum(cp.norm(rows(x, 2), axis=0))),
    "nuclear": (lambda x: torch.linalg.matrix_norm(x.view(2, 3), "nuc"), lambda x: cp.normNuc(rows(x, 2))),
    "fourth power": (lambda x: (x - 1).pow(4).sum(), lambda x: cp.sum(cp.power(x - 1, 4))),
    "exp": (lambda x: (A @ x / 3).exp().sum(), lambda x: cp.sum(cp.exp(a @ x / 3))),
    "logsumexp": (lambda x: (A @ x).logsumexp(0), lambda x: cp.log_sum_exp(a @ x)),
    "softplus": (lambda x: torch.log1p(torch.exp(A @ x)).sum(), lambda x: cp.sum(cp.logistic(a @ x))),
    "logsigmoid": (lambda x: -F.logsigmoid(Y * (A @ x)).sum(), lambda x: cp.sum(cp.logistic(-cp.multiply(y, a @ x)))),
    "logits": (
        lambda x: F.binary_cross_entropy_with_logits(A @ x, P, reduction="sum"),
        lambda x: cp.sum(cp.logistic(a @ x)) - p @ a @ x,
    ),
    "probabilities": (
        lambda x: F.binary_cross_entropy((A @ x).sigmoid(), P, reduction="sum"),
        lambda x: cp.sum(cp.logistic(a @ x)) - p @ a @ x,
    ),
    "huber": (lambda x: F.huber_loss(A @ x, B, delta=0.5), lambda x: cp.sum(cp.huber(r(x), 0.5)) / 18),
    "smooth_l1": (lambda x: F.smooth_l1_loss(A @ x, B, beta=0.5), lambda x: cp.sum(cp.huber(r(x), 0.5)) / 9),
    "poisson": (lambda x: F.poisson_nll_loss(A @ x, W), lambda x: (cp.sum(cp.exp(a @ x)) - w @ a @ x) / 9),
    "cross_entropy": (
        lambda x: F.cross_entropy(M @ x.view(2, 3), LABELS),
        lambda x: (cp.sum(cp.log_sum_exp(scores(x), axis=1)) - cp.sum(cp.multiply(HOT, scores(x)))) / 9,
    ),
    "multi_margin": (
        lambda x: F.multi_margin_loss(M @ x.view(2, 3), LABELS),
        lambda x: cp.sum(cp.pos(1 - HOT + scores(x) - cp.sum(cp.multiply(HOT, scores(x)), axis=1, keepdims=True))) / 27,
    ),
    "ranking": (
        lambda x: F.margin_ranking_loss(A @ x, B, Y, 1.0),
        lambda x: cp.sum(cp.pos(1 - cp.multiply(y, r(x)))) / 9,
    ),
    "xlogy": (lambda x: torch.xlogy(x, x).sum(), lambda x: -cp.sum(cp.entr(x))),
    "x log x": (lambda x: (x * (x / W[:6]).log()).sum(), lambda x: cp.sum(cp.rel_entr(x, w[:6]))),
    "kl_div": (lambda x: F.kl_div(W[:6].log(), x, reduction="sum"), lambda x: cp.sum(cp.rel_entr(x, w[:6]))),
    "log": (lambda x: -(W[:6] * (x + 1).log()).sum(), lambda x: -w[:6] @ cp.log(x + 1)),
    "logdet": (
        lambda x: -symmetric(x).logdet(),
        lambda x: -cp.log_det(cp.reshape(x[[0, 1, 2, 1, 3, 4, 2, 4, 5]], (3, 3), order="C")),
    ),
}
