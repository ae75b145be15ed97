"""Join a problem's inner conditions into one, and check afterwards that each holds by itself.

A sum of minimisations has their common minimisers, if there are any. A sum of other monotone operators does not have
just their common zeros, so each of those gets its own copy w of T x and is tied to x by ½‖T x − w‖². Eliminating the
copy leaves the operator's Yosida approximation, and those do add up.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchbilevel.auto.assembly import Assembly
from torchbilevel.auto.model import Model
from torchbilevel.auto.presolve import reduce_fit
from torchbilevel.auto.scales import Firmness, distance_from_zero, firmness, likely_length
from torchbilevel.core.vectors import norm, ratio
from torchbilevel.linalg.stack import Stack
from torchbilevel.maps import Identity, Map, compose
from torchbilevel.maps.kinds import MatrixFree, Select, chain
from torchbilevel.maps.matrices import gain
from torchbilevel.problem.blocks import Block, Lowered
from torchbilevel.terms.flat import Piece
from torchbilevel.terms.plain import Displacement
from torchbilevel.terms.squares import Squares


@dataclass
class _Member:
    """An inner condition that is more than a constraint."""

    block: Block
    gain: Tensor
    # What the block's operator is multiplied by, to give it a curvature of about one in x.
    weight: Tensor
    copy: slice | None


class Conditions:
    """`problem` is in float64; `data_eps` is the rounding unit of the dtype that its data came in.

    A `differentiable` model holds the data as it was given, with its graph.
    """

    def __init__(self, problem: Lowered, data_eps: float, differentiable: bool = False) -> None:
        self.problem, self._data_eps, self._differentiable = problem, data_eps, differentiable
        self._one = torch.ones_like(problem.start[:, :1])
        self._pieces = [piece.behind(block.map) for block in (problem.outer, *problem.blocks) for piece in block.pieces]
        self._gains = [gain(piece.map) for piece in self._pieces]
        self.natural_length = self._longest([distance_from_zero(p.function, p.map.target) for p in self._pieces])
        self.relative_blur = self.blur = 0 * self._one
        self.blocks = [block if differentiable else self._presolved(block) for block in problem.blocks]

    def _longest(self, lengths: list[Tensor]) -> Tensor:
        in_x = [ratio(length, strength) for length, strength in zip(lengths, self._gains, strict=True)]
        return torch.cat(in_x, dim=1).nan_to_num(0.0, 0.0, 0.0).amax(dim=1, keepdim=True)

    def _presolved(self, block: Block) -> Block:
        pieces = []
        for piece in block.pieces:
            reduced = reduce_fit(piece, len(block.pieces) == 1, self._data_eps)
            pieces.append(piece if reduced is None else reduced.piece)
            if reduced is not None:
                self.relative_blur = self.relative_blur + reduced.relative_blur
                self.blur = self.blur + ratio(reduced.blur, gain(block.map))
        return replace(block, pieces=pieces)

    @cached_property
    def guessed_length(self) -> Tensor:
        length = self.natural_length
        if not (length > 0).all():
            length = length.where(
                length > 0, self._longest([likely_length(p.function, p.map.target) for p in self._pieces])
            )
            length = length.where(length > 0, norm(self.problem.start))
        return length.where(length > 0, 1.0)

    @cached_property
    def _typical(self) -> Tensor:
        layout = self.problem.layout
        return self.guessed_length * layout.probe() / layout.size**0.5

    @cached_property
    def _members(self) -> list[_Member]:
        objectives = [block for block in self.blocks if block.smooth or not block.has_only_sets]
        outer_constrains = any(function.is_set for _, function in self.problem.outer.proximal)
        if len(self.blocks) == 1 and not outer_constrains and not self.blocks[0].is_mapped:
            return [_Member(block, self._one, self._one, None) for block in objectives]
        members, end = [], self.problem.layout.size
        for block in objectives:
            adds_up = block.is_gradient or all(isinstance(piece.function, Displacement) for piece in block.pieces)
            copy = None if adds_up and block.has_resolvent else slice(end, end := end + block.map.target.size)
            strength = gain(block.map)
            weight = ratio(self._one, strength**2 * self._firmness(block, strength, self.problem.start), 1.0)
            members.append(_Member(block, strength, weight, copy))
        return members

    def _firmness(self, block: Block, strength: Tensor, x: Tensor) -> Tensor:
        """The block's firmness at T x; where it is flat there, at a typical point."""
        total = 0 * self._one
        for point in (x, self._typical, 1e3 * self._typical):
            z, measured = block.map.forward(point), Firmness(0 * self._one, 0 * self._one)
            for piece in block.pieces:
                measured = measured.plus(
                    firmness(piece.function, piece.map.forward(z), piece.map.target), gain(piece.map)
                )
            reach = strength * norm(point).maximum(self.guessed_length)
            total = total.where(total > 0, measured.over(reach).nan_to_num(0.0, 0.0, 0.0))
            if (total > 0).all():
                break
        return total

    @cached_property
    def model(self) -> Model:
        problem, layout = self.problem, self.problem.layout
        start, typical = self.with_copies(problem.start), self.with_copies(self._typical)
        space = layout.shaped(start.shape[1])
        x = Select(slice(0, layout.size), space)
        assembly = Assembly(space, typical)

        def add(pieces: list[Piece], argument: Map, is_inner: bool, weight: Tensor) -> None:
            for piece in pieces:
                with torch.set_grad_enabled(self._differentiable):
                    assembly.add(chain(piece.map, argument), piece.function, is_inner, weight)

        add(problem.outer.pieces, x, False, self._one[:1])
        for block in self.blocks:
            member = next((member for member in self._members if member.block is block), None)
            if member is None or member.copy is None:
                add(block.pieces, chain(block.map, x), True, self._one[:1] if member is None else member.weight)
            else:
                copy, gap = _copy_maps(member, chain(block.map, x), Select(member.copy, space))
                add(block.pieces, copy, True, member.weight)
                zeros = gap.target.zeros()[:1]
                assembly.add(gap, Squares(zeros, zeros + 1), True, self._one[:1])
        with torch.set_grad_enabled(self._differentiable):
            (low, high), outer, inner = assembly.bounds(), assembly.level(False), assembly.level(True)
        return Model(
            stack=Stack(space, assembly.maps),
            size=layout.size,
            outer=outer,
            inner=inner,
            low=low,
            high=high,
            parts=assembly.parts,
            has_path=bool(self._members),
            start=start,
            natural_length=self.natural_length,
            guessed_length=self.guessed_length,
            data_eps=self._data_eps,
            function_eps=torch.finfo(layout.function_dtype or layout.dtype).eps,
            work=problem.work,
        )

    def with_copies(self, x: Tensor) -> Tensor:
        copies = [member.block.map.forward(x) / member.gain for member in self._members if member.copy is not None]
        return torch.cat([x, *copies], dim=1)

    def disagreement(self, u: Tensor) -> Tensor:
        """How far, as a length in x, the worst condition is from holding by itself."""
        x, worst = u[:, : self.problem.layout.size], 0 * self._one
        for member in self._members:
            block, z = member.block, member.block.map.forward(x)
            if member.copy is not None:
                worst = worst.maximum(norm(z / member.gain - u[:, member.copy]))
            elif member.weight is not self._one:
                step = ratio(self._one, self._firmness(block, member.gain, x), 1.0)
                worst = worst.maximum(norm(z - block.resolvent(z - step * block.operator(z), step)) / member.gain)
        return worst


def _copy_maps(member: _Member, image: Map, copy: Select) -> tuple[Map, Map]:
    """The maps from u to the copy of T x, and to its gap from T x. The copy is stored in the units of x."""
    strength, space, target = member.gain, copy.source, copy.target
    gap = MatrixFree(
        lambda u: image.forward(u) / strength - copy.forward(u),
        lambda y: image.adjoint(y / strength) - copy.adjoint(y),
        space,
        target,
    )
    if isinstance(member.block.map, Identity):
        return copy, gap
    return compose(MatrixFree(lambda w: strength * w, lambda w: strength * w, target, target), copy), gap
