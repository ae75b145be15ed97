"""Estimates of the constants on which step sizes depend. Each is (batch, 1)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout
from torchbilevel.core.vectors import dot, norm, ratio
from torchbilevel.core.work import Work
from torchbilevel.maps import Map
from torchbilevel.methods.parts import Trial, rounding
from torchbilevel.problem.blocks import Block
from torchbilevel.terms.flat import Piece, Smooth

Operator = Callable[[Tensor], Tensor]

_POWER_STEPS = 15
_APPROACH_STEPS = 40
_SUBSPACE = 24
# An operator counts as cocoercive if η times its Lipschitz constant is at least this.
LEAST_COCOERCIVE = 1e-3


def uncounted(block: Block) -> Block:
    """The block with a tally of its own: the work that is reported is that of the published steps."""
    return replace(block, work=Work())


def lipschitz(block: Block, x: Tensor) -> Tensor:
    """The Lipschitz constant of the block's operator: a bound for declared terms, and sampled for users' functions."""
    z = block.map.forward(x)
    zero = torch.zeros_like(z[:, :1])
    bounds = [_bound(map, function) for map, function in block.smooth]
    declared = sum((bound for bound in bounds if bound is not None), zero)
    others = [Piece(*piece) for piece, bound in zip(block.smooth, bounds, strict=True) if bound is None]
    if not others:
        return declared
    sampled = replace(uncounted(block), pieces=others)
    steepest = steepest_secant(sampled.operator, z, block.map.target, sampled.is_gradient)
    # A robust loss is flat far out, and curves only near its minimum.
    near, on_the_way = approach(block, z, declared + steepest)
    there = _power_iteration(sampled.operator, near, 1e-3 * _reach(near), block.map.target, sampled.is_gradient)
    return torch.maximum(declared + torch.maximum(steepest, there), on_the_way)


def _bound(map: Map, function: Smooth) -> Tensor | None:
    bound = function.curvature_bound()
    return None if bound is None else bound * map.norm() ** 2


def approach(block: Block, z: Tensor, steepest: Tensor) -> tuple[Tensor, Tensor]:
    """A point nearer to the block's solutions, by self-adaptive Tseng steps, and the steepest secant on the way."""
    block = uncounted(block)
    for _ in range(_APPROACH_STEPS if block.has_resolvent else 0):
        trial = Trial.of(block, z, 0.7 * reciprocal(steepest))
        assert trial.change is not None
        secant = torch.where(trial.distance > 1e3 * rounding(z), norm(trial.change) / trial.distance, 0.0)
        # A step that was too long, or that left the operator's domain, is not taken.
        z = torch.where(secant * trial.step < 1, trial.corrected(), z).nan_to_num(0.0, 0.0, 0.0)
        steepest = torch.maximum(steepest, secant.nan_to_num(0.0, 0.0))
    return z, steepest


def steepest_secant(operator: Operator, z: Tensor, space: Layout, is_gradient: bool = True) -> Tensor:
    """From long secants at z, and short ones at the origin, where most losses curve most."""
    long = _power_iteration(operator, z, _reach(z), space, is_gradient)
    return torch.maximum(long, _power_iteration(operator, torch.zeros_like(z), 1e-3 * _reach(z), space, is_gradient))


def _power_iteration(operator: Operator, base: Tensor, length: Tensor, space: Layout, is_gradient: bool) -> Tensor:
    secant, direction, steepest = _secants(operator, base, length), space.probe(), torch.zeros_like(length)
    if not is_gradient:
        # Power iteration finds the largest eigenvalue, which is the norm only if the derivative is symmetric.
        basis, images = _krylov(secant, space)
        direction = (_top_eigenvector(images @ images.mT).mT @ basis)[:, 0]
    for _ in range(_POWER_STEPS if is_gradient else 2):
        direction = secant(_unit(direction))
        steepest = torch.maximum(steepest, norm(direction))
    return steepest


def monotonicity(block: Block, x: Tensor, lipschitz: Tensor) -> Tensor:
    """The modulus of strong monotonicity of an unmapped block, from above."""
    block = uncounted(block)
    there, direction, length, least = block.operator(x), block.map.source.probe(), _reach(x), lipschitz
    for _ in range(2 * _POWER_STEPS):
        direction = ratio(direction, norm(direction))
        change = (block.operator(x + length * direction) - there) / length
        least = torch.fmin(least, ratio(dot(change, direction), dot(direction, direction), torch.inf))
        direction = direction - ratio(change, lipschitz)
    return least


def cocoercivity(block: Block, x: Tensor, lipschitz: Tensor) -> Tensor:
    """The largest η with ⟨B u − B v, u − v⟩ ≥ η‖B u − B v‖², from above. It is infinite for a constant operator."""
    least = 1 / lipschitz
    if all(function.is_gradient for _, function in block.smooth):
        return least
    block, z, eps = uncounted(block), block.map.forward(x), torch.finfo(x.dtype).eps
    secant = _secants(block.operator, z, _reach(z))
    noise = 64 * eps * (norm(block.operator(z)) / _reach(z) + lipschitz)
    # The worst direction of a subspace solves a generalised eigenproblem.
    basis, images = _krylov(secant, block.map.target)
    images = images * reciprocal(lipschitz).nan_to_num()[..., None]
    values, vectors = torch.linalg.eigh((basis @ images.mT + images @ basis.mT).nan_to_num(0.0, 0.0, 0.0))
    whitening = vectors.mT / values.clamp(min=eps**0.5).sqrt()[..., None]
    images = whitening @ images
    direction = (_top_eigenvector(images @ images.mT).mT @ whitening @ basis)[:, 0]
    for _ in range(_POWER_STEPS):
        direction = _unit(direction)
        change = secant(direction)
        least = torch.fmin(least, ratio(dot(change, direction) + noise, dot(change, change), torch.inf))
        # I − 2ηB stretches just those directions in which η is too large.
        direction = direction - 2 * least.nan_to_num(0.0, 0.0) * change
    return least


def stiffness(block: Block, x: Tensor) -> Tensor:
    """1/η, which is to a forward-backward step what the Lipschitz constant is to other steps."""
    constant = lipschitz(block, x)
    return 1 / torch.maximum(cocoercivity(block, x, constant), LEAST_COCOERCIVE / constant)


def reciprocal(constant: Tensor) -> Tensor:
    """1 / constant. Where the constant is zero any step will do, and this is 1."""
    return 1 / torch.where(constant > 0, constant, 1.0)


def _reach(z: Tensor) -> Tensor:
    return norm(z).clamp(min=1)


def _unit(direction: Tensor) -> Tensor:
    return ratio(direction, norm(direction))


def _secants(operator: Operator, base: Tensor, length: Tensor) -> Operator:
    there = operator(base)
    # A point outside the operator's domain says nothing.
    return lambda direction: ((operator(base + length * direction) - there) / length).nan_to_num(0.0, 0.0, 0.0)


def _krylov(secant: Operator, space: Layout) -> tuple[Tensor, Tensor]:
    """Orthonormal directions and their images, each (batch, k, n)."""
    basis = _unit(space.probe())[:, None]
    images = [secant(basis[:, 0])]
    for seed in range(1, min(space.size, _SUBSPACE)):
        # Where the images bring nothing new, a fixed direction takes over, and not rounding error.
        direction = (_unit(images[-1]) + 1e-2 * _unit(space.probe(seed)))[:, None]
        for _ in range(2):
            direction = direction - direction @ basis.mT @ basis
        basis = torch.cat([basis, _unit(direction)], dim=1)
        images.append(secant(basis[:, -1]))
    return basis, torch.stack(images, dim=1)


def _top_eigenvector(matrix: Tensor) -> Tensor:
    """As (batch, k, 1), with a sign that does not depend on the eigensolver."""
    vector = torch.linalg.eigh(matrix.nan_to_num(0.0, 0.0, 0.0))[1][..., -1:]
    return torch.where(vector[:, :1] < 0, -vector, vector)
