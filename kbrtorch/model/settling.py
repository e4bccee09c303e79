"""The penalties on a model's poles: against further integrators, and for stability at any parameters.

Within one run, a very slow stable pole fits as well as an integrator does, and then makes the outputs drift
under the rest input. Where the original is known to settle at some rate, training pays for every stable mode
that is slower, and for every slow return from a driven state.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kbrtorch.model.parameters import Parameters
from kbrtorch.model.penalty import Penalty
from kbrtorch.support.arrays import identity, pad, to_numpy

if TYPE_CHECKING:
    from kbrtorch.model.dynamics import Dynamics

_DIFFERENCE_STEP = 1e-4
_LEVELS = np.linspace(-0.1, 1.1, 16)  # of a conserved state, as shares of the range that it has visited
_STEPS_TO_REST = 4
_RETURN_STEPS, _STEPS_PER_TIME_CONSTANT = 8, 2  # of a return from a driven state
_SLOW_RETURN = 0.1  # a return is slow if this share of the way is left after those steps
_CORNERS, _INNER_POINTS = 64, 16  # of the parameters' ranges, at which the poles are checked
_RETURN_WEIGHT = 0.3  # relative to a mode, since each return is checked at several points


class _Points(NamedTuple):
    """Where the model is checked, under the rest input."""

    equilibria: Tensor  # (N, q), along the line of rest points
    returning: Tensor  # (M, q), on the returns from driven states that take too long
    offsets: Tensor  # (M, q), of those from their equilibria


@dataclass(frozen=True)
class SlowModes(Penalty):
    """The residuals are 1 + λ/`rate`, which is positive for a mode λ that decays more slowly than `rate`."""

    rate: float
    points: _Points | None = None
    one_sided = True

    @torch.no_grad()
    def fixed_at(self, model: Dynamics) -> SlowModes:
        """The points stay where they are during a step, so that the penalty is smooth."""
        if model.states.n_input_driven:
            return replace(self, points=self._along_conserved_state(model))
        anchors = model.envelope.anchors
        equilibria = torch.cat([anchors, torch.zeros_like(anchors[:1])])
        equilibria[:, model.states.stable] = 0
        return replace(self, points=_Points(equilibria, equilibria[:0], equilibria[:0]))

    def residuals(self, model: Dynamics) -> Tensor:
        """A return counts by its local rate of approach, which is linear in the weights.

        The duration of the whole return is not, and would stall the optimiser.
        """
        if self.points is None:
            return self.fixed_at(model).residuals(model)
        equilibria, returning, offsets = self.points
        jacobians = _stable_dynamics(model, equilibria)[1]
        poles = torch.linalg.eigvals(jacobians).real.sort().values.flatten()
        rates = model.closure.regression(returning, returning.new_zeros(len(returning), model.n_inputs))
        approaches = (rates * offsets).sum(1) / offsets.square().sum(1)
        return torch.cat([1 + poles / self.rate, _RETURN_WEIGHT * (1 + approaches / self.rate)])

    def _along_conserved_state(self, model: Dynamics) -> _Points:
        """The levels are even. The anchors are quantiles, and leave gaps just where few runs have been."""
        n_leading, anchors = model.states.n_leading, to_numpy(model.envelope.anchors)
        levels = anchors[0, 0] + _LEVELS * np.ptp(anchors[:, 0])
        others = [np.interp(levels, anchors[:, 0], each) for each in anchors.T[1:]]
        driven = model.envelope.anchors.new_tensor(np.column_stack([levels, *others]))
        on_axis = pad(driven[:, :n_leading], (0, model.order - n_leading))
        equilibria = self._relax(model, on_axis, _STEPS_TO_REST, 1)[-1]  # their line may be curved
        late = self._relax(model, driven, _RETURN_STEPS, _STEPS_PER_TIME_CONSTANT)[_RETURN_STEPS // 2 :]
        whole_way = (driven - equilibria).norm(dim=1).clamp_min(1)
        is_slow = (late[-1] - equilibria).norm(dim=1) > _SLOW_RETURN * whole_way
        offsets = late - equilibria
        return _Points(equilibria, late[:, is_slow].flatten(0, 1), offsets[:, is_slow].flatten(0, 1))

    def _relax(self, model: Dynamics, points: Tensor, steps: int, per_time_constant: float) -> Tensor:
        """Returns the states (steps, N, q) after each implicit Euler step under the rest input."""
        path = [points]
        for _ in range(steps):
            rates, jacobians = _stable_dynamics(model, path[-1])
            matrices = per_time_constant * self.rate * identity(rates.shape[1], points) - jacobians
            moves = torch.linalg.solve_ex(matrices, rates).result.nan_to_num(0, 0, 0)
            path.append(model.envelope.within_limits(path[-1] + pad(moves, (model.states.n_leading, 0))))
        return torch.stack(path[1:])


class UnstableModes(Penalty):
    """The residuals are 1 + Re λ/`rate`, for the poles λ at rest, all over the ranges of the `parameters`.

    A positive one grows only as its logarithm, since `rate` is tiny and it would otherwise dwarf the loss.
    """

    one_sided = True

    def __init__(self, parameters: Parameters, rate: float) -> None:
        self._places, self._rate = list(parameters.places), rate
        self._values = np.vstack([parameters.corners(_CORNERS), parameters.design(_INNER_POINTS, seed=0)])

    def residuals(self, model: Dynamics) -> Tensor:
        excess = 1 + self._growth_rates(model).flatten() / self._rate
        return excess.where(excess < 0, excess.relu().log1p())

    @torch.no_grad()
    def most_unstable(self, model: Dynamics) -> dict[int, float]:
        """Returns the parameters' values, by place, where a pole grows fastest. It is empty if none grows."""
        rate, point = self._growth_rates(model)[:, -1].max(0)
        return dict(zip(self._places, self._values[point].tolist(), strict=True)) if rate > self._rate else {}

    def _growth_rates(self, model: Dynamics) -> Tensor:
        """Returns Re λ, (points, r), in rising order."""
        envelope = model.envelope
        u = envelope.u_rest.repeat(len(self._values), 1)
        u[:, self._places] = u.new_tensor(self._values)
        held = envelope.scaled_input(u).clamp(*envelope.u_limits)
        jacobians = _stable_dynamics(model, envelope.z_rest.expand(len(u), -1), held)[1]
        return torch.linalg.eigvals(jacobians).real.sort().values


def _stable_dynamics(model: Dynamics, points: Tensor, u: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Returns the rates (N, r) of the r stable states, and their Jacobians (N, r, r).

    u (N, m) are the scaled inputs, which are zero by default.
    """
    stable = model.states.stable
    steps = _DIFFERENCE_STEP * identity(model.order, points)[stable]
    z = points[:, None] + torch.stack([steps, -steps])[:, None]
    inputs = z.new_zeros(model.n_inputs) if u is None else u[:, None]
    ahead, behind = model.closure.regression(z, inputs.expand(*z.shape[:-1], -1))[..., stable]
    jacobians = (ahead - behind).mT / (2 * _DIFFERENCE_STEP)
    return (ahead + behind).mean(1) / 2, jacobians.nan_to_num(0, 0, 0)
