"""Fitting a model's envelope to its runs: the region, the limits and the time step."""

from __future__ import annotations

import math
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from kbrtorch.closures import ProjectedClosure
from kbrtorch.data.dataset import Dataset
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.envelope import AXES
from kbrtorch.reduced.scoring import free_run
from kbrtorch.regression.expansion import Function
from kbrtorch.support.arrays import evenly_spaced, identity, spread

_REGION_MARGIN = 0.1  # of the width seen in training, on each side
_ROUNDING = 1e-3
_LEAST_SLACK = 0.05  # of a unit spread, for a combination that hardly varied
_RESCUE = 8  # times shorter
_LOST = 10  # times the usual error of a run
_SORTED = 20_000  # samples at most, of which the anchors are quantiles
_LIMIT_MARGIN = 0.25
_STEPS = ((1, 2), *((count, 4) for count in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)))  # substeps and stages
_STEP_SHARE = 0.15  # of the model's own error, that the time step may add: 1 % more in quadrature


@torch.no_grad()
def enclose(model: Dynamics, z: Tensor, u: Tensor, horizon: float) -> float:
    """Set the region, limits, slopes and anchors from samples z (N, q) and u (N, m).

    Returns the model's fastest rate there.
    """
    envelope = model.envelope
    envelope.z_region.copy_(_box(z, _REGION_MARGIN))
    envelope.u_region.copy_(_box(u, _REGION_MARGIN))
    few = z[:: 1 + len(z) // _SORTED]
    envelope.anchors.copy_(few[few[:, 0].argsort()[evenly_spaced(10 * len(few), 8, z.device) // 10]])
    envelope.z_limits.copy_(_box(z, _LIMIT_MARGIN))
    some = evenly_spaced(len(z), 200, z.device)
    z, u = z[some], envelope.scaled_input(u[some])
    slopes = _slopes(model.closure.bind(), z, u)
    mean = slopes.mean(0)
    if model.is_linear:  # exact at any size
        envelope.z_limits.copy_(z.new_tensor([[-math.inf], [math.inf]]))
    else:
        # Even from beyond the limits an integrator is not pulled back, and only the inputs move a charge.
        integrators = model.closure.regression.hidden
        mean[: integrators * model.closure.regression.conserved] = 0
        mean[:, :integrators], decaying = 0, mean[integrators:, integrators:]
        if len(decaying):
            decaying -= (torch.linalg.eigvals(decaying).real.max() + 0.2 / horizon).clamp_min(0) * identity(
                len(decaying), z
            )
    for box in (envelope.z_region, envelope.z_limits):
        box[:, : int(envelope.unbounded)] = z.new_tensor([[-math.inf], [math.inf]])
    envelope.dynamics_slope.copy_(mean)
    envelope.output_slope.copy_(_slopes(model.output_map.bind(), z, u).mean(0))
    return max(float(torch.linalg.eigvals(slopes).abs().max()), 1 / horizon)


def guess_step(model: Dynamics, data: Dataset, rate: float) -> None:
    """A step that is good enough to compare models by, from the fastest rate alone."""
    interval = _interval(data)
    stiff = rate * interval > 1 or model.is_linear
    _set_step(model, interval / (1 if model.is_linear else min(math.ceil(rate * interval / 4), 8)), stiff)


def fit_envelope(model: Dynamics, data: Dataset, starts: Tensor, error: float, draft: bool = False) -> None:
    """Fit the envelope to the model's own runs, and take the cheapest step that hardly adds to `error`.

    A finished model takes second-order steps only where nobody could tell. A `draft` takes them sooner.
    """
    y, z = free_run(model, data, starts)
    if not (whole := _follow_the_original(model, data, y, 1)).all():
        data, starts, z = data.select(whole), starts[whole], z[whole]
    if not (z := z[data.observed]).isfinite().all():
        return
    rate, interval = enclose(model, z, data.nodes[data.observed], data.horizon), _interval(data)
    if model.is_linear:
        _set_step(model, max(interval, 0.1 / rate), stiff=True)
        return
    if not isinstance(model.closure, ProjectedClosure):  # too slow in torch to try many steps
        _set_step(model, min(max(interval, 0.1 / rate), max(1 / rate, interval / 8)), stiff=False)
        return
    some = torch.cat([evenly_spaced(len(data), 16, z.device), _most_fragile(model, data, starts)]).unique()
    data, starts = data.select(some), starts[some]

    @cache
    def outputs(count: int, stiff: bool, stages: int = 4) -> Tensor:
        _set_step(model, interval / count, stiff, stages)
        return free_run(model, data, starts)[0][data.observed] / model.envelope.y_scale

    for count, stages in _STEPS:
        allowed = min(max(_STEP_SHARE * error, 1e-7), 2e-3) / (1 if draft or stages == 4 else 100)
        finer = outputs(2 * count, rate * interval > 2 * count)
        for stiff in (False, True) if rate * interval < 0.6 * stages * count else (True,):
            if (outputs(count, stiff, stages) - finer).square().mean().sqrt() <= allowed:
                # On a grid far finer than the model needs, longer steps do too.
                longest = max(interval, 0.1 ** (4 / stages) / rate) if count == 1 else interval / count
                _set_step(model, longest, stiff, stages)
                return
    _set_step(model, interval / count, stiff=True)


@torch.no_grad()
def turn_region(model: Dynamics, data: Dataset, is_logged: bool) -> None:
    """Bound the combinations of states and inputs that varied least, which a box would leave free.

    Integrators stay out of it: where they are tells only how long a run has lasted. A log has no extra
    runs that reach further, and gets twice the margin.
    """
    envelope, integrators = model.envelope, model.closure.regression.hidden
    samples = torch.cat([free_run(model, data)[1], data.nodes], 2)[data.observed]
    z = samples[:, : model.order]
    samples = samples[(z == envelope.within_limits(z)).all(1)]
    if len(samples) < 2 or integrators == samples.shape[1]:
        return
    units = spread(samples[:, integrators:])
    centred = (samples - samples.mean(0))[:, integrators:] / units
    axes = torch.linalg.eigh(centred.T @ centred).eigenvectors[:, :AXES] / units[:, None]
    envelope.axes.copy_(pad(axes, (0, envelope.axes.shape[1] - axes.shape[1], integrators, 0)))
    slack = samples.new_tensor([[-_LEAST_SLACK], [_LEAST_SLACK]])
    envelope.axes_region.copy_(_box(samples @ envelope.axes, _REGION_MARGIN * (1 + is_logged)) + slack)


@torch.no_grad()
def cover(model: Dynamics, runs: Dataset, margin: bool = False) -> None:
    """Widen the region so that these runs are not flagged, nor with a `margin` any a little beyond."""
    y, z = free_run(model, runs)
    seen = runs.observed & _follow_the_original(model, runs, y, 0.1)[:, None]
    z = z[seen]
    finite = z.isfinite().all(1)
    if finite.any():
        model.envelope.widen_region(
            z[finite], runs.nodes[seen][finite], _REGION_MARGIN if margin else _ROUNDING
        )


def rescue_lost_runs(model: Dynamics, data: Dataset, starts: Tensor) -> None:
    """Shorten the step, if that alone brings back a run. One that is far stiffer than the others needs it."""
    step = model.envelope.max_step.clone()
    lost = ~_follow_the_original(model, data, free_run(model, data, starts)[0], 1)
    if lost.any() and not model.is_linear and isinstance(model.closure, ProjectedClosure):
        model.envelope.max_step.copy_(step / _RESCUE)
        runs = data.select(lost)
        misses = (free_run(model, runs, starts[lost])[0] - runs.y) / model.envelope.y_scale
        if not (misses.where(runs.known, 0).square().mean((1, 2)) < 1).any():
            model.envelope.max_step.copy_(step)


def _most_fragile(model: Dynamics, data: Dataset, starts: Tensor) -> Tensor:
    """The runs that the longest step would lose, so that the step is chosen with them in view."""
    envelope, found = model.envelope, free_run(model, data, starts)[0]
    step = envelope.max_step.clone()
    envelope.max_step.fill_(1.0001 * _interval(data))
    changes = ((free_run(model, data, starts)[0] - found) / envelope.y_scale).square().mean((1, 2))
    envelope.max_step.copy_(step)
    worst = changes.nan_to_num(math.inf).argsort(descending=True, stable=True)[:2]
    return worst[~(changes[worst] < 0.1)]


def _follow_the_original(model: Dynamics, data: Dataset, y: Tensor, allowed: float) -> Tensor:
    """(runs,): all but those whose error is above `allowed` and far above the usual. Those are no guide."""
    misses = ((y - data.y) / model.envelope.y_scale).where(data.known, 0)
    errors = (misses.square().sum((1, 2)) / data.known.sum((1, 2)).clamp_min(1)).sqrt().nan_to_num(math.inf)
    return errors <= (_LOST * errors.median()).clamp_min(allowed)


def _interval(data: Dataset) -> float:
    """The usual interval, taken long enough to cover jitter but not gaps."""
    lengths = data.inputs[0].flatten().sort().values
    middle = torch.searchsorted(lengths.cumsum(0), lengths.sum() / 2)  # by time, so slivers do not count
    return min(float(lengths[-1]), 1.5 * float(lengths[middle]))


def _set_step(model: Dynamics, step: float, stiff: bool, stages: int = 4) -> None:
    model.envelope.max_step.fill_(step * 1.0001)  # so that rounding in t never adds a substep
    model.envelope.stiff.fill_(stiff)
    model.envelope.stages.fill_(stages)


def _box(samples: Tensor, margin: float) -> Tensor:
    low, high = samples.aminmax(dim=0)
    room = margin * (high - low) + 1e-9 * high.abs()
    return torch.stack([low - room, high + room])


def _slopes(function: Function, z: Tensor, u: Tensor) -> Tensor:
    """∂function/∂z at each sample, (N, outputs, q)."""
    with torch.enable_grad():
        values = function(z := z.clone().requires_grad_(), u).sum(0)
        rows = [torch.autograd.grad(each, z, retain_graph=True)[0] for each in values]
    return torch.stack(rows, 1).nan_to_num(0, 0, 0)
