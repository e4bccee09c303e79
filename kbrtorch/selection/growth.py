"""Enlarging a trained model without changing its outputs: more features, more states, or feedthrough."""

from __future__ import annotations

import copy
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kbrtorch.balancing.maps import BalancingMap
from kbrtorch.fit.region import fit_region
from kbrtorch.kernels import Kernel
from kbrtorch.model.blocks import ColumnChange, Directions
from kbrtorch.model.closures import ProjectedClosure
from kbrtorch.model.envelope import Envelope, no_axes
from kbrtorch.model.expansion import Expansion
from kbrtorch.model.observer import Observer
from kbrtorch.regression.rls import output_scale
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.runtime.scoring import free_run
from kbrtorch.selection.directions import random_directions
from kbrtorch.selection.forms import Constraints, Form
from kbrtorch.selection.projection import Projection
from kbrtorch.support.arrays import identity, pad

_SHARPNESS = (0.5, 2.0)  # of new directions, as the spread of their arguments


@torch.no_grad()
def with_form(
    projection: Projection, trained: ReducedODE, form: Form, random: np.random.Generator
) -> ReducedODE:
    """Returns a copy with the features of `form` added at zero weight, among the model's own states.

    `trained` is linear, or else has that form but with fewer directions.
    """
    model, was_linear = copy.deepcopy(trained), trained.is_linear
    runs = projection.subsample if model.observer is None else projection.subsample.by_one_step
    z = free_run(model, runs)[1][projection.places].nan_to_num(0, 0, 0)
    u = model.envelope.scaled_input(projection.visited[1])
    if was_linear and projection.data.runs.x0 is None:
        z = _whiten(model, z, u)
        fit_region(model, z, projection.visited[1], projection.subsample.horizon)

    def extended(
        function: Expansion, kernel: Kernel, n_directions: int, constraints: Constraints
    ) -> Expansion:
        constraints = constraints.for_states(model.states)
        if was_linear:
            block = form.kernel_block(kernel, z, u[:, : function.n_inputs], constraints)
            function = function.with_outputs(identity(function.n_outputs, z), output_scale(function(z, u)))
            function = constraints.imposed_on(function if block is None else function.with_block(block))
        present = function.block(Directions)
        missing = n_directions - (0 if present is None else present.count)
        find = partial(random_directions, count=missing, sharpness=_SHARPNESS, random=random)
        return form.with_directions(function, z, u, constraints, find) if missing > 0 else function

    dynamics, output = model.functions
    model.states = form.states_for(model.states, projection.subsample.horizon)
    dynamics = extended(dynamics, form.dynamics_kernel, form.dynamics_directions, projection.of_dynamics)
    model.closure = ProjectedClosure(dynamics)
    model.output_map = extended(output, form.output_kernel, form.output_directions, projection.of_outputs)
    return model


def can_grow(model: ReducedODE) -> bool:
    """Whether `with_order` can add states, which need a stable state to follow."""
    has_stable_states = model.states.n_leading < model.order
    has_free_weights = model.is_projected and model.passive_form is None
    return (
        has_stable_states and has_free_weights and all(each.accepts_new_columns for each in model.functions)
    )


@torch.no_grad()
def with_order(model: ReducedODE, order: int, horizon: float) -> ReducedODE:
    """Returns a copy with more states: first-order lags of the old ones, on which nothing depends yet."""
    q, n_new, envelope = model.order, order - model.order, model.envelope
    pole_sizes = torch.linalg.eigvals(envelope.dynamics_slope).abs().clamp_min(1 / horizon)
    rates = pole_sizes.log().quantile((torch.arange(n_new).to(pole_sizes) + 0.5) / n_new).exp()
    rates = rates.minimum(1 / envelope.max_step)  # so that the steps stay stable
    first_stable = model.states.n_leading
    followed = first_stable + torch.arange(n_new, device=rates.device) % (q - first_stable)
    grown = with_lags(model, identity(q + model.n_inputs, rates)[followed], rates)
    assert isinstance(model.encoder, BalancingMap)
    weights = model.encoder.weights
    grown.encoder = model.encoder.with_weights(torch.cat([weights, weights[:, followed]], 1))
    return grown


@torch.no_grad()
def with_lags(model: ReducedODE, sources: Tensor, rates: Tensor) -> ReducedODE:
    """Returns a copy with the further states ẇ = rates (sources · (z, scaled u) − w), which nothing reads.

    `sources` is (count, q + m). All but the equations is left to the caller.
    """
    q, n_new, observer = model.order, len(rates), model.observer
    states = model.states.with_order(q + n_new)
    of_states, of_inputs = sources.tensor_split([q], 1)
    of_all = torch.cat([of_states, -identity(n_new, rates), of_inputs], 1)

    dynamics, output = (with_states(each, q + n_new) for each in model.functions)
    dynamics = dynamics.with_outputs(pad(identity(q, rates), (0, n_new)), torch.cat([dynamics.scale, rates]))
    dynamics.weight[dynamics.affine.state_features.start : dynamics.affine.size, q:] = of_all.T
    return model.with_parts(
        closure=ProjectedClosure(states.restrict(dynamics)),
        output_map=output,
        envelope=_envelope_with_lags(model.envelope, sources, rates[:, None] * of_all),
        states=states,
        observer=observer
        and Observer(pad(observer.gain, (0, 0, 0, n_new)), observer.step, observer.is_trained),
    )


def _envelope_with_lags(old: Envelope, sources: Tensor, slopes: Tensor) -> Envelope:
    """Each new state has the range of its source. `slopes` are those of their rates by (z, w, scaled u)."""
    q, n_new, u_rest = len(old.z_rest), len(sources), old.scaled_input(old.u_rest)

    def at_rest(z: Tensor) -> Tensor:
        return torch.cat([z, z @ sources[:, :q].T + sources[:, q:] @ u_rest], -1)

    def box(of_states: Tensor, of_inputs: Tensor) -> Tensor:
        ends = (torch.cat([of_states, of_inputs], 1)[:, None] * sources).where(sources != 0, 0)
        return torch.cat([of_states, torch.stack(ends.aminmax(dim=0)).sum(2)], 1)

    unbounded = no_axes(q + n_new + len(u_rest), sources)
    n_axes = old.axes.shape[1]
    unbounded["axes"][:q, :n_axes], unbounded["axes"][q + n_new :, :n_axes] = old.axes.tensor_split([q])
    unbounded["axes_region"][:, :n_axes] = old.axes_region
    return old.with_buffers(
        z_rest=at_rest(old.z_rest),
        anchors=at_rest(old.anchors),
        z_region=box(old.z_region, old.scaled_input(old.u_region)),
        z_limits=box(old.z_limits, old.u_limits),
        dynamics_slope=torch.cat([pad(old.dynamics_slope, (0, n_new)), slopes[:, : q + n_new]]),
        dynamics_input_slope=torch.cat([old.dynamics_input_slope, slopes[:, q + n_new :]]),
        output_slope=pad(old.output_slope, (0, n_new)),
        **unbounded,
    )


def with_feedthrough(model: ReducedODE, control_affine: bool) -> ReducedODE:
    """Returns a copy whose output map reads the inputs too."""
    model = copy.deepcopy(model)
    places: list[int | None] = [*range(1 + model.order)]
    change = ColumnChange(places, model.order, model.n_inputs, affine_in_new_inputs=control_affine)
    model.output_map = model.output_map.with_columns(change)
    return model


def with_states(function: Expansion, order: int) -> Expansion:
    """Returns the same function with `order` states among its arguments. It ignores the new ones."""
    places: list[int | None] = [
        *range(1 + function.n_states),
        *(1 + order + k for k in range(function.n_inputs)),
    ]
    return function.with_columns(ColumnChange(places, order, function.n_inputs))


def _whiten(linear: ReducedODE, z: Tensor, u: Tensor) -> Tensor:
    """Gives the states z no mean, unit spread and no correlation, as kernels expect. Returns the new ones.

    Where no start is known, nothing holds a model's coordinates in place while it trains. Only the stable
    states are mixed, so that the others keep their kinds.
    """
    (dynamics, output), q, stable = linear.functions, linear.order, linear.states.stable
    mean = z.mean(0)
    covariance = (z - mean).T @ (z - mean) / len(z)
    covariance = torch.block_diag(covariance.diagonal()[: stable.start].diag(), covariance[stable, stable])
    root = torch.linalg.cholesky(covariance + (1e-4 * covariance.diagonal() + 1e-12).diag())
    inverse = torch.linalg.inv(root).T
    rate_scale = (dynamics(z, u) @ inverse).square().mean(0).sqrt().clamp_min(1e-6 * dynamics.scale.min())
    for function, after, scale in ((dynamics, inverse, rate_scale), (output, None, output.scale)):
        constant, by_states, by_inputs = function.coefficients().tensor_split([1, 1 + q])
        moved = torch.cat([constant + mean @ by_states, root.T @ by_states, by_inputs])
        function.weight.copy_((moved if after is None else moved @ after) / scale)
        function.scale.copy_(scale)
    if linear.observer is not None:
        linear.observer.gain.copy_(inverse.T @ linear.observer.gain)
    return (z - mean) @ inverse
