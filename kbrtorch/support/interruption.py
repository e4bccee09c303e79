"""Ctrl-C during a long job: the search ends early, and the best result so far is still finished."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from kbrtorch.support.monitor import Monitor

Result = TypeVar("Result")


class Interruption:
    """Absorbs the first Ctrl-C. A second one is raised, so that the user can always get out."""

    def __init__(self, monitor: Monitor) -> None:
        self.has_happened, self._monitor = False, monitor

    @contextmanager
    def ends_early(self) -> Iterator[None]:
        """Ctrl-C leaves the block, and the program goes on after it."""
        try:
            yield
        except KeyboardInterrupt:
            if self.has_happened:
                raise
            self.has_happened = True
            self._monitor.stage("Finishing the best model so far. Press Ctrl-C again to give it up")

    def completes(self, stage: Callable[[], Result]) -> Result:
        """Returns `stage()`, and calls it once more after Ctrl-C. It must be safe to repeat."""
        with self.ends_early():
            return stage()
        return stage()

    def report(self, info: dict[str, Any], stacklevel: int) -> None:
        """Notes an interruption in a model's `info`, and warns of it."""
        if self.has_happened:
            info["interrupted"] = True
            warnings.warn(
                "Training was interrupted. This is the best model so far.", stacklevel=stacklevel + 1
            )
