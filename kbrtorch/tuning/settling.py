"""Keeping a model with integrators from growing more of them.

Within one run, a very slow mode fits as well as an integrator does, and then drifts when the model is parked.
Where the original is known to settle, training pays for any other mode that is slower, and for
lingering on the way back from a driven state.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.regression.expansion import KernelExpansion
from kbrtorch.support.arrays import identity, to_numpy

_NUDGE = 1e-4
_STEPS_TO_REST = 4
_PLACES = np.linspace(-0.1, 1.1, 16)  # along a charge, as shares of its visited range: the region, evenly
_STEPS_BACK, _PACE = 8, 2  # from a driven state, and how many of them last 1 / settling
_LINGERS = 0.1  # the share of the way back that is then left
_APPROACH = 0.3  # beside a mode, since a way back is watched at several points
_NEAR, _CAUTION = 10, 0.2  # slownesses below 0: of the modes that are watched, and that count in full


class Watched(NamedTuple):
    """Where a parked model is watched. It stays fixed while the weights move, so that the cost is smooth."""

    rests: Tensor  # (N, q), along the line of rest
    lingering: Tensor  # (M, q): on ways back from driven states, that take too long
    offsets: Tensor  # (M, q): of those from their rests


@torch.no_grad()
def watched(model: Dynamics) -> Watched:
    """Nothing, unless the other modes are known to settle."""
    field, envelope = model.closure.regression, model.envelope
    rests = torch.cat([envelope.anchors, 0 * envelope.anchors[:1]])
    if not (0 < field.hidden < model.order and envelope.settling > 0):
        rests = rests[:0]
    elif field.conserved:
        return _along_a_charge(model)
    rests[:, field.hidden :] = 0
    return Watched(rests, rests[:0], rests[:0])


def _along_a_charge(model: Dynamics) -> Watched:
    """The anchors are quantiles, and would leave gaps just where few runs keep the model stable."""
    integrators, anchors = model.closure.regression.hidden, to_numpy(model.envelope.anchors)
    places = anchors[0, 0] + _PLACES * np.ptp(anchors[:, 0])
    others = (np.interp(places, anchors[:, 0], each) for each in anchors.T[1:])
    driven = model.envelope.anchors.new_tensor(np.column_stack([places, *others]))
    rests = pad(driven[:, :integrators], (0, model.order - integrators))
    rests = _way_back(model, rests, _STEPS_TO_REST, 1)[-1]  # this line may bend
    late = _way_back(model, driven, _STEPS_BACK, _PACE)[_STEPS_BACK // 2 :]
    lingers = (late[-1] - rests).norm(dim=1) > _LINGERS * (driven - rests).norm(dim=1).clamp_min(1)
    return Watched(rests, late[:, lingers].flatten(0, 1), (late - rests)[:, lingers].flatten(0, 1))


def _way_back(model: Dynamics, points: Tensor, count: int, pace: float) -> Tensor:
    """(count, N, q): parked, in implicit Euler steps of 1 / (pace × settling)."""
    field, envelope, path = model.closure.regression, model.envelope, [points]
    for _ in range(count):
        rates, jacobians = _parked(field, path[-1])
        shifted = pace * envelope.settling * identity(rates.shape[1], points) - jacobians
        moves = torch.linalg.solve_ex(shifted, rates).result.nan_to_num(0, 0, 0)
        path.append(envelope.within_limits(path[-1] + pad(moves, (field.hidden, 0))))
    return torch.stack(path[1:])


def slowness(model: Dynamics, where: Watched) -> Tensor:
    """The share by which each other mode, and each approach to rest, falls short of `settling`.

    It is negative for a faster one. An approach's rate is linear in the weights. The time of a whole
    way back is not, and would stall the optimiser.
    """
    field, (rests, points, offsets) = model.closure.regression, where
    if not len(rests):
        return rests.new_zeros(0)
    modes = torch.linalg.eigvals(_parked(field, rests)[1]).real.sort().values.flatten()
    rates = field(points, points.new_zeros(len(points), field.n_inputs))
    approaches = (rates * offsets).sum(1) / offsets.square().sum(1)
    return torch.cat(
        [1 + modes / model.envelope.settling, _APPROACH * (1 + approaches / model.envelope.settling)]
    )


@torch.no_grad()
def handicap(model: Dynamics) -> float:
    """The factor by which the `Penalty` raises its error."""
    return math.sqrt(1 + float(slowness(model, watched(model)).relu().square().sum()))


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
        self._model, self._where = model, watched(model)
        values = slowness(model, self._where)
        self._near = values > -_NEAR
        self._values = values[self._near]
        self._weights = (_CAUTION / -self._values).where(self._values < -_CAUTION, 1)
        self.rows = slopes_of_slowness(model, self._where, self._near) * self._weights[:, None]
        self.gradient = self._values.relu() @ self.rows

    def cost(self) -> float:
        """For the model's present weights."""
        return float(slowness(self._model, self._where).relu().square().sum())

    def change(self) -> Tensor:
        """(N,): what `rows` foresee as their product with the step taken since."""
        return (slowness(self._model, self._where)[self._near] - self._values) * self._weights


def slopes_of_slowness(model: Dynamics, where: Watched, chosen: Tensor) -> Tensor:
    """Of those entries of it, by the model's `unknowns`, (N, size)."""
    field = model.closure.regression
    if not chosen.any():
        return where.rests.new_zeros(0, model.size)
    parameters = field.trained()
    were_trained = [each.requires_grad for each in parameters]
    try:
        with torch.enable_grad():
            for each in parameters:
                each.requires_grad_()
            values = slowness(model, where)[chosen]
            seeds = identity(len(values), values)
            by_weights, *others = torch.autograd.grad(values, parameters, seeds, is_grads_batched=True)
    finally:
        for each, was_trained in zip(parameters, were_trained, strict=True):
            each.requires_grad_(was_trained)
    rows = torch.cat([each.flatten(1) for each in (by_weights.mT, *others)], 1).nan_to_num(0, 0, 0)
    return pad(rows, (0, model.size - rows.shape[1]))
