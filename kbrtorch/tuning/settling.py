"""Keeping a model with integrators from growing more of them.

Within one run, a very slow mode fits as well as an integrator does, and then drifts when the model is parked.
Where the original is known to settle, training pays for any other mode that is slower.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.regression.expansion import KernelExpansion
from kbrtorch.support.arrays import identity

_NUDGE = 1e-4
_STEPS_TO_REST = 4


@torch.no_grad()
def points_of_rest(model: Dynamics) -> Tensor:
    """Points (N, q) along the line of rest. There are none unless the other modes are known to settle."""
    field, envelope = model.closure.regression, model.envelope
    integrators, points = field.hidden, torch.cat([envelope.anchors, 0 * envelope.anchors[:1]])
    if not (0 < integrators < model.order and envelope.settling > 0):
        return points[:0]
    if not field.conserved:
        points[:, integrators:] = 0
        return points
    for _ in range(_STEPS_TO_REST):  # this line may bend, so long implicit Euler steps look for it
        rates, jacobians = _parked(field, points)
        shifted = envelope.settling * identity(model.order - integrators, points) - jacobians
        points[:, integrators:] += torch.linalg.solve_ex(shifted, rates).result.nan_to_num(0, 0, 0)
        points = envelope.within_limits(points)
    return points


def slowness(model: Dynamics, points: Tensor) -> Tensor:
    """At each point, the share by which each other mode falls short of `settling`, if it does."""
    if not len(points):
        return points.new_zeros(0)
    rates = torch.linalg.eigvals(_parked(model.closure.regression, points)[1]).real
    return (1 + rates / model.envelope.settling).relu().flatten()


def _parked(field: KernelExpansion, points: Tensor) -> tuple[Tensor, Tensor]:
    """Under the rest input, the rates (N, r) of the r other states, and their Jacobians (N, r, r)."""
    nudges = _NUDGE * identity(points.shape[1], points)[field.hidden :]
    z = points[:, None] + torch.stack([nudges, -nudges])[:, None]
    ahead, behind = field(z, z.new_zeros(*z.shape[:-1], field.n_inputs))[..., field.hidden :]
    return (ahead + behind).mean(1) / 2, ((ahead - behind).mT / (2 * _NUDGE)).nan_to_num(0, 0, 0)


def linearised_slowness(model: Dynamics, points: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Its entries that are not zero (N,), and their slopes (N, size) by the unknowns, the field's first."""
    if not slowness(model, points).any():
        return points.new_zeros(0), points.new_zeros(0, size)
    field = model.closure.regression
    parameters = [field.weight] + ([] if field.directions is None else [field.directions.vectors])
    were_trained = [each.requires_grad for each in parameters]
    try:
        with torch.enable_grad():
            for each in parameters:
                each.requires_grad_()
            values = slowness(model, points)
            values = values[values > 0]
            seeds = identity(len(values), values)
            by_weights, *by_directions = torch.autograd.grad(values, parameters, seeds, is_grads_batched=True)
    finally:
        for each, was_trained in zip(parameters, were_trained, strict=True):
            each.requires_grad_(was_trained)
    rows = torch.cat([each.flatten(1) for each in (by_weights.mT, *by_directions)], 1).nan_to_num(0, 0, 0)
    return values.detach(), pad(rows, (0, size - rows.shape[1]))
