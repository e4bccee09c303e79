"""Learning a trained model's errors: its bands, and the noise levels of its filter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kbrtorch.backends.jacobian import linearise
from kbrtorch.data.dataset import Dataset
from kbrtorch.fit.objective import Unknowns
from kbrtorch.fit.output_error import correlation_length
from kbrtorch.fit.priors import Ridges, posterior_draws
from kbrtorch.fit.trainer import Method, default_optimiser
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.uncertainty import Bands
from kbrtorch.runtime.bands import regressors
from kbrtorch.runtime.disturbances import noise_levels
from kbrtorch.runtime.scoring import HeldOut, can_run_free, free_run, in_horizons, scaled_errors
from kbrtorch.support.arrays import CPU, evenly_spaced, spread, to_numpy
from kbrtorch.support.marquardt import cholesky

BEYOND_THE_LOG = 1.3  # bands are that much wider, as use goes further than any held-out part did
N_DRAWS = 10

_STEPS = 40_000  # of the training runs, that the posterior is found from
_SAMPLES = 10_000  # of each held-out set, that the bands are fitted to
_PRIOR_SPREAD = 1.0  # of a parameter that nothing else holds
_LEAST_POSTERIOR = 0.1  # the least weight of the posterior variance, even if the held-out runs need none
_COVERED = 0.97  # by two standard deviations, unless the band is then too wide
_WIDEST = 1.8  # times the error, in root mean square
_UPDATES = 60


class _FreeRuns(NamedTuple):
    data: Dataset
    errors: Tensor  # (runs, K + 1, p) in units of y_scale, with NaN where an output is not known
    z: Tensor


@torch.no_grad()
def add_uncertainty(
    model: Dynamics, training: Dataset, typical: Sequence[HeldOut], varied: Dataset | None, method: Method
) -> None:
    """Sets `bands` and `noise`.

    The `typical` errors fix the bands' size, and `varied` runs help shape them.
    """
    is_unstable = not can_run_free(model, training)
    observed = _finite_runs(model, training.by_one_step) if is_unstable else None
    if is_unstable:
        training, typical = in_horizons(model, training), [each.in_horizons(model) for each in typical]
    runs = _finite_runs(model, training)
    if runs is not None:
        add_uncertainty_from(model, _laplace_draws(model, runs, method), training, typical, varied)
    if observed is not None:
        model.noise = noise_levels(model, observed.data, observed.z, observed.errors)


@torch.no_grad()
def add_uncertainty_from(
    model: Dynamics, draws: Tensor, training: Dataset, typical: Sequence[HeldOut], varied: Dataset | None
) -> None:
    """As `add_uncertainty`, with these `draws` (S, size) from the posterior."""
    runs = _finite_runs(model, training)
    assert runs is not None
    visited, step = runs.z[runs.data.observed], runs.data.horizon / runs.data.intervals
    spreads = (visited - model.envelope.z_rest).square().mean(0).sqrt().maximum(1e-3 * spread(visited))
    model.bands = Bands(draws, draws[:0], [step * 4**k for k in range(Bands.N_TIME_CONSTANTS)], spreads)
    sets = list(typical) if varied is None else [*typical, HeldOut(scaled_errors(model, varied), varied)]
    samples = [_Samples(model, each) for each in sets]
    weights = [_fit_variance(samples, len(typical), output) for output in range(model.n_outputs)]
    model.bands.weights = visited.new_tensor(np.stack(weights, 1))
    model.noise = noise_levels(model, runs.data, runs.z, runs.errors)


@torch.no_grad()
def shared_band(model: Dynamics, held_out: HeldOut) -> np.ndarray:
    """Returns weights (regressors,) that suit all columns of the errors alike, and need no draws."""
    bands = model.bands
    assert bands is not None
    without_draws = Bands(bands.draws[:0], bands.weights, bands.time_constants, bands.spreads)
    return _fit_variance([_Samples(model.with_parts(bands=without_draws), held_out)], 1, slice(None))


def _finite_runs(model: Dynamics, data: Dataset) -> _FreeRuns | None:
    """Returns enough of the model's runs, without those that diverge. None if they all do."""
    data = data.select(evenly_spaced(len(data), max(1, _STEPS // data.intervals), data.y.device))
    y, z = free_run(model, data)
    is_finite = torch.cat([y, z], 2).isfinite().flatten(1).all(1)
    if not is_finite.any():
        return None
    data = data.select(is_finite)
    errors = ((y[is_finite] - data.y) / model.envelope.y_scale).where(data.known, torch.nan)
    return _FreeRuns(data, errors, z[is_finite])


def _laplace_draws(model: Dynamics, runs: _FreeRuns, method: Method) -> Tensor:
    """Returns (S, size) from the Laplace approximation of the posterior. S is 0 if that is out of reach."""
    data, z, errors = runs.data, runs.z, to_numpy(runs.errors.nan_to_num(0))
    random, none = np.random.default_rng(method.seed), z.new_zeros(0, model.size)
    if default_optimiser(model) != "lm" or not errors.any():
        return none

    def normal_matrix(some: Dataset, starts: Tensor) -> np.ndarray:
        weights = to_numpy(some.known[:, 1:]).astype(float)
        arguments = to_numpy(starts), np.zeros_like(weights), weights, random, method.autograd
        return linearise(model, some, *arguments).normal_matrix()

    # A change of coordinates alters no run from rest, but any other. Windows along the runs pin it down.
    length = max(8, min(data.intervals // 8, 100))
    firsts = list(range(0, data.intervals - length + 1, length))
    windows = Dataset.joined([data.between(first, first + length) for first in firsts]) if firsts else data
    starts = z[:, firsts or [0]].transpose(0, 1).flatten(0, 1)
    normal = (normal_matrix(data, z[:, 0]) + normal_matrix(windows, starts)) / 2
    noise = float(np.square(errors).sum()) / int(data.known.sum()) * correlation_length(errors)
    ridges, parameters = Ridges(model.functions), Unknowns(model).read()
    for _ in range(2):
        ridges.update(normal, parameters, noise)
    factor = cholesky(normal, ridges.values.clip(noise / _PRIOR_SPREAD**2) + 1e-12 * normal.diagonal())
    return (
        none if factor is None else z.new_tensor(math.sqrt(noise) * posterior_draws(factor, N_DRAWS, random))
    )


class _Samples:
    """Some of a model's squared errors on held-out runs, and the bands' regressors there."""

    def __init__(self, model: Dynamics, held_out: HeldOut) -> None:
        runs = evenly_spaced(len(held_out.runs), max(1, _STEPS // held_out.runs.intervals), CPU)
        data, errors = held_out.runs.select(runs), to_numpy(held_out.errors[runs])
        z, counted = free_run(model, data)[1], np.isfinite(errors)
        places = np.argwhere(counted.any(2))
        some = tuple(places[to_numpy(evenly_spaced(len(places), _SAMPLES, CPU))].T)
        self._counted, self._squares = counted[some], np.square(errors[some])
        n_columns = None if errors.shape[2] == model.n_outputs else 1
        found = [each[some][:, :n_columns] for each in regressors(model, *data.inputs, z.nan_to_num(0, 0, 0))]
        self._regressors = np.stack([np.broadcast_to(each, self._counted.shape) for each in found], 2)

    def of(self, output: int | slice) -> tuple[np.ndarray, np.ndarray]:
        """Returns the regressors (N, regressors), and the squared errors (N,)."""
        counted = self._counted[:, output]
        return self._regressors[:, output][counted], self._squares[:, output][counted]


def _fit_variance(sets: list[_Samples], n_typical: int, output: int | slice) -> np.ndarray:
    """Returns the regressors' weights of greatest Gaussian likelihood, found by multiplicative updates.

    They are then scaled so that the band covers the errors of the first `n_typical` sets.
    """
    parts = [each.of(output) for each in sets]
    design, squares = (np.concatenate(each) for each in zip(*parts, strict=True))
    typical = slice(sum(len(each[1]) for each in parts[:n_typical]))
    if not squares[typical].any():
        return np.eye(design.shape[1])[Bands.POSTERIOR]
    mean_square, sizes = squares[typical].mean(), design[typical].mean(0)
    floor = 1e-3 * mean_square  # exact samples, as at rest, would otherwise rule the likelihood
    weights = mean_square / np.where(sizes > 0, sizes, np.inf) / len(sizes)
    for _ in range(_UPDATES):
        variance = design @ weights + 1e-3 * floor
        weights *= np.sqrt(((squares + floor) / variance**2) @ design / (1 / variance @ design + 1e-300))
    variance = design[typical] @ weights
    to_cover = np.quantile(squares[typical] / variance, _COVERED) / 2**2
    weights *= min(to_cover, _WIDEST**2 * mean_square / variance.mean())
    least = min(_LEAST_POSTERIOR, 0.3 * mean_square / (sizes[Bands.POSTERIOR] + 1e-300))
    weights[Bands.POSTERIOR] = max(weights[Bands.POSTERIOR], least)
    return weights
