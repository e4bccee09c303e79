"""A run of an FMU that has its own solver."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from kbrtorch.systems.fmi.fmu_guest.inputs import Inputs
from kbrtorch.systems.fmi.fmu_guest.instance import Ended, Instance, Setup, is_discard

_PARTS = 16  # of an interval in which an input moves, unless a step is named. The error falls with its square
_BLUR = 1e-6  # of a step
_MOST_HALVINGS = 12
_MOST_STANDSTILLS = 1000  # early returns in a row, with no time passed
_LAST_TIME, _TERMINATED = 2, 3  # kinds of status, in FMI 2
_HARMLESS = 1e-3  # the share of an output's range by which a very short step may move it


class NeedsSavedStates(Exception):
    """A step was discarded, and can be repeated only from a state that was saved before it."""


class RefusesShortSteps(Exception):
    """The FMU failed in a very short step, or took it for a whole one."""


class CoSimulation:
    """In each step the input is held at its value in the middle.

    FMI forbids reading outputs after inputs are set, until a step is done. So where `short_steps` are
    allowed, a very short one lets a new input reach the outputs.
    """

    def __init__(self, instance: Instance, inputs: Inputs, saves_states: bool, short_steps: bool) -> None:
        self._instance, self._inputs, self._saves_states = instance, inputs, saves_states
        description = instance.setup.description
        self._abilities, self._has_ended = description.coSimulation, False
        self._has_events = bool(description.numberOfEventIndicators)
        has_use = self._has_events or _may_feed_through(instance.setup)
        self._takes_short_steps = short_steps and has_use and not self._abilities.fixedInternalStepSize
        self._moment, self._held = _BLUR * float(np.diff(inputs.t).min()), instance.inputs.get()
        self._drifts: list[np.ndarray] = []  # of the outputs, in a very short step with no new input

    def outputs(self) -> Iterator[np.ndarray]:
        """At each time."""
        if self._abilities.canHandleVariableCommunicationStepSize:
            return self._by_intervals()
        return self._by_equal_steps()

    def _by_intervals(self) -> Iterator[np.ndarray]:
        (t, u, _), step, rows = self._inputs, self._instance.setup.step, []
        counts = np.ceil(np.diff(t) / step - _BLUR) if step else _PARTS * self._inputs.slopes()
        for k, now in enumerate(t.tolist()):
            y, begin = self._read(), now
            if self._takes_short_steps and not self._has_ended and (u[k] != self._held).any():
                y, begin = self._pass_on(u[k], now, is_first=not k)
            rows.append(y)
            yield y
            if k < len(counts):
                ends = np.linspace(now, t[k + 1], max(int(counts[k]), 1) + 1)[1:].tolist()
                for first, last in pairwise([begin, *(each for each in ends if each > begin)]):
                    self._advance(k, first, last, last - first)
        if self._drifts and (np.max(self._drifts, 0) > _HARMLESS * np.ptp(rows, axis=0)).any():
            raise RefusesShortSteps

    def _pass_on(self, u: np.ndarray, now: float, is_first: bool) -> tuple[np.ndarray, float]:
        """Returns the outputs under the new input u, and the time that the FMU has then reached."""
        # State events are noticed against the last step, so the first input needs one before it.
        levels, outputs = [self._held] * is_first + [u] if self._has_events else [u, u], []
        for held in levels:
            end = max(now + self._moment, math.nextafter(now, math.inf))
            try:
                self._advance(held, now, end, end - now)
            except RuntimeError as error:
                raise RefusesShortSteps from error
            now = end
            outputs.append(self._read())
        if self._has_events:
            return outputs[-1], now
        self._drifts.append(abs(outputs[1] - outputs[0]))
        return 2 * outputs[0] - outputs[1], now  # extrapolated back to the jump

    def _by_equal_steps(self) -> Iterator[np.ndarray]:
        """An output between two steps is interpolated."""
        t = self._inputs.t
        step, done = equal_step(self._inputs, self._instance.setup.step), 0

        def take_step() -> None:
            begin = float(t[0] + done * step)
            k = min(int(np.searchsorted(t, begin + step / 2, "right")), len(t) - 1) - 1
            self._advance(k, begin, begin + step, step)

        places = (t - t[0]) / step
        lasts = np.floor(places + _BLUR).astype(int)
        for last in np.unique(lasts):
            while done < last:
                take_step()
                done += 1
            ks = np.arange(*np.searchsorted(lasts, [last, last + 1]))
            y, shares = np.tile(self._read(), (len(ks), 1)), places[ks, None] - last
            if shares.max() > _BLUR:
                take_step()
                done += 1
                y += shares * (self._read() - y)
            yield from y

    def _read(self) -> np.ndarray:
        return self._instance.outputs.get()

    def _advance(
        self, source: int | np.ndarray, begin: float, end: float, length: float, halvings: int = 0
    ) -> None:
        """The `source` of the input is the number of an interval, or else its values."""
        from fmpy.fmi1 import FMICallException

        instance, fmu = self._instance, self._instance.fmu
        if self._has_ended:
            raise Ended
        saved = fmu.getFMUstate() if self._saves_states else None
        middle, smooth = (begin + end) / 2, instance.smooth.places
        u = source if isinstance(source, np.ndarray) else self._inputs.mixed(source, middle, smooth)
        try:
            instance.inputs.set(u)
            self._held = u
            self._step(begin, end, length)
        except FMICallException as error:
            if not is_discard(error):
                raise RuntimeError(f"at t = {begin:.6g}, {error}") from error
            if instance.version == 2 and self._wants_to_end():
                self._end(fmu.getRealStatus(_LAST_TIME) > end - _BLUR * length)
            else:
                self._prepare_to_repeat(saved, begin, halvings)
                for part in pairwise([begin, (begin + end) / 2, end]):
                    self._advance(source, *part, length / 2, halvings + 1)
        if saved is not None:
            fmu.freeFMUstate(saved)

    def _wants_to_end(self) -> bool:
        from fmpy.fmi1 import FMICallException

        try:
            return bool(self._instance.fmu.getBooleanStatus(_TERMINATED))
        except FMICallException as error:
            if not is_discard(error):  # by which an FMU says that it keeps no such status
                raise
            return False

    def _step(self, begin: float, end: float, length: float) -> None:
        if self._instance.version < 3:
            return self._instance.fmu.doStep(begin, length)
        standstills, blur = 0, _BLUR * length
        while standstills < _MOST_STANDSTILLS:
            _, ends, is_early, reached = self._instance.fmu.doStep(begin, length)
            if ends:
                return self._end(reached > end - blur)
            if not is_early or reached > end - blur:
                return None
            standstills = 0 if reached > begin else standstills + 1
            begin, length = reached, end - reached
        raise RuntimeError("the FMU keeps returning early, and time does not pass")

    def _end(self, is_step_done: bool) -> None:
        """The outputs after a whole step can still be read."""
        self._has_ended = True
        if not is_step_done:
            raise Ended

    def _prepare_to_repeat(self, saved: object, time: float, halvings: int) -> None:
        """After a discarded step. In FMI 3 that changed nothing, but in FMI 2 a part of it was done."""
        fmu, version = self._instance.fmu, self._instance.version
        can_go_back = version == 3 or (version == 2 and self._abilities.canGetAndSetFMUstate)
        can_shorten = self._abilities.canHandleVariableCommunicationStepSize and halvings < _MOST_HALVINGS
        if not (can_go_back and can_shorten):
            raise RuntimeError(
                f"the FMU discarded its step at t = {time:.6g}. Try a smaller step=, or other inputs"
            )
        if version == 2:
            if saved is None:
                raise NeedsSavedStates
            fmu.setFMUstate(saved)


def _may_feed_through(setup: Setup) -> bool:
    """Whether any output may depend directly on an input. It may unless the FMU lists what it depends on."""
    listed = {each.variable.name: each.dependencies for each in setup.description.outputs}
    driven, needs = dict(setup.inputs), (listed.get(name) for name, _ in setup.outputs)
    return any(each is None or any(variable.name in driven for variable in each) for each in needs)


def equal_step(inputs: Inputs, named: float | None) -> float:
    """For an FMU whose steps must all be as long."""
    if named:
        return named
    intervals = np.diff(inputs.t)
    count = math.ceil(intervals.sum() / np.median(intervals) - _BLUR * len(intervals))
    is_plain = np.ptp(intervals) < _BLUR * intervals[0] and not inputs.slopes().any()
    return float(intervals.sum() / count / (1 if is_plain else _PARTS))
