"""The Jacobian of runs by `sensitivities.c`, vectorised over runs or over terms, and threaded."""

from __future__ import annotations

import math
import struct
from functools import lru_cache

import numpy as np
import torch

from kbrtorch.backends.c import binding
from kbrtorch.backends.c.build import Build
from kbrtorch.backends.c.layout import monomial_tables
from kbrtorch.backends.c.parameters import ChainRule, PackedFunction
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
    polynomials = [_polynomial_derivative(each, model.order, build) for each in layout.functions]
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


def _polynomial_derivative(function: PackedFunction, order: int, build: Build) -> tuple[int, np.ndarray]:
    """Returns `struct derivative`: how many terms it takes, and their coefficients (q, terms, outputs)."""
    coefficients = np.zeros((function.n_terms, function.n_outputs))
    coefficients[function.places] = function.coefficients()
    n_terms, places, powers, sources = _derivative_table(function.factors, function.n_affine, order)
    values = np.zeros((order * n_terms, build.whole(function.n_outputs)))
    values[places, : function.n_outputs] = powers * coefficients[sources]
    return n_terms, build.aligned(values)


@lru_cache(64)
def _derivative_table(
    monomials: tuple[tuple[int, ...], ...], n_affine: int, order: int
) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """Returns the derivative's number of terms, and for its nonzero coefficients three more results.

    They are their places in (q, terms), and the power and the polynomial's term that each is the product of.
    """
    table = monomial_tables(monomials, n_affine)[1] + [n_affine, 0, 0, 0]
    of_states = [(j, j, 1, 0) for j in range(1, 1 + order)]
    sources, columns, powers, divisors = np.vstack([of_states, table[table[:, 1] <= order]]).T
    n_terms = 1 + int(divisors.max())
    return n_terms, (columns - 1) * n_terms + divisors, powers[:, None], sources
