"""Enlarging a trained model without changing its outputs: more features, more states, or feedthrough."""

from __future__ import annotations

import copy
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from kbrtorch.balancing.maps import BalancingMap
from kbrtorch.fit.region import fit_region
from kbrtorch.kernels import Kernel
from kbrtorch.model.blocks import ColumnChange, Directions
from kbrtorch.model.closures import ProjectedClosure
from kbrtorch.model.envelope import no_axes
from kbrtorch.model.expansion import Expansion
from kbrtorch.model.observer import Observer
from kbrtorch.regression.rls import output_scale
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.runtime.scoring import free_run
from kbrtorch.selection.directions import random_directions
from kbrtorch.selection.forms import Constraints, Form
from kbrtorch.selection.projection import Projection
from kbrtorch.support.arrays import identity

_SHARPNESS = (0.5, 2.0)  # of new directions, as the spread of their arguments
_BY_STATE = ("z_rest", "z_region", "z_limits", "output_slope", "anchors")  # buffers with a column for each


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
    q, n_new, old, states = model.order, order - model.order, model.envelope, model.states.with_order(order)
    pole_sizes = torch.linalg.eigvals(old.dynamics_slope).abs().clamp_min(1 / horizon)
    rates = pole_sizes.log().quantile((torch.arange(n_new).to(pole_sizes) + 0.5) / n_new).exp()
    rates = rates.minimum(1 / old.max_step)  # so that the steps stay stable
    numbers, first_stable = torch.arange(n_new, device=rates.device), model.states.n_leading
    new, followed = q + numbers, first_stable + numbers % (q - first_stable)

    dynamics, output = (_with_states(each, order) for each in model.functions)
    dynamics = dynamics.with_outputs(pad(identity(q, rates), (0, n_new)), torch.cat([dynamics.scale, rates]))
    by_states = dynamics.weight[dynamics.affine.state_features]
    by_states[new, new], by_states[followed, new] = -1, 1

    buffers = {name: getattr(old, name) for name in _BY_STATE}
    buffers = {name: torch.cat([each, each[..., followed]], -1) for name, each in buffers.items()}
    buffers["output_slope"][:, new] = 0
    buffers["dynamics_input_slope"] = pad(old.dynamics_input_slope, (0, 0, 0, n_new))
    slope = pad(old.dynamics_slope, (0, n_new, 0, n_new))
    slope[new, new], slope[new, followed] = -rates, rates
    assert isinstance(model.encoder, BalancingMap)
    weights, observer = model.encoder.weights, model.observer
    return model.with_parts(
        closure=ProjectedClosure(states.restrict(dynamics)),
        output_map=output,
        envelope=old.with_buffers(dynamics_slope=slope, **buffers, **no_axes(order + model.n_inputs, rates)),
        encoder=model.encoder.with_weights(torch.cat([weights, weights[:, followed]], 1)),
        states=states,
        observer=observer
        and Observer(pad(observer.gain, (0, 0, 0, n_new)), observer.step, observer.is_trained),
    )


def with_feedthrough(model: ReducedODE, control_affine: bool) -> ReducedODE:
    """Returns a copy whose output map reads the inputs too."""
    model = copy.deepcopy(model)
    places: list[int | None] = [*range(1 + model.order)]
    change = ColumnChange(places, model.order, model.n_inputs, affine_in_new_inputs=control_affine)
    model.output_map = model.output_map.with_columns(change)
    return model


def _with_states(function: Expansion, order: int) -> Expansion:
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
