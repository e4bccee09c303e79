"""The zero-input test: whether a black box rests, and whether it stays where an input has left it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.drive import Drive, make_drive
from kbrtorch.data.similar_inputs import varies, within_integrals
from kbrtorch.solvers.black_box import Outcome
from kbrtorch.sources.integrators import SETTLING, leading_directions
from kbrtorch.support.arrays import pad, spread
from kbrtorch.systems.simulator import Simulator

Simulate = Callable[..., list[Outcome]]  # of a drive and starts, and optionally with `progress`

_SETTLED = 5e-3  # of what is left of a response, its change over the last quarter of a horizon
_LEFT = 0.02  # of the outputs' spread. Less counts as nothing
_PAUSES = (1, 8, 32)  # in horizons. A slow mode beside an integrator has to decay first
_STILL = 1e-4
_MARGIN = 2  # a model's modes may be that much slower than the slowest that was seen
_GAINS = (1, 0.3)  # of the pulses. The weaker is for a simulator that fails under the first


class Remainders(NamedTuple):
    """What is left of the responses to k pulses, after a long pause under the rest input."""

    y: Tensor  # (k, p), less the outputs at rest
    x: Tensor  # (k, n), less the states at rest, with n = 0 if the states are not known
    areas: Tensor  # (k, m), under the pulses
    stays: Tensor  # (k,): whether it would remain there
    is_linear: bool  # whether a second pulse does from there just what the first did
    settling: float  # a rate that all other modes exceed, or 0 if that is not known

    def count(self, y_scale: Tensor, *more: Tensor) -> int:
        """Returns how many integrators they show, with `more` lasting shifts (N, p) of the outputs."""
        shifts = torch.cat([self.y[self.stays], *more]) / y_scale
        if not len(shifts):
            return 0
        return max(len(leading_directions(shifts, torch.ones_like(y_scale), _LEFT)), 1)


def outputs_at_rest(
    source: Simulator, t: Tensor, starts: Tensor | None, y_scale: Tensor, simulate: Simulate
) -> Tensor:
    """Returns y (runs, p) at each start, or at the source's own.

    It is NaN unless it stays under the rest input.
    """
    u = source.u_rest.expand(1 if starts is None else len(starts), len(t), -1)

    def level(run: Outcome) -> Tensor:
        stays = run.failure is None and (np.ptp(run.y, axis=0) <= _STILL * y_scale.numpy()).all()
        return torch.from_numpy(run.y[0]) if stays else torch.nan * y_scale

    return torch.stack(list(map(level, simulate(make_drive(t, u, None), starts))))


def zero_input_test(
    source: Simulator, drive: Drive, y_rest: Tensor, y_scale: Tensor, simulate: Simulate
) -> Remainders | None:
    """Applies a pulse, a pause, and the pulse again. The pause grows until the outputs return or stop.

    The pulses are the first halves of those given runs that have the largest areas.
    """
    moving = varies(drive.nodes)
    if not moving.any():  # the inputs are steps, and no parameters
        moving = ~moving
    durations, half = drive.grid.diff(), (len(drive.grid) - 1) // 2
    pulses = (drive.nodes[:, :half] - source.u_rest) * moving
    areas = (pulses * durations[:half, None]).sum(1)
    largest_first = (areas / spread(areas)).norm(dim=1).argsort(descending=True)
    pulses, found = pulses[largest_first[: min(int(moving.sum()), len(y_scale))]], None
    for horizons in _PAUSES if len(pulses) else ():
        lengths = torch.cat([durations[:half], durations.repeat(horizons), durations[:half]])
        t = drive.grid[0] + pad(lengths.cumsum(0), (1, 0))
        u = torch.cat([pad(pulses, (0, 0, 0, horizons * len(durations))), pad(pulses, (0, 0, 0, 1))], 1)
        if not source.switches:
            u = within_integrals(t, u, drive.grid, drive.nodes - source.u_rest)
        for gain in _GAINS:
            outcomes = simulate(make_drive(t, source.u_rest + gain * u, None), None)
            if not any(run.failure for run in outcomes):
                break
        else:
            return found
        found = _remainders(t, gain * u, outcomes, half, len(durations), y_rest, y_scale)
        has_returned = (found.y / y_scale).norm(dim=1) <= _LEFT
        is_confirmed = horizons > 1 or not found.stays.any()
        if (found.stays | has_returned).all() and is_confirmed:
            break
    return found


def _remainders(
    t: Tensor, u: Tensor, outcomes: list[Outcome], half: int, horizon: int, y_rest: Tensor, y_scale: Tensor
) -> Remainders:
    """Each pulse lasts `half` intervals, and a given run `horizon`."""
    y, x = (torch.from_numpy(np.stack([getattr(each, name) for each in outcomes])) for name in "yx")
    scaled, end = (y - y_rest) / y_scale, len(t) - half - 2  # the last sample before the second pulse
    left, sizes = scaled[:, end], scaled[:, end].norm(dim=1)
    stays = ((left - scaled[:, end - horizon // 4]).norm(dim=1) < _SETTLED * sizes) & (sizes > _LEFT)
    second_differs = scaled[:, end + 1 : -1] - left[:, None] - scaled[:, :half]
    # The slowest mode is the one that takes longest to lose all but e⁻³ of the largest relaxation.
    ahead = (scaled[:, half : end + 1] - left[:, None]).norm(dim=2).amax(0)
    late = int((ahead > ahead.max() * np.exp(-SETTLING)).nonzero().max()) if ahead.any() else 0
    settling = SETTLING / float(max(_MARGIN * (t[half + late] - t[half]), t[half + horizon] - t[half]))
    return Remainders(
        left * y_scale,
        x[:, end] - x[:, 0],
        (u[:, : end + 1] * t.diff()[: end + 1, None]).sum(1),
        stays,
        bool(second_differs.abs().max() < 2 * _SETTLED * scaled[:, : end + 1].abs().max()),
        settling if (stays | (sizes <= _LEFT)).all() else 0.0,
    )
