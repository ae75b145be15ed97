"""A proximal part in an augmented Lagrangian, where its Moreau envelope makes it smooth."""

from __future__ import annotations

from functools import partial

from torch import Tensor

from torchbilevel.auto.model.rows import ProximalPart
from torchbilevel.core.vectors import norm
from torchbilevel.linalg.curvature import Curvature
from torchbilevel.linalg.derivative import Derivative, written_out


class Envelope:
    """Of weight·part. Its gradient is penalty·(v − resolvent(v)), at v = z + multiplier/penalty.

    Every z here holds the part's rows alone. The gradient equals the multiplier just where that is a subgradient at z.
    """

    def __init__(self, part: ProximalPart, weight: Tensor, multiplier: Tensor, penalty: Tensor) -> None:
        """`penalty` is in the units of a curvature in u."""
        self.rows, self.gain, self.multiplier = part.rows, part.term.gain, multiplier
        self.penalty = penalty / self.gain**2
        self._part, self._step = part, weight / self.penalty

    def _argument(self, z: Tensor) -> Tensor:
        return z + self.multiplier / self.penalty

    def gradient(self, z: Tensor) -> Tensor:
        return self.penalty * self._part.function.residual(self._argument(z), self._step)

    def curvature(self, z: Tensor, write_out: bool) -> Curvature:
        (_, function, term), v = self._part, self._argument(z)
        curvature = function.residual_derivative(v, self._step)
        if curvature is None:
            residual = partial(function.residual, step=self._step)
            derivative = Derivative(residual, v, function.is_gradient, term.space, by_differences=term.by_differences)
            curvature = derivative.curvature(write_out)
        elif write_out and curvature.product is not None:
            curvature = written_out(curvature.product, term.space) or curvature
        return curvature.times(self.penalty)

    def size(self, z: Tensor) -> Tensor:
        """That of the numbers from which the gradient is worked out, as a gradient in u."""
        return self.gain * self.penalty * norm(self._argument(z))
