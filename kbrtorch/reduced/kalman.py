"""An extended Kalman filter for a reduced model, and its noise levels."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from kbrtorch.arrays import CPU, ArrayLike, as_vector, to_numpy
from kbrtorch.drive import Drive
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.integration import too_coarse
from kbrtorch.reduced.march import march
from kbrtorch.reduced.native import binding
from kbrtorch.reduced.uncertainty import NoiseLevels

_PROGRAM = ("job.c", "kalman.c", "filter.c")
_DIFFERENCE = 1e-6
_ANYWHERE = 1e4  # the variance of an unbounded integrator at the start
_LEAST = 1e-10  # of a relative variance
_SETTLING = 25  # samples at most, and half of a record, in which the estimate is not held to the region


@torch.no_grad()
def noise_levels(
    model: Dynamics, z: Tensor, sensors: Tensor, mismatch: Tensor, horizon: float
) -> NoiseLevels:
    """Disturbances of the typical states z (N, q) that would move the outputs by the model's `mismatch`."""
    envelope = model.envelope
    A, C, states = (
        to_numpy(each).astype(float) for each in (envelope.dynamics_slope, envelope.output_slope, z)
    )
    A = A - max(np.linalg.eigvals(A).real.max() + 1 / horizon, 0) * np.eye(model.order)
    prior = np.atleast_2d(np.cov(states.T)) + 1e-6 * np.eye(model.order)
    variances = prior.diagonal().copy()
    rates = np.sqrt((A @ prior @ A.T).diagonal() / variances)
    stirred = scipy.linalg.solve_continuous_lyapunov(A, -np.diag(2 * rates * variances))
    # An output map that bends has more slope than its mean shows, so a typical state's own variance is a floor.
    reached = max(np.trace(C @ stirred @ C.T), 0.1 * model.n_outputs)
    prior[np.diag_indices(int(envelope.unbounded))] += _ANYWHERE
    share = max(float(mismatch.sum()), _LEAST) / reached
    levels = np.stack([share * variances, rates]), np.vstack([states.mean(0), prior])
    return NoiseLevels(sensors, mismatch, *map(z.new_tensor, levels))


class Filter:
    """Args:
    model: one from a file of format 1 takes its noise levels from its validation error.
    noise: the sensors' standard deviation, if not that seen in training.
    """

    def __init__(self, model: Dynamics, noise: ArrayLike | None) -> None:
        self._model, envelope, levels = model, model.envelope, model.noise
        if levels is None:
            error, slowest = (
                envelope.y_scale * 0 + model.validation_error**2,
                torch.linalg.eigvals(envelope.dynamics_slope).abs().min(),
            )
            levels = noise_levels(model, envelope.anchors, 0 * error, error, 10 / max(float(slowest), 1e-300))
        size = to_numpy(envelope.y_scale).astype(float) ** 2
        sensors = to_numpy(levels.sensors) * size
        if noise is not None:
            if ((deviation := to_numpy(as_vector(noise, "noise", model.n_outputs, CPU))) < 0).any():
                raise ValueError(f"noise is a standard deviation, and cannot be negative, got {noise}.")
            sensors = deviation**2
        self.mismatch = (to_numpy(levels.mismatch) + _LEAST) * size
        self.noise = np.concatenate([to_numpy(levels.states).ravel(), sensors + self.mismatch])
        self.mean, self.covariance = (
            to_numpy(levels.prior[0]).astype(float),
            to_numpy(levels.prior[1:]).astype(float),
        )

    @torch.no_grad()
    def run(self, drive: Drive, y: Tensor) -> tuple[Tensor, Tensor, np.ndarray, Tensor]:
        """From no knowledge of the start: the outputs' estimates, the states, flags and standard deviations."""
        covariances, device = np.tile(self.covariance, (drive.runs, 1, 1)), drive.grid.device
        found = self.follow(drive.grid.diff(), drive.pieces, drive.nodes, self.mean, covariances, to_numpy(y))
        fitted, z, variance = (torch.from_numpy(each).to(device) for each in found)
        late = min(_SETTLING, z.shape[1] // 2)
        outside = self._model.envelope.leaves_region(z[:, late:], drive.nodes[:, late:])
        broken = ~torch.cat([fitted, z], 2).isfinite().flatten(1).all(1)
        return fitted, z, to_numpy(binding.OUTSIDE * outside + binding.NOT_FINITE * broken), variance.sqrt()

    def follow(
        self,
        durations: Tensor,
        pieces: Tensor,
        nodes: Tensor,
        start: np.ndarray,
        covariances: np.ndarray,
        y: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimates of y (runs, K + 1, p), of z, and the variances of the first. Updates `covariances`."""
        model, y = self._model, np.ascontiguousarray(y, float)
        results = np.empty(y.shape), np.empty((*y.shape[:2], model.order)), np.empty(y.shape)
        if (runner := binding.find_runner(model, binding.shared_build(model.order), _PROGRAM)) is None:
            for k in range(len(y)):
                steps = self._follow_in_torch(durations, pieces[k], nodes[k], start, covariances[k], y[k])
                results[0][k], results[1][k], results[2][k] = map(np.array, zip(*steps, strict=True))
        else:
            flags = np.zeros(len(y), np.uint8)
            inputs = [
                binding.with_dense_rows(each) for each in (durations, pieces, nodes, torch.from_numpy(start))
            ]
            job = binding.describe_job(inputs, (y, self.noise, covariances, *results, flags))
            binding.work_through(runner, job, len(y), 0)
            if flags.any():
                raise too_coarse(float(model.envelope.max_step))
        return results[0], results[1], results[2].clip(0) + self.mismatch

    @torch.no_grad()
    def _follow_in_torch(
        self, durations: Tensor, pieces: Tensor, nodes: Tensor, z: np.ndarray, P: np.ndarray, y: np.ndarray
    ) -> list[tuple[np.ndarray, ...]]:
        """One run of `follow`, for models that C cannot run."""
        model, q, found = self._model, len(z), []
        (variances, rates), sensors = self.noise[: 2 * q].reshape(2, q), self.noise[2 * q :]
        difference = _DIFFERENCE if model.envelope.z_rest.dtype == torch.float64 else 2e-3

        def about(z: np.ndarray) -> Tensor:
            return nodes.new_tensor(np.vstack([z, z + np.diag(difference * (1 + abs(z)))]))

        def linearised(values: Tensor, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return to_numpy(values[0]).astype(float), to_numpy(values[1:] - values[0]).T / (
                difference * (1 + abs(z))
            )

        for k, measured in enumerate(y):
            if k:
                inputs = (
                    each[None].expand(q + 1, *each.shape)
                    for each in (pieces[k - 1 : k], nodes[k - 1 : k + 1])
                )
                z, F = linearised(march(model, durations[k - 1 : k], *inputs, about(z))[1][:, 1], z)
                half = np.diag(-variances * np.expm1(-2 * rates * float(durations[k - 1])) / 2)
                P[:] = F @ (P + half) @ F.T + half
            expected, H = linearised(model.output(about(z), nodes[k]), z)
            known = ~np.isnan(measured)
            gain = np.linalg.solve(H[known] @ P @ H[known].T + np.diag(sensors[known]), H[known] @ P).T
            z, kept = z + gain @ (measured - expected)[known], np.eye(q) - gain @ H[known]
            P[:] = kept @ P @ kept.T + gain * sensors[known] @ gain.T
            found.append((to_numpy(model.output(nodes.new_tensor(z), nodes[k])), z, (H @ P @ H.T).diagonal()))
        return found
