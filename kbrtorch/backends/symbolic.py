"""A model's equations and its step, in whichever symbols an export builds its graph from."""

from __future__ import annotations

import copy
import math

import numpy as np
import torch
from torch import Tensor

from kbrtorch.backends.c.layout import check_closure
from kbrtorch.backends.torch_steps import exponential_matrices
from kbrtorch.model.algebra import Algebra, Rows, affine_map
from kbrtorch.model.decoder import input_slope
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.expansion import Expansion
from kbrtorch.support.arrays import CPU, to_numpy

UNLIMITED = 1e30  # stands for an infinite limit

MOST_SUBSTEPS = 200  # in one exported step, since each adds to the graph


def check_weights(model: Dynamics) -> None:
    """Raises unless the model can be exported."""
    check_closure(model)
    parts = (model.closure, model.output_map, model.envelope)
    if any(each.isnan().any() for part in parts for each in (*part.parameters(), *part.buffers())):
        raise ValueError("The model holds NaN, so it was not exported. Train it with smaller steps.")


class Equations:
    """The state of `step` is z, followed by the memory of the model's input transform.

    Attributes:
        rest: that state at the model's own start.
    """

    def __init__(self, model: Dynamics, algebra: Algebra, dt: float | None) -> None:
        check_weights(model)
        if dt is None and model.input_transform.has_memory:
            raise ValueError(
                "A model with a dead time or a hysteresis is no differential equation in z alone. Pass dt."
            )
        if dt is not None and not 0 < dt < math.inf:
            raise ValueError(f"dt must be positive, got {dt}.")
        self._model = model.equations_only().to(CPU).requires_grad_(False)
        self._decoder = model.checked_decoder
        self._envelope = {name: to_numpy(each) for name, each in self._model.envelope.named_buffers()}
        self._algebra, self._dt = algebra, dt or 1.0
        longest = float(self._envelope["max_step"])
        if (dt or 0) > MOST_SUBSTEPS * longest:
            raise ValueError(
                f"dt needs over {MOST_SUBSTEPS} of the model's steps of {longest:.3g}. Shorten it."
            )
        memory = model.input_transform.initial_memory(self._dt, self._model.envelope.u_rest)
        self.rest = np.concatenate([self._envelope["z_rest"], memory])

    def field(self, z: Rows, u: Rows) -> Rows:
        """Returns ż under the core's input u."""
        slopes = self._envelope["dynamics_slope"], self._envelope["dynamics_input_slope"]
        return self._continued(self._model.closure.regression, *slopes, z, u)

    def output(self, z: Rows, u: Rows) -> Rows:
        """Returns the user's y under the core's input u."""
        model, row = self._model, self._algebra.row
        slopes = self._envelope["output_slope"], self._envelope["output_input_slope"]
        scaled = self._continued(model.output_map, *slopes, z, u)
        y = scaled * row(self._envelope["y_scale"]) + row(self._envelope["y_shift"])
        if np.isfinite(self._envelope["y_limits"]).any():
            y = self._clamped(y, self._envelope["y_limits"])
        return model.output_transform.symbolic(self._algebra, y, model.n_outputs)

    def decoded(self, state: Rows, u: Rows, entries: Tensor) -> Rows:
        """Returns those entries of the field. Behind an input transform, a decoder never reads u."""
        decoder = self._decoder()
        modes = to_numpy(decoder.modes[:, entries]).astype(float)
        values = affine_map(self._algebra, self.amplitudes(state, u), modes)
        return decoder.transform_of(entries).symbolic(self._algebra, values, len(entries))

    def amplitudes(self, state: Rows, u: Rows) -> Rows:
        """Returns those of the decoder's modes."""
        decoder, z = self._decoder(), self._algebra.columns(state, range(self._model.order))
        function = copy.deepcopy(decoder.function).to(CPU, torch.float64)
        by_inputs = to_numpy(input_slope(function, self._model.envelope))
        return self._continued(function, to_numpy(decoder.slope).astype(float), by_inputs, z, u)

    def step(self, state: Rows, u: Rows) -> tuple[Rows, Rows]:
        """Returns the state after u is held for dt, and y before that."""
        algebra, order = self._algebra, self._model.order
        inputs = self._model.input_transform.symbolic_step(algebra, state, order, u, self._dt)
        z = algebra.columns(state, range(order)) if inputs.memory else state
        y = self.output(z, inputs.now)
        for held, duration in inputs.held:
            z = self._advanced(z, held, duration)
        return algebra.joined([z, *inputs.memory]) if inputs.memory else z, y

    def _advanced(self, z: Rows, u: Rows, duration: float) -> Rows:
        count = max(math.ceil(duration / self._envelope["max_step"]), 1)
        take_step = self._exponential_step if self._envelope["stiff"] else self._explicit_step
        for _ in range(count):
            z = take_step(z, u, duration / count)
        return z

    def _explicit_step(self, z: Rows, u: Rows, h: float) -> Rows:
        first = self.field(z, u) * h
        if self._envelope["stages"] == 2:
            return z + self.field(z + first * 0.5, u) * h
        second = self.field(z + first / 3, u) * h
        third = self.field(z + second - first / 3, u) * h
        return z + (first + (second + third) * 3 + self.field(z + first - second + third, u) * h) / 8

    def _exponential_step(self, z: Rows, u: Rows, h: float) -> Rows:
        L, product, first = self._model.envelope.dynamics_slope, self._algebra.product, self.field(z, u)
        matrices = to_numpy(exponential_matrices(L, L.new_full((1, 1, 1), h))[0].mT)

        def defect(move: Rows) -> Rows:
            return self.field(z + move, u) - first - product(move, to_numpy(L).T)

        half, whole = product(first, matrices[0]), product(first, matrices[2])
        second = defect(half)
        if self._envelope["stages"] == 2:
            return z + whole + product(second, matrices[3])
        third = defect(half + product(second, matrices[1]))
        fourth = defect(whole + product(third, matrices[3]))
        return z + whole + product(second + third, matrices[4]) + product(fourth, matrices[5])

    def _continued(
        self, function: Expansion, by_states: np.ndarray, by_inputs: np.ndarray, z: Rows, u: Rows
    ) -> Rows:
        """Returns the function within the limits of z and u, continued with those slopes beyond them."""
        algebra, envelope = self._algebra, self._envelope
        inside = self._clamped(z, envelope["z_limits"])
        beyond = algebra.product(z - inside, by_states.T)
        if not function.n_inputs:
            return function.symbolic(algebra, inside) + beyond
        held = scaled = (u - algebra.row(envelope["u_shift"])) / algebra.row(envelope["u_scale"])
        if np.isfinite(envelope["u_limits"]).any():
            held = self._clamped(scaled, envelope["u_limits"])
            beyond = beyond + algebra.product(scaled - held, by_inputs.T)
        return function.symbolic(algebra, algebra.joined([inside, held])) + beyond

    def _clamped(self, values: Rows, limits: np.ndarray) -> Rows:
        low, high = map(self._algebra.row, limits.clip(-UNLIMITED, UNLIMITED))
        return self._algebra.minimum(self._algebra.maximum(values, low), high)
