"""What stands for a black box's unseen states: windows of its past, and integrals of its inputs.

All signals are taken about their rest. A start s is known only by how it differs from the usual one.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from kbrtorch.balancing.maps import BalancingMap
from kbrtorch.balancing.methods import Balancing
from kbrtorch.data.dataset import Dataset
from kbrtorch.data.similar_inputs import integrals
from kbrtorch.selection.training_data import Initialisation
from kbrtorch.settings import Settings
from kbrtorch.sources import recorded
from kbrtorch.sources.input_integrals import input_lags, with_conserved_states
from kbrtorch.sources.integrators import Integrators
from kbrtorch.support.arrays import evenly_spaced, identity, least_squares_slopes, pad, spread, to_numpy

_DEGREE = 6  # of the outputs' trend along a conserved state
_SAMPLES = 5000
_SLOWEST = 0.3  # of a run, for a lag that must not mimic an integral


class Histories(NamedTuple):
    """States that are 0 at the usual start."""

    x: Tensor  # (runs, K + 1, n)
    by_starts: Tensor  # (k, n): takes s to the first x of its run
    balancings: dict[str, Balancing]
    integrators: Integrators | None


def from_windows(
    runs: Dataset, starts: Tensor, rests: Tensor, kind: Integrators | None, settings: Settings
) -> Histories:
    """Returns windows of the outputs and inputs, and of the inputs' integrals if there is a `kind`.

    Args:
        runs: with their signals about rest.
        starts: (runs, k), as s.
        rests: (k,), the parts of s under which it rests. Those shift the outputs for all earlier times.
        kind: its directions are in the outputs, the inputs and their integrals.
        settings: the user's.
    """
    p, m = runs.y.shape[2], runs.nodes.shape[2]
    causes = torch.cat([starts * rests, runs.nodes[:, 0]], 1)
    shifts = least_squares_slopes(causes, runs.y[:, 0], 1e-6)[: len(rests)]
    needs_integrals = kind is not None and not rests.any()
    sums = integrals(runs.durations, runs.nodes)[..., : m if needs_integrals else 0]
    x, by_starts, balancings = _windows(runs, starts, rests, shifts, sums, settings)
    if kind is not None:
        signals = p + m + sums.shape[2]
        width = signals + int((~rests).sum())
        by_signal = pad(kind.directions[:, :signals], (0, width - signals))
        kind = replace(kind, directions=by_signal.repeat_interleave(x.shape[2] // width, 1))
    return Histories(x, by_starts, balancings, kind)


def from_integrals(
    runs: Dataset, starts: Tensor, rests: Tensor, kind: Integrators, settings: Settings
) -> Histories:
    """Returns conserved states, which integrate the inputs, and windows of the outputs less their trend."""
    count, at_rest = len(kind.directions), np.zeros(runs.nodes[:, 0].shape)
    at_start = (starts * rests)[:, None].expand(-1, runs.intervals + 1, -1)
    areas = torch.cat([at_start, integrals(runs.durations, runs.nodes)], 2)
    # Heat follows the square of a current.
    lags = [input_lags(replace(runs, nodes=runs.nodes**power), _SLOWEST, at_rest) for power in (1, 2)]
    others = torch.cat([runs.nodes, *lags], 2)
    mix, trend = _best_mix(areas, others, runs.y, count)
    runs, conserved = replace(runs, y=runs.y - trend), areas @ mix
    x, by_starts, balancings = _windows(
        runs, starts, rests, starts.new_zeros(len(rests), runs.y.shape[2]), areas[..., :0], settings
    )
    return Histories(
        torch.cat([conserved, x], 2),
        torch.cat([mix[: len(rests)] * rests[:, None], by_starts], 1),
        {
            f"sums of the inputs, {name}": with_conserved_states(each, count)
            for name, each in balancings.items()
        },
        replace(kind, directions=identity(count + x.shape[2], x)[:count]),
    )


def initialisations(subsample: Dataset, every: list[Histories]) -> tuple[list[Initialisation], Tensor]:
    """Returns them with all states side by side, so that one first x serves each, and the matrix to it."""
    x, found, first = torch.cat([each.x for each in every], 2), [], 0
    subsample = replace(subsample, x=x, x0=x[:, 0])
    for each in every:
        room, first = (first, x.shape[2] - first - each.x.shape[2]), first + each.x.shape[2]
        balancings, kind = each.balancings, each.integrators
        if any(room):
            maps = {
                name: BalancingMap(pad(one.full_map.weights, (0, 0, *room)), 0 * x[0, 0])
                for name, one in balancings.items()
            }
            balancings = {name: replace(one, full_map=maps[name]) for name, one in balancings.items()}
            kind = kind and replace(kind, directions=pad(kind.directions, room))
        found += recorded.initialisations(subsample, balancings, kind)
    return found, torch.cat([each.by_starts for each in every], 1)


def _windows(
    runs: Dataset, starts: Tensor, rests: Tensor, shifts: Tensor, more: Tensor, settings: Settings
) -> tuple[Tensor, Tensor, dict[str, Balancing]]:
    """The parts of s that do not rest are one more signal, a pulse at the first sample."""
    length, (_, times, p) = recorded.longest_window(runs, settings), runs.y.shape
    longer, earlier = runs.between(-length, runs.intervals), (0, 0, length, 0)
    y = torch.cat([(starts @ shifts)[:, None].expand(-1, length, -1), runs.y], 1)
    seen = pad(runs.observed, (length, 0), value=True)
    longer = replace(longer, y=y, nodes=pad(runs.nodes, earlier), observed=seen)
    pulses = pad(starts[:, None, ~rests], (0, 0, length, times - 1))
    width = p + runs.nodes.shape[2] + more.shape[2] + pulses.shape[2]
    found, balancings = recorded.from_windows(
        longer, settings, starts.new_zeros(width), pad(more, earlier), pulses, longest=length
    )
    assert found.x is not None
    by_starts = starts.new_zeros(len(rests), width, length)
    by_starts[:, :p] = shifts[..., None]
    by_starts[~rests, width - pulses.shape[2] :, -1] = identity(pulses.shape[2], starts)
    return found.x, by_starts.flatten(1), balancings


def _best_mix(areas: Tensor, others: Tensor, y: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Returns the mix (c, count) of `areas` whose powers best explain y beside `others`, and that part."""
    some = evenly_spaced(y[..., 0].numel(), _SAMPLES, y.device)
    units, sizes = spread(areas.flatten(0, 1)), spread(y.flatten(0, 1))
    sums, rest, targets = (each.flatten(0, 1)[some] for each in (areas / units, others, y / sizes))

    def powers(conserved: Tensor) -> Tensor:
        return torch.cat([conserved**power for power in range(1, 1 + _DEGREE)], -1)

    def fitted(terms: Tensor) -> tuple[Tensor, Tensor]:
        causes = torch.cat([terms, rest], 1)
        slopes = least_squares_slopes(causes, targets, 1e-6)
        return slopes[: terms.shape[1]], causes @ slopes - targets

    axes = torch.linalg.svd(fitted(sums)[0]).U

    def mixed(tilt: np.ndarray) -> Tensor:
        return axes[:, :count] + axes[:, count:] @ axes.new_tensor(tilt).view(-1, count)

    tilt = np.zeros((len(axes) - count) * count)
    if len(tilt):  # a curved trend misleads the first, linear fit
        tilt = scipy.optimize.least_squares(
            lambda each: to_numpy(fitted(powers(sums @ mixed(each)))[1]).ravel(),
            tilt,
            diff_step=1e-4,
            max_nfev=10,
        ).x
    mix = mixed(tilt)
    return mix / units[:, None], powers(areas / units @ mix) @ fitted(powers(sums @ mix))[0] * sizes
