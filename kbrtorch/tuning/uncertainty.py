"""Learning a trained model's errors: its bands, and the noise levels of its filter."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset
from kbrtorch.reduced.bands import signs
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.kalman import noise_levels
from kbrtorch.reduced.scoring import counted_samples, free_run, score
from kbrtorch.reduced.uncertainty import Bands
from kbrtorch.support.arrays import evenly_spaced, spread, to_numpy
from kbrtorch.tuning.ridges import Ridges, correlation_length
from kbrtorch.tuning.sensitivities import linearise
from kbrtorch.tuning.tuner import Method, default_optimiser

_DRAWS = 10
_STEPS = 40_000  # of the training runs, that the posterior is found from
_SAMPLES = 10_000  # of each held-out set, that the bands are fitted to
_LOOKBACK = (1, 4, 16, 64)  # samples
_PRIOR = 1.0  # the spread of a weight that nothing else holds
_LEAST_SCATTER = 0.1  # of the posterior's own variance, even if the held-out runs need none of it
_COVERED = 0.97  # by two standard deviations, unless the band is then too wide
_WIDEST = 1.8  # times the error, in root mean square
_FEW_SAMPLES, _LUCK = 500, 1.5  # a model that so few chose looks that much better on them than it is
_UPDATES = 60


@torch.no_grad()
def add_uncertainty(
    model: Dynamics, training: Dataset, typical: Sequence[Dataset], varied: Dataset | None, method: Method
) -> None:
    """Set `bands` and `noise`. `typical` held-out runs fix the bands' size; `varied` ones help shape them."""
    training = _part(training, _STEPS)
    y, z = free_run(model, training)
    whole = torch.cat([y, z], 2).isfinite().flatten(1).all(1)
    if not whole.any():
        return
    training, y, z = training.select(whole), y[whole], z[whole]
    visited, step = z[training.observed], training.horizon / training.intervals
    spreads = (visited - model.envelope.z_rest).square().mean(0).sqrt().maximum(1e-3 * spread(visited))
    draws = _draws(model, training, _misses(model, training, y), z, method)
    model.bands = Bands(draws, draws[:0], [step * each for each in _LOOKBACK], spreads)

    # A model that was trained on the held-out runs too is only as good as it was before.
    excess = 1.0
    if model.info.get("trained_on_everything"):
        excess = max(1, model.validation_error / max(score(model, typical[0]), 1e-12))
    if sum(each.scored.sum() for each in typical) < _FEW_SAMPLES:
        excess *= _LUCK
    usual = [_Errors(model, _part(each, 4 * _SAMPLES), excess) for each in typical]
    every = usual + ([] if varied is None else [_Errors(model, varied, 1)])
    model.bands.weights = visited.new_tensor(
        np.stack([_weights(every, len(usual), output) for output in range(model.n_outputs)], 1)
    )
    sensors, total = (visited.new_tensor(each) for each in usual[0].variances)
    model.noise = noise_levels(
        model, visited, training.nodes[training.observed], sensors, total - sensors, training.horizon
    )


def _part(data: Dataset, steps: int) -> Dataset:
    return data.select(evenly_spaced(len(data), max(1, steps // data.intervals), data.y.device))


def _misses(model: Dynamics, data: Dataset, y: Tensor) -> Tensor:
    return ((y - data.y) / model.envelope.y_scale).where(data.known, 0)


def _draws(model: Dynamics, data: Dataset, misses: Tensor, z: Tensor, method: Method) -> Tensor:
    """(draws, unknowns) from the Laplace approximation of the posterior. None if it is too large to find."""
    point, random = (
        torch.cat([each.flatten() for each in model.unknowns()]),
        np.random.default_rng(method.seed),
    )
    if default_optimiser(model) != "lm" or not misses.any():
        return point.new_zeros(0, len(point))

    def normal_matrix(runs: Dataset, starts: Tensor) -> Tensor:
        weights = runs.known[:, 1:].to(point.dtype)
        return linearise(model, runs, starts, 0 * weights, weights, random, method.autograd).normal_matrix()

    # A change of coordinates alters no run from rest, but any other. Starts along the runs pin it down.
    length = max(8, min(data.intervals // 8, 100))
    firsts = range(0, data.intervals - length + 1, length)
    pieces = Dataset.joined([data.between(first, first + length) for first in firsts]) if firsts else data
    starts = z[:, list(firsts) or [0]].transpose(0, 1).flatten(0, 1)
    normal = (normal_matrix(data, z[:, 0]) + normal_matrix(pieces, starts)) / 2
    noise = float(misses.square().sum() / data.known.sum()) * correlation_length(misses)
    ridges = Ridges([model.closure.regression, model.output_map], None, 0)
    for _ in range(2):
        ridges.update(normal, point, noise)
    ridge = ridges.values.clamp_min(noise / _PRIOR**2) + 1e-12 * normal.diagonal()
    factor, failed = torch.linalg.cholesky_ex(normal + ridge.diag())
    if failed:
        return point.new_zeros(0, len(point))
    chance = point.new_tensor(random.standard_normal((len(point), _DRAWS)))
    return math.sqrt(noise) * torch.linalg.solve_triangular(factor.T, chance, upper=True).T.contiguous()


class _Errors:
    """A model's errors on some runs, and the signs of trouble there."""

    def __init__(self, model: Dynamics, data: Dataset, excess: float) -> None:
        y, z = free_run(model, data)
        misses = excess * to_numpy((y - data.y) / model.envelope.y_scale)
        counted = to_numpy(counted_samples(model, data)) & np.isfinite(misses)
        places = np.argwhere(counted.any(2))
        some = tuple(places[to_numpy(evenly_spaced(len(places), _SAMPLES, torch.device("cpu")))].T)
        self._counted, self._squares = counted[some], np.square(misses[some])
        found = signs(model, *data.inputs, z.nan_to_num(0, 0, 0))
        self._signs = np.stack([np.broadcast_to(each[some], self._counted.shape) for each in found], 2)
        self.variances = np.array(
            [_white_and_total(misses[..., k][counted[..., k]]) for k in range(y.shape[2])]
        ).T

    def of(self, output: int) -> tuple[np.ndarray, np.ndarray]:
        """The signs (N, signs), and the squared errors (N,)."""
        return self._signs[self._counted[:, output], output], self._squares[self._counted[:, output], output]


def _white_and_total(errors: np.ndarray) -> tuple[float, float]:
    """Second differences cancel what is smooth, and have six times the variance of what is white."""
    if len(errors) < 3:
        return 0, 1e-4
    total = float(np.square(errors).mean())
    return min(float(np.square(np.diff(errors, 2)).mean()) / 6, total), total


def _weights(sets: list[_Errors], typical: int, output: int) -> np.ndarray:
    """Of greatest Gaussian likelihood, by multiplicative updates. The first `typical` sets scale them."""
    parts = [each.of(output) for each in sets]
    found, squares = (np.concatenate(each) for each in zip(*parts, strict=True))
    usual = sum(len(each[1]) for each in parts[:typical])
    if not usual or not squares[:usual].any():
        return np.eye(found.shape[1])[0]
    floor = 1e-3 * squares[:usual].mean()  # exact samples, as at rest, would otherwise rule the likelihood
    sizes = found[:usual].mean(0)
    weights = squares[:usual].mean() / np.where(sizes > 0, sizes, np.inf) / len(sizes)
    for _ in range(_UPDATES):
        variance = found @ weights + 1e-3 * floor
        weights *= np.sqrt(((squares + floor) / variance**2) @ found / (1 / variance @ found + 1e-300))
    variance, squares = found[:usual] @ weights, squares[:usual]
    weights *= min(
        np.quantile(squares / variance, _COVERED) / 4, _WIDEST**2 * squares.mean() / variance.mean()
    )
    weights[0] = max(weights[0], min(_LEAST_SCATTER, 0.3 * squares.mean() / (sizes[0] + 1e-300)))
    return weights
