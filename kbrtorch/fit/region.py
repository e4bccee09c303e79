"""Fitting a model's trained region and its limits to its runs."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.envelope import AXES, REGION_MARGIN, unlimited
from kbrtorch.model.expansion import Function
from kbrtorch.runtime.scoring import free_run
from kbrtorch.support.arrays import evenly_spaced, pad, spread

_LIMIT_MARGIN = 0.25  # of the width seen in training, on each side
_ROUNDING_MARGIN = 1e-3
_LEAST_SLACK = 0.05  # of a unit spread, for a combination that hardly varied
_LOST = 10  # times the usual error of a run
_MOST_SORTED = 20_000  # samples, of which the anchors are quantiles
_SLOPE_SAMPLES = 200


@torch.no_grad()
def fit_region(model: Dynamics, z: Tensor, u: Tensor, horizon: float) -> float:
    """Sets the region, the limits, the slopes beyond them and the anchors, from z (N, q) and u (N, m).

    Returns the largest magnitude of the model's poles at those samples.
    """
    envelope, everything = model.envelope, z.new_tensor([[-math.inf], [math.inf]])
    envelope.z_region.copy_(_box(z, REGION_MARGIN))
    envelope.u_region.copy_(_box(u, REGION_MARGIN).clamp(*_stable_ranges(model)))
    envelope.u_range.copy_(torch.stack(u.aminmax(dim=0)))
    envelope.z_limits.copy_(_box(z, _LIMIT_MARGIN) if _needs_limits(model) else everything)
    for box in (envelope.z_region, envelope.z_limits):
        box[:, : model.states.n_unlimited] = everything
    envelope.u_limits.copy_(_input_limits(model, u).clamp(*envelope.scaled_input(_stable_ranges(model))))
    few = z[:: 1 + len(z) // _MOST_SORTED]
    quantiles = evenly_spaced(10 * len(few), len(envelope.anchors), z.device) // 10
    envelope.anchors.copy_(few[few[:, 0].argsort()[quantiles]])
    some = evenly_spaced(len(z), _SLOPE_SAMPLES, z.device)
    z, u = z[some], envelope.scaled_input(u[some])
    (jacobians, by_inputs), of_outputs = (
        _jacobians(each.bind(), z, u) for each in (model.closure, model.output_map)
    )
    mean = jacobians.mean(0)
    envelope.dynamics_slope.copy_(mean if model.is_linear else model.states.continuation(mean, horizon))
    envelope.dynamics_input_slope.copy_(by_inputs.mean(0))
    envelope.output_slope.copy_(of_outputs[0].mean(0))
    envelope.output_input_slope.copy_(of_outputs[1].mean(0))
    if (
        model.states.parameters is not None
    ):  # their effect is a factor of the state, and no mean slope has that
        for slopes in (envelope.dynamics_input_slope, envelope.output_input_slope):
            slopes[:, list(model.states.parameters.places)] = 0
    return max(float(torch.linalg.eigvals(jacobians).abs().max()), 1 / horizon)


@torch.no_grad()
def bound_combinations(model: Dynamics, data: Dataset, is_logged: bool) -> None:
    """Bounds the combinations of states and inputs that varied least, which a box would leave free.

    Only stable states take part, since the values of the others tell only how long a run has lasted. A log
    has no extra runs that reach further, and gets twice the margin.
    """
    envelope, first = model.envelope, model.states.n_leading
    samples = torch.cat([free_run(model, data)[1], data.nodes], 2)[data.observed]
    z = samples[:, : model.order]
    samples = samples[(z == envelope.within_limits(z)).all(1)]
    if len(samples) < 2 or first == samples.shape[1]:
        return
    units = spread(samples[:, first:])
    centred = (samples - samples.mean(0))[:, first:] / units
    axes = torch.linalg.eigh(centred.T @ centred).eigenvectors[:, :AXES] / units[:, None]
    envelope.axes.copy_(pad(axes, (0, envelope.axes.shape[1] - axes.shape[1], first, 0)))
    margin = 2 * REGION_MARGIN if is_logged else REGION_MARGIN
    slack = samples.new_tensor([[-_LEAST_SLACK], [_LEAST_SLACK]])
    envelope.axes_region.copy_(_box(samples @ envelope.axes, margin) + slack)


@torch.no_grad()
def widen_region(model: Dynamics, runs: Dataset, with_margin: bool = False) -> None:
    """Widens the region so that these runs are not flagged, nor `with_margin` any a little beyond them."""
    y, z = free_run(model, runs)
    seen = runs.observed & follow_the_original(model, runs, y, 0.1)[:, None] & z.isfinite().all(2)
    if seen.any():
        margin = REGION_MARGIN if with_margin else _ROUNDING_MARGIN
        model.envelope.widen_region(z[seen], runs.nodes[seen], margin)
        model.envelope.u_region.clamp_(*_stable_ranges(model))


def follow_the_original(model: Dynamics, data: Dataset, y: Tensor, allowed: float) -> Tensor:
    """Returns a mask (runs,) of all runs but those whose error is above `allowed` and far above the usual."""
    errors = ((y - data.y) / model.envelope.y_scale).where(data.known, 0)
    sizes = (errors.square().sum((1, 2)) / data.known.sum((1, 2)).clamp_min(1)).sqrt().nan_to_num(math.inf)
    return sizes <= (_LOST * sizes.median()).clamp_min(allowed)


def _needs_limits(model: Dynamics) -> bool:
    """A passive model is sound everywhere, and would cease to be passive beyond any limits."""
    return not model.is_linear and model.passive_form is None


def _input_limits(model: Dynamics, u: Tensor) -> Tensor:
    """Returns limits that include the rest input, and any earlier ones. An affine model needs none."""
    envelope = model.envelope
    if not _needs_limits(model) or all(each.is_affine_in_each_input for each in model.functions):
        return unlimited(envelope.u_shift)
    limits = _box(envelope.scaled_input(torch.cat([u, envelope.u_shift[None]])), _LIMIT_MARGIN)
    earlier = envelope.u_limits.where(envelope.u_limits.isfinite(), limits)
    return torch.stack([limits[0].minimum(earlier[0]), limits[1].maximum(earlier[1])])


def _stable_ranges(model: Dynamics) -> Tensor:
    """Returns the inputs (2, m) between which the model is kept stable. Only parameters have such ends."""
    parameters, ranges = model.states.parameters, unlimited(model.envelope.u_shift)
    if parameters is not None:
        ranges[:, list(parameters.places)] = ranges.new_tensor([parameters.low, parameters.high])
    return ranges


def _box(samples: Tensor, margin: float) -> Tensor:
    low, high = samples.aminmax(dim=0)
    room = margin * (high - low) + 1e-9 * high.abs()
    return torch.stack([low - room, high + room])


def _jacobians(function: Function, z: Tensor, u: Tensor) -> tuple[Tensor, ...]:
    """Returns ∂function/∂z (N, outputs, q) and ∂function/∂u (N, outputs, m) at each sample."""
    sizes = [z.shape[1], u.shape[1]]
    with torch.enable_grad():
        both = torch.cat([z, u], 1).requires_grad_()
        values = function(*both.split(sizes, 1)).sum(0)
        rows = [torch.autograd.grad(each, both, retain_graph=True)[0] for each in values]
    return torch.stack(rows, 1).nan_to_num(0, 0, 0).split(sizes, 2)
