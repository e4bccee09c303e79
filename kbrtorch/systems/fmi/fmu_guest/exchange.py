"""A run of an FMU for model exchange, with its time, state and step events."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator

import numpy as np

from kbrtorch.systems.fmi.fmu_guest.inputs import Inputs
from kbrtorch.systems.fmi.fmu_guest.instance import TOLERANCE, Instance, is_discard

_BLUR = 1e-9  # of an interval: times that near are the same
_FINEST = 1e-12  # tolerance
_MOST_HALVINGS = 40  # of a step that the FMU discards
_MOST_STANDSTILLS = 1000  # events in a row, with no time passed


class Exchange:
    """SciPy's LSODA integrates. A step counts as completed at its end, and at each sample within it."""

    def __init__(self, instance: Instance, inputs: Inputs) -> None:
        self._instance, self._inputs = instance, inputs
        self._times = inputs.t.copy()  # a sample moves to a time event that only rounding sets apart from it
        self._time, self._k = float(inputs.t[0]), 0  # the interval that it is in
        self._tolerance = TOLERANCE
        self._jumps, slopes, intervals = inputs.jumps(), inputs.slopes(), np.diff(inputs.t)
        # The solver begins anew at each sample, unless the input is constant around it.
        is_level = ~(self._jumps[1:-1] | slopes[:-1] | slopes[1:])
        self._stops = 1 + np.flatnonzero(np.append(~is_level, True))
        self._longest = min(float(intervals.max()), instance.setup.step or np.inf)
        self._blur = _BLUR * float(intervals.min()) + 8 * float(np.spacing(abs(inputs.t).max()))

    def outputs(self) -> Iterator[np.ndarray]:
        """At each time, after any event there. Meanwhile the FMU is at that sample."""
        self._instance.handle_event(self._inputs.u[0])
        yield self._instance.outputs.get()
        standstills = 0
        while self._k < len(self._times) - 1:
            before = self._time
            yield from self._to_next_stop()
            standstills = standstills + 1 if self._time - before < 1e3 * self._blur else 0
            if standstills > _MOST_STANDSTILLS:
                raise RuntimeError(f"the FMU's events follow each other without end, at t = {self._time:.6g}")

    def _to_next_stop(self) -> Iterator[np.ndarray]:
        """Up to the next change of the input's piece, or to the first event."""
        instance, times, event = self._instance, self._times, self._instance.next_event
        near = min(int(np.searchsorted(times, event - self._blur)), len(times) - 1)
        if near > self._k and abs(times[near] - event) <= self._blur:
            times[near] = event
        end = min(times[self._stops[np.searchsorted(self._stops, self._k, "right")]], max(event, self._time))
        sides = instance.sides()
        for reached, states in self._steps(end):
            while (yield from self._go_towards(reached, states, sides)):
                if self._time == reached:
                    break
            else:
                return

    def _go_towards(
        self, reached: float, states: Callable[[float], np.ndarray], sides: np.ndarray
    ) -> Generator[np.ndarray, None, bool]:
        """As far as the next sample. Returns whether that passed with no event."""
        instance, inputs, k = self._instance, self._inputs, self._k

        def has_crossed(time: float) -> bool:
            instance.move(time, states(time), inputs.at(k, time))
            return bool((instance.sides() != sides).any())

        before, time = self._time, float(min(reached, self._times[k + 1]))
        if is_event := has_crossed(time):
            while time - before > self._blur / 4:
                middle = (before + time) / 2
                before, time = (before, middle) if has_crossed(middle) else (middle, time)
            has_crossed(time)
        is_sample = time == self._times[k + 1]
        self._time, self._k = time, k + int(is_sample)
        is_event |= (
            instance.complete_step() or time >= instance.next_event or (is_sample and self._changes(k + 1))
        )
        if is_event:
            smooth = instance.smooth.places
            instance.handle_event(inputs.u[k + 1] if is_sample else inputs.mixed(k, time, smooth))
        if is_sample:
            yield instance.outputs.get()
        return not is_event

    def _changes(self, k: int) -> bool:
        """Whether the input at sample k is an event."""
        moved = np.delete(self._inputs.u[k] != self._inputs.u[k - 1], self._instance.smooth.places)
        return bool(self._jumps[k] or moved.any())

    def _steps(self, end: float) -> Iterator[tuple[float, Callable[[float], np.ndarray]]]:
        """The end of each of the solver's steps, and the states within it."""
        from scipy.integrate import LSODA

        instance, k, x = self._instance, self._k, self._instance.states()
        if not len(x) or end - self._time <= self._blur:
            while self._time < end:
                yield min(self._time + self._longest, end), lambda _: x
            if end == self._time == instance.next_event:
                yield end, lambda _: x
            return

        def rates(time: float, states: np.ndarray) -> np.ndarray:
            instance.move(time, states, self._inputs.at(k, time))
            found = instance.rates()
            if not np.isfinite(found).all():
                raise FloatingPointError
            return found

        nominals, longest, halvings = instance.nominals(), self._longest, 0
        while self._time < end:
            # After a discard, the shorter steps last only a little while.
            bound = min(end, self._time + 4 * longest) if halvings else end
            tolerances = {"rtol": self._tolerance, "atol": self._tolerance * nominals}
            solver = LSODA(rates, self._time, x, bound, max_step=longest, **tolerances)
            try:
                while solver.status == "running":
                    if (complaint := solver.step()) is not None or solver.t == solver.t_old:
                        reason = complaint or "its steps have no length"
                        raise RuntimeError(f"the solver failed at t = {solver.t:.6g}: {reason}")
                    rates(solver.t, solver.y)  # the solver accepts a point without trying it
                    x = solver.y.copy()
                    yield solver.t, solver.dense_output()
                halvings -= 1
            except Exception as error:
                if not (is_discard(error) or isinstance(error, FloatingPointError)):
                    raise
                if (halvings := halvings + 1) > _MOST_HALVINGS:
                    raise RuntimeError(
                        f"the FMU discards every step at t = {self._time:.6g}, or gives NaN. Try other inputs"
                    ) from error
                # The edge of what the FMU accepts may lie within the tolerance.
                self._tolerance = max(self._tolerance / 2, _FINEST)
            longest = self._longest / 2**halvings
