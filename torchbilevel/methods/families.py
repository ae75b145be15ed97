"""What the published methods have in common: a step size, and some of inertia, an outer step and a step rule."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchbilevel.core.result import Status
from torchbilevel.core.vectors import norm
from torchbilevel.methods import theory
from torchbilevel.methods.constants import lipschitz, monotonicity, reciprocal, stiffness
from torchbilevel.methods.objections import Objections, nonsmooth_outer, not_cocoercive
from torchbilevel.methods.schedules import Decay, Schedule, value_at
from torchbilevel.problem.blocks import Lowered
from torchbilevel.problem.method import Method

# An outer operator that is flatter than this fraction of its Lipschitz constant gets the steps of one that is not.
_FLATTEST = 1 / 30

# With a factor of 3 the error along the inner solutions falls as n⁻³, well ahead of the error across them.
OUTER_WEIGHT = Decay(scale=3.0, shift=3.0)
_INERTIA_LIMIT = Decay(power=2.0, shift=1.0)


@dataclass(frozen=True)
class State:
    x: Tensor
    previous: Tensor
    # The n of the next step, from 1.
    iteration: Tensor
    step_size: Tensor

    def advance(self, x: Tensor, **changes: Any) -> Self:
        return replace(self, x=x, previous=self.x, iteration=self.iteration + 1, **changes)


class OuterScale(NamedTuple):
    """The step τ on the outer operator, and the factor by which the weights αₙ are stretched in time to suit it."""

    step: Tensor
    stretch: Tensor

    @classmethod
    def fitted(cls, step: Tensor, modulus: Tensor) -> OuterScale:
        """The product αₙτ then falls as αₙ / modulus, however small the admissible τ is."""
        return cls(step, (1 / (step * modulus)).clamp(min=1))

    def weight(self, schedule: Schedule, n: Tensor) -> Tensor:
        weight = value_at(schedule, n)
        return weight * self.stretch / (1 + weight * (self.stretch - 1))


@dataclass(frozen=True)
class SteeredState(State):
    outer: OuterScale


def outer_constants(problem: Lowered, x: Tensor) -> tuple[Tensor, Tensor]:
    """The outer operator's Lipschitz constant L and modulus γ, both made positive."""
    constant = 1 / reciprocal(lipschitz(problem.outer, x))
    return constant, torch.maximum(monotonicity(problem.outer, x, constant), _FLATTEST * constant)


@dataclass(frozen=True, kw_only=True)
class Published(Method):
    """A method from the literature. The class variables of its bases add to its own."""

    default_max_iter = 5_000
    # The theorem's range for each parameter, in the paper's symbols.
    conditions: ClassVar[dict[str, str]] = {"step_size": "0 < λₙ"}
    objections: ClassVar[Objections] = ()
    # The default step and the theorem's bound on it, times the inner operator's Lipschitz constant.
    default_step: ClassVar[float] = 1.0
    step_bound: ClassVar[float | None] = None
    bound_text: ClassVar[str] = ""

    step_size: Schedule | None = None

    def __post_init__(self) -> None:
        conditions = {name: text for part in self._inherited("conditions") for name, text in part.items()}
        for parameter, condition in conditions.items():
            theory.check_range(self, parameter, condition)

    def _inherited(self, name: str) -> list[Any]:
        return [vars(kind)[name] for kind in reversed(type(self).__mro__) if name in vars(kind)]

    def objection(self, problem: Lowered) -> str | None:
        found = (check(problem) for part in self._inherited("objections") for check in part)
        return next(filter(None, found), None) or super().objection(problem)

    def init(self, problem: Lowered, x: Tensor) -> Any:
        return State(x, x, torch.ones_like(x[:, :1]), self.first_step(problem, x))

    def inner_lipschitz(self, problem: Lowered, x: Tensor) -> Tensor:
        return torch.stack([lipschitz(block, x) for block in problem.blocks]).amax(dim=0)

    def first_step(self, problem: Lowered, x: Tensor) -> Tensor:
        if self.step_size is None:
            return self.default_step * reciprocal(self.inner_lipschitz(problem, x))
        if self.step_bound is not None:
            bound = self.step_bound / self.inner_lipschitz(problem, x)
            theory.check_below(self, "step_size", bound, self.bound_text or f"step_size < {self.step_bound:g}/L")
        return torch.zeros_like(x[:, :1]) + value_at(self.step_size, torch.ones_like(x[:, :1]))

    def scheduled_step(self, state: State) -> Tensor:
        if callable(self.step_size):
            return torch.zeros_like(state.iteration) + self.step_size(state.iteration)
        return state.step_size


@dataclass(frozen=True, kw_only=True)
class SelfAdaptive(Published):
    """`step_size` is the first step. It shrinks to `safety` (μ) over the steepest secant of the operator so far."""

    conditions: ClassVar = {"step_size": "0 < λ₁", "safety": "0 < μ < 1"}

    safety: float = 0.5


@dataclass(frozen=True, kw_only=True)
class Cocoercive(Published):
    """Takes plain forward-backward steps, so each operator must be η-cocoercive. The default step is η.

    For a gradient, η is 1/L. An operator that is seen to have no η is refused, unless `step_size` is given.
    """

    step_bound = 2.0
    bound_text = "step_size ≤ 2η, for an η-cocoercive operator"

    def objection(self, problem: Lowered) -> str | None:
        return super().objection(problem) or not_cocoercive(problem, problem.blocks if self.step_size is None else [])

    def inner_lipschitz(self, problem: Lowered, x: Tensor) -> Tensor:
        return torch.stack([stiffness(block, x) for block in problem.blocks]).amax(dim=0)


@dataclass(frozen=True, kw_only=True)
class Inertial(Published):
    """Goes on along the last step, by the factor `inertia` but by no more than the length `inertia_limit`.

    The papers start from two points. `x0` is the later one, and `previous` the earlier, by default the same.
    """

    conditions: ClassVar = {"inertia": "0 ≤ θ", "inertia_limit": "0 ≤ σₙ"}
    # The parameter beside which the inertia must vanish.
    weight_name: ClassVar[str] = "outer_weight"

    inertia: float = 0.5
    inertia_limit: Schedule = _INERTIA_LIMIT
    previous: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.inertia:
            theory.check_negligible(self, "inertia_limit", self.weight_name)

    def init(self, problem: Lowered, x: Tensor) -> Any:
        return replace(super().init(problem, x), previous=given_point(problem, self.previous, "previous", x))

    def momentum(self, state: State) -> Tensor:
        move = state.x - state.previous
        length = norm(move)
        # Where there was no move, the quotient is infinite or NaN, and any finite factor will do.
        return (value_at(self.inertia_limit, state.iteration) / length).nan_to_num().clamp(max=self.inertia) * move


@dataclass(frozen=True, kw_only=True)
class Steered(Published):
    """Selects among the inner solutions by steps of `outer_weight` (αₙ) times `outer_step` (τ) on the outer operator.

    Without `outer_step`, τ is γ/L² from estimates, and αₙ is stretched to suit it (see `OuterScale`).
    """

    conditions: ClassVar = {"outer_weight": "0 < αₙ ≤ 1", "outer_step": "0 < τ"}
    objections: ClassVar[Objections] = (nonsmooth_outer,)
    # None where the theorem needs no bound.
    outer_condition: ClassVar[str | None] = "τ < 2γ/L²"

    outer_weight: Schedule = OUTER_WEIGHT
    outer_step: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        theory.check_vanishing(self, "outer_weight", "αₙ")

    def init(self, problem: Lowered, x: Tensor) -> Any:
        constant, modulus = outer_constants(problem, x)
        default, bound = self.outer_range(constant, modulus)
        if self.outer_step is None:
            scale = OuterScale.fitted(default, modulus)
        else:
            scale = OuterScale(torch.full_like(default, self.outer_step), torch.ones_like(default))
        if self.outer_condition is not None:
            theory.check_below(self, "outer_step", bound, self.outer_condition)
        return SteeredState(**vars(super().init(problem, x)), outer=scale)

    def outer_range(self, constant: Tensor, modulus: Tensor) -> tuple[Tensor, Tensor]:
        """The default τ, and the theorem's bound on it."""
        default = modulus / constant / constant
        return default, 2 * default

    def weight(self, state: SteeredState) -> Tensor:
        return state.outer.weight(self.outer_weight, state.iteration)

    def outer_move(self, problem: Lowered, state: SteeredState, z: Tensor) -> Tensor:
        """αₙ τ F z."""
        return self.weight(state) * state.outer.step * problem.outer.operator(z)

    def step_sizes(self, state: Any) -> dict[str, Tensor]:
        return super().step_sizes(state) | {"outer_step": self.weight(state) * state.outer.step}

    def remark(self, problem: Lowered, state: Any, status: Status, item: int) -> str:
        slow = "This method's error falls at best as 1/iterations unless the outer operator is zero at the solution."
        return join(super().remark(problem, state, status, item), slow if status == Status.MAX_ITER else "")


@dataclass(frozen=True, kw_only=True)
class InnerOnly(Published):
    """Ignores the outer condition."""

    def remark(self, problem: Lowered, state: Any, status: Status, item: int) -> str:
        note = f"{self.name} solves only the inner level: it ignores the outer condition"
        note += ", which its answer happens to meet." if status == Status.CONVERGED else "."
        return join(super().remark(problem, state, status, item), note)


def given_point(problem: Lowered, value: Any, name: str, otherwise: Tensor) -> Tensor:
    """A point that is one of a method's parameters, as (batch, n)."""
    return otherwise if value is None else problem.layout.data(value, name).expand_as(otherwise).clone()


def join(*sentences: str) -> str:
    return " ".join(filter(None, sentences))
