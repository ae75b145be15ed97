"""The steps of a recipe, one at a time, with a state from which they go on exactly."""

from __future__ import annotations

import copy
import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbilevel.applications.training.recipe import Recipe
from torchbilevel.applications.training.samples import Samples
from torchbilevel.optim import Priority

# Rows in one forward pass of an evaluation, unless the batches of training are larger.
_ROWS_AT_ONCE = 4096
# Passes over all the training rows that measure the loss. There are fewer where they would cost more than the steps.
_SURVEYS = 20
# Settling takes at most this share of the steps, at this share of the rate. Then its move is cut back by halving.
_SETTLING_STEPS, _SETTLING_RATE, _HALVINGS = 0.3, 0.1, 6


class Trainer:
    """Trains a copy of the recipe's model: within `limit`, or with None on the inner loss alone."""

    def __init__(self, recipe: Recipe, limit: float | None) -> None:
        self.recipe, self.limit, self.steps = recipe, limit, 0
        self.model = copy.deepcopy(recipe.model).train()
        self.optimizer = recipe.optimizer([p for p in self.model.parameters() if p.requires_grad])
        if not isinstance(self.optimizer, torch.optim.Optimizer):
            raise TypeError(f"optimizer gave a {type(self.optimizer).__name__}. Name a torch optimizer.")
        self.priority = None if limit is None else Priority(limit, recipe.steps)
        self._rates = [group["lr"] for group in self.optimizer.param_groups]
        self._shuffled: tuple[int, Tensor] | None = None
        # Every training row's outputs at the last survey, and their loss.
        self._survey: tuple[Tensor, Tensor] | None = None

    def step(self) -> dict[str, float] | None:
        """One step, and its batch's losses. With a loss that is not finite, nothing changes and it returns None."""
        recipe = self.recipe
        share = (1 + math.cos(math.pi * self.steps / recipe.steps)) / 2 if recipe.schedule == "cosine" else 1.0
        figures = self._descend(self.steps, share, self.priority)
        if figures is None:
            return None
        self.steps += 1
        if self.limit is None:
            return figures
        if self.steps == recipe.steps:
            self._settle(self.limit)
        elif self.steps % max(recipe.steps // _SURVEYS, len(recipe.train) // (2 * recipe.batch_size), 1) == 0:
            outputs = self._outputs(recipe.train)
            self._survey = outputs, recipe.loss(outputs, recipe.train.targets).detach()
        return figures

    def evaluate(self, samples: Samples) -> dict[str, float]:
        """Both losses on all of these rows, and for classes the accuracy."""
        outputs = self._outputs(samples)
        self.model.eval()
        # A preference may differentiate the model, as a penalty on its input gradients does.
        inner, outer = self._losses(samples, outputs)
        self.model.train()
        figures = {"inner": inner.item(), "outer": outer.item()}
        if self.recipe.classes and outputs.shape == (len(samples), len(self.recipe.classes)):
            figures["accuracy"] = (outputs.argmax(1) == samples.targets).double().mean().item()
        return figures

    def _descend(self, step: int, rate_share: float, priority: Priority | None) -> dict[str, float] | None:
        recipe, device = self.recipe, self.recipe.train.features.device
        on_gpu = device.type == "cuda"
        # Dropout then depends on the step alone, so no generator's state needs saving.
        with torch.random.fork_rng([device] if on_gpu else []):
            # torch.manual_seed would take longer than a small model's step.
            generator = torch.cuda.default_generators[device.index] if on_gpu else torch.default_generator
            generator.manual_seed((recipe.seed * recipe.steps + step) % 2**63)
            rows = self._rows(step)
            batch = recipe.train[rows]
            loss, outer = self._losses(batch, self.model(batch.features))
            figures = {"inner": loss.item(), "outer": outer.item()}
            if not all(map(math.isfinite, figures.values())):
                return None
            if priority is not None:
                # The run judges the limit on all the rows, which is better than Priority's estimate.
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Priority cannot meet")
                    loss = priority(loss + (self._estimate(batch, rows) - loss).detach(), outer)
            self.optimizer.zero_grad()
            loss.backward()
        for group, rate in zip(self.optimizer.param_groups, self._rates, strict=True):
            group["lr"] = rate_share * rate
        self.optimizer.step()
        return figures

    def _estimate(self, batch: Samples, rows: Tensor) -> Tensor:
        """The loss that the limit is on: that of all the rows, without dropout.

        A batch that was harder than the whole at the last survey still is, so the difference removes most of its noise.
        """
        loss = self.recipe.loss(self._outputs(batch), batch.targets)
        if self._survey is None:
            return loss
        outputs, whole = self._survey
        return loss + whole - self.recipe.loss(outputs[rows], batch.targets)

    def _settle(self, limit: float) -> None:
        """Mend a near miss: train on the inner loss alone, and keep as little of that as meets the limit."""

        def is_met() -> bool:
            return self.recipe.loss(self._outputs(self.recipe.train), self.recipe.train.targets).item() <= limit

        def blend(share: float) -> None:
            moved = {name: value.lerp(end[name], share) for name, value in start.items() if value.is_floating_point()}
            self.model.load_state_dict(start | moved)

        if is_met():
            return
        start = copy.deepcopy(self.model.state_dict())
        for extra in range(1, math.ceil(_SETTLING_STEPS * self.steps) + 1):
            self._descend(self.steps + extra, _SETTLING_RATE, None)
            if extra.bit_count() == 1 and is_met():
                break
        else:
            self.model.load_state_dict(start)
            return
        end, low, high = copy.deepcopy(self.model.state_dict()), 0.0, 1.0
        for _ in range(_HALVINGS):
            blend(middle := (low + high) / 2)
            low, high = (low, middle) if is_met() else (middle, high)
        blend(high)

    def _outputs(self, samples: Samples) -> Tensor:
        self.model.eval()
        with torch.no_grad():
            parts = samples.features.split(max(_ROWS_AT_ONCE, self.recipe.batch_size))
            outputs = torch.cat([self.model(part) for part in parts])
        self.model.train()
        return outputs

    def _rows(self, step: int) -> Tensor:
        """Each pass over the rows has an order of its own. The few rows that fill no batch sit that pass out."""
        count, size = len(self.recipe.train), self.recipe.batch_size
        epoch, place = divmod(step, count // size)
        if self._shuffled is None or self._shuffled[0] != epoch:
            order = np.random.default_rng([self.recipe.seed, epoch]).permutation(count)
            self._shuffled = epoch, torch.from_numpy(order)
        return self._shuffled[1][place * size : (place + 1) * size]

    def _losses(self, samples: Samples, outputs: Tensor) -> tuple[Tensor, Tensor]:
        inner = self.recipe.loss(outputs, samples.targets)
        outer = self.recipe.preference(self.model, samples.features, outputs)
        for key, loss in (("loss", inner), ("prefer", outer)):
            if not isinstance(loss, Tensor) or loss.numel() != 1:
                found = f"the shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else f"a {type(loss).__name__}"
                raise ValueError(f"{key} gave {found}. Return a scalar tensor, such as a mean over the rows.")
        return inner, outer

    def state_dict(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "limit": self.limit,
            "survey": self._survey,
            "model": self.model.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "priority": None if self.priority is None else self.priority.state_dict(),
        }

    @classmethod
    def restored(cls, recipe: Recipe, state: dict[str, Any]) -> Trainer:
        trainer = cls(recipe, state["limit"])
        trainer.steps = state["steps"]
        if state["survey"] is not None:
            outputs, loss = (part.to(recipe.train.features.device) for part in state["survey"])
            trainer._survey = outputs, loss
        trainer.model.load_state_dict(state["model"])
        trainer.optimizer.load_state_dict(state["optimizer"])
        if trainer.priority is not None:
            trainer.priority.load_state_dict(state["priority"])
        return trainer
