"""One instance of an FMU, with the same methods in FMI 1, 2 and 3."""

from __future__ import annotations

import math
from collections.abc import Callable
from ctypes import POINTER, c_double
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

Channel = tuple[str, int | None]  # a variable, and the flat index into it if it is an array

REALS = ("Real", "Float32", "Float64")
DISCARD = 2  # the status of a call that may succeed with other arguments
TOLERANCE = 1e-7  # relative, of model exchange

_MOST_UPDATES = 1000  # of the discrete states, at one instant


class Ended(Exception):
    """The FMU asks for the run to end."""


@dataclass(frozen=True)
class Setup:
    folder: str
    description: Any
    kind: str
    inputs: list[Channel]
    outputs: list[Channel]
    parameters: dict[str, Any]
    rest: np.ndarray | None  # the inputs that it initialises under, if not its own start values
    start: list[Channel]  # the variables whose start values a run may set
    step: float | None  # the user's, or else its own


class Variables:
    """Those of the `channels` that are `wanted`, which are set and read in one call for each type."""

    def __init__(
        self, fmu: Any, setup: Setup, channels: list[Channel], wanted: Callable[[Any], bool]
    ) -> None:
        variables = {v.name: v for v in setup.description.modelVariables}
        self._fmu = fmu
        self._size = len(channels)
        self._is_third = setup.description.fmiVersion.startswith("3")
        self._by_type: dict[str, tuple[list[int], list[int]]] = {}  # value references, and places in a row
        for place, (name, index) in enumerate(channels):
            variable = variables[name]
            if wanted(variable):
                whole = "Int64" if self._is_third else "Integer"
                kind = whole if variable.type == "Enumeration" else variable.type
                references, places = self._by_type.setdefault(kind, ([], []))
                references += [variable.valueReference] * (not index)
                places.append(place)
        self.places = [place for _, places in self._by_type.values() for place in places]

    def set(self, row: np.ndarray) -> None:
        for kind, (references, places) in self._by_type.items():
            values = row[places]
            if kind not in REALS:
                values = values >= 0.5 if kind == "Boolean" else values.round().astype(int)
            getattr(self._fmu, f"set{kind}")(references, values.tolist())

    def get(self) -> np.ndarray:
        row = np.empty(self._size)
        for kind, (references, places) in self._by_type.items():
            row[places] = getattr(self._fmu, f"get{kind}")(references, *[len(places)] * self._is_third)
        return row


class Instance:
    """It is loaded at once, and `begin` initialises it.

    Attributes:
        inputs: those that may change during a run.
        smooth: those of them that may change between events.
        next_event: the time of the one that the FMU has announced.
        resets: how many events have moved the states.
    """

    def __init__(self, setup: Setup, start_values: np.ndarray | None = None) -> None:
        import fmpy

        self.start_values = start_values
        self.setup, self.version = setup, int(setup.description.fmiVersion[0])
        self.fmu = fmpy.instantiate_fmu(
            setup.folder, setup.description, setup.kind, library_path=_library(setup), require_functions=False
        )
        self.inputs = Variables(self.fmu, setup, setup.inputs, _may_change)
        self.smooth = Variables(self.fmu, setup, setup.inputs, is_smooth_input)
        self.outputs = Variables(self.fmu, setup, setup.outputs, lambda _: True)
        self.next_event, self.resets = math.inf, 0

    def begin(self, first: float, last: float | None = None, u: np.ndarray | None = None) -> None:
        """Initialise under the rest input, so that all runs start alike. u (T, m) gives parameters."""
        fmu, setup = self.fmu, self.setup
        exchanges, given = setup.kind == "ModelExchange", setup.description.defaultExperiment
        tolerance = None if exchanges or not (given and given.tolerance) else float(given.tolerance)
        if self.version == 2:
            fmu.setupExperiment(tolerance, first, last)
        self._set_parameters()
        if self.start_values is not None:
            Variables(fmu, setup, setup.start, lambda _: True).set(self.start_values)
        if setup.rest is not None:
            self.inputs.set(setup.rest)
        if u is not None:
            for place in set(range(u.shape[1])) - set(self.inputs.places):
                if np.ptp(u[:, place]):
                    name = setup.inputs[place][0]
                    raise ValueError(f"{name} is a fixed parameter, so it must stay constant within a run")
            Variables(fmu, setup, setup.inputs, lambda each: each.causality != "input").set(u[0])
        if self.version == 1 and exchanges:
            fmu.setTime(first)
            self._take_note(*fmu.initialize()[3:])
        elif self.version == 1:
            fmu.initialize(first, last)
        else:
            fmu.enterInitializationMode(*(tolerance, first, last) * (self.version == 3))
            fmu.exitInitializationMode()
            if exchanges:
                self._settle()

    def _set_parameters(self) -> None:
        from fmpy.simulation import apply_start_values

        description, given = self.setup.description, self.setup.parameters
        kinds = {each.name: each.causality for each in description.modelVariables if each.name in given}
        structural = {name: given[name] for name, kind in kinds.items() if kind == "structuralParameter"}
        if structural:
            self.fmu.enterConfigurationMode()
            apply_start_values(self.fmu, description, structural)
            self.fmu.exitConfigurationMode()
        apply_start_values(self.fmu, description, {name: given[name] for name in given.keys() - structural})

    def close(self) -> None:
        self.fmu.terminate()
        self.fmu.freeInstance()

    # The rest is for model exchange.

    def move(self, time: float, x: np.ndarray, u: np.ndarray) -> None:
        self.fmu.setTime(time)
        x = np.ascontiguousarray(x[: self.setup.description.numberOfContinuousStates])
        if len(x):
            self.fmu.setContinuousStates(x.ctypes.data_as(POINTER(c_double)), len(x))
        self.smooth.set(u)

    def states(self) -> np.ndarray:
        return self._for_each_state(self.fmu.getContinuousStates)

    def rates(self) -> np.ndarray:
        fmu = self.fmu
        return self._for_each_state(
            fmu.getContinuousStateDerivatives if self.version == 3 else fmu.getDerivatives
        )

    def nominals(self) -> np.ndarray:
        fmu = self.fmu
        sizes = fmu.getNominalContinuousStates if self.version == 1 else fmu.getNominalsOfContinuousStates
        found = self._for_each_state(sizes)
        return np.where(found > 0, found, 1)  # some FMUs leave them unset

    def sides(self) -> np.ndarray:
        """Whether each event indicator is positive."""
        return _read(self.fmu.getEventIndicators, self.setup.description.numberOfEventIndicators or 0) > 0

    def complete_step(self) -> bool:
        """Tell it that a step is accepted. Returns whether it wants an event."""
        if self.version == 1:
            return self.fmu.completedIntegratorStep()
        if not self.setup.description.modelExchange.needsCompletedIntegratorStep:
            return False
        wants_event, ends = self.fmu.completedIntegratorStep()
        if ends:
            raise Ended
        return wants_event

    def handle_event(self, u: np.ndarray) -> None:
        if self.version > 1:
            self.fmu.enterEventMode()
        before = self.states()
        self.inputs.set(u)
        self._settle()
        self.resets += bool((self.states() != before).any())

    def _settle(self) -> None:
        for _ in range(_MOST_UPDATES):
            if self.version == 1:
                converged, _, _, ends, *announced = self.fmu.eventUpdate()
                goes_on = not converged
            else:
                update = self.fmu.newDiscreteStates if self.version == 2 else self.fmu.updateDiscreteStates
                goes_on, ends, _, _, *announced = update()
            self._take_note(ends, *announced)
            if not goes_on:
                if self.version > 1:
                    self.fmu.enterContinuousTimeMode()
                return
        raise RuntimeError(f"an event of the FMU did not settle in {_MOST_UPDATES} updates")

    def _take_note(self, ends: bool, announces: bool, time: float) -> None:
        self.next_event = time if announces else math.inf
        if ends:
            raise Ended

    def _for_each_state(self, function: Callable[..., object]) -> np.ndarray:
        return _read(function, self.setup.description.numberOfContinuousStates)


def binary_folders() -> list[str]:
    """Those of an FMU that may suit this machine. Only the first tells ARM from x86."""
    import fmpy

    return [fmpy.platform_tuple, fmpy.platform]


def _library(setup: Setup) -> str | None:
    """For FMI 1 and 2, FMPy would look only in the second of the folders."""
    import fmpy

    description = setup.description
    name = (
        description.coSimulation if setup.kind == "CoSimulation" else description.modelExchange
    ).modelIdentifier
    files = (
        Path(setup.folder, "binaries", each, name + fmpy.sharedLibraryExtension) for each in binary_folders()
    )
    return next((str(each) for each in files if each.is_file()), None)


def _read(function: Callable[..., object], count: int) -> np.ndarray:
    values = np.zeros(count)
    if count:
        function(values.ctypes.data_as(POINTER(c_double)), count)
    return values


def _may_change(variable: Any) -> bool:
    return variable.causality == "input" or variable.variability == "tunable"


def is_smooth_input(variable: Any) -> bool:
    return (variable.causality, variable.variability) == ("input", "continuous") and variable.type in REALS


def is_discard(error: Exception) -> bool:
    return getattr(error, "status", None) == DISCARD
