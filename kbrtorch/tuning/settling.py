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
_NEAR, _CAUTION = 10, 0.2  # slownesses below 0: of the modes that are watched, and that count in full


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
    """At each point, the share by which each other mode falls short of `settling`. It may be negative."""
    if not len(points):
        return points.new_zeros(0)
    rates = torch.linalg.eigvals(_parked(model.closure.regression, points)[1]).real
    return (1 + rates.sort().values / model.envelope.settling).flatten()


def _parked(field: KernelExpansion, points: Tensor) -> tuple[Tensor, Tensor]:
    """Under the rest input, the rates (N, r) of the r other states, and their Jacobians (N, r, r)."""
    nudges = _NUDGE * identity(points.shape[1], points)[field.hidden :]
    z = points[:, None] + torch.stack([nudges, -nudges])[:, None]
    ahead, behind = field(z, z.new_zeros(*z.shape[:-1], field.n_inputs))[..., field.hidden :]
    return (ahead + behind).mean(1) / 2, ((ahead - behind).mT / (2 * _NUDGE)).nan_to_num(0, 0, 0)


class Penalty:
    """Σ max(slowness, 0)² about the model as it is now, for Gauss–Newton.

    A mode that is only just fast enough adds nothing, but a step that is blind to it would fail. So it
    lends its curvature too, the more the nearer it is.

    Attributes:
        gradient: (size,), half of it.
        rows: (N, size), whose Gram matrix is half the curvature.
    """

    def __init__(self, model: Dynamics) -> None:
        self._model, self._points = model, points_of_rest(model)  # fixed, so that the cost is smooth
        values = slowness(model, self._points)
        self._near = values > -_NEAR
        self._values = values[self._near]
        self._weights = (_CAUTION / -self._values).where(self._values < -_CAUTION, 1)
        self.rows = slopes_of_slowness(model, self._points, self._near) * self._weights[:, None]
        self.gradient = self._values.relu() @ self.rows

    def cost(self) -> float:
        """For the model's present weights."""
        return float(slowness(self._model, self._points).relu().square().sum())

    def change(self) -> Tensor:
        """(N,): what `rows` foresee as their product with the step taken since."""
        return (slowness(self._model, self._points)[self._near] - self._values) * self._weights


def slopes_of_slowness(model: Dynamics, points: Tensor, chosen: Tensor) -> Tensor:
    """Of those entries of it, by the model's `unknowns`, (N, size)."""
    field = model.closure.regression
    if not chosen.any():
        return points.new_zeros(0, model.size)
    parameters = field.trained()
    were_trained = [each.requires_grad for each in parameters]
    try:
        with torch.enable_grad():
            for each in parameters:
                each.requires_grad_()
            values = slowness(model, points)[chosen]
            seeds = identity(len(values), values)
            by_weights, *others = torch.autograd.grad(values, parameters, seeds, is_grads_batched=True)
    finally:
        for each, was_trained in zip(parameters, were_trained, strict=True):
            each.requires_grad_(was_trained)
    rows = torch.cat([each.flatten(1) for each in (by_weights.mT, *others)], 1).nan_to_num(0, 0, 0)
    return pad(rows, (0, model.size - rows.shape[1]))
