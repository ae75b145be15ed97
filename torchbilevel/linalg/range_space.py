"""The directions along which a monotone operator is curved, from its products alone.

A written-out Hessian hides all curvature below the rounding of its largest entry. Products do better where the
function allows it: Aᵀ(A v) is exact to the size of A v. So the strong directions are found first and taken out, and
the rest is probed again, until only the products' own rounding is left. That rounding is measured, not assumed.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchbilevel.core.vectors import EPS, ODD, LinearFunction, largest, norm, ratio
from torchbilevel.linalg.heavy import heavy
from torchbilevel.linalg.subspace import DOUBT, Subspace

# One pass takes curvatures down to this share of its largest, which leaves its directions eleven good digits.
_PASS = 1e-5
# So many passes span all that float64 can tell apart.
_MOST_PASSES = 7
# Up to this size every direction is probed. Above it, random ones are, and ever more while all of them show curvature.
_SMALL, _FIRST_PROBES, _SPARE_PROBES = 200, 96, 8
# The probes on which rounding is measured, and the factor by which curvature must exceed what they show. The rounding
# that is stored in a matrix such as AᵀA is several times that of a product with it.
_ROUNDING_PROBES, _MARGIN = 4, 10.0


class TooLarge(Exception):
    """More directions are curved than may be probed."""


class RangeSpace:
    """`product` and `rounding` take (batch, k, n). The second gives a sample of the first one's error.

    `draw(k)` gives k random vectors that are zero wherever `free` is not set.
    """

    def __init__(
        self,
        product: LinearFunction,
        rounding: LinearFunction,
        draw: Callable[[int], Tensor],
        free: Tensor,
        within: Subspace,
        symmetric: bool,
        most_probes: int,
    ) -> None:
        self._most_probes = most_probes
        self._product, self._rounding, self._draw, self._free = product, rounding, draw, free
        self.rest, self.doubtful = within, torch.zeros_like(free[:, :1])
        # A turned normal lets some of the curvature across it into the subspace.
        whole = largest(norm(product(draw(2)))[..., 0])
        turned = norm(within.angles)
        floor = whole * (turned**2 if symmetric else turned) + whole * EPS**2
        found: list[Tensor] = []
        sizes: list[Tensor] = []
        for _ in range(_MOST_PASSES):
            if not (self.rest.rank < free.sum(dim=1, keepdim=True)).any():
                break
            values, directions, noise = self._probed(floor, symmetric)
            noise = _MARGIN * noise + floor
            kept = values > (_PASS * values[:, :1]).maximum(DOUBT * noise)
            self.doubtful = ~kept[:, :1] & (values[:, :1] > noise)
            rank = int(kept.sum(dim=1).max())
            if not rank:
                break
            values, directions = (values * kept)[:, :rank], (directions * kept[..., None])[:, :rank]
            # Rounding turns each direction a little, and so leaves a trace of its curvature behind.
            error = noise + EPS * free.shape[1] ** 0.5 * values[:, :1].maximum(whole * (not found))
            floor = floor + norm(ratio(error**2, values))
            self.rest = self.rest.without(directions, ratio(error, values))
            found.append(self.rest.normals[:, -rank:])
            sizes.append(values)
        self._factor(found, sizes, symmetric)

    def _probed(self, floor: Tensor, symmetric: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The singular values and directions of what is left, and the size of its rounding."""
        free, project, n = self._free, self.rest.project, self._free.shape[1]
        noise = project(self._rounding(project(self._draw(_ROUNDING_PROBES))))
        noise = norm(noise.flatten(1)) / _ROUNDING_PROBES**0.5
        count = n if n <= _SMALL else _FIRST_PROBES
        while True:
            probes = torch.diag_embed(free.to(noise.dtype)) if count >= n else self._draw(count) / count**0.5
            images = project(self._product(project(probes))).nan_to_num(0.0, 0.0, 0.0)
            if count >= n:
                # Random probes do not show the bias of long sums of equal numbers, and can all round to zero.
                again = images.mT if symmetric else project(self._product(ODD * project(probes))) / ODD
                noise = noise.maximum(norm((images - again).flatten(1)).nan_to_num(0.0))
            directions, values, _ = heavy(
                lambda images=images: torch.linalg.svd(images.mT, full_matrices=False),  # type: ignore[misc]
                4 * images.numel() * min(count, n),
                images,
            )
            least = (_PASS * values[:, :1]).maximum(_MARGIN * noise + floor)
            if count >= n or (values[:, -_SPARE_PROBES, None] <= least).all():
                return values, directions.mT, noise
            count *= 4
            if min(count, n) > self._most_probes:
                raise TooLarge

    def _factor(self, found: list[Tensor], sizes: list[Tensor], symmetric: bool) -> None:
        """The operator on the curved directions, each in units of its own curvature."""
        # A direction of negative curvature, scaled to a curvature of about −1; zero if there is none.
        self.concave = torch.zeros_like(self._free, dtype=self.rest.normals.dtype)
        self._basis = self._inverse = None
        self.greatest = sizes[0][:, :1] if found else 0 * self.concave[:, :1]
        if not found:
            return
        values = torch.cat(sizes, dim=1)
        basis = ratio(torch.cat(found, dim=1), values.sqrt()[..., None])
        matrix = (self._product(basis) @ basis.mT).nan_to_num(0.0, 0.0, 0.0) + torch.diag_embed(values == 0)
        self._basis, self._inverse = basis, torch.linalg.inv_ex(matrix).inverse.nan_to_num(0.0, 0.0, 0.0)
        if symmetric and torch.linalg.cholesky_ex(matrix).info.any():
            curvatures, vectors = torch.linalg.eigh(matrix)
            self.concave = (vectors[:, None, :, 0] @ basis)[:, 0] * (curvatures[:, :1] < 0)

    def newton(self, gradient: Tensor) -> Tensor:
        """The step along the curved directions after which the gradient has no part along them."""
        if self._basis is None or self._inverse is None:
            return torch.zeros_like(gradient)
        return -gradient @ self._basis.mT @ self._inverse @ self._basis
