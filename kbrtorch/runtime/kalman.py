"""An unscented Kalman filter for a reduced model. `backends/c/kalman.c` has the method."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from kbrtorch.backends.c import binding
from kbrtorch.backends.torch_steps import too_coarse
from kbrtorch.data.drive import Drive
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.runtime.disturbances import guessed_levels
from kbrtorch.runtime.kalman_in_torch import Constants, follow_in_torch
from kbrtorch.support.arrays import CPU, ArrayLike, as_vector, to_numpy
from kbrtorch.support.channels import places_of

_PROGRAM = ("job.c", "kalman.c", "filter.c")
_LEAST = 1e-10  # of a relative variance
_SETTLING = 25  # samples at most, and half of a record, in which the estimate is not held to the region
_WANDERING = 3e5  # steps of the training runs, in which an unknown input drifts over its usual range
_MEMORY, _CHANCE, _STEP = 0.98, 4**2, 0.5  # of `follow_trend` in kalman.c
_ALERTNESS = 1 / 5**2  # with unknown inputs, which every chance surprise would otherwise set loose
_ROOM = 0.5  # of its trained range, by which an unknown input may lie beyond that


class Estimates(NamedTuple):
    """Each is (runs, K + 1, channels)."""

    y: np.ndarray
    std: np.ndarray
    u: np.ndarray
    u_std: np.ndarray  # 0 for the inputs that are known
    x: np.ndarray  # z, then the unknown inputs in the model's units, and their trends


def _doubles(values: Tensor) -> np.ndarray:
    return to_numpy(values).astype(float)


class Filter:
    """For sensors whose standard deviation is `noise`, or else the one that training saw.

    With d the order and the number of `unknown` inputs together:

    Attributes:
        constants: as C takes them.
        noise: (p,), as it was given, or None.
        sensors: (p,), the variance of their noise. It is that of the core's outputs.
        mismatch: (p,), likewise that of what no state explains.
        guess: (1 + m, d), from (1, u) to the estimates that are typical under that input.
        covariance: (d, d), of the error of that.
    """

    def __init__(self, model: Dynamics, noise: ArrayLike | None, unknown: Any = ()) -> None:
        self._model, envelope, levels = model, model.envelope, model.noise or guessed_levels(model)
        size = _doubles(envelope.y_scale) ** 2
        places = places_of(unknown, model.channels.input_names, "unknown")
        self.sensors = _doubles(levels.sensors) * size
        self.mismatch = (_doubles(levels.mismatch) + _LEAST) * size
        self.noise = None if noise is None else to_numpy(as_vector(noise, "noise", model.n_outputs, CPU))
        if self.noise is not None and (self.noise < 0).any():
            raise ValueError(f"noise is a standard deviation, and cannot be negative, got {noise}.")
        self._shift, self._scale = _doubles(envelope.u_shift), _doubles(envelope.u_scale)
        (variances, rates), ones = _doubles(levels.states), np.eye(len(places))
        drifts = _drifts(model, unknown, self._scale[places])
        correlation = scipy.linalg.block_diag(_doubles(levels.correlation), ones)
        low, high = _doubles(envelope.scaled_input(envelope.u_region))[:, places]
        limits = np.stack([low - _ROOM * (high - low), high + _ROOM * (high - low)], 1)
        alertness = min(levels.alertness, _ALERTNESS) if places else levels.alertness
        self.constants = Constants(
            np.concatenate([variances, ones.diagonal(), rates, drifts, correlation], None),
            np.concatenate([[alertness, _MEMORY, _CHANCE, _STEP], limits], None),
            np.array(places, np.intc),
        )
        constant, slopes, covariance = np.split(_doubles(levels.prior), [1, 1 + model.n_inputs])
        slopes = np.hstack([slopes, np.eye(model.n_inputs)[:, places]])
        self.covariance = np.pad(covariance, (0, len(places))) + slopes[places].T @ slopes[places]
        slopes = slopes / self._scale[:, None]
        self.guess = np.vstack([np.pad(constant[0], (0, len(places))) - self._shift @ slopes, slopes])

    def start(self, u: np.ndarray) -> np.ndarray:
        """x, from the first inputs (..., m)."""
        trends = np.zeros((*u.shape[:-1], 2 * len(self.constants.places)))
        return np.concatenate([self.guess[0] + u @ self.guess[1:], trends], -1)

    @torch.no_grad()
    def run(self, drive: Drive, y: Tensor) -> tuple[Estimates, np.ndarray]:
        """From an unknown start: the estimates, and each run's flags."""
        beliefs = self.start(to_numpy(drive.nodes[:, 0])), np.tile(self.covariance, (drive.runs, 1, 1))
        found = self.follow(drive.grid.diff(), drive.pieces, drive.nodes, *beliefs, to_numpy(y))
        late = min(_SETTLING, y.shape[1] // 2)
        z, u = (y.new_tensor(each[:, late:]) for each in (found.x[..., : self._model.order], found.u))
        broken = ~np.isfinite(np.concatenate([found.y, found.x], 2)).all((1, 2))
        return found, binding.OUTSIDE * to_numpy(
            self._model.envelope.leaves_region(z, u)
        ) + binding.NOT_FINITE * broken

    @torch.no_grad()
    def follow(
        self,
        durations: Tensor,
        pieces: Tensor,
        nodes: Tensor,
        starts: np.ndarray,
        covariances: np.ndarray,
        y: np.ndarray,
    ) -> Estimates:
        """Along y (runs, K + 1, p), from the `starts` of x. Their `covariances` are updated in place."""
        model, places, (y, sensors) = self._model, self.constants.places, self._to_core(y)
        widths = model.n_outputs, starts.shape[1], model.n_outputs + len(places)
        results, variances = [np.empty((*y.shape[:2], each)) for each in widths], sensors + self.mismatch
        build = replace(binding.shared_build(model.order), unknown=len(places))
        if (runner := binding.find_runner(model, build, _PROGRAM)) is None:
            for k in range(len(y)):
                run = durations, pieces[k], nodes[k], starts[k], covariances[k], y[k], variances[k]
                steps = follow_in_torch(model, self.constants, *run)
                results[0][k], results[1][k], results[2][k] = map(np.array, zip(*steps, strict=True))
        else:
            flags = np.zeros(len(y), np.uint8)
            inputs = list(map(binding.with_dense_rows, (durations, pieces, nodes, torch.from_numpy(starts))))
            job = binding.describe_job(inputs, (y, variances, *self.constants, covariances, *results, flags))
            binding.work_through(runner, job, len(y), 0)
            if flags.any():
                raise too_coarse(float(model.envelope.max_step))
        fitted, x, spreads = results
        u, u_std, unknown = _doubles(nodes), np.zeros(nodes.shape), x[..., model.order :][..., : len(places)]
        u[..., places] = self._shift[places] + self._scale[places] * unknown
        u_std[..., places] = self._scale[places] * np.sqrt(spreads[..., model.n_outputs :].clip(0))
        # Of what no state explains, the mismatch is the plant's own, and only the rest is the sensor's.
        share = self.mismatch / variances * ~np.isnan(y)
        fitted = (fitted + share * np.nan_to_num(y - fitted)).clip(*_doubles(model.envelope.y_limits))
        std = np.sqrt(
            (1 - share) ** 2 * spreads[..., : model.n_outputs].clip(0) + (1 - share) * self.mismatch
        )
        transform = model.output_transform
        return Estimates(transform.to_user(fitted), transform.std_to_user(std, fitted), u, u_std, x)

    def _to_core(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the measurements as outputs of the model's core, and the sensors' variances there."""
        y, noise = self._model.output_transform.measurements_to_core(
            np.array(y, float, order="C"), self.noise
        )
        return y, np.full(y.shape, self.sensors if noise is None else noise**2)


def _drifts(model: Dynamics, unknown: Any, scales: np.ndarray) -> np.ndarray:
    """For each unknown input, the rate at which it wanders over its usual range."""
    if not isinstance(unknown, Mapping):
        return np.full(len(scales), 1 / (_WANDERING * model.usual_step))
    sizes = np.array(list(unknown.values()), float)
    if not ((sizes >= 0) & (sizes < math.inf)).all():
        raise ValueError(
            f"unknown gives how far each input drifts in a unit of time, 0 or more. Got {unknown}."
        )
    return (sizes / scales) ** 2 / 2
