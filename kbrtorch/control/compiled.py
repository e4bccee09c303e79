"""Calling a compiled controller from Python."""

from __future__ import annotations

import ctypes
import struct
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from kbrtorch.backends.c.binding import LANES
from kbrtorch.backends.c.build import Build
from kbrtorch.backends.c.layout import c_text
from kbrtorch.control.design import Design, Source
from kbrtorch.support.arrays import to_numpy
from kbrtorch.support.compiler import CompilerError, load_library
from kbrtorch.support.threads import share_out

CONVERGED, UNFINISHED, DIVERGED = range(3)  # the outcomes of optimiser.c

_PLAN_TOLERANCE, _PLAN_ITERATIONS = 1e-8, 300
_PLANS_PER_PIECE = 8


class Solutions(NamedTuple):
    """Plans as horizon.c holds them."""

    values: np.ndarray  # (problems, intervals + 1, quantities)
    sides: np.ndarray  # likewise: −1 or 1 where a limit is active
    outcomes: np.ndarray  # (problems,)


class Library:
    """A design, built for this processor with the intervals of the horizon in the vector lanes."""

    def __init__(self, design: Design) -> None:
        build = Build(LANES, across_runs=True)
        self.design, self.source = design, Source(design, build, "kbr")
        self._arrays = self.source.layout.weights(), self.source.constants()
        self.addresses = [each.ctypes.data for each in self._arrays]
        jobs = c_text("job.c") + c_text("jobs.c", package="kbrtorch.control")
        try:
            self.functions = load_library(
                self.source.state_type + self.source.text + jobs, build.optimisation
            )
        except CompilerError as error:
            raise CompilerError(f"A controller runs only as compiled C. {error}") from error

    def plan(self, starts: np.ndarray, references: np.ndarray, inputs: np.ndarray) -> Solutions:
        """Takes z (problems, q), scaled references (problems, N, p), and inputs (problems, past + 1, m)."""
        count, shape = len(starts), self.source.new_state()["values"].shape
        found = Solutions(
            np.empty((count, *shape)), np.empty((count, *shape), np.int8), np.empty(count, np.int8)
        )
        arrays = [*(np.ascontiguousarray(each, float) for each in (starts, references, inputs)), *found]
        addresses = (each.ctypes.data for each in arrays)
        job = struct.pack("PP dq PPP PPP", *self.addresses, _PLAN_TOLERANCE, _PLAN_ITERATIONS, *addresses)

        def work(first: int) -> None:
            workspace, last = self.source.new_state(), min(first + _PLANS_PER_PIECE, count)
            span = map(ctypes.c_longlong, (first, last))
            self.functions.kbr_plan(job, ctypes.c_void_p(workspace.ctypes.data), *span)

        share_out(work, range(0, count, _PLANS_PER_PIECE))
        return found


class Loop:
    """A controller's memory, and its step with as little Python as possible.

    Attributes:
        state: the record of state.h.
    """

    def __init__(self, library: Library, earlier_state: np.ndarray | None) -> None:
        self.library, self.state = library, library.source.new_state()
        model, specification = library.design.predictor.model, library.design.specification
        self._y, self._u = np.zeros(model.n_outputs), np.zeros(model.n_inputs)
        self._preview = np.zeros((specification.timing.horizon, model.n_outputs))
        self._set_point, self._measured = self._preview[0], np.array(specification.measured, int)
        self._names, self._needs_inputs = model.channels, bool(specification.measured)
        addresses = (each.ctypes.data for each in (self.state, self._y, self._preview, self._u))
        job, functions = struct.pack("6P", *library.addresses, *addresses), library.functions
        self._step, self._step_with_preview = (
            partial(each, job) for each in (functions.kbr_step, functions.kbr_step_with_preview)
        )
        functions.kbr_reset(job)
        if earlier_state is not None:
            for name in set(self.state.dtype.names or ()) - {"tableaus", "steps"}:  # those follow the model
                self.state[name] = earlier_state[name]

    def step(self, y: Any, reference: Any, measured: Any) -> np.ndarray:
        outputs, wanted = _as_array(y, "y"), _as_array(reference, "reference")
        if outputs.shape != self._y.shape:
            outputs = _as_vector(outputs, "y", self._names.output_names)
        if self._needs_inputs or measured is not None:
            self._take_inputs(measured)
        self._y[:] = outputs
        if wanted.shape == self._y.shape or wanted.shape in ((), (1, len(self._y))):
            self._set_point[:] = wanted
            self._step()
        else:
            self._preview[:] = self._as_preview(wanted)
            self._step_with_preview()
        return self._u.copy()

    def _take_inputs(self, measured: Any) -> None:
        names = [self._names.input_names[k] for k in self._measured]
        if measured is None:
            raise ValueError(f"This controller needs the present values of {names}. Pass them as measured=.")
        values = _as_array(measured, "measured")
        has_all = values.shape == self._u.shape
        self._u[self._measured] = values[self._measured] if has_all else _as_vector(values, "measured", names)

    def _as_preview(self, wanted: np.ndarray) -> np.ndarray:
        shape = self._preview.shape
        if wanted.shape != shape and (*wanted.shape, 1) != shape:
            raise ValueError(
                f"reference has shape {wanted.shape}. Give {shape[1:]} for a set point, or {shape} for each "
                "step of the horizon."
            )
        return wanted.reshape(shape)


def _as_array(values: Any, name: str) -> np.ndarray:
    if type(values) is np.ndarray:
        return values
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    try:
        return to_numpy(values.double()) if isinstance(values, Tensor) else np.array(values, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers, with NaN for a missing one.") from error


def _as_vector(values: np.ndarray, name: str, channels: list[str]) -> np.ndarray:
    if values.size != len(channels):
        raise ValueError(f"{name} has {values.size} numbers. Give one for each of {channels}.")
    return values.ravel()
