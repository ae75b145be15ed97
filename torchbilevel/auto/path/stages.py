"""At the end of a stage: what the path now claims of its limit, and the next stage."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbilevel.auto.certificate.claim import Claim, Face, Multipliers
from torchbilevel.auto.engines.dual import has_smooth_dual
from torchbilevel.auto.engines.lagrangian import Lagrangian
from torchbilevel.auto.model.placed import INNER
from torchbilevel.auto.model.rows import Model
from torchbilevel.auto.path.accuracy import assumed_condition
from torchbilevel.auto.path.extrapolation import relative
from torchbilevel.auto.path.iteration import Iteration
from torchbilevel.auto.path.state import Effort, PathState
from torchbilevel.auto.presolve import Presolved
from torchbilevel.auto.settings import PATH
from torchbilevel.core.vectors import norm


class StageEnd:
    """`claim` is what the path now takes for its limit, and `estimate` its own idea of that's relative error."""

    def __init__(self, presolved: Presolved, state: PathState, last: Iteration) -> None:
        self._presolved, self._state, self._last = presolved, state, last
        stage, at, model, history = last.stage, last.evaluation, presolved.model, state.history
        self._lagrangian, self._memory = Lagrangian(stage), stage.remembered(at.z, at.linear)
        on_kink = (at.held == at.at_kink) & (stage.absolute > 0)
        self._face = Face.of(model, *self._lagrangian.sides(at), on_kink, at.at_kink)
        # How the multipliers change with the weight.
        self._trend = (state.multipliers - history.multipliers) / stage.fresh
        point, error = state.u, last.error
        if model.has_path:
            history, point, error = history.extended(state.u, state.multipliers, state.weight, model.size)
            if _has_only_fits(model):
                # A point that fits solves the inner level, and it solves the outer one by the stage's multipliers.
                misfit = norm((at.z - model.inner.center) * (model.inner.squares > 0) / model.stack.row_lengths)
                bound = assumed_condition(model) * misfit
                point, error = torch.where(bound < error, state.u, point), error.minimum(bound)
            error = error + last.error
        point, self.estimate = relative(point, error, history.longest, model.size)
        self._history, face, weight = history, Face(*map(presolved.padded, self._face)), state.weight
        claim = Claim(
            point, face, self._by_level(), weight * (state.u - point), 1 / weight, weight, error, history.longest
        )
        self.claim = claim.snapped(presolved.stated)

    def next_state(self, error: Tensor, tol: float) -> PathState:
        """`error` is the best estimate of the claim's."""
        state, model, scales = self._state, self._presolved.model, self._last.stage.scales
        if not model.has_path:
            return state
        starts_afresh = state.effort.rescued & (error > PATH.fast_error)
        # Between too small a weight and too noisy a one, there may be little room.
        noise = self._lagrangian.rounding(self._last.evaluation) + scales.noise
        room = PATH.noise_share * tol * scales.outer * scales.length / noise
        room = room.maximum(torch.where(error < PATH.near_error, PATH.least_growth_near, PATH.least_growth_far))
        weight = state.weight * room.minimum(
            torch.where(starts_afresh | has_smooth_dual(model), PATH.bold_growth, PATH.growth)
        )
        # On a fixed face the multipliers are about linear in the weight.
        rows, *parts = model.split(state.multipliers + self._trend * (weight - state.weight))
        rows = rows.clamp(*self._face.multiplier_range(model, model.outer.absolute + weight * model.inner.absolute))
        effort, multipliers = Effort.fresh(state.penalty, starts_afresh), torch.cat([rows, *parts], dim=1)
        return state._replace(
            weight=weight, multipliers=multipliers, memory=self._memory, effort=effort, history=self._history
        )

    def _by_level(self) -> list[Multipliers]:
        """A stage's multiplier is the outer level's plus the weight times the inner level's."""
        presolved, state, memory = self._presolved, self._state, self._memory
        model, weight = presolved.model, state.weight
        (rows, *parts), (row_rates, *part_rates) = model.split(state.multipliers), model.split(self._trend)
        lengths, memory_rates = model.stack.row_lengths, (memory - state.memory) / self._last.stage.fresh
        # A kink of the inner level holds its row with any multiplier, however small.
        held = row_rates * ((model.inner.absolute > 0) | self._is_inner(rows.abs(), row_rates * rows.sign(), lengths))
        fitted = memory_rates * self._is_inner(memory.abs(), memory_rates * memory.sign(), lengths)
        inner_parts = [
            rate * (self._is_inner(norm(y), norm(rate), term.gain) | (term.level == INNER and not function.is_set))
            for (_, function, term), y, rate in zip(model.proximal_parts, parts, part_rates, strict=True)
        ]

        def of_equations(multipliers: Tensor) -> Tensor:
            """Those of the equations that stand for fits."""
            return presolved.lifted(multipliers) - presolved.padded(multipliers)

        zero, outer = presolved.padded(0 * rows), rows - weight * held
        return [
            *[Multipliers(zero, zero, [0 * y for y in parts])] * (len(presolved.stated.levels) - 2),
            Multipliers(presolved.padded(held), of_equations(held), inner_parts),
            Multipliers(
                presolved.padded(outer), presolved.lifted(memory - weight * fitted) + of_equations(outer), parts
            ),
        ]

    def _is_inner(self, sizes: Tensor, rates: Tensor, gain: Tensor) -> Tensor:
        state, scales = self._state, self._last.stage.scales
        grows = state.weight * rates >= PATH.inner_share * sizes
        is_large = sizes * gain > PATH.first_inner_size * scales.outer * scales.length
        return torch.where(state.history.stages == 0, is_large, grows) & self._presolved.model.has_path


def _has_only_fits(model: Model) -> bool:
    """Whether the inner level is made of squares and sets, so that it is solved where the squares are zero."""
    forms = [term.function.entrywise() for term in model.inner.terms if not term.function.is_set]
    return None not in forms and not (model.inner.slope.any() or model.inner.absolute.any())
