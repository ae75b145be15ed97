"""`solve`: the one loop that runs every method."""

from __future__ import annotations

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from torchbilevel.core import clock
from torchbilevel.core.layout import Layout, Point
from torchbilevel.core.result import Interrupted, Result, Status
from torchbilevel.driver import states
from torchbilevel.driver.callbacks import Callback, Progress, as_callback
from torchbilevel.driver.compiling import CompiledStep, check_compilable
from torchbilevel.driver.narrator import Narrator
from torchbilevel.driver.progress_bar import ProgressBar
from torchbilevel.driver.run import Run
from torchbilevel.gradients import with_gradients, with_zero_gradients
from torchbilevel.gradients.transforms import StandIns, is_transformed
from torchbilevel.problem.conditions import Bilevel
from torchbilevel.problem.lowering import lower
from torchbilevel.problem.method import Method, admit, find_method

DEFAULT_TOL = {torch.float64: 1e-6, torch.float32: 1e-4}
_MORE_TIME = 2


def solve(
    problem: Bilevel,
    x0: Point,
    method: str | Method = "auto",
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    max_seconds: float | None = None,
    batched: bool = False,
    differentiable: bool = False,
    resume: Mapping[str, Any] | None = None,
    stop: Callable[[Progress], Any] | None = None,
    callbacks: Sequence[Callback | Callable[[Progress], Any]] = (),
    progress: bool | None = None,
    compile: bool | str | Callable[..., Any] = False,
    verbose: bool = False,
) -> Result:
    """Find the inner solution that the outer condition prefers.

    Args:
        problem: The two levels.
        x0: A tensor, a tuple or dict of tensors, or a module. It sets the shapes, dtype and device, and is never
            changed.
        method: A name, or a method object with its parameters.
        tol: The wanted ‖x − x*‖ / ‖x*‖: by default 1e-6 in float64 and 1e-4 in float32.
        max_iter: The most iterations, counted from the start of the first run. Each method has a default.
        max_seconds: The most time for this call.
        batched: The first dimension of x0 counts independent problems.
        differentiable: `result.x` carries gradients to the problem's tensors.
        resume: `result.state` of an earlier run of the same problem and method.
        stop: A rule that is asked after every iteration. Where it answers true, the status is `stopped`.
        callbacks: `Callback` objects, or functions of a `Progress`.
        progress: Whether long runs show a progress bar. By default they do on a terminal.
        compile: Run a published method's steps under `torch.compile`: True, or a backend.
        verbose: Print the chosen route and why, a row for each iteration, and where the time went.
    """
    began = time.monotonic()
    chosen = find_method(method)
    check_options(tol, max_iter, max_seconds, stop)
    check_compilable(chosen, compile)
    watchers = [as_callback(callback) for callback in (callbacks if isinstance(callbacks, Iterable) else [callbacks])]
    if progress is not False and not verbose:
        watchers.append(ProgressBar(always=bool(progress)))
    layout = replace(Layout.of(x0, batched), widened=torch.is_inference_mode_enabled())
    wants_gradients = differentiable and torch.is_grad_enabled()
    stand_ins = StandIns() if is_transformed() else None
    with stand_ins.outside() if stand_ins else contextlib.nullcontext(), solver_modes(layout):
        start = flat_start(layout, x0)
        if resume is not None:
            start = states.saved_start(resume, layout)
        lowered = lower(problem, layout, start, DEFAULT_TOL[layout.dtype] if tol is None else float(tol))
        admit(chosen, lowered)
        run = Run(lowered, chosen, chosen.default_max_iter if max_iter is None else max_iter, began)
        if resume is not None:
            run.restore(resume)
        # Work that a call could neither finish nor keep gets more time in the next, so that short calls add up.
        allowed = max(math.inf if max_seconds is None else max_seconds, _MORE_TIME * run.unfinished_seconds)
        lowered.deadline, run.unfinished_seconds = began + allowed, 0.0
        if compile:
            run.step = CompiledStep(chosen, lowered, run.method_state, compile)
        narrator = Narrator(run, began) if verbose else None
        result, x = _drive(run, stop, [*watchers, narrator] if narrator else watchers, allowed, wants_gradients)
    if caution := chosen.caution(lowered, run.method_state):
        warnings.warn(caution, RuntimeWarning, stacklevel=2)
    if narrator:
        narrator.conclude(result)
    return result if x is None else replace(result, x=layout.unpack(stand_ins.joined(x) if stand_ins else x))


def flat_start(layout: Layout, x0: Point) -> Tensor:
    return layout.tensor(layout.pack(x0) if layout.container else x0, "x0").reshape(layout.batch, -1).detach().clone()


def _drive(
    run: Run, stop: Callable[[Progress], Any] | None, callbacks: list[Callback], allowed: float, wants_gradients: bool
) -> tuple[Result, Tensor | None]:
    """The result, and its point with a graph if that is wanted."""
    progress, first, x, is_cut = Progress(run), run.iteration, None, False
    for callback in callbacks:
        callback.on_start(progress)
    try:
        unfinished = _iterate(run, stop, callbacks, progress)
        if wants_gradients:
            x = with_gradients(run.problem, run.x, run.code)
    except KeyboardInterrupt:
        unfinished = Status.INTERRUPTED
    except clock.OutOfTime as cut:
        unfinished = Status.MAX_SECONDS
        run.unfinished_seconds = allowed * (cut.kept is None and (run.iteration == first or run.is_being_judged))
        if wants_gradients:
            x = with_zero_gradients(run.problem, run.x)
            is_cut = x.requires_grad
    # An answer without the gradient that was asked for is not finished.
    result = run.result(unfinished, overrules_converged=is_cut)
    for callback in callbacks:
        callback.on_end(progress, result)
    if unfinished == Status.INTERRUPTED:
        raise Interrupted(result)
    return result, x


def _iterate(run: Run, stop: Callable[[Progress], Any] | None, callbacks: list[Callback], progress: Progress) -> Status:
    """Step until every item has ended, and return the status of any that the iterations do not suffice for."""
    ended = run.iteration > 0 and run.has_ended()
    while not ended and run.iteration < run.max_iter:
        if time.monotonic() >= run.problem.deadline:
            raise clock.OutOfTime
        run.advance()
        # Checks fall on fixed iterations, so that a resumed run ends where an unbroken one does.
        checked = run.iteration % run.method.check_every == 0
        if checked:
            run.judge()
        if stop is not None and (met := stop(progress)) is not None:
            run.end_items(Status.STOPPED, torch.as_tensor(met, dtype=torch.bool, device=run.x.device).reshape(-1, 1))
        ended = (checked or stop is not None) and run.has_ended()
        for callback in callbacks:
            if run.iteration % callback.every == 0:
                callback.on_iteration(progress)
    return Status.MAX_ITER


@contextlib.contextmanager
def solver_modes(layout: Layout) -> Iterator[None]:
    """Methods keep no graph, take gradients where they need them, and work at the precision of x0."""
    kind = "cuda" if layout.device.type == "cuda" and torch.cuda.is_available() else "cpu"
    with torch.inference_mode(False), torch.no_grad(), torch.autocast(kind, enabled=False):
        yield


def check_options(tol: Any, max_iter: Any, max_seconds: Any, stop: Any) -> None:
    for name, value, kind in (("tol", tol, Real), ("max_iter", max_iter, Integral), ("max_seconds", max_seconds, Real)):
        wanted = "a whole number" if kind is Integral else "a number"
        if value is not None and (isinstance(value, bool) or not isinstance(value, kind)):
            raise TypeError(f"{name} is {value!r}. Pass {wanted}, or None for the default.")
        if value is not None and not float(value) >= 0:
            raise ValueError(f"{name} is {value}. Pass {wanted} that is zero or more.")
    if stop is not None and not callable(stop):
        raise TypeError(f"stop is {stop!r}. Pass a function that takes the progress and returns true to stop.")
