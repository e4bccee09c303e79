"""Runs all over the simulator's range, on which the twin should differ from it no more than on the logs."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from kbrtorch.data.dataset import Dataset
from kbrtorch.data.excitation import varied_inputs
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.march import march
from kbrtorch.tuning.settling import slopes_of_slowness, slowness, watched
from kbrtorch.twins.records import Records, slopes_at

_STEPS, _STRIDE = 400, 8
_WORTH = 10.0  # independent observations, that all the runs count as
_SETTLING_WORTH, _SHARPNESS = 1000.0, 10


class Elsewhere:
    """The model's own runs as it is now, from its anchors and under varied inputs, as more observations.

    They keep a correction from turning wild, or unstable, where no log would notice. Nor may it make a
    mode slower than the simulator is known to settle, which would pass for one more integrator.

    Attributes:
        misfit: how far the plant may be expected to differ on them, in units of y_scale.
    """

    def __init__(self, model: Dynamics, records: Records, starts: Tensor) -> None:
        envelope = model.envelope
        self._starts = envelope.anchors.clone()
        t = model.usual_step * torch.arange(_STEPS + 1).to(starts)
        low, high = envelope.u_region[0].lerp(envelope.u_region[1], starts.new_tensor([[0.1], [0.9]]))
        u = varied_inputs(t, low, high, len(self._starts), 0)
        y, z, _ = march(model, t.diff(), u[:, :-1, None], u, self._starts)
        inside = (z == envelope.within_limits(z)).all(2).cumprod(1).bool()
        self._runs = Dataset(t.diff().expand(len(u), -1), u[:, :-1, None], u, y, inside, inside)
        self._counted = torch.zeros_like(y[:, 1:], dtype=torch.bool)
        self._counted[:, _STRIDE - 1 :: _STRIDE] = inside[:, _STRIDE::_STRIDE, None]
        logged = march(model, *records.data.inputs, starts)[0]
        here, there = (((each - envelope.y_shift) / envelope.y_scale).square() for each in (logged, y))
        growth = (there[inside].mean() / records.take(here).mean()).nan_to_num(1).clamp(1, 1e4)
        allowed = float(records.residuals(logged).square().mean() * growth) + 1e-12
        self.misfit = math.sqrt(allowed)
        count = int(self._counted.sum())
        self._parked = watched(model)
        self._slowness = slowness(model, self._parked).relu()
        weights = starts.new_full((count,), _WORTH / max(count, 1) / allowed)
        self.precisions = pad(weights, (0, len(self._slowness)), value=_SETTLING_WORTH)

    def residuals(self, model: Dynamics) -> Tensor:
        y = march(model, *self._runs.inputs, self._starts)[0]
        changes = ((y - self._runs.y) / model.envelope.y_scale)[:, 1:][self._counted]
        return torch.cat([changes, softplus(slowness(model, self._parked) - self._slowness, _SHARPNESS)])

    def slopes(self, model: Dynamics) -> Tensor:
        shares = (_SHARPNESS * (slowness(model, self._parked) - self._slowness)).sigmoid()
        slower = shares[:, None] * slopes_of_slowness(model, self._parked, shares >= 0)
        return torch.cat([self.slopes_of_runs(model), slower])

    def slopes_of_runs(self, model: Dynamics) -> Tensor:
        return slopes_at(model, self._runs, self._starts, self._counted, _STRIDE)
