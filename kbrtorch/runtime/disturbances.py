"""Learning the filter's noise levels from a model's errors in free run.

The errors are taken for e = C x + v, where x⁺ = F (x + w) + w′ follows the model's mean slopes, and the
white disturbances w and w′ share a covariance. That and the variance of v maximise Whittle's likelihood.
An unstable model has no such errors, but their spectrum still follows from its observer's innovations.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from kbrtorch.data import gaps
from kbrtorch.data.dataset import Dataset
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.uncertainty import NoiseLevels
from kbrtorch.support.arrays import to_numpy

_ANYWHERE = 1e4  # the first variance of a state that has no limits
_DOUBT = 0.05  # the share of the states' covariance that is kept, however well the inputs explain them
_ALERTNESS = 1 / 2**2  # a surprise of over two standard deviations is put down to the state
_BANDS, _UPDATES = 120, 60
_PULL = 1e-4
_WHITENING = 0.95  # the errors are nearly differenced, lest their slow part leak into every frequency
_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_LEAST = 1e-14  # of a relative variance


@torch.no_grad()
def noise_levels(model: Dynamics, runs: Dataset, z: Tensor, errors: Tensor) -> NoiseLevels:
    """From the model's states z (runs, K + 1, q), and its `errors` in units of y_scale, NaN where unknown.

    They are innovations if the `runs` are predicted by one step.
    """
    A, C = _slopes(model, runs.horizon)
    series, step = _series(to_numpy(runs.durations), to_numpy(errors))
    F, (turns, power, shares) = scipy.linalg.expm(step * A), _spectrum(series)
    if runs.is_one_step and model.observer is not None:
        later = (
            C @ np.linalg.inv(turns[:, None, None] * np.eye(len(F)) - F) @ F @ to_numpy(model.observer.gain)
        )
        response = np.eye(len(C)) + later
        power = response @ power @ response.conj().swapaxes(1, 2)
    disturbances, rest = _most_likely(F, C, turns, power, shares)
    # Second differences cancel what is smooth, and have six times the variance of what is white.
    # Their median ignores the bursts that follow a step of the input.
    second_differences = np.concatenate(
        [np.diff(each, 2, 0) for each in series if len(each) > 2] or [0 * rest[None]]
    )
    sensors = np.minimum(np.median(np.square(second_differences), 0) / (6 * _MEDIAN_SQUARE), rest)
    covariance, prior = _prior(model, z[runs.observed], runs.nodes[runs.observed])
    rates, sizes = _rates(A, covariance), np.sqrt(disturbances.diagonal())
    states = np.stack([-2 * sizes**2 / np.expm1(-2 * rates * step), rates])
    levels = sensors, rest - sensors, states, prior, disturbances / np.outer(sizes, sizes)
    return NoiseLevels(*map(z.new_tensor, levels), _ALERTNESS)  # type: ignore[call-arg, arg-type]


@torch.no_grad()
def guessed_levels(model: Dynamics) -> NoiseLevels:
    """For a file of format 1: every state is disturbed by the validation error."""
    envelope, variance = model.envelope, model.validation_error**2
    slowest = max(float(torch.linalg.eigvals(envelope.dynamics_slope).abs().min()), 1e-300)
    covariance, prior = _prior(model, envelope.anchors, envelope.u_shift.expand(len(envelope.anchors), -1))
    states = np.stack([variance * covariance.diagonal(), _rates(_slopes(model, 10 / slowest)[0], covariance)])
    levels = np.zeros(model.n_outputs), np.full(model.n_outputs, variance), states, prior, np.eye(model.order)
    return NoiseLevels(*map(envelope.anchors.new_tensor, levels), 0.0)  # type: ignore[call-arg, arg-type]


def _slopes(model: Dynamics, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """A and C. Every mode of A decays within the horizon, unless the model is unstable."""
    A, C = (to_numpy(each.double()) for each in (model.envelope.dynamics_slope, model.envelope.output_slope))
    if math.isfinite(model.prediction_horizon):
        return A, C
    return A - max(np.linalg.eigvals(A).real.max() + 1 / horizon, 0) * np.eye(len(A)), C


def _rates(A: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """At which each state usually changes."""
    return np.sqrt((A @ covariance @ A.T).diagonal() / covariance.diagonal())


def _prior(model: Dynamics, z: Tensor, u: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of typical z (N, q), and `NoiseLevels.prior` from them and their u (N, m)."""
    q, states, inputs = model.order, to_numpy(z.double()), to_numpy(model.envelope.scaled_input(u).double())
    covariance = np.cov(states.T).reshape(q, q) + 1e-6 * np.eye(q)
    causes = np.column_stack([np.ones(len(inputs)), inputs])
    slopes = np.linalg.lstsq(causes, states, rcond=1e-3)[0]
    unexplained = np.cov((states - causes @ slopes).T).reshape(q, q) + _DOUBT * covariance
    unexplained[np.diag_indices(model.states.n_unlimited)] += _ANYWHERE
    return covariance, np.vstack([slopes, unexplained])


def _series(durations: np.ndarray, errors: np.ndarray) -> tuple[list[np.ndarray], float]:
    """The errors (T, p) of each run that has about the usual time between them, and that time."""
    times, known = np.insert(durations.cumsum(1), 0, 0, 1), ~np.isnan(errors).all(2)
    runs = np.flatnonzero(known.sum(1) > 1)
    steps = np.array([np.diff(times[k, known[k]]).mean() for k in runs])
    usual = float(np.quantile(steps.repeat(known.sum(1)[runs]), 0.5, method="lower"))
    alike = runs[abs(np.log(steps / usual)) < np.log(1.5)]
    return [np.nan_to_num(gaps.filled(errors[k, known[k]])) for k in alike], usual


def _spectrum(series: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For bands of frequency: each one's e^iω (B,), its power (B, p, p), and its share of all (B,)."""
    changes = [each[1:] - _WHITENING * each[:-1] for each in series]
    length = 2 * max(map(len, changes))
    turns = np.exp(2j * np.pi * np.fft.rfftfreq(length))
    waves = (
        np.stack([np.fft.rfft(each, length, 0) for each in changes], 2)
        / (1 - _WHITENING / turns)[:, None, None]
    )
    edges = np.unique(np.geomspace(1, len(turns) + 1, _BANDS).round().astype(int)) - 1
    power = np.add.reduceat(waves @ waves.conj().swapaxes(1, 2), edges[:-1]) / sum(map(len, changes))
    widths = np.diff(edges)
    return turns[(edges[:-1] + edges[1:]) // 2], power / widths[:, None, None], widths / len(turns)


def _most_likely(
    F: np.ndarray, C: np.ndarray, turns: np.ndarray, power: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of w (q, q) and the variances of v (p,), by multiplicative updates."""
    (p, q), power = C.shape, power + _LEAST * np.eye(len(C))
    late = C @ np.linalg.inv(turns[:, None, None] * np.eye(q) - F)
    paths = np.stack([late, late @ F])
    back = paths.conj().swapaxes(2, 3)
    v = np.einsum("b,bii->i", shares, power).real / 2
    w = np.eye(q) * v.sum() / max(float(shares @ np.square(abs(paths)).sum((0, 2, 3))), 1)
    # What the outputs hardly show is held near this first guess.
    pull, held = _PULL / w[0, 0] * np.eye(q), _PULL * w
    for _ in range(_UPDATES):
        expected = np.linalg.inv((paths @ w @ back).sum(0) + v * np.eye(p))
        found = expected @ power @ expected
        down, up = (np.einsum("b,abij->ij", shares, back @ each @ paths).real for each in (expected, found))
        root = _root(down + pull)
        inverse = np.linalg.inv(root)
        w = inverse @ _root(root @ (w @ up @ w + held) @ root) @ inverse
        v *= np.sqrt(np.einsum("b,bii->i", shares, found).real / np.einsum("b,bii->i", shares, expected).real)
    return (w + w.T) / 2 + 1e-12 * w.trace() * np.eye(q), v


def _root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(1e-15 * values[-1])) @ vectors.T
