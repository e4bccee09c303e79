"""Choosing a model's integration method and its time step: the cheapest that hardly adds to its error."""

from __future__ import annotations

import math
from functools import cache

import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset
from kbrtorch.fit.region import fit_region, follow_the_original
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.parameters import Parameters
from kbrtorch.runtime.scoring import free_run
from kbrtorch.support.arrays import evenly_spaced

# The choices, from the cheapest on: the substeps in a sampling interval, and the stages of each.
_CHOICES = ((1, 2), *((count, 4) for count in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)))
_STEP_SHARE = 0.15  # of the model's own error, that the time step may add: 1 % more in quadrature
_TRIAL_RUNS = 16
_RESCUE = 8  # times shorter


def guess_step(model: Dynamics, data: Dataset, rate: float) -> None:
    """Sets a step that is good enough to compare models by, from the `rate` of the fastest pole alone."""
    interval = _usual_interval(data)
    if model.is_linear:
        _set_step(model, interval, stiff=True)
    else:
        _set_step(model, interval / min(math.ceil(rate * interval / 4), 8), stiff=rate * interval > 1)


def fit_envelope(
    model: Dynamics, data: Dataset, starts: Tensor, error: float, is_draft: bool = False
) -> None:
    """Fits the region to the model's own runs, and takes the cheapest step that hardly adds to `error`."""
    y, z = free_run(model, data, starts)
    is_guide = follow_the_original(model, data, y, 1)
    if not is_guide.all():
        data, starts, z = data.select(is_guide), starts[is_guide], z[is_guide]
    z = z[data.observed]
    if not z.isfinite().all():
        return
    rate, interval = fit_region(model, z, data.nodes[data.observed], data.horizon), _usual_interval(data)
    if model.is_linear:
        _set_step(model, max(interval, 0.1 / rate), stiff=True)
    elif not model.is_projected:  # too slow in torch to try many steps
        _set_step(model, min(max(interval, 0.1 / rate), max(1 / rate, interval / 8)), stiff=False)
    else:
        if len(data) > _TRIAL_RUNS:
            even = evenly_spaced(len(data), _TRIAL_RUNS, z.device)
            some = torch.cat([even, _most_fragile(model, data, starts)]).unique()
            data, starts = data.select(some), starts[some]
        if model.states.parameters is not None and not is_draft:
            data, starts = _with_corners(data, starts, model.states.parameters)
        allowed = min(max(_STEP_SHARE * error, 1e-7), 2e-3)
        _try_steps(model, data, starts, interval, rate, allowed, is_draft)


def rescue_lost_runs(model: Dynamics, data: Dataset, starts: Tensor) -> None:
    """Shortens the step, if that alone brings back a run.

    One that is far stiffer than the others needs it.
    """
    step = model.envelope.max_step.clone()
    is_lost = ~follow_the_original(model, data, free_run(model, data, starts)[0], 1)
    if is_lost.any() and model.is_projected and not model.is_linear:
        model.envelope.max_step.copy_(step / _RESCUE)
        runs = data.select(is_lost)
        errors = (free_run(model, runs, starts[is_lost])[0] - runs.y) / model.envelope.y_scale
        if not (errors.where(runs.known, 0).square().mean((1, 2)) < 1).any():
            model.envelope.max_step.copy_(step)


def _try_steps(
    model: Dynamics,
    data: Dataset,
    starts: Tensor,
    interval: float,
    rate: float,
    allowed: float,
    is_draft: bool,
) -> None:
    """Sets the first choice whose outputs lie within `allowed` of those with twice as many substeps."""

    @cache
    def outputs(count: int, stiff: bool, stages: int = 4) -> Tensor:
        _set_step(model, interval / count, stiff, stages)
        return free_run(model, data, starts)[0][data.observed] / model.envelope.y_scale

    for count, stages in _CHOICES:
        # A finished model takes second-order steps only where nobody could tell.
        tolerance = allowed if is_draft or stages == 4 else allowed / 100
        reference = outputs(2 * count, rate * interval > 2 * count)
        explicit_is_stable = rate * interval < 0.6 * stages * count
        for stiff in (False, True) if explicit_is_stable else (True,):
            if (outputs(count, stiff, stages) - reference).square().mean().sqrt() <= tolerance:
                # On a grid far finer than the model needs, longer steps do too.
                longest = max(interval, 0.1 ** (4 / stages) / rate) if count == 1 else interval / count
                _set_step(model, longest, stiff, stages)
                return
    _set_step(model, interval / _CHOICES[-1][0], stiff=True)


def _with_corners(data: Dataset, starts: Tensor, parameters: Parameters) -> tuple[Dataset, Tensor]:
    """Adds copies of some runs with the parameters at their corners, where the poles are fastest."""
    corners = parameters.corners(_TRIAL_RUNS // 2)
    some = torch.arange(len(corners), device=starts.device) % len(data)
    copies = data.select(some).holding(parameters.places, starts.new_tensor(corners))
    return Dataset.joined([data, copies]), torch.cat([starts, starts[some]])


def _most_fragile(model: Dynamics, data: Dataset, starts: Tensor) -> Tensor:
    """Returns up to two runs that the longest step would lose, so that the choice of step heeds them."""
    envelope, y = model.envelope, free_run(model, data, starts)[0]
    step = envelope.max_step.clone()
    envelope.max_step.fill_(1.0001 * _usual_interval(data))
    changes = ((free_run(model, data, starts)[0] - y) / envelope.y_scale).square().mean((1, 2))
    envelope.max_step.copy_(step)
    worst = changes.nan_to_num(math.inf).argsort(descending=True, stable=True)[:2]
    return worst[~(changes[worst] < 0.1)]


def _usual_interval(data: Dataset) -> float:
    """Returns the sampling interval, taken long enough to cover jitter but not gaps."""
    lengths = data.inputs[0].flatten().sort().values
    middle = torch.searchsorted(lengths.cumsum(0), lengths.sum() / 2)  # by time, so slivers do not count
    return min(float(lengths[-1]), 1.5 * float(lengths[middle]))


def _set_step(model: Dynamics, step: float, stiff: bool, stages: int = 4) -> None:
    model.envelope.max_step.fill_(step * 1.0001)  # so that rounding in t never adds a substep
    model.envelope.stiff.fill_(stiff)
    model.envelope.stages.fill_(stages)
