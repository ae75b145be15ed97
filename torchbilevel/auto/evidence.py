"""Has the path come to rest?

Stages can agree on a plateau far from the solution. But the difference of two stages' optimality conditions, over the
difference of their weights, is the inner problem's residual. It has two shares: the drift of the outer gradient, and
the strain on multipliers that grow as the inner problem does not allow. Both must be mere rounding.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.auto.gauge import Gauge
from torchbilevel.auto.model import Model
from torchbilevel.auto.multipliers import Iteration
from torchbilevel.auto.path import ZERO, Extrapolant, Path
from torchbilevel.auto.scales import is_declared
from torchbilevel.core.vectors import EPS, dot, norm, ratio
from torchbilevel.terms.flat import Proximal, Smooth

_SHAKE = 1e-4


class Evidence(NamedTuple):
    # The path has moved by more than rounding explains; it is at rest; it is carried far by what may be rounding.
    moved: Tensor
    resting: Tensor
    adrift: Tensor


def weigh(path: Path, best: Extrapolant, trend: Tensor, gauge: Gauge, last: Iteration, tol: float) -> Evidence:
    """`trend` is the change of the multipliers for each unit of weight."""
    model, lagrangian, stage = last.lagrangian.model, last.lagrangian, last.lagrangian.stage
    size, change = norm(best.point[:, : model.size]).maximum(ZERO * path.longest), best.change
    typical_force = gauge.inner.over(gauge.reach) * size
    rounding = 3 * lagrangian.rounding(last.outcome.point) / stage.weight + _plain_noise(model, gauge, best)
    allowed = 8 * rounding + (1e-19 if stage.direct else tol**2.5) * typical_force
    drift = _outer_curvature(model, gauge, best) * change / stage.fresh
    # Once it has rested, the edge of the noise must not cost it its best point.
    moved = ~(drift <= torch.where(path.rested, 10, 1) * allowed) & (change > 4 * EPS * path.longest)
    # Rounding that breaks a tie pushes the point to a corner, where it would rest as if at the solution.
    adrift = (drift <= 80 * rounding) & (best.rate > 1) & (change > 1e-2 * size) & (change > 1e3 * ZERO * path.longest)
    # Multipliers carry the rounding of an ill-conditioned basis, and resolvents that of their argument.
    allowed = 10 * allowed + 1e-12 * gauge.inner.slope + 1e-14 * typical_force * bool(model.proximal_parts)
    strain = _strain(last, gauge, best.point, trend)
    resting = ~moved & (strain <= allowed)
    if not stage.direct:
        resting = resting & (last.accuracy.error <= 1e-3 * tol)
    elif model.has_plain_inner:
        # While the extrapolation still improves quickly, its error could hide a slow drift. And one that reaches far
        # could miss a change of piece inside the function, such as a hinge that lets go.
        is_far = norm((best.point - path.table[:, 0])[:, : model.size]) > tol * size
        is_improving = (
            (best.rate < torch.where(is_far, 0.7, 0.05)) & (change > 1e-12 * size) & (change > 10 * last.error)
        )
        resting = resting & ~is_improving
    return Evidence(moved, resting, adrift)


def error_of_fit(model: Model, last: Iteration) -> Tensor:
    """A bound on the stage's own error, from the misfit of an inner level that is made of squares and sets.

    A point that fits solves the inner level, and it solves the outer one by the stage's multipliers.
    """
    misfit = (last.outcome.point.z - model.inner.center) * (model.inner.quadratic > 0) / model.stack.row_lengths
    return model.worst_condition * norm(misfit)


def _outer_curvature(model: Model, gauge: Gauge, best: Extrapolant) -> Tensor:
    """Along the drift. The greatest curvature would make mere rounding look like a force."""
    greatest = gauge.outer.curvature
    z, dz = model.stack.forward(best.point), model.stack.forward(ratio(best.drift, norm(best.drift[:, : model.size])))
    along = dot(model.outer.quadratic * dz, dz)
    for part in model.smooth_parts:
        if not part.is_inner:
            along = along + part.weight * dot(
                part.derivative(z[:, part.rows]).product(dz[:, part.rows]), dz[:, part.rows]
            )
    return torch.where(greatest > 0, torch.fmin(along.maximum(1e-3 * greatest), greatest), gauge.softness)


def _plain_noise(model: Model, gauge: Gauge, best: Extrapolant) -> Tensor:
    """The rounding of the inner plain functions along the drift. On unknowns that they barely feel, it is small."""
    overall = gauge.plain.curvature * norm(best.point[:, : model.size]) + gauge.plain.slope
    if not model.has_plain_inner:
        return overall
    z, dz = model.stack.forward(best.point), model.stack.forward(ratio(best.drift, norm(best.drift)))
    along = torch.zeros_like(overall)
    for part in model.smooth_parts:
        if part.is_inner and not is_declared(part.function):
            assert isinstance(part.function, Smooth)
            points = [z[:, part.rows] * (1 + _SHAKE * part.space.probe(seed)) for seed in range(3)]
            first, second, third = map(part.function.operator, points)
            sizes = first.abs() + ((second - first).abs() + (third - first).abs()) / _SHAKE
            along = along + part.weight * dot(sizes, dz[:, part.rows].abs())
    return model.function_eps * torch.fmin(overall, 100 * along)


def _strain(last: Iteration, gauge: Gauge, candidate: Tensor, trend: Tensor) -> Tensor:
    model = last.lagrangian.model
    rows, *parts = model.split(trend)
    least, most = last.lagrangian.multiplier_range(last.outcome.point, model.inner.absolute)
    strain = norm((rows - rows.clamp(least, most)) * model.stack.row_lengths)
    z = model.stack.forward(candidate) if parts else candidate
    for part, growth in zip(model.proximal_parts, parts, strict=True):
        function, point = part.function, z[:, part.rows]
        assert isinstance(function, Proximal)
        if part.is_inner or function.is_set:
            # A subgradient is a push that the resolvent undoes.
            step = ratio(part.gain**2, gauge.inner.over(gauge.reach), 1.0)
            point = function.resolvent(point, step) if function.is_set else point
            growth = (point - function.resolvent(point + step * growth, step * part.weight)) / step
        strain = strain + part.gain * norm(growth)
    return strain
