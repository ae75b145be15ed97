"""A run in progress: the method's state, and each item's answer and status."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchbilevel.core import clock
from torchbilevel.core.result import MESSAGES, RUNAWAY, RUNNING, Result, Status
from torchbilevel.core.vectors import finite
from torchbilevel.driver import states
from torchbilevel.driver.migrations import migrated
from torchbilevel.driver.referee import Referee
from torchbilevel.problem.blocks import Lowered
from torchbilevel.problem.fingerprint import digest
from torchbilevel.problem.method import Method, name_of


class Run:
    def __init__(self, problem: Lowered, method: Method, max_iter: int, began: float) -> None:
        self.problem, self.method, self.max_iter = problem, method, max_iter
        self.step: Callable[[Lowered, Any], Any] = method.step
        self._began = began
        self.iteration = 0
        # An item's x is frozen when it ends, whatever the method's state goes on to do.
        self.x = self.previous = problem.start
        self.code = torch.zeros_like(self.x[:, :1], dtype=torch.long)
        self.iterations = torch.zeros_like(self.code)
        self.referee = Referee.idle(self.x)
        # The time that the last call spent on work which it could neither finish nor keep.
        self.unfinished_seconds, self.is_being_judged = 0.0, False
        self.method_state = method.init(problem, problem.start.clone())

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    @cached_property
    def _digest(self) -> Tensor:
        return digest(self.problem)

    def advance(self) -> None:
        try:
            state = self.step(self.problem, self.method_state)
        except clock.OutOfTime as cut:
            self.method_state = cut.kept or self.method_state
            raise
        running = self.code == RUNNING
        moved = running & finite(state.x)
        x = torch.where(moved, state.x, self.x)
        code = torch.where(running ^ moved, Status.NON_FINITE.code, self.code)
        iterations = self.iterations + moved
        # One statement, so that Ctrl-C finds the run before the step or after it.
        self.method_state, self.previous, self.x, self.code, self.iterations, self.iteration = (
            state, self.x, x, code, iterations, self.iteration + 1
        )  # fmt: skip

    def judge(self) -> None:
        verdict = self.method.verdict(self.problem, self.method_state)
        if verdict is None:
            self.is_being_judged = True
            self.referee = self.referee.consulted(self.problem, self.x, self.previous, self.code == RUNNING)
            self.is_being_judged = False
        code = self.referee.status_code(self.problem, self.x) if verdict is None else verdict.code
        self.code = torch.where(self.code == RUNNING, code, self.code)

    def end_items(self, status: Status, which: Tensor) -> None:
        self.code = torch.where((self.code == RUNNING) & which, status.code, self.code)

    def has_ended(self) -> bool:
        return bool((self.code != RUNNING).all())

    def figures(self, objectives: bool = True) -> dict[str, Tensor]:
        problem, counts = self.problem, self.problem.work.counts.copy()
        verdict = self.method.verdict(problem, self.method_state)
        is_common = verdict is None or (
            all(block.has_resolvent for block in problem.blocks) and not verdict.replaces_residual
        )
        figures = {
            "inner_residual": verdict.inner_residual if verdict and not is_common else problem.inner_residual(self.x),
            "error_estimate": verdict.error_estimate if verdict else self.referee.error_estimate(problem, self.x),
        }
        if objectives and all(block.is_gradient for block in problem.blocks):
            values = [block.value(block.forward(self.x)) for block in problem.blocks]
            figures["inner_objective"] = torch.stack(values).sum(dim=0)
        if objectives and problem.outer.is_gradient:
            figures["outer_objective"] = problem.outer.value(self.x)
        # Watching is not the method's work.
        problem.work.counts = counts
        return figures

    def saved(self) -> dict[str, Any]:
        return {
            "format": states.FORMAT,
            "method": name_of(self.method),
            "parameters": states.parameters(self.method),
            "tol": self.problem.tol,
            "seconds": self.seconds,
            "evaluations": dict(self.problem.work.counts),
            **states.to_plain(
                {"start": self.problem.start, "fingerprint": self.problem.fingerprint, "digest": self._digest}
            ),
            **states.to_plain(self._parts()),
        }

    def _parts(self) -> dict[str, Any]:
        names = ("iteration", "x", "previous", "code", "iterations", "referee", "method_state", "unfinished_seconds")
        return {name: getattr(self, name) for name in names}

    def restore(self, saved: Mapping[str, Any]) -> None:
        try:
            states.check_same_run(saved, self.method, self.problem, self._digest)
            saved = migrated(saved)
            for name, part in states.from_plain(saved, self._parts(), self.x.device).items():
                setattr(self, name, part)
            self.problem.work.counts = Counter(saved["evaluations"])
            self._began -= saved["seconds"]
            reopened = self.code == Status.STOPPED.code
            if self.problem.tol != saved["tol"]:
                reopened |= (self.code == Status.CONVERGED.code) | (self.code == Status.STALLED.code)
                self.referee = self.referee._replace(code=torch.zeros_like(self.code))
        except (KeyError, AttributeError, TypeError) as error:
            raise ValueError(f"resume is damaged ({error!r}). Pass result.state whole, or start afresh.") from error
        self.code = torch.where(reopened, RUNNING, self.code)

    def _message(self, status: Status, item: int) -> str:
        is_runaway = status == Status.DIVERGED and self.method.verdict(self.problem, self.method_state) is None
        remark = self.method.remark(self.problem, self.method_state, status, item)
        return f"{RUNAWAY if is_runaway else MESSAGES[status]} {remark}".strip()

    def result(self, unfinished: Status, overrules_converged: bool = False) -> Result:
        """The result, in which the items that are still running get the status `unfinished`."""
        codes = self.code * (self.code != Status.CONVERGED.code) if overrules_converged else self.code
        statuses = [Status.of(code) if code else unfinished for code in codes.flatten().tolist()]
        messages = [self._message(status, item) for item, status in enumerate(statuses)]
        numbers = {"converged": codes == Status.CONVERGED.code, "iterations": self.iterations}
        numbers |= self.figures(objectives=False)
        batched = self.problem.layout.batched
        fields: dict[str, Any] = {name: part.flatten() if batched else part.item() for name, part in numbers.items()}
        return Result(
            x=self.problem.layout.unpack(self.x.clone()),
            status=statuses if batched else statuses[0],
            message=messages if batched else messages[0],
            method=name_of(self.method),
            seconds=self.seconds,
            evaluations=dict(self.problem.work.counts),
            state=self.saved(),
            **fields,
        )
