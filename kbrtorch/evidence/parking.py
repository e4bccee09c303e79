"""Experiments that tell whether a black box rests, and whether it stays where a drive leaves it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from kbrtorch.data.drive import Drive, make_drive
from kbrtorch.evidence import extra_runs
from kbrtorch.evidence.integrators import SETTLING, leading_directions
from kbrtorch.solvers.black_box import Outcome
from kbrtorch.support.arrays import spread
from kbrtorch.systems.simulator import Simulator

Simulate = Callable[..., list[Outcome]]  # of a drive and starts, and optionally with `progress`

_SETTLED = 5e-3  # of what is left of a response, its change over the last quarter of a horizon
_LEFT = 0.02  # of the outputs' spread. Less counts as nothing
_RESTS = (1, 8, 32)  # horizons. A slow mode beside an integrator has to die first
_STILL = 1e-4
_MARGIN = 2  # a model's modes may be that much slower than the slowest that was seen
_WEAKER = (1, 0.3)  # drives, in case the first makes the simulator fail


class Parked(NamedTuple):
    """Where k drives have left it."""

    y: Tensor  # (k, p), less the outputs at rest
    x: Tensor  # (k, n), likewise, with n = 0 if the states are not known
    areas: Tensor  # (k, m), under the inputs
    stays: Tensor  # (k,): whether it would remain there
    is_linear: bool  # whether a second drive does from there just what the first did
    settling: float  # a rate that all other modes exceed, or 0 if that is not known

    def count(self, y_scale: Tensor, *more: Tensor) -> int:
        """Of the integrators that it shows, together with `more` lasting shifts (N, p) of the outputs."""
        shifts = torch.cat([self.y[self.stays], *more]) / y_scale
        return len(shifts) and max(len(leading_directions(shifts, torch.ones_like(y_scale), _LEFT)), 1)


def idle_outputs(
    source: Simulator, t: Tensor, starts: Tensor | None, y_scale: Tensor, simulate: Simulate
) -> Tensor:
    """(runs, p): y at each start, or at the source's own. NaN unless it stays there under the rest input."""
    u = source.u_rest.expand(1 if starts is None else len(starts), len(t), -1)

    def level(run: Outcome) -> Tensor:
        stays = run.failure is None and (np.ptp(run.y, axis=0) <= _STILL * y_scale.numpy()).all()
        return torch.from_numpy(run.y[0]) if stays else torch.nan * y_scale

    return torch.stack(list(map(level, simulate(make_drive(t, u, None), starts))))


def park(
    source: Simulator, drive: Drive, y_rest: Tensor, y_scale: Tensor, simulate: Simulate
) -> Parked | None:
    """Drive, rest, and drive alike. The rest grows until the outputs have come back, or have stopped."""
    if not (varies := extra_runs.varies(drive.nodes)).any():
        varies = ~varies  # they are steps, and no parameters
    durations, half = drive.grid.diff(), (len(drive.grid) - 1) // 2
    pulses = (drive.nodes[:, :half] - source.u_rest) * varies
    areas = (pulses * durations[:half, None]).sum(1)
    pulses = pulses[
        (areas / spread(areas)).norm(dim=1).argsort(descending=True)[: min(int(varies.sum()), len(y_scale))]
    ]
    found = None
    for horizons in _RESTS if len(pulses) else ():
        lengths = torch.cat([durations[:half], durations.repeat(horizons), durations[:half]])
        t = drive.grid[0] + pad(lengths.cumsum(0), (1, 0))
        u = torch.cat([pad(pulses, (0, 0, 0, horizons * len(durations))), pad(pulses, (0, 0, 0, 1))], 1)
        if not source.switches:
            u = extra_runs.within_integrals(t, u, drive.grid, drive.nodes - source.u_rest)
        trials = (
            (each * u, simulate(make_drive(t, source.u_rest + each * u, None), None)) for each in _WEAKER
        )
        if (made := next((each for each in trials if not any(run.failure for run in each[1])), None)) is None:
            break
        found = _judged(t, *made, half, len(durations), y_rest, y_scale)
        if (found.stays | ((found.y / y_scale).norm(dim=1) <= _LEFT)).all() and (
            horizons > 1 or not found.stays.any()
        ):
            break
    return found


def _judged(
    t: Tensor, u: Tensor, outcomes: list[Outcome], half: int, horizon: int, y_rest: Tensor, y_scale: Tensor
) -> Parked:
    """Each drive lasts `half` intervals."""
    y, x = (torch.from_numpy(np.stack([getattr(each, name) for each in outcomes])) for name in "yx")
    scaled, end = (y - y_rest) / y_scale, len(t) - half - 2  # the last sample before the second drive
    left, sizes = scaled[:, end], scaled[:, end].norm(dim=1)
    stays = ((left - scaled[:, end - horizon // 4]).norm(dim=1) < _SETTLED * sizes) & (sizes > _LEFT)
    again = scaled[:, end + 1 : -1] - left[:, None] - scaled[:, :half]
    # The slowest mode is the one that takes longest to lose all but e⁻³ of the largest relaxation.
    ahead = (scaled[:, half : end + 1] - left[:, None]).norm(dim=2).amax(0)
    late = int((ahead > ahead.max() * np.exp(-SETTLING)).nonzero().max()) if ahead.any() else 0
    settling = SETTLING / float(max(_MARGIN * (t[half + late] - t[half]), t[half + horizon] - t[half]))
    return Parked(
        left * y_scale,
        x[:, end] - x[:, 0],
        (u[:, : end + 1] * t.diff()[: end + 1, None]).sum(1),
        stays,
        bool(again.abs().max() < 2 * _SETTLED * scaled[:, : end + 1].abs().max()),
        settling * bool((stays | (sizes <= _LEFT)).all()),
    )
