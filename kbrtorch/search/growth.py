"""Giving a trained model more states, or feedthrough, without changing its outputs."""

from __future__ import annotations

import copy

import torch
from torch import Tensor
from torch.nn.functional import pad

from kbrtorch.balancing.maps import BalancingMap
from kbrtorch.closures import ProjectedClosure
from kbrtorch.evidence.evidence import Evidence
from kbrtorch.reduced.envelope import Envelope, no_axes
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.regression.expansion import KernelExpansion
from kbrtorch.regression.sections import Directions, Monomials

_BY_STATE = ("z_rest", "z_region", "z_limits", "output_slope", "anchors")


def can_grow(model: ReducedODE) -> bool:
    """A section at a centre would see the new states."""
    functions = model.closure.regression, model.output_map
    if model.order == model.closure.regression.hidden:  # no state to follow
        return False
    return isinstance(model.closure, ProjectedClosure) and not any(len(each.centres) for each in functions)


@torch.no_grad()
def grow(model: ReducedODE, order: int, evidence: Evidence) -> ReducedODE:
    """The new states are lags of the old ones. Nothing depends on them yet, but training can make it so."""
    q, extra, old = model.order, order - model.order, model.envelope
    field, output = _widened(model.closure.regression, extra, extra), _widened(model.output_map, extra, 0)
    sizes = torch.linalg.eigvals(old.dynamics_slope).abs().clamp_min(1 / evidence.runs.horizon)
    rates = sizes.log().quantile((torch.arange(extra).to(sizes) + 0.5) / extra).exp()
    rates = rates.minimum(1 / old.max_step)  # so that the steps stay stable
    new, followed = (
        q + torch.arange(extra, device=rates.device),
        field.hidden + torch.arange(extra, device=rates.device) % (q - field.hidden),
    )
    first = field.n_unpenalised - order - field.n_inputs
    field.scale[new], field.weight[first + new, new], field.weight[first + followed, new] = rates, -1, 1

    buffers = dict(old.named_buffers())
    buffers |= {name: torch.cat([buffers[name], buffers[name][..., followed]], -1) for name in _BY_STATE}
    buffers |= no_axes(order + model.n_inputs, rates)
    buffers["output_slope"][:, new] = 0
    slope = buffers["dynamics_slope"] = pad(old.dynamics_slope, (0, extra, 0, extra))
    slope[new, new], slope[new, followed] = -rates, rates
    assert isinstance(model.encoder, BalancingMap)
    weights = model.encoder.weights
    encoder = model.encoder.with_weights(torch.cat([weights, weights[:, followed]], 1))
    return ReducedODE(
        ProjectedClosure(field), output, Envelope(**buffers), encoder, None, copy.copy(model.info)
    )


@torch.no_grad()
def with_feedthrough(model: ReducedODE) -> ReducedODE:
    """A copy whose output map sees the inputs, at zero weight. It must have no centres."""
    model = copy.deepcopy(model)
    old, m = model.output_map, model.n_inputs
    affine, others = old.weight.tensor_split([old.n_unpenalised])
    widens = old.directions is not None and not old.control_affine
    model.output_map = KernelExpansion(
        torch.cat([pad(affine, (0, 0, 0, m)), others]),
        old.scale,
        pad(old.centres, (0, 0 if old.control_affine else m)),
        old.kernel,
        m,
        old.control_affine,
        old.pinned,
        old.monomials,
        old.directions and Directions(pad(old.directions.vectors, (0, m * widens)), old.directions.hidden),
        old.hidden,
    )
    return model


def _widened(function: KernelExpansion, states: int, outputs: int) -> KernelExpansion:
    """With more states and outputs, all at zero weight."""
    q, monomials, directions = function.n_states, function.monomials, function.directions

    def with_gap(values: Tensor, at: int) -> Tensor:
        return torch.cat([values[:at], values.new_zeros(states, values.shape[1]), values[at:]])

    if monomials is not None:
        factors = [[place + states * (place > q) for place in each] for each in monomials.factors]
        monomials = Monomials(factors, monomials.norms.clone())
    return KernelExpansion(
        pad(with_gap(function.weight, function.n_unpenalised - function.n_inputs), (0, outputs)),
        pad(function.scale, (0, outputs)).clone(),
        pad(function.centres, (0, states)),
        function.kernel,
        function.n_inputs,
        function.control_affine,
        function.pinned,
        monomials,
        None
        if directions is None
        else Directions(with_gap(directions.vectors.T, 1 + q).T.contiguous(), directions.hidden),
        function.hidden,
        function.conserved,
    )
