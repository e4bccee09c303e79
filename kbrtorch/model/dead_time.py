"""Dead time: each input reaches the core after a fixed delay."""

from __future__ import annotations

import bisect
import copy
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.drive import Drive
from kbrtorch.model.algebra import Algebra, Rows
from kbrtorch.model.storage import storable
from kbrtorch.model.transforms import Held, InputTransform, OnlineInputs, Start, StepPart, SymbolicStep
from kbrtorch.support.arrays import to_numpy
from kbrtorch.trajectories import Trajectories

_TOLERANCE = 1e-3  # of a step: an arrival this near to its beginning or its end counts as being there


def dead_time_of(delays: Sequence[float], earlier: Sequence[float] | None = None) -> InputTransform:
    """Returns the transform for those delays, which is the identity if they are all zero."""
    if not any(delays):
        return InputTransform()
    return DeadTime(list(delays), None if earlier is None else list(earlier))


@storable
@dataclass
class DeadTime(InputTransform):
    """The core's input k at time t is the user's at t − `delays`[k].

    Attributes:
        delays: one for each input. A user may empty the list, which switches the dead time off.
        earlier: the inputs before the training runs began, if those are known. Runs from the model's own
            start or from x0 then assume them too.
    """

    delays: list[float]
    earlier: list[float] | None = None

    @property
    def memory(self) -> float:
        return max(self.delays, default=0.0)

    def inputs_before(self, start: Start, u_rest: Tensor) -> Tensor | None:
        """Returns the inputs (m,) before a run. None means that they were like its first ones."""
        if self.earlier is not None and start != "other":
            return u_rest.new_tensor(self.earlier)
        return u_rest if start == "rest" else None

    def apply(self, drive: Drive, start: Start, u_rest: Tensor) -> Drive:
        return drive.delayed(self.delays, self.inputs_before(start, u_rest)) if self.memory else drive

    def to_core(self, runs: Trajectories) -> Trajectories:
        """The runs lose their beginning, since they need not have begun as the training runs did."""
        return runs.without_dead_time(self.delays)

    def at(self, signal: Callable[[Tensor], Tensor], t: Tensor) -> Tensor:
        if not self.memory:
            return signal(t)
        return torch.stack([signal(t - delay)[..., k] for k, delay in enumerate(self.delays)], -1)

    def jumps(self, of_signal: Callable[[float, float], Tensor], first: float, last: float) -> Tensor:
        return torch.cat([of_signal(first - each, last - each) + each for each in self.delays or [0.0]])

    def online(self, start: Start, u_rest: Tensor) -> OnlineInputs:
        if not self.memory:
            return OnlineInputs()
        before = self.inputs_before(start, u_rest)
        return _DelayLine(self.delays, None if before is None else to_numpy(before))

    def initial_memory(self, dt: float, u_rest: Tensor) -> np.ndarray:
        """The memory holds each input's earlier values, the latest first."""
        before = self.inputs_before("rest", u_rest)
        assert before is not None
        return np.repeat(to_numpy(before), self._lags(_TOLERANCE * dt, dt) or 0)

    def symbolic_step(self, algebra: Algebra, state: Rows, order: int, u: Rows, dt: float) -> SymbolicStep:
        if not self.memory:
            return super().symbolic_step(algebra, state, order, u, dt)
        lengths = self._lags(_TOLERANCE * dt, dt)
        *firsts, end = itertools.accumulate(lengths, initial=order)
        everything = algebra.joined([state, u])

        def place(channel: int, lag: int) -> int:
            return firsts[channel] + lag - 1 if lag else end + channel

        def arriving(lags: list[int]) -> Rows:
            return algebra.columns(everything, [place(*each) for each in enumerate(lags)])

        shifted = [place(channel, lag) for channel, length in enumerate(lengths) for lag in range(length)]
        return SymbolicStep(
            arriving(lengths),
            [(arriving(lags), duration) for lags, duration in self.parts_of_step(dt, len(lengths))],
            [algebra.columns(everything, shifted)] if shifted else [],
        )

    def parts_of_step(self, dt: float, n_inputs: int) -> list[StepPart]:
        if not self.memory:
            return super().parts_of_step(dt, n_inputs)
        parts = _split_step(dt, (delay % dt for delay in self.delays))
        return [StepPart(self._lags(middle, dt), duration) for middle, duration in parts]

    def is_direct(self, channel: int) -> bool:
        return not (self.memory and self.delays[channel])

    def for_inputs(self, kept: Sequence[int]) -> InputTransform:
        if not self.memory:
            return InputTransform()
        earlier = None if self.earlier is None else [self.earlier[k] for k in kept]
        return dead_time_of([self.delays[k] for k in kept], earlier)

    def describe(self, names: Sequence[str]) -> dict[str, str]:
        listed = ", ".join(f"{name} {delay:.4g}" for name, delay in zip(names, self.delays, strict=False))
        return {"dead time": listed} if listed else {}

    def fault(self, n_inputs: int) -> str | None:
        are_times = all(isinstance(each, Real) and 0 <= float(each) < math.inf for each in self.delays)
        if not are_times or len(self.delays) not in (0, n_inputs):
            return "has delays that are not one time for each input"
        if self.earlier is not None and np.isfinite(self.earlier).tolist() != [True] * n_inputs:
            return "has earlier inputs that are not one number for each input"
        return None

    def _lags(self, time: float, dt: float) -> list[int]:
        """Returns how many steps ago each input was sent, that arrives at `time` within a step."""
        return [max(math.ceil((delay - time) / dt), 0) for delay in self.delays]


class _DelayLine(OnlineInputs):
    """The inputs that have been sent. Until the first, the input was `before`, or else like the first."""

    def __init__(self, delays: Sequence[float], before: np.ndarray | None) -> None:
        self._delays = list(delays)
        self._times, self._values = ([], []) if before is None else ([-math.inf], [before])

    def send(self, time: float, u: np.ndarray, duration: float) -> tuple[Held, _DelayLine]:
        line = self._after(time, u)
        arrivals = (sent + delay - time for sent in line._times for delay in self._delays)
        parts = _split_step(duration, arrivals)
        return [(line._arriving(time + middle), length) for middle, length in parts], line

    def now(self, time: float, u: np.ndarray, step: float) -> np.ndarray:
        return self._after(time, u)._arriving(time + _TOLERANCE * step)

    def _after(self, time: float, u: np.ndarray) -> _DelayLine:
        """Returns the line once u has been sent, without the inputs that can no longer matter."""
        first = max(bisect.bisect(self._times, time - max(self._delays)) - 2, 0)
        line = copy.copy(self)
        line._times, line._values = [*self._times[first:], time], [*self._values[first:], u.copy()]
        return line

    def _arriving(self, time: float) -> np.ndarray:
        places = (max(bisect.bisect(self._times, time - delay) - 1, 0) for delay in self._delays)
        return np.array([self._values[place][k] for k, place in enumerate(places)])


def _split_step(duration: float, arrivals: Iterable[float]) -> list[tuple[float, float]]:
    """Returns the middle and the length of each part of a step, between the times at which inputs arrive."""
    edges, tolerance = [0.0], _TOLERANCE * duration
    for arrival in sorted(arrivals):
        if edges[-1] + tolerance < arrival < duration - tolerance:
            edges.append(arrival)
    return [((begin + end) / 2, end - begin) for begin, end in itertools.pairwise([*edges, duration])]
