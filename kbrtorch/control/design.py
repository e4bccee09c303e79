"""A controller as the C source sees it: macros for its structure, and a record of its constants."""

from __future__ import annotations

import re
from enum import IntFlag
from functools import cached_property
from itertools import accumulate
from string import Template
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.backends.c.build import Build
from kbrtorch.backends.c.layout import Layout, c_text, defined, lay_out, polynomial_derivative
from kbrtorch.backends.c.transforms import elements_of, hysteresis_source
from kbrtorch.control.compensation import LEAST_CHANGE
from kbrtorch.control.cost import scaled_limits, scaled_weights
from kbrtorch.control.predictor import Predictor
from kbrtorch.control.specification import Specification
from kbrtorch.support.arrays import to_numpy

PROGRAM = ("horizon.c", "cost.c", "riccati.c", "optimiser.c", "controller.c")

# The penalty of a hard limit. A larger one would hide in rounding whether the limit is active.
_HARD_PENALTY = {"double": 1e10, "float": 1e5}
_DAMPING = {"double": 1e-12, "float": 1e-7}
_TOLERANCE = 0.1  # of the spread of a state or an input. After a smaller change, a step plans no further
_PASSES_PER_ITERATION = 10
_LARGEST_SIGNAL, _LARGEST_IF_UNLIMITED = 1e3, 1e9  # in spreads, beyond which a reading cannot be true
_MEMBERS = re.compile(r"^ +(double|float|int|signed char) (.*?);", re.MULTILINE)
_TYPES = {"double": np.float64, "float": np.float32, "int": np.intc, "signed char": np.int8}


class Status(IntFlag):
    """What happened in a controller's step. 0 means nothing unusual."""

    MISSING_MEASUREMENT = 1
    BAD_REFERENCE = 2
    BAD_INPUT = 4
    UNREACHABLE = 8
    CONFLICTING_LIMITS = 16
    OUTSIDE_REGION = 32
    NOT_CONVERGED = 64
    FAILED = 128


class Design:
    """A controller for one state of its model and of its weights, which are (p,) and (manipulated,)."""

    def __init__(
        self, predictor: Predictor, specification: Specification, of_outputs: Tensor, of_moves: Tensor
    ) -> None:
        self.predictor, self.specification = predictor, specification
        self.given_weights = to_numpy(torch.cat([of_outputs, of_moves]))
        self.limits = scaled_limits(predictor, specification)
        linear_model = predictor.linear_model if specification.terminal_cost else None
        with torch.inference_mode(False), torch.no_grad():
            self.weights = scaled_weights(predictor, of_outputs, of_moves, linear_model)


class Source:
    """The C text of a design and its constants, for one `build`. Its type is called `name`_controller."""

    def __init__(self, design: Design, build: Build, name: str) -> None:
        self._design, self._real, self._name = design, build.real, name
        model, timing = design.predictor.model, design.specification.timing
        self.layout: Layout = lay_out(model, build)
        sloped = (*range(model.order), *(model.order + k for k in timing.manipulated))
        self._derivatives = [polynomial_derivative(each, sloped, build) for each in self.layout.functions]

    @cached_property
    def state_type(self) -> str:
        """The declaration of the controller's type."""
        return self._declaration("state.h")

    @property
    def text(self) -> str:
        """All that follows `state_type`."""
        shared = f"#define KBR_TABLEAU_APART\n{self._macros()}{self.layout.source}"
        types = f"\ntypedef {self._name}_controller controller;\n\n{self._declaration('design.h')}"
        shared += hysteresis_source(self._design.predictor.model)
        return shared + c_text("slopes.c", "kalman.c") + types + c_text(*PROGRAM, package="kbrtorch.control")

    def new_state(self) -> np.ndarray:
        """Returns zeros with the controller's members, as a record of no dimensions."""
        return np.zeros((), _record_type(self.state_type))

    def constants(self) -> np.ndarray:
        """Returns the `design` of design.h, as a record of no dimensions."""
        record = np.zeros((), _record_type(self._declaration("design.h")))
        values = self._constants()
        for name in record.dtype.names or ():
            record[name] = to_numpy(values[name]) if isinstance(values[name], Tensor) else values[name]
        return record

    def _constants(self) -> dict[str, Any]:
        design, real = self._design, self._real
        predictor, specification, limits = design.predictor, design.specification, design.limits
        model, kalman = predictor.model, predictor.filter
        has_noise_of_its_own = np.isin(range(model.n_outputs), model.positive) & (kalman.noise is not None)
        variances = kalman.sensors if kalman.noise is None else kalman.noise**2
        return {
            "durations": specification.timing.durations,
            "weights": design.weights.quantities,
            "penalties": limits.penalties.clip(max=_HARD_PENALTY[real]),
            "low": limits.low,
            "high": limits.high,
            "terminal": design.weights.terminal,
            "damping": _DAMPING[real],
            "tolerance": np.inf if model.is_linear and not model.positive else _TOLERANCE,
            "least_change": LEAST_CHANGE,
            "offset_gain": specification.offset_gain,
            "largest_signal": _LARGEST_IF_UNLIMITED if model.states.n_unlimited else _LARGEST_SIGNAL,
            "most_iterations": specification.max_iterations,
            "most_passes": _PASSES_PER_ITERATION * specification.max_iterations,
            "input_limits": _rounded_inwards(specification.input_limits, _TYPES[real]),
            "move_limits": _rounded_inwards(specification.move_limits, _TYPES[real]),
            "first_inputs": model.envelope.u_rest,
            "output_origins": predictor.output_origins,
            "output_units": predictor.output_units,
            "possible_outputs": predictor.scaled_output(model.output_limits),
            "field_derivative": self._derivatives[0],
            "output_derivative": self._derivatives[1],
            "filter_noise": kalman.constants.noise,
            "filter_tuning": kalman.constants.tuning,
            "filter_guess": kalman.guess,
            "first_covariance": kalman.covariance,
            "variances": kalman.mismatch + np.where(has_noise_of_its_own, 0, variances),
            "positive_noise": np.where(has_noise_of_its_own, np.sqrt(variances), 0),
        }

    def _declaration(self, file: str) -> str:
        predictor, timing = self._design.predictor, self._design.specification.timing
        model, kalman = predictor.model, predictor.filter.constants
        q, m, p, n_manipulated = model.order, model.n_inputs, model.n_outputs, len(timing.manipulated)
        return Template(c_text(file, package="kbrtorch.control")).substitute(
            name=self._name,
            real=self._real,
            order=q,
            inputs=m,
            outputs=p,
            manipulated=n_manipulated,
            estimated=q + len(kalman.places),
            remembered=q + 3 * len(kalman.places),
            affine_inputs=1 + m,
            hysteresis=len(elements_of(model)) + m,
            horizon=timing.horizon,
            intervals=timing.intervals,
            rows=timing.intervals + 1,
            times=timing.past + timing.horizon,
            parts=len(timing.durations),
            quantities=len(self._design.limits.low),
            results=q + p,
            columns=q + len(timing.sources),
            affine_variables=1 + q + timing.n_slots,
            terminal=len(self._design.weights.terminal),
            tableau=10 * q * q if model.envelope.stiff else 1,
            sloped=q + n_manipulated,
            field_terms=self._derivatives[0].shape[1],
            output_terms=self._derivatives[1].shape[1],
            disturbances=len(kalman.noise),
            tuning=len(kalman.tuning),
        )

    def _macros(self) -> str:
        predictor, specification = self._design.predictor, self._design.specification
        model, timing, unknown = predictor.model, specification.timing, predictor.filter.constants.places
        numbers = {
            "KBR_HORIZON": timing.horizon,
            "KBR_DELAY": timing.delay,
            "KBR_PAST": timing.past,
            "KBR_PARTS": len(timing.durations),
            "KBR_MANIPULATED": len(timing.manipulated),
            "KBR_SOURCES": len(timing.sources),
            "KBR_SLOTS": timing.n_slots,
            "KBR_UNKNOWN": len(unknown),
        }
        tables: dict[str, Any] = {
            "MANIPULATED_PLACES": timing.manipulated,
            "UNKNOWN_PLACES": [*unknown, 0],
            "IS_MANIPULATED": np.isin(range(model.n_inputs), timing.manipulated),
            "IS_MEASURED": np.isin(range(model.n_inputs), specification.measured),
            "IS_POSITIVE": np.isin(range(model.n_outputs), model.positive),
            "LAGS": timing.lags,
            "PART_SOURCES": timing.part_sources,
            "SOURCE_INPUTS": [j for j, _ in timing.sources],
            "SOURCE_LAGS": [lag for _, lag in timing.sources],
            "EXTRA_LAGS": timing.extra_lags,
            "FIRST_SLOTS": list(accumulate((1 + each for each in timing.extra_lags[:-1]), initial=0)),
        }
        listed = {name: _integers(np.asarray(values, int)) for name, values in tables.items()}
        return defined({**numbers, **listed, **{f"FLAG_{each.name}": each.value for each in Status}})


def _integers(values: np.ndarray) -> str:
    """Returns what stands between the outer braces of their initialiser."""
    return ", ".join(f"{{{_integers(each)}}}" if each.ndim else str(each) for each in values)


def _record_type(declaration: str) -> np.dtype:
    """Returns the layout of a C struct whose members are numbers and arrays of them."""
    members = [
        (member.partition("[")[0], _TYPES[kind], tuple(map(int, re.findall(r"\[(\d+)\]", member))))
        for kind, listed in _MEMBERS.findall(declaration)
        for member in listed.split(", ")
    ]
    return np.dtype(members, align=True)


def _rounded_inwards(limits: np.ndarray, kind: Any) -> np.ndarray:
    """An input at a limit in float must not lie beyond the one that the user gave."""
    with np.errstate(over="ignore"):
        low, high = limits.astype(kind)
    low = np.where(low < limits[0], np.nextafter(low, high), low)
    return np.stack([low, np.where(high > limits[1], np.nextafter(high, low), high)])
