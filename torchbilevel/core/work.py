"""What a run has cost: evaluations by kind, and seconds by activity."""

from __future__ import annotations

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import torch


class Work:
    """Counts evaluations by kind, so that methods are compared on work done."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        # Of this call only. Time counts for the innermost activity alone.
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._activities: list[str] = []

    def add(self, kind: str, count: int = 1) -> None:
        # A changing Python number would make a compiled step compile again.
        if not torch.compiler.is_compiling():
            self.counts[kind] += count

    @contextmanager
    def timed(self, activity: str) -> Iterator[None]:
        began = time.perf_counter()
        self._activities.append(activity)
        try:
            yield
        finally:
            seconds = time.perf_counter() - began
            self.seconds[self._activities.pop()] += seconds
            if self._activities:
                self.seconds[self._activities[-1]] -= seconds
