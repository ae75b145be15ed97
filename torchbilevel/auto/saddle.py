"""Newton's method also comes to rest at a maximum or a saddle of a plain function that is not convex."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbilevel.auto.lagrangian import Lagrangian, Point
from torchbilevel.auto.linear import Solver
from torchbilevel.core.vectors import dot, ratio
from torchbilevel.linalg.curvature import Curvature
from torchbilevel.linalg.system import System

_STEPS = 20


def bends_down(lagrangian: Lagrangian, point: Point, noise: Tensor) -> Tensor:
    """Whether the stage has a direction of negative curvature, beyond a curvature of `noise`.

    Newton's system leaves such curvature out. Conjugate gradients on the true one, preconditioned by it, meet it.
    """
    stage, model = lagrangian.stage, lagrangian.model
    found = torch.zeros_like(noise, dtype=torch.bool)
    if not model.has_plain_functions or not all(part.function.is_gradient for part in model.parts):
        return found
    curvatures = [(part.rows, part.curvature(point.z)) for part in lagrangian.parts]
    for part in model.smooth_parts:
        derivative = part.derivative(point.z[:, part.rows])
        curvatures.append((part.rows, Curvature(product=derivative.product).times(stage.part_weight(part))))
    true = System.of(model.stack, lagrangian.row_derivative(point), curvatures)
    solver = Solver(lagrangian.system(point), stage.direct, model.work.add) if stage.direct else None

    def precondition(r: Tensor) -> Tensor:
        return solver(r, noise) if solver is not None and solver.is_exact else r / true.own

    residual = model.stack.space.probe()
    direction = precondition(residual)
    length = first = dot(residual, direction)
    for _ in range(_STEPS):
        image = true.product(direction)
        bend, squared = dot(direction, image), dot(direction, direction)
        going = (length > 1e-8 * first) & ~found
        found = found | (going & (bend < -noise * squared))
        if not (going & (bend > 0)).any():
            break
        residual = residual - ratio(length, bend) * image
        scaled = precondition(residual)
        length, previous = dot(residual, scaled) * (going & (bend > 0)), length
        direction = scaled + ratio(length, previous) * direction
    return found
