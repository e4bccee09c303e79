"""Running a model's core without gradients: in C where that is possible, and in torch otherwise."""

from __future__ import annotations

import struct

import numpy as np
import torch
from torch import Tensor

from kbrtorch.backends.c import binding
from kbrtorch.backends.torch_steps import integrate, too_coarse
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.support.arrays import to_numpy
from kbrtorch.support.eager import eager

Simulation = tuple[Tensor, Tensor, np.ndarray]  # the core's y (runs, K + 1, p), z (runs, K + 1, q), and flags


def run_model(
    model: Dynamics, durations: Tensor, pieces: Tensor, nodes: Tensor, starts: Tensor
) -> Simulation:
    """Returns the model's runs, in float64 if C made them. A run that diverges is flagged, not raised."""
    result = binding.run(model, durations, pieces, nodes, starts)
    if result is None:
        with torch.no_grad():
            return run_in_torch(model, durations, pieces, nodes, starts)
    _check_steps(model, result[2])
    return result


@eager
def run_in_torch(
    model: Dynamics, durations: Tensor, pieces: Tensor, nodes: Tensor, starts: Tensor
) -> Simulation:
    """As `run_model`, through torchdiffeq, and so with gradients."""
    envelope = model.envelope
    starts = starts.to(envelope.z_rest.dtype).expand(len(nodes), -1)
    z = integrate(model.vector_field(), envelope, durations, pieces, starts)
    return _flagged(model, model.core_output(z, nodes.to(z.dtype)), z, nodes)


def observe(
    model: Dynamics, durations: Tensor, pieces: Tensor, nodes: Tensor, starts: Tensor, measured: Tensor
) -> Simulation:
    """Returns runs through the model's observer: each y before its measurement, and each z after it.

    `measured` are the core's outputs (runs, K + 1, p), with NaN where there is no measurement.
    """
    runs = RepeatedRuns(model, durations, pieces, nodes, measured)
    y, z, flags = runs.run(to_numpy(starts))
    return torch.from_numpy(y).to(nodes.device), torch.from_numpy(z).to(nodes.device), flags


def observe_in_torch(
    model: Dynamics, durations: Tensor, pieces: Tensor, nodes: Tensor, starts: Tensor, measured: Tensor
) -> Simulation:
    """As `observe`, through torchdiffeq, and so with gradients."""
    assert model.observer is not None
    envelope, field, dtype = model.envelope, model.vector_field(), model.envelope.z_rest.dtype
    nodes, measured, states = nodes.to(dtype), measured.to(dtype), [starts.to(dtype).expand(len(nodes), -1)]
    outputs = [model.core_output(states[0], nodes[:, 0])]
    for k in range(1, nodes.shape[1]):
        z = integrate(field, envelope, durations[..., k - 1 : k], pieces[:, k - 1 : k], states[-1])[:, 1]
        outputs.append(model.core_output(z, nodes[:, k]))
        innovations = (measured[:, k].nan_to_num(0) - outputs[-1]).where(~measured[:, k].isnan(), 0)
        states.append(z + (innovations / envelope.y_scale) @ model.observer.gain.T)
    return _flagged(model, torch.stack(outputs, 1), torch.stack(states, 1), nodes)


def _flagged(model: Dynamics, y: Tensor, z: Tensor, nodes: Tensor) -> Simulation:
    diverged = ~torch.cat([y, z], 2).isfinite().flatten(1).all(1)
    flags = to_numpy(binding.OUTSIDE * model.envelope.leaves_region(z, nodes) + binding.NOT_FINITE * diverged)
    return y, z, flags.ravel()  # under vmap, for the runs of all the mapped values


class RepeatedRuns:
    """Runs of a changing model under fixed inputs, with NumPy arrays and as little Python as possible.

    With `measured` outputs, they go through the model's observer, as in `observe`.
    """

    def __init__(
        self,
        model: Dynamics,
        durations: Tensor,
        pieces: Tensor,
        nodes: Tensor,
        measured: Tensor | None = None,
    ) -> None:
        self._model, self._inputs, self._measured = model, (durations, pieces, nodes), measured
        self._runs, self._times, self._same_durations = *nodes.shape[:2], durations.ndim == 1
        self._starts, self._flags = np.empty((self._runs, model.order)), np.zeros(self._runs, np.uint8)
        self._z = np.empty((self._runs, self._times, model.order))
        self._arrays = [*map(binding.with_dense_rows, self._inputs), torch.from_numpy(self._starts)]
        self._head = binding.describe_job(self._arrays, ())
        self._observer = [] if measured is None else [*map(np.copy, binding.observer_arrays(model, measured))]
        last: list[np.ndarray] = [self._z, self._flags, *self._observer]
        self._tail = struct.pack(f"{len(last)}P", *(each.ctypes.data for each in last))

    def run(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns a `Simulation` from `starts` (runs, q). The next call may overwrite its z and its flags."""
        model = self._model
        choose_build = binding.observing_build if self._observer else binding.build_for
        runner = binding.find_runner(
            model, choose_build(model, self._runs, self._times, self._same_durations)
        )
        if runner is None:
            return self._in_torch(self._inputs[2].new_tensor(starts))
        self._starts[:], self._flags[:] = starts, 0
        if self._observer and model.observer is not None:
            self._observer[0][:] = to_numpy(model.observer.gain)
        y = np.empty((self._runs, self._times, model.n_outputs))
        job = self._head + struct.pack("P", y.ctypes.data) + self._tail
        binding.work_through(runner, job, self._runs, binding.STEPS_PER_THREAD // self._times)
        _check_steps(model, self._flags)
        return y, self._z, self._flags

    @torch.no_grad()
    def _in_torch(self, starts: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self._measured is None:
            y, z, flags = run_in_torch(self._model, *self._inputs, starts)
        else:
            y, z, flags = observe_in_torch(self._model, *self._inputs, starts, self._measured)
        return to_numpy(y).astype(float), to_numpy(z).astype(float), flags


def _check_steps(model: Dynamics, flags: np.ndarray) -> None:
    if flags.max() >= binding.TOO_COARSE:
        raise too_coarse(float(model.envelope.max_step))
