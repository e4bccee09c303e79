"""An unscented Kalman filter for a reduced model, and its noise levels. `native/kalman.c` has the method."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from kbrtorch.data.drive import Drive
from kbrtorch.native import binding
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.integration import too_coarse
from kbrtorch.reduced.march import march
from kbrtorch.reduced.uncertainty import NoiseLevels
from kbrtorch.support.arrays import CPU, ArrayLike, as_vector, to_numpy

_PROGRAM = ("job.c", "kalman.c", "filter.c")
_ANYWHERE = 1e4  # the variance of an unbounded integrator at the start
_DOUBT = 0.05  # the share of the states' covariance that is kept, however well the inputs explain them
_LEAST = 1e-10  # of a relative variance
_SETTLING = 25  # samples at most, and half of a record, in which the estimate is not held to the region

Estimates = tuple[np.ndarray, np.ndarray, np.ndarray]  # of y, of z, and the variances of the first


@torch.no_grad()
def noise_levels(
    model: Dynamics, z: Tensor, u: Tensor, sensors: Tensor, mismatch: Tensor, horizon: float
) -> NoiseLevels:
    """For typical z (N, q) and u (N, m): disturbances that would move the outputs by the `mismatch`."""
    envelope, q = model.envelope, model.order
    A, C, states, inputs = map(
        _doubles, (envelope.dynamics_slope, envelope.output_slope, z, envelope.scaled_input(u))
    )
    A = A - max(np.linalg.eigvals(A).real.max() + 1 / horizon, 0) * np.eye(q)
    spread = np.cov(states.T).reshape(q, q) + 1e-6 * np.eye(q)
    rates = np.sqrt((A @ spread @ A.T).diagonal() / spread.diagonal())
    stirred = scipy.linalg.solve_continuous_lyapunov(A, -np.diag(2 * rates * spread.diagonal()))
    # An output map that bends has more slope than its mean shows.
    share = max(float(mismatch.sum()), _LEAST) / max(np.trace(C @ stirred @ C.T), 0.1 * model.n_outputs)

    causes = np.column_stack([np.ones(len(inputs)), inputs])
    slopes = np.linalg.lstsq(causes, states, rcond=1e-3)[0]
    prior = np.cov((states - causes @ slopes).T).reshape(q, q) + _DOUBT * spread
    prior[np.diag_indices(int(envelope.unbounded))] += _ANYWHERE
    levels = np.stack([share * spread.diagonal(), rates]), np.vstack([slopes, prior])
    return NoiseLevels(sensors, mismatch, *map(z.new_tensor, levels))


def _guessed_levels(model: Dynamics) -> NoiseLevels:
    """For a file of format 1, from its validation error."""
    envelope = model.envelope
    error = torch.full_like(envelope.y_scale, model.validation_error**2)
    slowest = max(float(torch.linalg.eigvals(envelope.dynamics_slope).abs().min()), 1e-300)
    inputs = envelope.u_shift.expand(len(envelope.anchors), -1)
    return noise_levels(model, envelope.anchors, inputs, 0 * error, error, 10 / slowest)


def _doubles(values: Tensor) -> np.ndarray:
    return to_numpy(values).astype(float)


class Filter:
    """For sensors whose standard deviation is `noise`, or else the one that training saw.

    Attributes:
        noise: each state's variance, then its rate, and then each output's variance, as C takes them.
        guess: (1 + m, q), from (1, u) to the state that is typical under that input.
        covariance: (q, q), of the error of that.
    """

    def __init__(self, model: Dynamics, noise: ArrayLike | None) -> None:
        self._model, envelope, levels = model, model.envelope, model.noise or _guessed_levels(model)
        size = _doubles(envelope.y_scale) ** 2
        sensors = _doubles(levels.sensors) * size
        if noise is not None:
            if ((deviation := to_numpy(as_vector(noise, "noise", model.n_outputs, CPU))) < 0).any():
                raise ValueError(f"noise is a standard deviation, and cannot be negative, got {noise}.")
            sensors = deviation**2
        self.mismatch = (_doubles(levels.mismatch) + _LEAST) * size
        self.noise = np.concatenate([_doubles(levels.states).ravel(), sensors + self.mismatch])
        constant, slopes, self.covariance = np.split(_doubles(levels.prior), [1, 1 + model.n_inputs])
        slopes = slopes / _doubles(envelope.u_scale)[:, None]
        self.guess = np.vstack([constant - _doubles(envelope.u_shift) @ slopes, slopes])

    def start(self, u: np.ndarray) -> np.ndarray:
        return self.guess[0] + u @ self.guess[1:]

    @torch.no_grad()
    def run(self, drive: Drive, y: Tensor) -> tuple[Tensor, Tensor, np.ndarray, Tensor]:
        """From an unknown start: the outputs' estimates, the states, flags and standard deviations."""
        beliefs = self.start(to_numpy(drive.nodes[:, 0])), np.tile(self.covariance, (drive.runs, 1, 1))
        found = self.follow(drive.grid.diff(), drive.pieces, drive.nodes, *beliefs, to_numpy(y))
        fitted, z, variance = (torch.from_numpy(each).to(y.device) for each in found)
        late = min(_SETTLING, z.shape[1] // 2)
        outside = self._model.envelope.leaves_region(z[:, late:], drive.nodes[:, late:])
        broken = ~torch.cat([fitted, z], 2).isfinite().flatten(1).all(1)
        return fitted, z, to_numpy(binding.OUTSIDE * outside + binding.NOT_FINITE * broken), variance.sqrt()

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
        """Along y (runs, K + 1, p), from `starts` (runs, q). Their `covariances` are updated in place."""
        model, y = self._model, np.ascontiguousarray(y, float)
        results = np.empty(y.shape), np.empty((*y.shape[:2], model.order)), np.empty(y.shape)
        if (runner := binding.find_runner(model, binding.shared_build(model.order), _PROGRAM)) is None:
            for k in range(len(y)):
                steps = self._follow_in_torch(durations, pieces[k], nodes[k], starts[k], covariances[k], y[k])
                results[0][k], results[1][k], results[2][k] = map(np.array, zip(*steps, strict=True))
        else:
            flags = np.zeros(len(y), np.uint8)
            inputs = list(map(binding.with_dense_rows, (durations, pieces, nodes, torch.from_numpy(starts))))
            job = binding.describe_job(inputs, (y, self.noise, covariances, *results, flags))
            binding.work_through(runner, job, len(y), 0)
            if flags.any():
                raise too_coarse(float(model.envelope.max_step))
        return results[0], results[1], results[2].clip(0) + self.mismatch

    def _follow_in_torch(
        self, durations: Tensor, pieces: Tensor, nodes: Tensor, z: np.ndarray, P: np.ndarray, y: np.ndarray
    ) -> Iterator[Estimates]:
        """One run of `follow`, for models that C cannot run."""
        model, q = self._model, len(z)
        (variances, rates), sensors = self.noise[: 2 * q].reshape(2, q), self.noise[2 * q :]

        def advanced(k: int, points: Tensor) -> Tensor:
            many = (
                pieces[k - 1 : k].expand(len(points), -1, -1, -1),
                nodes[k - 1 : k + 1].expand(len(points), -1, -1),
            )
            return march(model, durations[k - 1 : k], *many, points)[1][:, 1]

        def through(
            function: Callable[[Tensor], Tensor], z: np.ndarray, P: np.ndarray
        ) -> tuple[np.ndarray, ...]:
            """The middle value, the slopes and bends along the columns of L, and L."""
            L = np.linalg.cholesky(P + np.diag(1e-13 * P.diagonal() + 1e-300))
            values = _doubles(function(nodes.new_tensor(np.vstack([z + L.T, z - L.T, z]))))
            ahead, behind, middle = values[:q], values[q:-1], values[-1]
            return middle, (ahead - behind).T / 2, (ahead + behind - 2 * middle).T, L

        for k, measured in enumerate(y):
            if k:
                half = np.diag(-variances * np.expm1(-2 * rates * float(durations[k - 1])) / 2)
                z, slopes, bends, _ = through(partial(advanced, k), z, P + half)
                P[:] = slopes @ slopes.T + bends @ bends.T / 2 + half
            expected, H, bends, L = through(partial(model.output, u=nodes[k]), z, P)
            bent, known = np.square(bends).sum(1) / 2, ~np.isnan(measured)
            weighted = H[known].T / (sensors + bent)[known]
            W = np.linalg.inv(np.eye(q) + weighted @ H[known])
            z, P[:] = z + L @ W @ weighted @ (measured - expected)[known], L @ W @ L.T
            yield _doubles(model.output(nodes.new_tensor(z), nodes[k])), z, (H @ W @ H.T).diagonal() + bent
