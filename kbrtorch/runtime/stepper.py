"""One step at a time, for control loops."""

from __future__ import annotations

import copy
import math

import numpy as np
import torch

from kbrtorch.backends.c import binding
from kbrtorch.backends.simulation import run_model
from kbrtorch.backends.torch_steps import too_coarse
from kbrtorch.errors import SimulationError
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.transforms import OnlineInputs, Start
from kbrtorch.support.arrays import CPU, ArrayLike, as_vector, to_numpy


class Stepper:
    """A copy of a model as it is now, with a state. It takes and gives NumPy arrays.

    Attributes:
        t: the time since the last reset.
        outside: whether the run has left the trained region since then.
    """

    def __init__(self, model: Dynamics, dt: float) -> None:
        self._model, self.dt = copy.deepcopy(model).to(CPU, torch.float64), dt
        q, m, p = model.order, model.n_inputs, model.n_outputs
        self._duration, self._u, self._start = np.zeros(1), np.zeros((1, 2, m)), np.zeros(q)
        self._y, self._z, self._flags = np.zeros((1, 2, p)), np.zeros((1, 2, q)), np.zeros(1, np.uint8)
        duration, u, start = (torch.from_numpy(array) for array in (self._duration, self._u, self._start))
        self._arrays = duration, u[:, :1, None], u, start
        self._job = binding.describe_job(self._arrays, (self._y, self._z, self._flags))
        self._runner = binding.find_runner(self._model)
        self.reset()

    def __reduce__(self) -> tuple[object, ...]:
        # A copy needs arrays of its own, because the job holds their addresses.
        return Stepper, (self._model, self.dt), (self.z, self.y, self.t, self.outside, self._line)

    def __setstate__(self, state: tuple[np.ndarray, np.ndarray, float, bool, OnlineInputs]) -> None:
        self._start[:], self._output, self.t, self.outside, self._line = state

    def reset(self, *, x0: ArrayLike | None = None, z0: ArrayLike | None = None) -> np.ndarray:
        """Go to rest, or to an original state x0 (n,), or to a reduced state z0 (q,). Returns y there."""
        if x0 is not None and z0 is not None:
            raise ValueError("Give x0 or z0, not both.")
        start: Start = "rest" if z0 is None else "other"
        if x0 is not None:
            start, z0 = "original", self._model.encode(x0)
        state = as_vector(self._model.envelope.z_rest if z0 is None else z0, "z0", self._model.order, CPU)
        self._start[:], self._output = to_numpy(state), to_numpy(self._model.output(state))
        self.t, self.outside = 0.0, False
        self._line = self._model.input_transform.online(start, self._model.envelope.u_rest)
        return self.y

    def step(self, u: ArrayLike = (), dt: float | None = None) -> np.ndarray:
        """Hold u (m,) for dt, by default the stepper's, and return y (p,). A failure changes nothing."""
        duration = self.dt if dt is None else dt
        inputs = checked_step(u, duration, self._model.n_inputs)
        (held, line), before, flags = self._line.send(self.t, inputs, duration), self.z, 0
        try:
            for arriving, length in held:
                flags |= self._advance(arriving, length)
        except (SimulationError, ValueError):
            self._start[:] = before
            raise
        self._line = line
        self._output = self._model.output_transform.to_user(self._y[0, 1].copy())
        self.t += duration
        self.outside |= bool(flags)
        return self.y

    def assume_earlier(self, u: np.ndarray) -> None:
        """Takes u (m,) for the input until now, which a dead time has yet to pass on."""
        empty = self._model.input_transform.online("other", self._model.envelope.u_rest)
        self._line = empty.send(self.t - self.dt, u, self.dt)[1]

    def output_under(self, u: np.ndarray) -> np.ndarray:
        """Returns y (p,) at the beginning of a step in which u would be held."""
        arriving = self._line.now(self.t, u, self.dt)
        return to_numpy(self._model.output(torch.from_numpy(self._start), torch.from_numpy(arriving)))

    def _advance(self, inputs: np.ndarray, duration: float) -> int:
        self._u[:], self._duration[0], self._flags[0] = inputs, duration, 0
        if self._runner is None:
            self._y[:], self._z[:], self._flags[:] = map(np.asarray, run_model(self._model, *self._arrays))
        else:
            self._runner(self._job, 0, 1)
        flags = int(self._flags[0])
        check_flags(flags, self._model, self.t)
        self._start[:] = self._z[0, 1]
        return flags

    @property
    def y(self) -> np.ndarray:
        """The output now, (p,)."""
        return self._output.copy()

    @property
    def z(self) -> np.ndarray:
        """The reduced state now, (q,)."""
        return self._start.copy()


def checked_step(u: ArrayLike, duration: float, count: int) -> np.ndarray:
    inputs = np.asarray(u, dtype=float).ravel()
    if len(inputs) != count or not math.isfinite(inputs.sum()) or not 0 < duration < math.inf:
        raise ValueError(f"Expected {count} finite inputs and dt > 0, got {u} and {duration}.")
    return inputs


def check_flags(flags: int, model: Dynamics, time: float) -> None:
    if flags & binding.TOO_COARSE:
        raise too_coarse(float(model.envelope.max_step))
    if flags & binding.NOT_FINITE:
        raise SimulationError("the reduced model diverged. Keep to inputs like its training ones.", 0, time)
