"""What can be asked of an FMU."""

from __future__ import annotations

import math
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from kbrtorch.systems.fmi.fmu_guest.cosimulation import (
    CoSimulation,
    NeedsSavedStates,
    RefusesShortSteps,
    equal_step,
)
from kbrtorch.systems.fmi.fmu_guest.exchange import Exchange
from kbrtorch.systems.fmi.fmu_guest.inputs import Inputs
from kbrtorch.systems.fmi.fmu_guest.instance import Ended, Instance, Setup, is_discard

_SAME = 1e-7  # relative, of what an FMU's equations give twice


def answer(folder: str, setup: bytes, method: str, arguments: tuple[Any, ...]) -> Any:
    """Calls a method of this process's `Guest`, whose arguments are pickled in `setup`."""
    return getattr(_guest(folder, setup), method)(*arguments)


@cache
def _guest(folder: str, setup: bytes) -> Guest:
    return Guest(folder, **pickle.loads(setup))


class Guest:
    def __init__(self, folder: str, **setup: Any) -> None:
        import fmpy

        description = fmpy.read_model_description(folder, validate=False)
        if description.fmiVersion == "1.0" and description.coSimulation:  # of which FMPy reads no abilities
            stated = ElementTree.parse(Path(folder, "modelDescription.xml")).iter("Capabilities")
            ability = "canHandleVariableCommunicationStepSize"
            setattr(
                description.coSimulation, ability, any(each.get(ability) in ("true", "1") for each in stated)
            )
        self._setup = Setup(folder, description, **setup)
        self._equations: Instance | None = None

    def load(self) -> None:
        """Fails if the library, or one that it needs, cannot be loaded."""
        self._new_instance().fmu.freeInstance()

    def run(
        self,
        t: np.ndarray,
        u: np.ndarray,
        pieces: np.ndarray,
        start: np.ndarray | None,
        saves_states: bool = False,
        short_steps: bool = True,
    ) -> np.ndarray:
        """y under these `Inputs`, or its first rows if the FMU ends the run."""
        inputs, instance, rows = Inputs(t, u, pieces), self._new_instance(start), []
        try:
            with suppress(Ended):
                for row in self._outputs(instance, inputs, saves_states, short_steps):
                    rows.append(row)
        except NeedsSavedStates:  # saving is dear, so it begins only now
            instance.fmu.freeInstance()
            return self.run(t, u, pieces, start, True, short_steps)
        except RefusesShortSteps:
            instance.fmu.freeInstance()
            return self.run(t, u, pieces, start, saves_states, False)
        instance.close()
        return np.reshape(rows, (len(rows), len(self._setup.outputs)))

    def _new_instance(self, start: np.ndarray | None = None) -> Instance:
        """Some FMUs allow only one in a process."""
        self._forget()
        return Instance(self._setup, start)

    def _outputs(
        self, instance: Instance, inputs: Inputs, saves_states: bool = False, short_steps: bool = True
    ) -> Iterator[np.ndarray]:
        setup, (first, last) = self._setup, inputs.t[[0, -1]].tolist()
        if setup.kind == "ModelExchange":
            instance.begin(first, last + 1e-6 * (last - first), inputs.u)
            return Exchange(instance, inputs).outputs()
        instance.begin(first, last + equal_step(inputs, setup.step), inputs.u)
        return CoSimulation(instance, inputs, saves_states, short_steps).outputs()

    # The rest is for using an FMU's equations.

    def start(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """x and u after initialisation, and whether a time event is due."""
        instance = self._at_start()
        return instance.states(), instance.inputs.get(), instance.next_event < math.inf

    def evaluate(
        self, rates: bool, x: np.ndarray, u: np.ndarray, times: np.ndarray | None = None
    ) -> np.ndarray:
        """ẋ or y for each row of x and u, at time 0 by default. NaN where the FMU refuses the point."""
        result = np.full((len(x), x.shape[1] if rates else len(self._setup.outputs)), np.nan)
        for k, row in enumerate(result):
            instance = self._at_start()
            with self._refusals():
                instance.move(0.0 if times is None else times[k], x[k], u[k])
                row[:] = instance.rates() if rates else instance.outputs.get()
        if times is not None:  # time may not run backwards
            self._forget()
        return result

    def has_step_events(self, x: np.ndarray, u: np.ndarray) -> bool:
        """Whether one changes anything, at any row of x and u."""
        found = False
        for state, held in zip(x, u, strict=True):
            instance = self._at_start()
            with self._refusals():
                instance.move(0.0, state, held)
                before = _view(instance)
                if instance.complete_step():
                    instance.handle_event(held)
                    found |= not _are_same(before, _view(instance))
        self._forget()
        return found

    def is_memoryless(self, *arrays: np.ndarray) -> bool:
        """Whether in a true run under these `Inputs`, ẋ and y are what `evaluate` gives for its x and u."""
        inputs, instance, views = Inputs(*arrays), self._new_instance(), []
        with suppress(Ended):
            for _ in self._outputs(instance, inputs):
                views.append(_view(instance))
        instance.close()
        x, u = np.array(views)[:, : self._setup.description.numberOfContinuousStates], inputs.u[: len(views)]
        alone = np.hstack([x, self.evaluate(True, x, u), self.evaluate(False, x, u)])
        return not instance.resets and _are_same(np.array(views), alone, 1e3)

    def _at_start(self) -> Instance:
        if self._equations is None:
            self._equations = Instance(self._setup)
            self._equations.begin(0.0)
        return self._equations

    def _forget(self) -> None:
        if self._equations is not None:
            self._equations.fmu.freeInstance()
        self._equations = None

    @contextmanager
    def _refusals(self) -> Iterator[None]:
        from fmpy.fmi1 import FMICallException

        try:
            yield
        except (FMICallException, Ended) as error:
            if not is_discard(error):  # the instance may not be used again
                self._forget()


def _view(instance: Instance) -> np.ndarray:
    return np.concatenate([instance.states(), instance.rates(), instance.outputs.get()])


def _are_same(first: np.ndarray, second: np.ndarray, slack: float = 1) -> bool:
    """Beside the size of each column."""
    sizes = np.nan_to_num(abs(np.atleast_2d(first))).max(0)
    return not (abs(first - second) > slack * _SAME * sizes + 1e-12).any()
