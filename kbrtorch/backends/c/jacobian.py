"""The Jacobian of runs by `sensitivities.c`, vectorised over runs or over terms, and threaded."""

from __future__ import annotations

import math
import struct

import numpy as np
import torch

from kbrtorch.backends.c import binding
from kbrtorch.backends.c.layout import polynomial_derivative
from kbrtorch.backends.c.parameters import ChainRule
from kbrtorch.data.dataset import Dataset
from kbrtorch.model.dynamics import Dynamics

_PROGRAM = ("job.c", "slopes.c", "sensitivities.c")
_JOB = struct.Struct("qP qP qqP qqP qqq PPPPP PPP")  # what follows the inputs in its struct job
_WORK_PER_THREAD = 2e7  # multiply-adds; fewer are done before a thread has started


def sensitivities(
    model: Dynamics, data: Dataset, starts: np.ndarray, residuals: np.ndarray, signs: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray, ChainRule] | None:
    """As `torch_jacobian.sensitivities`, but by C's own coefficients. Returns None if C cannot do it."""
    durations, pieces, nodes = data.inputs
    runs = len(data)
    choose_build = binding.observing_build if data.is_one_step else binding.build_for
    with binding.many_models():
        build = choose_build(model, runs, data.intervals, durations.ndim == 1)
    runner = binding.find_runner(model, build, _PROGRAM)
    if runner is None:
        return None
    layout = binding.layout_of(model, build)
    derivatives = (polynomial_derivative(each, tuple(range(model.order)), build) for each in layout.functions)
    polynomials = [(each.shape[1], build.aligned(each)) for each in derivatives]
    chain_rule, rows_per_run = layout.chain_rule(), math.ceil(data.intervals / length)
    n_rows, n_columns = runs * rows_per_run * model.n_outputs, chain_rule.n_derivatives
    rows, gradients = np.empty((n_rows, n_columns)), np.empty((runs, n_columns))
    failed = np.zeros(1, np.uint8)
    inputs = [binding.with_dense_rows(each) for each in (durations, pieces, nodes, torch.from_numpy(starts))]
    arrays = np.ascontiguousarray(signs), np.ascontiguousarray(residuals), rows, gradients, failed
    used = [(len(each.places), each.n_directions, each.places.ctypes.data) for each in layout.functions]
    observer = binding.observer_arrays(model, data.measurements) if data.is_one_step else [np.empty(0)] * 3
    job = binding.describe_job(inputs, ()) + _JOB.pack(
        *(each for terms, values in polynomials for each in (terms, values.ctypes.data)),
        *(*used[0], *used[1]),
        *(length, rows_per_run, n_columns),
        *(each.ctypes.data for each in (*arrays, *observer)),
    )
    work_per_run = data.intervals * n_columns * 8 * model.order
    binding.work_through(runner, job, runs, int(_WORK_PER_THREAD / work_per_run))
    if failed.any():
        raise MemoryError("There is no room for the sensitivities. Lower the order or centres.")
    return rows, gradients.sum(0, where=np.isfinite(gradients)), chain_rule
