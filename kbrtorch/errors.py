"""The library's own exceptions and warning, and the import of optional packages."""

import importlib
from types import ModuleType
from typing import Any


class SimulationError(RuntimeError):
    """A run blew up, or its solver could not go on. `run` and `time` say where."""

    finished: Any = None  # the `Trajectories` of the other runs, of a black box or after a crash

    def __init__(self, reason: str, run: int, time: float) -> None:
        super().__init__(reason, run, time)  # all three, so that it survives the trip from a worker
        self.reason, self.run, self.time = reason, run, time

    def __str__(self) -> str:
        return f"Run {self.run} failed at t = {self.time:.6g}: {self.reason}"


class ComplexResultError(ValueError):
    """A user's function gave complex numbers."""


class ExtrapolationWarning(UserWarning):
    """A reduced model ran outside the region that it was trained on."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs the package '{module}', from kbrtorch's '{extra}' extra. "
            f"Install it with: pip install '.[{extra}]' in the kbrtorch checkout."
        ) from error
