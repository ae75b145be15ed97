"""A term in its place: behind its map from the unknowns, in its level, and with its weight there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchbilevel.core.layout import Layout
from torchbilevel.linalg.curvature import Curvature
from torchbilevel.linalg.derivative import Derivative
from torchbilevel.maps import Map
from torchbilevel.maps.matrices import gain
from torchbilevel.terms.flat import Proximal, Scale, Smooth

# Levels count from the last, so that levels can be put in front.
OUTER, INNER = -1, -2


@dataclass(eq=False)
class Placed:
    map: Map
    function: Smooth | Proximal
    level: int
    weight: Tensor
    # A fixed point of a likely length, at which the term is sized up.
    typical_unknowns: Tensor
    # A user's function as it runs in float32, where `function` runs it in float64.
    narrow: Smooth | None = None

    @property
    def space(self) -> Layout:
        return self.map.target

    @cached_property
    def gain(self) -> Tensor:
        with torch.no_grad():
            return gain(self.map)

    @cached_property
    def typical(self) -> Tensor:
        with torch.no_grad():
            return self.map.forward(self.typical_unknowns)

    @cached_property
    def by_differences(self) -> bool:
        with torch.no_grad():
            return self.function.hides_from_autograd(self.typical, self.space)

    @cached_property
    def fixed_scale(self) -> Scale:
        """For a term that `has_fixed_scale`."""
        with torch.no_grad():
            return self.function.scale(self.typical, self.space)

    def derivative(self, z: Tensor) -> Derivative:
        assert isinstance(self.function, Smooth)
        return self.function.derivative(z, self.space, self.by_differences)

    def curvature(self, z: Tensor, write_out: bool) -> Curvature:
        """The derivative in its cheapest form.

        A quadratic's is worked out once. That is done at the fixed point, so that a resumed run gets the same bits.
        """
        assert isinstance(self.function, Smooth)
        if (diagonal := self.function.second_derivatives(z)) is not None:
            return Curvature(diagonal=diagonal)
        derivative = self.derivative(z)
        is_constant = write_out and torch.equal(derivative.probed, self._typical_product)
        return self._typical_curvature if is_constant else derivative.curvature(write_out)

    @cached_property
    def _typical_product(self) -> Tensor:
        try:
            return self.derivative(self.typical).probed
        except (ValueError, RuntimeError):  # The point may be outside the function's domain.
            return torch.nan * self.typical

    @cached_property
    def _typical_curvature(self) -> Curvature:
        return self.derivative(self.typical).curvature(write_out=True)
