"""A model's equations and its step, in whichever symbols an export builds its graph from."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from kbrtorch import kernels
from kbrtorch.export.checks import check_weights
from kbrtorch.reduced.delay_line import BLUR, split_step
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.integration import exponential_matrices
from kbrtorch.regression.expansion import KernelExpansion
from kbrtorch.support.arrays import CPU, to_numpy

MOST_SUBSTEPS = 200  # in one exported step, since each adds to the graph

Rows = Any  # a batch of rows, on which + − * / act entry by entry


class Algebra(Protocol):
    def row(self, values: np.ndarray) -> Rows: ...
    def product(self, rows: Rows, matrix: np.ndarray) -> Rows: ...
    def columns(self, rows: Rows, places: Sequence[int]) -> Rows: ...
    def joined(self, parts: Sequence[Rows]) -> Rows: ...

    sqrt: Any
    exp: Any
    sin: Any
    maximum: Any
    minimum: Any


class Equations:
    """With a dead time, the state of `step` is z and then each input's earlier values, the latest first."""

    def __init__(self, model: Dynamics, algebra: Algebra, dt: float | None) -> None:
        check_weights(model)
        if dt is None and model.delays:
            raise ValueError(
                "A model with a dead time has no differential equations of finite order. Pass dt."
            )
        if dt is not None and not 0 < dt < math.inf:
            raise ValueError(f"dt must be positive, got {dt}.")
        self._model = model.bare().to(CPU).requires_grad_(False)
        self._decoder = model.checked_decoder
        self._known = {name: to_numpy(each) for name, each in self._model.envelope.named_buffers()}
        self._algebra, self._dt, self._delays = algebra, dt or 1.0, model.delays
        if (dt or 0) > MOST_SUBSTEPS * (longest := float(self._known["max_step"])):
            raise ValueError(
                f"dt needs over {MOST_SUBSTEPS} of the model's steps of {longest:.3g}. Shorten it."
            )
        self._is_positive = np.isin(range(model.n_outputs), model.positive).astype(float)
        self._kept = self._lags(BLUR * self._dt)
        earlier = np.repeat(self._known["u_rest"], self._kept or 0)
        self.rest = np.concatenate([self._known["z_rest"], earlier])

    def field(self, z: Rows, u: Rows) -> Rows:
        return self._continued(self._model.closure.regression, self._known["dynamics_slope"], z, u)

    def output(self, z: Rows, u: Rows) -> Rows:
        row = self._algebra.row
        scaled = self._continued(self._model.output_map, self._known["output_slope"], z, u)
        y, is_positive = scaled * row(self._known["y_scale"]) + row(self._known["y_shift"]), self._is_positive
        if not is_positive.any():
            return y
        return self._algebra.exp(y * row(is_positive)) * row(is_positive) + y * row(1 - is_positive)

    def decoded(self, state: Rows, u: Rows, entries: Tensor) -> Rows:
        """Those entries of the field. With a dead time, a decoder never sees the inputs."""
        amplitudes, modes = self.amplitudes(state, u), to_numpy(self._decoder().modes[:, entries])
        return self._affine(amplitudes, modes.astype(float))

    def amplitudes(self, state: Rows, u: Rows) -> Rows:
        """Of the decoder's modes."""
        decoder, z = self._decoder(), self._algebra.columns(state, range(self._model.order))
        function = copy.deepcopy(decoder.function).to(CPU, torch.float64)
        return self._continued(function, to_numpy(decoder.slope).astype(float), z, u)

    def step(self, state: Rows, u: Rows) -> tuple[Rows, Rows]:
        """The state after u is held for dt, and y before that."""
        if not self._delays:
            return self._advanced(state, u, self._dt), self.output(state, u)
        algebra, q, dt = self._algebra, self._model.order, self._dt
        both, firsts = algebra.joined([state, u]), q + np.cumsum([0, *self._kept])

        def place(channel: int, lag: int) -> int:
            return int(firsts[channel] + lag - 1 if lag else len(self.rest) + channel)

        def arriving(time: float) -> Rows:
            return algebra.columns(both, list(itertools.starmap(place, enumerate(self._lags(time)))))

        z = algebra.columns(state, range(q))
        y = self.output(z, arriving(BLUR * dt))
        for middle, length in split_step(dt, (delay % dt for delay in self._delays)):
            z = self._advanced(z, arriving(middle), length)
        shifted = [place(channel, lag) for channel, kept in enumerate(self._kept) for lag in range(kept)]
        return algebra.joined([z, algebra.columns(both, shifted)]) if shifted else z, y

    def _lags(self, time: float) -> list[int]:
        """How many steps ago each input that arrives at `time` within a step was sent."""
        return [max(math.ceil((delay - time) / self._dt), 0) for delay in self._delays]

    def _advanced(self, z: Rows, u: Rows, duration: float) -> Rows:
        count = max(math.ceil(duration / self._known["max_step"]), 1)
        h, envelope = duration / count, self._model.envelope
        for _ in range(count):
            z = self._exponential_step(z, u, h) if envelope.stiff else self._explicit_step(z, u, h)
        return z

    def _explicit_step(self, z: Rows, u: Rows, h: float) -> Rows:
        first = self.field(z, u) * h
        if self._known["stages"] == 2:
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
        if self._known["stages"] == 2:
            return z + whole + product(second, matrices[3])
        third = defect(half + product(second, matrices[1]))
        fourth = defect(whole + product(third, matrices[3]))
        return z + whole + product(second + third, matrices[4]) + product(fourth, matrices[5])

    def _continued(self, function: KernelExpansion, slope: np.ndarray, z: Rows, u: Rows) -> Rows:
        algebra, known = self._algebra, self._known
        low, high = map(algebra.row, known["z_limits"].clip(-1e30, 1e30))
        inside = v = algebra.minimum(algebra.maximum(z, low), high)
        if function.n_inputs:
            v = algebra.joined([inside, (u - algebra.row(known["u_shift"])) / algebra.row(known["u_scale"])])
        return self._expansion(function, v) + algebra.product(z - inside, slope.T)

    def _expansion(self, function: KernelExpansion, v: Rows) -> Rows:
        """As `KernelExpansion` has it, for v = (z, u)."""
        algebra, coefficients, q = self._algebra, to_numpy(function.coefficients()), function.n_states
        terms = [v]
        if count := len(centres := to_numpy(function.centres)):
            sections = self._kernel(function.kernel, algebra.columns(v, range(centres.shape[1])), centres)
            terms += [
                sections,
                *(sections * algebra.columns(v, [q + k] * count) for k in range(function.n_copies - 1)),
            ]
        if function.monomials is not None:
            for _, group in itertools.groupby(function.monomials.factors, len):
                first, *others = (
                    algebra.columns(v, [place - 1 for place in each]) for each in zip(*group, strict=True)
                )
                terms.append(math.prod(others, start=first))
        if function.directions is not None:
            vectors = to_numpy(function.directions.seen())
            along = self._affine(algebra.columns(v, range(vectors.shape[1] - 1)), vectors.T)
            length = algebra.sqrt(along * along + 1)
            terms += [length - 1, along / length]
        return self._affine(algebra.joined(terms), coefficients)

    def _affine(self, rows: Rows, matrix: np.ndarray) -> Rows:
        return self._algebra.product(rows, matrix[1:]) + self._algebra.row(matrix[0])

    def _kernel(self, kernel: kernels.Kernel, v: Rows, centres: np.ndarray) -> Rows:
        algebra, ones = self._algebra, np.ones(len(centres))
        if type(kernel).__module__ != kernels.__name__:
            raise ValueError(f"{type(kernel).__name__} cannot be exported. Compose those in kbr.kernels.")
        if isinstance(kernel, kernels.Pair):
            left, right = (self._kernel(each, v, centres) for each in (kernel.left, kernel.right))
            return left * right if isinstance(kernel, kernels.Product) else left + right
        if isinstance(kernel, kernels.Constant):
            return self._affine(v, np.vstack([kernel.value * ones, 0 * centres.T]))
        if isinstance(kernel, kernels.Periodic):
            halves = to_numpy(kernel.frequencies) / 2
            sine = algebra.sin(self._affine(v, np.vstack([-centres @ halves, np.outer(halves, ones)])))
            return math.prod([base := sine * sine * -1 + 1] * (kernel.harmonics - 1), start=base)
        assert isinstance(kernel, kernels.ScaledKernel)
        metric = np.ones(centres.shape[1]) / to_numpy(kernel.length_scale) ** 2
        inner = algebra.product(v, (centres * metric).T)
        if isinstance(kernel, kernels.Linear):
            return inner
        if isinstance(kernel, kernels.Polynomial):
            return math.prod([base := inner + 1] * (kernel.degree - 1), start=base)
        squared = self._affine(v * v, np.vstack([centres**2 @ metric, np.outer(metric, ones)])) - inner * 2
        if not isinstance(kernel, kernels.Matern):
            return algebra.exp(squared * -0.5)
        s = algebra.sqrt(algebra.maximum(squared * (2 * kernel.nu), algebra.row(1e-30 * ones)))
        return (s * (s * float(kernel.nu > 2) / 3 + float(kernel.nu > 1)) + 1) * algebra.exp(s * -1)
