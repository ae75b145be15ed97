"""`auto`: follow the penalty path, and solve each stage by Newton steps in a proximal method of multipliers."""

from __future__ import annotations

import time
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbilevel.auto.conditions import Conditions
from torchbilevel.auto.ending import end_stage
from torchbilevel.auto.gauge import Gauge
from torchbilevel.auto.lagrangian import Point
from torchbilevel.auto.linear import factors_are_cheap
from torchbilevel.auto.model import Model
from torchbilevel.auto.multipliers import iterate, with_factors_if_slow
from torchbilevel.auto.precision import in_float64
from torchbilevel.auto.projection import Projection, project
from torchbilevel.auto.state import AutoState, pick
from torchbilevel.core.result import Status
from torchbilevel.core.vectors import norm
from torchbilevel.problem.blocks import Lowered
from torchbilevel.problem.method import Method, Verdict

_AT_SADDLE = "Here x is a saddle or a maximum of a function that is not convex. Try another x0."
_NEWTON_FAILED = (
    "Here Newton's method made no progress, as at a kink. State one with tb.L1().at(...), or as a term with a prox."
)


@dataclass(frozen=True)
class Auto(Method):
    """The default method. It takes every problem, and has no parameters.

    An iteration is one update of the multipliers, with the Newton steps that it needs.
    """

    name = "auto"
    summary = "Newton steps along the penalty path, with a test of both levels. It takes every problem"
    default_max_iter = 500
    check_every = 1

    def objection(self, problem: Lowered) -> str | None:
        return None

    @staticmethod
    def out_of_time(problem: Lowered) -> bool:
        return time.monotonic() > problem.deadline

    def init(self, problem: Lowered, x: Tensor) -> AutoState | Projection:
        prepared = _prepared(problem)
        if isinstance(prepared, Projection):
            return Projection(x, torch.full_like(prepared.error, torch.inf))
        return AutoState.first(prepared.model, x, factors_are_cheap(prepared.model), problem.tol)

    def step(self, problem: Lowered, state: AutoState | Projection) -> AutoState | Projection:
        prepared = _prepared(problem)
        if isinstance(prepared, Projection):
            return prepared._replace(x=prepared.x.to(state.x.dtype))
        assert isinstance(state, AutoState)
        if state.tol != problem.tol:
            reopened = (state.code == Status.CONVERGED.code) | (state.code == Status.STALLED.code)
            state = state._replace(code=state.code * ~reopened, tol=problem.tol)
        return pick(state.going, advance(prepared, state, problem.deadline), state)

    def verdict(self, problem: Lowered, state: AutoState | Projection) -> Verdict:
        dtype = state.x.dtype
        if isinstance(state, Projection):
            return Verdict(state.code(problem.tol), state.error.to(dtype), torch.zeros_like(state.x[:, :1]))
        return Verdict(state.code, state.path.best_error.to(dtype), norm(state.violation).to(dtype))

    def step_sizes(self, state: AutoState | Projection) -> dict[str, Tensor]:
        return {"inner_weight": state.weight, "penalty": state.penalty[:, :1]} if isinstance(state, AutoState) else {}

    def remark(self, problem: Lowered, state: AutoState | Projection, status: Status, item: int) -> str:
        if status != Status.STALLED or not isinstance(state, AutoState):
            return ""
        return _AT_SADDLE if state.at_saddle[item] else _NEWTON_FAILED if state.failures[item] > 0 else ""


def _prepared(problem: Lowered) -> Conditions | Projection:
    if "auto" not in problem.cache:
        wide, data_eps = in_float64(problem), torch.finfo(problem.layout.dtype).eps
        problem.cache["auto"] = project(wide, data_eps) or Conditions(wide, data_eps)
    prepared = problem.cache["auto"]
    assert isinstance(prepared, Conditions | Projection)
    return prepared


def advance(conditions: Conditions, state: AutoState, deadline: float) -> AutoState:
    model, tol = conditions.model, max(state.tol, 1e-14)
    gauge = Gauge.at(model, state)
    state, last = iterate(model, state._replace(weight=gauge.weight(model, state)), gauge, tol, deadline)
    if last.done.any():
        state = pick(last.done, end_stage(conditions, state, gauge, last, tol), state)
    state = with_factors_if_slow(model, state, last)
    x = _answer(model, state, last.outcome.point, tol)
    return state._replace(x=x.to(state.x.dtype), iteration=state.iteration + 1)


def _answer(model: Model, state: AutoState, point: Point, tol: float) -> Tensor:
    """The best point so far, exactly within its bounds, and exactly zero where an absolute value holds it there."""
    n, path = model.size, state.path
    x = torch.where(path.best_error.isfinite(), path.best, state.u)[:, :n]
    if model.has_kinks:
        x = x.masked_fill((point.held == point.at_zero)[:, :n] & (x.abs() <= 1e-3 * tol * norm(x) / n**0.5), 0.0)
    return x.clamp(model.low[:, :n], model.high[:, :n]) if model.has_bounds else x
