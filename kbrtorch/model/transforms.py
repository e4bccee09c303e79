"""The interfaces of the transforms between the user's signals and those of the model's core.

The core is ż = F(z, u), y = H(z, u). An input transform lies before it, and an output transform after it.
Training, selection and all errors see only the core's signals. The base classes change nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from kbrtorch.data.drive import Drive
from kbrtorch.model.algebra import Algebra, Rows
from kbrtorch.model.storage import storable
from kbrtorch.trajectories import Trajectories

Array = TypeVar("Array", Tensor, np.ndarray)
Held = list[tuple[Any, float]]  # the core's inputs during one step, and how long each is held
# A run begins at the model's own start, at a start of the original (x0), or at any other state.
Start = Literal["rest", "original", "other"]


class OnlineInputs:
    """An input transform with its memory, for loops that give one input at a time. It is immutable."""

    def send(self, time: float, u: np.ndarray, duration: float) -> tuple[Held, OnlineInputs]:
        """Returns what the core gets while u is held from `time` on, and the transform after that."""
        return [(u, duration)], self

    def now(self, time: float, u: np.ndarray, step: float) -> np.ndarray:
        """Returns the core's input at the beginning of a `step` in which u would be sent."""
        return u


class SymbolicStep(NamedTuple):
    """One step of an input transform, for an export."""

    now: Rows  # the core's input at the beginning of the step
    held: Held
    memory: list[Rows]  # the transform's part of the next state


class StepPart(NamedTuple):
    """A part of a step, in which the core's inputs are constant."""

    lags: list[int]  # how many steps ago each of them was sent
    duration: float


@storable
@dataclass
class InputTransform:
    """From the user's inputs to the core's."""

    @property
    def memory(self) -> float:
        """The time for which an input from before a run is still on its way to the core."""
        return 0.0

    @property
    def has_memory(self) -> bool:
        """Whether the core's input depends on earlier ones in any way."""
        return self.memory > 0

    @property
    def late_part(self) -> InputTransform:
        """The part of it that is a dead time, or else the identity."""
        return self

    def with_late_part(self, late: InputTransform) -> InputTransform:
        return late

    def range_for_user(self, of_core: Tensor) -> Tensor:
        """Converts a range (2, m) of the core's inputs."""
        return of_core

    def apply(self, drive: Drive, start: Start, u_rest: Tensor) -> Drive:
        """Returns the core's input along runs that begin in that way."""
        return drive

    def to_core(self, runs: Trajectories) -> Trajectories:
        """Returns recorded runs with the core's inputs, from the time at which those are known."""
        return runs

    def at(self, signal: Callable[[Tensor], Tensor], t: Tensor) -> Tensor:
        """Returns the core's input at time t, under a `signal` that is defined for all times."""
        return signal(t)

    def jumps(self, of_signal: Callable[[float, float], Tensor], first: float, last: float) -> Tensor:
        """Returns the times between `first` and `last` at which the core's input jumps."""
        return of_signal(first, last)

    def online(self, start: Start, u_rest: Tensor) -> OnlineInputs:
        return OnlineInputs()

    def initial_memory(self, dt: float, u_rest: Tensor) -> np.ndarray:
        """Returns what the transform adds to the state of an exported step, at the model's own start."""
        return np.zeros(0)

    def symbolic_step(self, algebra: Algebra, state: Rows, order: int, u: Rows, dt: float) -> SymbolicStep:
        """The exported `state` holds z, of size `order`, and then the transform's memory."""
        return SymbolicStep(u, [(u, dt)], [])

    def parts_of_step(self, dt: float, n_inputs: int) -> list[StepPart]:
        """Splits a step, in a loop that sends inputs every dt, at the times at which the core's change."""
        return [StepPart([0] * n_inputs, dt)]

    def is_direct(self, channel: int) -> bool:
        """Whether a change of that input reaches the core at once."""
        return True

    def for_inputs(self, kept: Sequence[int]) -> InputTransform:
        """Returns the transform for a model that has only those of the inputs."""
        return self

    def describe(self, names: Sequence[str]) -> dict[str, str]:
        """Returns lines for the model's summary."""
        return {}

    def fault(self, n_inputs: int) -> str | None:
        """Says what is wrong with a transform that was read from a file, if anything is."""
        return None


@storable
@dataclass
class OutputTransform:
    """From the core's outputs to the user's. It acts on each channel alone, along the last axis."""

    @property
    def is_identity(self) -> bool:
        return type(self) is OutputTransform

    def to_user(self, y: Array) -> Array:
        return y

    def to_core(self, y: Tensor) -> Tensor:
        """The inverse of `to_user`. A value that the model could never give becomes NaN."""
        return y

    def std_to_user(self, std: Array, y: Array) -> Array:
        """Converts a standard deviation at the core's outputs y, to first order."""
        return std

    def measurements_to_core(self, y: np.ndarray, noise: np.ndarray | None) -> tuple[np.ndarray, Any]:
        """Converts readings y (..., p) for a filter, and their standard deviation `noise` (p,), if given."""
        return y, noise

    def symbolic(self, algebra: Algebra, y: Rows, count: int) -> Rows:
        """Returns `to_user` for an export, of `count` outputs."""
        return y

    def for_outputs(self, kept: Sequence[int]) -> OutputTransform:
        """Returns the transform of those of the outputs, in that order."""
        return self

    def describe(self, names: Sequence[str]) -> dict[str, list[str]]:
        """Returns, for the model's summary, a label and the names of the outputs that it applies to."""
        return {}

    def fault(self, n_outputs: int) -> str | None:
        """Says what is wrong with a transform that was read from a file, if anything is."""
        return None
