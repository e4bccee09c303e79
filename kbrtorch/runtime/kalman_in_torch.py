"""The filter of `backends/c/kalman.c`, for models that C cannot run."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from kbrtorch.backends.simulation import run_model
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.support.arrays import to_numpy

_MOST_HALVINGS = 4  # of a correction that overshoots


class Constants(NamedTuple):
    noise: np.ndarray  # the variance of each estimate, then its rate, and then the disturbances' correlations
    tuning: np.ndarray  # the alertness, the three numbers of `_follow_trend`, and the unknown inputs' limits
    places: np.ndarray  # of the unknown inputs


def follow_in_torch(
    model: Dynamics,
    constants: Constants,
    durations: Tensor,
    pieces: Tensor,
    nodes: Tensor,
    start: np.ndarray,
    P: np.ndarray,
    y: np.ndarray,
    sensors: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """At each time of a run: the outputs' estimates, x, and the variances of those and of unknown inputs."""
    q, d, envelope, places = model.order, len(P), model.envelope, constants.places.tolist()
    variances, rates, correlation = np.split(constants.noise, [d, 2 * d])
    x, trends = start[:d], start[d:].reshape(-1, 2).copy()

    def with_unknown(given: Tensor, points: Tensor) -> Tensor:
        """(points, terms, m), from a piece (terms, m)."""
        found = given.repeat(len(points), 1, 1)
        found[..., places] = 0
        found[:, 0, places] = envelope.u_shift[places] + envelope.u_scale[places] * points[:, q:]
        return found

    def advanced(k: int, points: Tensor) -> Tensor:
        piece, points = with_unknown(pieces[k - 1], points)[:, None], points.clone()
        points[:, :q] = run_model(model, durations[k - 1 : k], piece, piece[:, [0, 0], 0], points[:, :q])[1][
            :, 1
        ]
        return points

    def seen(k: int, points: Tensor) -> Tensor:
        return model.core_output(points[:, :q], with_unknown(nodes[k][None], points)[:, 0])

    def through(function: Callable[[Tensor], Tensor], x: np.ndarray, P: np.ndarray) -> tuple[np.ndarray, ...]:
        """The middle value, the slopes and curvatures along the columns of L, and L."""
        L = np.linalg.cholesky(P + np.diag(1e-13 * P.diagonal() + 1e-300))
        values = to_numpy(function(nodes.new_tensor(np.vstack([x + L.T, x - L.T, x])))).astype(float)
        ahead, behind, middle = values[:d], values[d:-1], values[-1]
        return middle, (ahead - behind).T / 2, (ahead + behind - 2 * middle).T, L

    for k, measured in enumerate(y):
        if k:
            sizes = np.sqrt(-variances * np.expm1(-2 * rates * float(durations[k - 1])) / 2)
            half = np.outer(sizes, sizes) * correlation.reshape(d, d)
            x, slopes, curvatures, _ = through(partial(advanced, k), x, P + half)
            P[:] = slopes @ slopes.T + curvatures @ curvatures.T / 2 + half
        expected, H, curvatures, L = through(partial(seen, k), x, P)
        of_curvature, w, W = np.square(curvatures).sum(1) / 2, np.zeros(d), np.eye(d)
        present = np.flatnonzero(~np.isnan(measured))
        for o in present:
            h, blur, surprise = H[o], sensors[k, o] + of_curvature[o], measured[o] - expected[o] - H[o] @ w
            if (excess := constants.tuning[0] * surprise**2 - h @ W @ h - blur) > 0 and h @ W @ h > 1e-30:
                move = W @ h / (h @ W @ h)
                W += min(excess, 1 / np.square(L @ move).sum()) * np.outer(move, move)
            gain = W @ h / (h @ W @ h + blur)
            kept = np.eye(d) - np.outer(gain, h)
            w, W = w + gain * surprise, kept @ W @ kept.T + blur * np.outer(gain, gain)
        blurs, before = (sensors[k] + of_curvature)[present], (measured - expected)[present]
        for _ in range(_MOST_HALVINGS):
            after = (measured - to_numpy(seen(k, nodes.new_tensor((x + L @ w)[None]))[0]))[present]
            if not ((after**2 - before**2) / blurs).sum() > 1:
                break
            w /= 2
        x, P[:] = x + L @ w, L @ W @ L.T
        for i in range(q, d) if len(present) else ():
            P[i, i] = _follow_trend(constants.tuning, L[i] @ w, L[i] @ L[i], P[i, i], trends[i - q])
            x[i] = x[i].clip(*constants.tuning[4:].reshape(-1, 2)[i - q])
        spreads = np.append((H @ W @ H.T).diagonal() + of_curvature, P.diagonal()[q:])
        yield to_numpy(seen(k, nodes.new_tensor(x[None]))[0]), np.append(x, trends), spreads


def _follow_trend(
    tuning: np.ndarray, move: float, before: float, variance: float, trend: np.ndarray
) -> float:
    """The variance of an unknown input after a correction. Its `trend` is updated in place."""
    memory, chance, share = tuning[1:4]
    trend[:] = memory * trend[0] + move / before, memory**2 * trend[1] + max(before - variance, 0) / before**2
    if not trend[0] ** 2 > chance * trend[1] > 0:
        return variance
    step, trend[:] = share * trend[0] / trend[1], 0
    return max(variance, min(step**2, 1))
