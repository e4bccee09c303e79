"""Keeping a model with integrators from growing more of them.

Within one run, a very slow mode fits as well as an integrator does, and then drifts when the model is parked.
Where the original is known to settle, training pays for any other mode that is slower.
"""

from __future__ import annotations

import torch
from torch import Tensor

from kbrtorch.arrays import identity
from kbrtorch.reduced.dynamics import Dynamics

_NUDGE = 1e-4


def slowness(model: Dynamics) -> Tensor:
    """Along the line of rest, the share by which each other mode falls short of `settling`, if it does."""
    field, envelope = model.closure.regression, model.envelope
    lines, others = field.hidden, model.order - field.hidden
    if not (others and lines and envelope.settling > 0):
        return envelope.settling.new_zeros(0)
    points = torch.cat([envelope.anchors, 0 * envelope.anchors[:1]])
    points[:, lines:] = 0
    nudges = _NUDGE * identity(model.order, points)[lines:]
    z = points[:, None] + torch.stack([nudges, -nudges])[:, None]
    ahead, behind = field(z, z.new_zeros(*z.shape[:-1], model.n_inputs))[..., lines:]
    rates = torch.linalg.eigvals(((ahead - behind) / (2 * _NUDGE)).nan_to_num(0, 0, 0)).real
    return (1 + rates / envelope.settling).relu().flatten()


def linearised_slowness(model: Dynamics, size: int) -> tuple[Tensor, Tensor]:
    """Its entries that are not zero (N,), and their slopes (N, size) by the unknowns, the field's first."""
    field = model.closure.regression
    parameters = [field.weight] + ([] if field.directions is None else [field.directions.vectors])
    were_trained = [each.requires_grad for each in parameters]
    try:
        with torch.enable_grad():
            for each in parameters:
                each.requires_grad_()
            values = slowness(model)
            values = values[values > 0]
            rows = values.new_zeros(len(values), size)
            for row, value in zip(rows, values, strict=True):
                by_weights, *by_directions = torch.autograd.grad(value, parameters, retain_graph=True)
                slopes = torch.cat([each.flatten() for each in (by_weights.T, *by_directions)])
                row[: len(slopes)] = slopes.nan_to_num(0, 0, 0)
    finally:
        for each, was_trained in zip(parameters, were_trained, strict=True):
            each.requires_grad_(was_trained)
    return values.detach(), rows
