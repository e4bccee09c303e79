"""An unscented Kalman filter for a reduced model. `native/kalman.c` has the method."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.drive import Drive
from kbrtorch.native import binding
from kbrtorch.reduced.disturbances import guessed_levels
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.integration import too_coarse
from kbrtorch.reduced.march import march
from kbrtorch.support.arrays import CPU, ArrayLike, as_vector, to_numpy

_PROGRAM = ("job.c", "kalman.c", "filter.c")
_LEAST = 1e-10  # of a relative variance
_SETTLING = 25  # samples at most, and half of a record, in which the estimate is not held to the region

Estimates = tuple[np.ndarray, np.ndarray, np.ndarray]  # of y, of z, and the variances of the first


def _doubles(values: Tensor) -> np.ndarray:
    return to_numpy(values).astype(float)


class Filter:
    """For sensors whose standard deviation is `noise`, or else the one that training saw.

    Attributes:
        noise: as C takes it: the disturbances of the states, each output's variance, and the alertness.
        guess: (1 + m, q), from (1, u) to the state that is typical under that input.
        covariance: (q, q), of the error of that.
    """

    def __init__(self, model: Dynamics, noise: ArrayLike | None) -> None:
        self._model, envelope, levels = model, model.envelope, model.noise or guessed_levels(model)
        size = _doubles(envelope.y_scale) ** 2
        sensors = _doubles(levels.sensors) * size
        if noise is not None:
            if ((deviation := to_numpy(as_vector(noise, "noise", model.n_outputs, CPU))) < 0).any():
                raise ValueError(f"noise is a standard deviation, and cannot be negative, got {noise}.")
            sensors = deviation**2
        self.mismatch = (_doubles(levels.mismatch) + _LEAST) * size
        self._sensors, disturbances = sensors, map(_doubles, (levels.states, levels.correlation))
        self.noise = np.concatenate([*disturbances, sensors + self.mismatch, [levels.alertness]], None)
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
        # Of what no state explains, the mismatch is the plant's own, and only the rest is the sensor's.
        fitted, z, variance = results
        share = self.mismatch / (self.mismatch + self._sensors) * ~np.isnan(y)
        variance = (1 - share) ** 2 * variance.clip(0) + (1 - share) * self.mismatch
        return fitted + share * np.nan_to_num(y - fitted), z, variance

    def _follow_in_torch(
        self, durations: Tensor, pieces: Tensor, nodes: Tensor, z: np.ndarray, P: np.ndarray, y: np.ndarray
    ) -> Iterator[Estimates]:
        """One run of `follow`, for models that C cannot run."""
        model, q = self._model, len(z)
        variances, rates, correlation, sensors, alertness = np.split(self.noise, [q, 2 * q, q * (2 + q), -1])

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
                sizes = np.sqrt(-variances * np.expm1(-2 * rates * float(durations[k - 1])) / 2)
                half = np.outer(sizes, sizes) * correlation.reshape(q, q)
                z, slopes, bends, _ = through(partial(advanced, k), z, P + half)
                P[:] = slopes @ slopes.T + bends @ bends.T / 2 + half
            expected, H, bends, L = through(partial(model.output, u=nodes[k]), z, P)
            bent, w, W = np.square(bends).sum(1) / 2, np.zeros(q), np.eye(q)
            for o in np.flatnonzero(~np.isnan(measured)):
                h, blur, surprise = H[o], sensors[o] + bent[o], measured[o] - expected[o] - H[o] @ w
                if (excess := alertness[0] * surprise**2 - h @ W @ h - blur) > 0 and h @ W @ h > 1e-30:
                    move = W @ h / (h @ W @ h)
                    W += min(excess, 1 / np.square(L @ move).sum()) * np.outer(move, move)
                gain = W @ h / (h @ W @ h + blur)
                kept = np.eye(q) - np.outer(gain, h)
                w, W = w + gain * surprise, kept @ W @ kept.T + blur * np.outer(gain, gain)
            z, P[:] = z + L @ w, L @ W @ L.T
            yield _doubles(model.output(nodes.new_tensor(z), nodes[k])), z, (H @ W @ H.T).diagonal() + bent
