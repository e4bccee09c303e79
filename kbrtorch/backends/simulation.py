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


def run_in_torch(
    model: Dynamics, durations: Tensor, pieces: Tensor, nodes: Tensor, starts: Tensor
) -> Simulation:
    """As `run_model`, through torchdiffeq, and so with gradients."""
    envelope = model.envelope
    starts = starts.to(envelope.z_rest.dtype).expand(len(nodes), -1)
    z = integrate(model.vector_field(), envelope, durations, pieces, starts)
    y = model.core_output(z, nodes.to(z.dtype))
    diverged = ~torch.cat([y, z], 2).isfinite().flatten(1).all(1)
    flags = to_numpy(binding.OUTSIDE * envelope.leaves_region(z, nodes) + binding.NOT_FINITE * diverged)
    return y, z, flags.ravel()  # under vmap, for the runs of all the mapped values


class RepeatedRuns:
    """Runs of a changing model under fixed inputs, with NumPy arrays and as little Python as possible."""

    def __init__(self, model: Dynamics, durations: Tensor, pieces: Tensor, nodes: Tensor) -> None:
        self._model, self._inputs = model, (durations, pieces, nodes)
        self._runs, self._times, self._same_durations = *nodes.shape[:2], durations.ndim == 1
        self._starts, self._flags = np.empty((self._runs, model.order)), np.zeros(self._runs, np.uint8)
        self._z = np.empty((self._runs, self._times, model.order))
        self._arrays = [*map(binding.with_dense_rows, self._inputs), torch.from_numpy(self._starts)]
        self._head = binding.describe_job(self._arrays, ())
        self._tail = struct.pack("PP", self._z.ctypes.data, self._flags.ctypes.data)

    def outputs(self, starts: np.ndarray) -> np.ndarray:
        """Returns the core's y (runs, K + 1, p), from `starts` (runs, q)."""
        model = self._model
        build = binding.build_for(model, self._runs, self._times, self._same_durations)
        runner = binding.find_runner(model, build)
        if runner is None:
            runs = run_model(model, *self._inputs, self._inputs[2].new_tensor(starts))
            return to_numpy(runs[0]).astype(float)
        self._starts[:], self._flags[:] = starts, 0
        y = np.empty((self._runs, self._times, model.n_outputs))
        job = self._head + struct.pack("P", y.ctypes.data) + self._tail
        binding.work_through(runner, job, self._runs, binding.STEPS_PER_THREAD // self._times)
        _check_steps(model, self._flags)
        return y


def _check_steps(model: Dynamics, flags: np.ndarray) -> None:
    if flags.max() >= binding.TOO_COARSE:
        raise too_coarse(float(model.envelope.max_step))
