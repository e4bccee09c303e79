"""Sensitivities in C, vectorised over runs or over terms, and threaded."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset
from kbrtorch.native import binding
from kbrtorch.native.columns import Columns
from kbrtorch.native.layout import Build
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.scoring import knows_starts
from kbrtorch.regression.expansion import KernelExpansion
from kbrtorch.support.arrays import to_numpy

_PROGRAM = ("job.c", "slopes.c", "sensitivities.c")
_WORK_PER_THREAD = 2e7  # multiply-adds; fewer are done before a thread has started


def is_available(model: Dynamics) -> bool:
    return binding.find_runner(model, binding.shared_build(model.order)) is not None


def may_be_rough(model: Dynamics, data: Dataset) -> bool:
    """Whether float32 is faster, and could do. Sections at centres cancel, and free starts are nudged."""
    has_centres = len(model.closure.regression.centres) or len(model.output_map.centres)
    build = binding.build_for(model, len(data), data.intervals, data.inputs[0].ndim == 1)
    return build.across_runs and knows_starts(model, data) and not has_centres


def sensitivities(
    model: Dynamics, data: Dataset, starts: Tensor, residuals: Tensor, signs: Tensor, length: int
) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]] | None:
    """As `by_autograd.sensitivities` but in C's own columns, and their conversion. None if C cannot do it."""
    durations, pieces, nodes = data.inputs
    with binding.many_models():
        build = binding.build_for(model, len(data), data.intervals, durations.ndim == 1)
    if (runner := binding.find_runner(model, build, _PROGRAM)) is None:
        return None
    functions, affine = (model.closure.regression, model.output_map), 1 + model.order + model.n_inputs
    derivatives = [_polynomial_derivative(function, affine, build) for function in functions]

    runs = len(data)
    rows = math.ceil(data.intervals / length)
    columns = (layout := Columns(model, build)).count
    count, failed = runs * rows * model.n_outputs, np.zeros(1, np.uint8)
    raw = torch.from_numpy(np.empty((count + runs, columns)))  # the sketch, and then each run's gradient
    inputs = [binding.with_dense_rows(each) for each in (durations, pieces, nodes, starts)]
    job = binding.describe_job(inputs, ()) + struct.pack(
        "qP qP qqq PPPPP",
        *(each for terms, values in derivatives for each in (terms, values.ctypes.data)),
        *(length, rows, columns),
        *(each.data_ptr() for each in (signs, residuals, raw, raw[count:])),
        failed.ctypes.data,
    )
    binding.work_through(
        runner, job, runs, int(_WORK_PER_THREAD / (data.intervals * columns * 8 * model.order))
    )
    if failed.any():
        raise MemoryError("There is no room for the sensitivities. Lower the order or centres.")
    return raw[:count], raw[count:].nan_to_num(0, 0, 0).sum(0), layout.convert


def _polynomial_derivative(function: KernelExpansion, affine: int, build: Build) -> tuple[int, np.ndarray]:
    """`struct derivative`: how many terms it takes, and their coefficients (q, terms, outputs)."""
    coefficients, q = to_numpy(function.coefficients()), function.n_states
    table = np.zeros((0, 4), int) if function.monomials is None else function.monomials.derivatives(affine)
    monomial, place, power, lower = table[table[:, 1] <= q].T
    values = np.zeros((q, 1 + lower.max(initial=0), coefficients.shape[1]))
    values[:, 0] = coefficients[1 : 1 + q]
    values[place - 1, lower] = (
        power[:, None] * coefficients[function.n_affine + function.n_sections + monomial]
    )
    return values.shape[1], build.aligned(build.padded(values))
