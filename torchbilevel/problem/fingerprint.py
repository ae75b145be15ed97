"""Numbers that tell one problem from another, so that a run is not resumed on the wrong one."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbilevel.core.layout import FAULTS
from torchbilevel.core.vectors import dot
from torchbilevel.problem.blocks import Lowered
from torchbilevel.terms.flat import Proximal

# A user's set shows its bounds only to points that lie beyond them.
_FAR = 1e15


def digest(problem: Lowered) -> Tensor:
    """Of the terms' data, as sums of logarithms, in which an entry in small units counts as much as any other."""
    found = [problem.start[:, :0]]
    for piece in problem.pieces:
        map, function = piece.map, piece.function
        parts = function.data()
        if isinstance(function, Proximal) and function.is_opaque and not function.is_readable:
            far = _FAR * map.target.probe()
            try:
                parts += [function.resolvent(point, 1.0) * function.is_set for point in (far, -far)]
            except FAULTS:
                parts += [far, far]
        for part in parts:
            weights = 1 + map.source.noise(1, part.shape[1]).abs()
            logarithms = part.abs().log2().nan_to_num(0.0, 0.0, 0.0).abs() + (part > 0) + part.isinf()
            found.append(dot(logarithms, weights).expand(map.source.batch, 1))
    return torch.cat(found, dim=1)


def same_fingerprint(then: Tensor, now: Tensor) -> bool:
    # Another device or thread count rounds differently.
    slack = torch.finfo(now.dtype).eps ** 0.55
    return then.shape == now.shape and torch.allclose(then, now, rtol=slack, atol=0, equal_nan=True)
