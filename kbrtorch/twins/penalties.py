"""The penalties that keep a correction from turning wild, or unstable, where no log would notice."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import softplus

from kbrtorch.backends.jacobian import exact_rows
from kbrtorch.backends.simulation import run_model
from kbrtorch.data.dataset import Dataset
from kbrtorch.data.excitation import varied_inputs
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.penalty import Penalty, penalty_factor
from kbrtorch.support.arrays import to_numpy
from kbrtorch.twins.records import Records

_STEPS, _LEAST_STRIDE = 400, 8
_MOST_NUMBERS = 4e6  # the residuals, times the model's size
_WORTH = 2.0  # independent observations, that all the runs count as
_WILD, _STEEPER = 3, 30  # a change of that many times the expected one, beyond which its cost rises faster
_SHARPNESS = 10
_MOST_GROWTH = 1e4  # of the squared error, from the logs to these runs


class ChangeElsewhere(Penalty):
    """The change of the model's own runs under varied inputs, from its start and from all over its range.

    A moderate change costs little, so that the logs decide. A wild one costs much, even where it is brief.

    Attributes:
        expected: how far the plant may be expected to differ on them, in units of y_scale. It is the model's
            error on the logs, scaled up where these runs are larger than the logs. With an integrator it is
            also scaled up where they are longer. The user's `penalties` raise it as they raise any error.
    """

    def __init__(
        self, model: Dynamics, records: Records, starts: Tensor, penalties: Sequence[Penalty] = ()
    ) -> None:
        envelope = model.envelope
        self._starts = torch.cat([envelope.anchors, envelope.z_rest[None]])
        t = model.usual_step * torch.arange(_STEPS + 1).to(starts)
        low, high = envelope.u_region[0].lerp(envelope.u_region[1], starts.new_tensor([[0.1], [0.9]]))
        u = varied_inputs(t, low, high, len(self._starts), 0)
        # Not t.diff(), whose rounding could change the number of steps, and so the tableau, at every sample.
        durations = torch.full_like(t[1:], model.usual_step)
        y, z, _ = run_model(model, durations, u[:, :-1, None], u, self._starts)
        inside = (z == envelope.within_limits(z)).all(2).cumprod(1).bool()
        self._runs = Dataset(durations.expand(len(u), -1), u[:, :-1, None], u, y, inside, inside)
        self._stride = stride = min(
            max(_LEAST_STRIDE, int(y.numel() * model.size / _MOST_NUMBERS)), _STEPS // 4
        )
        self._counted = torch.zeros_like(y[:, 1:], dtype=torch.bool)
        self._counted[:, stride - 1 :: stride] = inside[:, stride::stride, None]
        logged = run_model(model, *records.data.inputs, starts)[0]
        here, there = (((each - envelope.y_shift) / envelope.y_scale).square() for each in (logged, y))
        growth = float((there[inside].mean() / float(records.take(here).mean())).nan_to_num(1))
        if model.states.n_leading:  # an integrator's error grows with time, even if the outputs are periodic
            growth = max(growth, (float(t[-1]) / records.data.horizon) ** 2)
        growth = min(max(growth, 1), _MOST_GROWTH)
        by_logs = math.sqrt(growth * (records.residuals(logged) ** 2).mean() + 1e-12)
        self.expected = max(by_logs, min(by_logs * penalty_factor(penalties, model), 1))
        self.weight = _WORTH / max(int(self._counted.sum()), 1) / self.expected**2

    def residuals(self, model: Dynamics) -> Tensor:
        changes, limit = self.changes(model), _WILD * self.expected
        return changes + _STEEPER * (changes - changes.clamp(-limit, limit))

    def jacobian(self, model: Dynamics, rows: Tensor | slice = slice(None)) -> Tensor:
        slopes = 1 + _STEEPER * (self.changes(model).abs() > _WILD * self.expected)
        return (slopes[:, None] * self.jacobian_of_changes(model))[rows]

    def changes(self, model: Dynamics) -> Tensor:
        """Returns those of the outputs, (N,), in units of y_scale."""
        y = run_model(model, *self._runs.inputs, self._starts)[0]
        return ((y - self._runs.y) / model.envelope.y_scale)[:, 1:][self._counted]

    def jacobian_of_changes(self, model: Dynamics) -> Tensor:
        found = exact_rows(model, self._runs, to_numpy(self._starts), to_numpy(self._counted), self._stride)
        return torch.from_numpy(found).to(self._starts.device)


class NoWorseThanBefore(Penalty):
    """A state group's penalty, as far as it grows beyond its value in the uncorrected `model`."""

    weight = 1000.0

    def __init__(self, penalty: Penalty, model: Dynamics) -> None:
        self._penalty = penalty.fixed_at(model)
        self._before = self._penalty.residuals(model).relu()

    def residuals(self, model: Dynamics) -> Tensor:
        return softplus(self._penalty.residuals(model) - self._before, _SHARPNESS)
