"""Learning a trained model's errors: its bands, and the noise levels of its filter."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset
from kbrtorch.reduced.bands import signs
from kbrtorch.reduced.disturbances import noise_levels
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.scoring import HeldOut, free_run, misses
from kbrtorch.reduced.uncertainty import Bands
from kbrtorch.support.arrays import CPU, evenly_spaced, flattened, spread, to_numpy
from kbrtorch.tuning.ridges import Ridges, correlation_length
from kbrtorch.tuning.sensitivities import linearise
from kbrtorch.tuning.tuner import Method, default_optimiser

BEYOND_THE_LOG = 1.3  # bands are that much wider, as use goes further than any held-out part did

_DRAWS = 10
_STEPS = 40_000  # of the training runs, that the posterior is found from
_SAMPLES = 10_000  # of each held-out set, that the bands are fitted to
_LOOKBACK = (1, 4, 16, 64)  # samples
_PRIOR = 1.0  # the spread of a weight that nothing else holds
_LEAST_SCATTER = 0.1  # of the posterior's own variance, even if the held-out runs need none of it
_COVERED = 0.97  # by two standard deviations, unless the band is then too wide
_WIDEST = 1.8  # times the error, in root mean square
_UPDATES = 60


@torch.no_grad()
def add_uncertainty(
    model: Dynamics, training: Dataset, typical: Sequence[HeldOut], varied: Dataset | None, method: Method
) -> None:
    """Set `bands` and `noise`. The `typical` errors fix the bands' size; `varied` runs help shape them."""
    if (found := _free_runs(model, training)) is not None:
        add_uncertainty_from(model, _draws(model, *found, method), training, typical, varied)


@torch.no_grad()
def add_uncertainty_from(
    model: Dynamics, draws: Tensor, training: Dataset, typical: Sequence[HeldOut], varied: Dataset | None
) -> None:
    """`add_uncertainty`, with these `draws` (S, unknowns) from the posterior."""
    found = _free_runs(model, training)
    assert found is not None
    training, residuals, z = found
    visited, step = z[training.observed], training.horizon / training.intervals
    spreads = (visited - model.envelope.z_rest).square().mean(0).sqrt().maximum(1e-3 * spread(visited))
    model.bands = Bands(draws, draws[:0], [step * each for each in _LOOKBACK], spreads)
    every = [*typical, *([] if varied is None else [HeldOut(misses(model, varied), varied)])]
    errors = [_Errors(model, each) for each in every]
    model.bands.weights = visited.new_tensor(
        np.stack([_weights(errors, len(typical), output) for output in range(model.n_outputs)], 1)
    )
    model.noise = noise_levels(model, training, z, residuals)


@torch.no_grad()
def shared_band(model: Dynamics, held_out: HeldOut) -> np.ndarray:
    """Weights (signs,) that suit all columns of the misses alike, and need no draws of the weights."""
    assert model.bands is not None
    plain = model.bare()
    plain.encoder, plain.info = model.encoder, model.info
    plain.bands = Bands(
        model.bands.draws[:0], model.bands.weights, model.bands.time_constants, model.bands.spreads
    )
    return _weights([_Errors(plain, held_out)], 1, slice(None))


def _free_runs(model: Dynamics, data: Dataset) -> tuple[Dataset, Tensor, Tensor] | None:
    """Enough of the runs that stay finite, the residuals there with NaN where unknown, and the states."""
    data = data.select(evenly_spaced(len(data), max(1, _STEPS // data.intervals), data.y.device))
    y, z = free_run(model, data)
    if not (whole := torch.cat([y, z], 2).isfinite().flatten(1).all(1)).any():
        return None
    data = data.select(whole)
    return data, ((y[whole] - data.y) / model.envelope.y_scale).where(data.known, torch.nan), z[whole]


def _draws(model: Dynamics, data: Dataset, residuals: Tensor, z: Tensor, method: Method) -> Tensor:
    """(draws, unknowns) from the Laplace approximation of the posterior. None if it is too large to find."""
    residuals = residuals.nan_to_num(0)
    point = flattened(model.unknowns())
    random = np.random.default_rng(method.seed)
    if default_optimiser(model) != "lm" or not residuals.any():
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
    noise = float(residuals.square().sum() / data.known.sum()) * correlation_length(residuals)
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

    def __init__(self, model: Dynamics, held_out: HeldOut) -> None:
        runs = evenly_spaced(len(held_out.runs), max(1, _STEPS // held_out.runs.intervals), CPU)
        data, errors = held_out.runs.select(runs), to_numpy(held_out.misses[runs])
        z, counted = free_run(model, data)[1], np.isfinite(errors)
        places = np.argwhere(counted.any(2))
        some = tuple(places[to_numpy(evenly_spaced(len(places), _SAMPLES, CPU))].T)
        self._counted, self._squares = counted[some], np.square(errors[some])
        found = signs(model, *data.inputs, z.nan_to_num(0, 0, 0))
        columns = None if errors.shape[2] == model.n_outputs else 1
        self._signs = np.stack(
            [np.broadcast_to(each[some][:, :columns], self._counted.shape) for each in found], 2
        )

    def of(self, output: int | slice) -> tuple[np.ndarray, np.ndarray]:
        """The signs (N, signs), and the squared errors (N,)."""
        counted = self._counted[:, output]
        return self._signs[:, output][counted], self._squares[:, output][counted]


def _weights(sets: list[_Errors], typical: int, output: int | slice) -> np.ndarray:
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
