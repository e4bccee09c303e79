"""Sources and models as plants in a loop, which take one input at a time."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.support.arrays import ArrayLike, as_vector, to_numpy
from kbrtorch.systems.adapters import as_source
from kbrtorch.systems.simulator import Simulator
from kbrtorch.systems.system import System

_TOLERANCE = 1e-7
_MOST_REPLAYS = 2000


class Plant:
    """A plant at its start.

    Attributes:
        u_rest: (m,), the input that it had until then.
        knows_its_rest: whether that is more than a default.
        states: its state at the beginning of each step so far, if that is known.
    """

    knows_its_rest = True

    def __init__(self, input_names: list[str], output_names: Any, u_rest: Tensor) -> None:
        self.input_names, self.output_names = input_names, output_names
        self.u_rest, self.states = to_numpy(u_rest).astype(float), list[np.ndarray]()

    def first_outputs(self, u: np.ndarray) -> np.ndarray:
        """Returns y at the start, where the input has been u."""
        raise NotImplementedError

    def advance(self, time: float, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Holds u for one step from that time. Returns y under u, at the step's beginning and at its end."""
        raise NotImplementedError


def as_plant(source: Any, t: np.ndarray, x0: ArrayLike | None) -> Plant:
    """For the even times t."""
    step = float(t[-1] - t[0]) / (len(t) - 1)
    if isinstance(source, ReducedODE):
        return _Model(source, step, x0)
    source = as_source(source)
    if isinstance(source, System):
        return _Equations(source, step, x0)
    if not source.starts_are_states and len(t) > _MOST_REPLAYS:
        raise ValueError(
            f"A black box is run again from its start for each step, so t may have {_MOST_REPLAYS} times, "
            f"not {len(t)}. Shorten t, or give the plant's step to kbr.systems.from_step."
        )
    return _BlackBox(source, float(t[0]), step, x0)


class _Equations(Plant):
    def __init__(self, system: System, step: float, x0: ArrayLike | None) -> None:
        super().__init__(system.input_names, system.output_names, system.u_rest)
        self._equations, self._step = system.equations, step
        self._x = as_vector(system.x_start if x0 is None else x0, "x0", system.n_states, system.device)[None]
        self._advance = system.advancer(self._x, _TOLERANCE)

    @torch.no_grad()
    def first_outputs(self, u: np.ndarray) -> np.ndarray:
        held = self._x.new_tensor(u[None])
        self._x = self._equations.consistent(self._x, held)
        return to_numpy(self._equations.output(self._x, held)[0]).astype(float)

    @torch.no_grad()
    def advance(self, time: float, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        before = self.first_outputs(u)
        self.states.append(to_numpy(self._x[0]).copy())
        self._x = self._advance(self._x, self._x.new_tensor(u[None, None]), time, self._step)
        return before, self.first_outputs(u)


class _Model(Plant):
    """Its x0 is a reduced state if it has that size, and otherwise one of the original."""

    def __init__(self, model: ReducedODE, step: float, x0: ArrayLike | None) -> None:
        super().__init__(model.channels.input_names, model.channels.output_names, model.envelope.u_rest)
        self._stepper = model.stepper(step)
        if x0 is not None:
            is_reduced = np.shape(x0) == (model.order,) and model.order not in model.encoded_sizes
            self._stepper.reset(**{"z0" if is_reduced else "x0": x0})

    def first_outputs(self, u: np.ndarray) -> np.ndarray:
        self._stepper.assume_earlier(u)
        return self._stepper.output_under(u)

    def advance(self, time: float, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._stepper.output_under(u), self._stepper.step(u)


class _BlackBox(Plant):
    """One that cannot begin at a state is run from its start each time, under all the inputs so far."""

    knows_its_rest = False

    def __init__(self, simulator: Simulator, start: float, step: float, x0: ArrayLike | None) -> None:
        super().__init__(simulator.input_names, simulator.output_names, simulator.u_rest)
        self._simulator, self._start, self._step, self._x0 = simulator, start, step, x0
        self._inputs: list[np.ndarray] = []

    def first_outputs(self, u: np.ndarray) -> np.ndarray:
        return self._run([u])[0][0]

    def advance(self, time: float, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._inputs.append(u.copy())
        y, x = self._run(self._inputs)
        if x is not None:
            self.states.append(x[-2].copy())
        if x is not None and self._simulator.starts_are_states:
            self._inputs, self._start, self._x0 = [], time + self._step, x[-1]
        return y[-2].copy(), y[-1].copy()

    def _run(self, inputs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray | None]:
        t = self._start + self._step * np.arange(len(inputs) + 1)
        run = self._simulator.simulate(t, np.array([*inputs, inputs[-1]]), x0=self._x0)
        return to_numpy(run.y), None if run.x is None else to_numpy(run.x)
