"""The command's top-level keys."""

from dataclasses import dataclass, field
from typing import Any

import torch
from omegaconf import MISSING

DTYPES = {"float64": torch.float64, "float32": torch.float32}


def _key(default: Any, meaning: str) -> Any:
    return field(default=default, metadata={"meaning": meaning})


@dataclass
class Config:
    problem: Any = MISSING
    method: Any = MISSING
    tol: float | None = _key(None, "wanted relative error; null is the problem's own, or 1e-6 (1e-4 in float32)")
    max_iter: int | None = _key(None, "most iterations, counted from the first run; null is the method's default")
    max_seconds: float | None = _key(None, "most seconds of solving in this call")
    stop: Any = field(default=None, metadata={"meaning": "a further stopping rule, as a _target_ config"})
    device: str = _key("auto", "auto, cpu or cuda")
    dtype: str = _key("float64", "float64 or float32")
    seed: int = _key(0, "for generated data")
    resume: str | None = _key(None, "the folder of a run to go on with")
    verbose: bool = _key(False, "print the chosen route and why, a row for each iteration, and where the time went")
    tensorboard: bool = _key(True, "whether to write TensorBoard events")
    log_every: int | None = _key(None, "iterations between TensorBoard's points; null lets the gaps grow")
    checkpoint_every: int | None = _key(None, "iterations between checkpoints; null goes by time")

    def __post_init__(self) -> None:
        if self.dtype not in DTYPES:
            raise ValueError(f"dtype is {self.dtype!r}. Pass float64 or float32.")
        if not 0 <= self.seed < 2**63:
            raise ValueError(f"seed is {self.seed}. Pass a whole number from 0 to 2^63 - 1.")
        for name in ("log_every", "checkpoint_every"):
            if getattr(self, name) is not None and getattr(self, name) < 1:
                raise ValueError(f"{name} is {getattr(self, name)}. Pass 1 or more, or null for the default.")


def find_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    if name == "cpu" or name in gpus or (name == "cuda" and gpus):
        return torch.device(name)
    if name.startswith("cuda"):
        raise ValueError(f"device is {name}, but PyTorch finds no such GPU. Pass device=cpu or device=auto.")
    raise ValueError(f"device is {name!r}. Pass auto, cpu or cuda.")
