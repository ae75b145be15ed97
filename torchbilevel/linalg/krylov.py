"""Iterative linear solvers for a batch. Each returns the solution, and whether every item reached its accuracy."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchbilevel.core import clock
from torchbilevel.core.vectors import LinearFunction, dot, norm, ratio

# A check reads back from the device, and may cost a product.
_CHECK_EVERY = 4
# GMRES keeps this many vectors.
_RESTART = 60
# Beyond this many steps, a fresh Newton step or a factorisation is the better use of time.
MOST_STEPS = 400


def conjugate_gradients(
    product: LinearFunction,
    b: Tensor,
    precondition: LinearFunction,
    good_enough: Callable[[Tensor, Tensor, Tensor], Tensor],
    limit: int = MOST_STEPS,
) -> tuple[Tensor, bool]:
    """`good_enough` gets the solution so far, its residual, and the residual's squared preconditioned length."""
    x, residual = torch.zeros_like(b), b.clone()
    direction = precondition(residual).clone()
    length = dot(residual, direction)
    going, solved = length > 0, length == 0
    for count in range(1, limit + 1):
        clock.check()
        image = product(direction)
        bend = dot(direction, image)
        # With no positive curvature, or with NaN, there is no step to take, and the item stays unsolved.
        going = going & (bend > 0)
        step = torch.where(going, length / bend, 0.0)
        x.addcmul_(step, direction)
        residual.addcmul_(step, image, value=-1)
        scaled = precondition(residual)
        length, previous = dot(residual, scaled), length
        if count % _CHECK_EVERY == 0 or count == limit:
            solved = solved | good_enough(x, residual, length)
            going = going & ~solved
            if not going.any():
                break
        direction = torch.addcmul(scaled, torch.where(going, length / previous, 0.0), direction)
    return x, bool(solved.all())


def gmres(
    product: LinearFunction, b: Tensor, precondition: LinearFunction, accuracy: Tensor, limit: int = MOST_STEPS
) -> tuple[Tensor, bool]:
    """Restarted, with the preconditioner on the left."""
    x, wanted = torch.zeros_like(b), accuracy * norm(precondition(b))
    steps = min(_RESTART, b.shape[1])
    cycles = max(limit // steps, 1)
    for cycle in range(cycles + 1):
        residual = precondition(b - product(x))
        length = norm(residual)
        going = length > wanted
        if cycle == cycles or not going.any():
            break
        basis = b.new_zeros(len(b), steps + 1, b.shape[1])
        hessenberg = b.new_zeros(len(b), steps + 1, steps)
        basis[:, 0] = ratio(residual, length)
        for column in range(steps):
            clock.check()
            v = precondition(product(basis[:, column]))
            for _ in range(2):  # Once is not enough in floating point.
                overlap = basis[:, : column + 1] @ v[..., None]
                v = v - (overlap.mT @ basis[:, : column + 1])[:, 0]
                hessenberg[:, : column + 1, column] += overlap[..., 0]
            hessenberg[:, column + 1, column] = norm(v)[:, 0]
            basis[:, column + 1] = ratio(v, norm(v))
        weights = torch.linalg.pinv(hessenberg.nan_to_num(0.0, 0.0, 0.0))[..., 0] * length
        x = x + torch.where(going, (weights[:, None] @ basis[:, :steps])[:, 0], 0.0)
    return x, bool((length <= wanted).all())
