"""A run of `problem=training`: its steps, curves and checkpoints."""

from __future__ import annotations

import contextlib
import hashlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

import torchbilevel as tb
from torchbilevel.applications.training import Recipe
from torchbilevel.applications.training.trainer import Trainer
from torchbilevel.command import training_report
from torchbilevel.command.schema import Config
from torchbilevel.driver.loop import check_options

FORMAT = 1
# Points of a curve by default, and evaluations of the held-out rows, in a run.
_POINTS, _VALIDATIONS = 200, 20
# The bar appears once a run has proved to be long.
_QUIET_SECONDS = 1.0
# A file may move between a run and its resumption. What it holds is compared instead.
_FILES = ("problem.data", "problem.nearest_to")


class TrainingRun:
    """Where the recipe has no limit, plain training comes first and sets it. Iterations count both."""

    def __init__(self, recipe: Recipe, config: Config, method: tb.Method, keys: dict[str, Any]) -> None:
        _check_keys(config, method)
        self.recipe, self.config, self._keys = recipe, config, keys
        self.trainer = Trainer(recipe, recipe.limit)
        self.plain: dict[str, dict[str, float]] | None = None
        self.curves: list[dict[str, float]] = []
        self.seconds = 0.0
        self._unlogged: list[dict[str, float]] = []
        self._events: Any = None
        rows = b"".join(part.numpy(force=True).tobytes() for part in (recipe.train.features, recipe.train.targets))
        self._identity = {key: str(value) for key, value in keys.items() if key not in _FILES}
        self._identity |= {"seed": str(config.seed), "dtype": config.dtype, "data": hashlib.sha256(rows).hexdigest()}

    @property
    def iteration(self) -> int:
        return self.trainer.steps + self.recipe.steps * (self.plain is not None)

    @property
    def state(self) -> dict[str, Any]:
        own = {"trainer": self.trainer.state_dict(), "identity": self._identity, "seconds": self.seconds}
        own |= {"plain": self.plain, "curves": self.curves, "unlogged": self._unlogged}
        return {"format": FORMAT, "method_state": {"training": FORMAT, **own}}

    def run(
        self, folder: Path, saved: dict[str, Any] | None, on_start: Callable[[Any], None], known: dict[str, Any]
    ) -> dict[str, Any]:
        """Train, write the folder and return its record, with the `known` entries. `on_start` hears of good input."""
        if saved is not None:
            self._restore(saved["method_state"])
        self._rehearse()
        on_start(self)
        # It asks of a progress, and of a result, only the seconds and the state.
        checkpoint: Any = tb.Checkpoint(folder, every=self.config.checkpoint_every)
        checkpoint.on_start(self)
        if self.config.tensorboard:
            self._open_events(folder)
        status = self._train(checkpoint)
        checkpoint.on_end(self, self)
        record = training_report.record_of(self.trainer, status, self.figures(), self.plain)
        record |= {"iterations": self.iteration, "seconds": self.seconds, **known}
        return training_report.write(folder, self.trainer, self.curves, record)

    def figures(self) -> dict[str, dict[str, float]]:
        parts = {"train": self.recipe.train, "validation": self.recipe.validation}
        return {name: self.trainer.evaluate(samples) for name, samples in parts.items() if len(samples)}

    def _restore(self, saved: Any) -> None:
        if not isinstance(saved, dict) or "training" not in saved:
            raise ValueError("resume: that run solved another problem. Start afresh without resume.")
        if saved["training"] > FORMAT:
            raise ValueError(f"resume has format {saved['training']}, from a later version. Upgrade torchbilevel.")
        for key, then in saved["identity"].items():
            if self._identity.get(key, then) != then:
                was = "other rows" if key == "data" else f"{key}={then}"
                raise ValueError(f"resume: that run had {was}. Keep its settings, or start afresh without resume.")
        self.trainer = Trainer.restored(self.recipe, saved["trainer"])
        self.plain, self.curves, self.seconds = saved["plain"], saved["curves"], saved["seconds"]
        self._unlogged = saved["unlogged"]

    def _rehearse(self) -> None:
        """A model or a loss that does not fit the data is bad input, and must not cost an earlier run its files."""
        try:
            figures = Trainer(self.recipe, self.recipe.limit or 0.0).step()
        except (RuntimeError, IndexError, TypeError) as error:
            rows, columns = self.recipe.batch_size, self.recipe.train.features.shape[1]
            raise ValueError(
                f"a first step on {rows} rows of {columns} features failed: {str(error).rstrip('.')}. "
                "Check that model, loss, prefer and optimizer fit the data and each other."
            ) from error
        if figures is None:
            raise ValueError("a loss is NaN or infinite before any training. Check model, loss and prefer.")

    def _train(self, checkpoint: Any) -> tb.Status:
        recipe, config = self.recipe, self.config
        total = recipe.steps * (2 if recipe.limit is None else 1)
        began, before = time.monotonic(), self.seconds
        bar = tqdm(total=total, initial=self.iteration, leave=False, disable=None, delay=_QUIET_SECONDS, unit="step")
        with bar, _interruptions() as interrupted:
            while self.iteration < total:
                if interrupted.is_set():
                    return tb.Status.INTERRUPTED
                if config.max_iter is not None and self.iteration >= config.max_iter:
                    return tb.Status.MAX_ITER
                if config.max_seconds is not None and time.monotonic() - began >= config.max_seconds:
                    return tb.Status.MAX_SECONDS
                if self.trainer.steps == recipe.steps and not self._set_limit():
                    return tb.Status.NON_FINITE
                if (losses := self.trainer.step()) is None:
                    return tb.Status.NON_FINITE
                self._log(losses, bar)
                self.seconds = before + time.monotonic() - began
                if self.iteration % checkpoint.every == 0:
                    checkpoint.on_iteration(self)
        return tb.Status.STOPPED

    def _set_limit(self) -> bool:
        plain = self.figures()
        loss = plain["train"]["inner"]
        if math.isfinite(loss):
            self.plain, self.trainer = plain, Trainer(self.recipe, loss + self.recipe.slack * abs(loss))
        return math.isfinite(loss)

    def _open_events(self, folder: Path) -> None:
        from torchbilevel.monitoring import events

        # Both trainings count their steps from 1, so that their curves can be laid over each other.
        settings = {**self._keys, "dtype": self.config.dtype, "seed": self.config.seed}
        file = events.EventFile(folder, 0)
        file.write(0, events.hyperparameters("/".join(folder.absolute().parts[-2:]), settings))
        self._events = lambda point: file.write(
            int(point["step"]), events.scalars({tag: value for tag, value in point.items() if tag != "step"})
        )
        # A new file hides what a killed run logged, so it starts with the points that the checkpoint vouches for.
        for point in sorted(self.curves, key=lambda point: point["step"]):
            self._events(point)

    def _log(self, losses: dict[str, float], bar: tqdm) -> None:
        """Each point holds the means since the last one."""
        trainer, recipe = self.trainer, self.recipe
        self._unlogged.append(losses)
        bar.update()
        every = self.config.log_every or math.ceil(recipe.steps / _POINTS)
        is_last = trainer.steps == recipe.steps
        if trainer.steps % every and not is_last:
            return
        means = {name: sum(each[name] for each in self._unlogged) / len(self._unlogged) for name in losses}
        self._unlogged = []
        point = {f"loss/{name}": mean for name, mean in means.items()}
        stride = math.ceil(recipe.steps / _VALIDATIONS / every) * every
        if len(recipe.validation) and (is_last or trainer.steps % stride == 0):
            point |= {f"validation/{name}": value for name, value in trainer.evaluate(recipe.validation).items()}
        if trainer.priority is None or trainer.limit is None:
            point = {f"plain_{tag}": value for tag, value in point.items()}
        else:
            means |= {"limit": trainer.limit, "weight": trainer.priority.weight.item()}
            point |= {"loss/limit": means["limit"], "weight": means["weight"]}
        self.curves.append({"step": trainer.steps, **point})
        if self._events is not None:
            self._events(self.curves[-1])
        bar.set_description_str("plain training" if trainer.priority is None else "within the limit", refresh=False)
        bar.set_postfix(means, refresh=False)


def _check_keys(config: Config, method: tb.Method) -> None:
    check_options(None, config.max_iter, config.max_seconds, None)
    is_auto = isinstance(method, tb.methods.Auto)
    for key, is_set in {"tol": config.tol is not None, "stop": config.stop is not None, "method": not is_auto}.items():
        if is_set:
            raise ValueError(
                f"{key} has no effect on training, which problem.steps and problem.optimizer set. Drop it."
            )


@contextlib.contextmanager
def _interruptions() -> Iterator[threading.Event]:
    """Ctrl-C waits for the end of the step, since half an update could not be resumed. A second one does not."""
    interrupted = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield interrupted
        return

    def note(*_: Any) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, before)

    before = signal.signal(signal.SIGINT, note)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, before)
