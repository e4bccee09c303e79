"""Coordinates for logs of a plant that integrates its inputs, as a battery does its current.

A window of past samples hardly shows such a state, but the integral is known, up to where each run began.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kbrtorch.balancing.maps import BalancingMap
from kbrtorch.balancing.methods import Balancing
from kbrtorch.data.dataset import Dataset
from kbrtorch.data.lowpass import lagged
from kbrtorch.data.similar_inputs import integrals
from kbrtorch.settings import Settings
from kbrtorch.sources import recorded
from kbrtorch.support.arrays import identity, least_squares_slopes, spread, to_numpy

_DEGREE = 7  # of the outputs' trend along a conserved state
_RTOL = 1e-5
_LAGS, _SLOWEST = 8, 0.03  # of each input, up to that share of a run


def from_integrals(
    subsample: Dataset, flows: Tensor, count: int, settings: Settings
) -> tuple[Dataset, dict[str, Balancing]]:
    """As `recorded.from_windows`, but the first `count` states integrate the `flows` (runs, K + 1, c).

    The others are lags of the inputs, balanced by what they add to the outputs' trend along those.
    """
    conserved, seen = _conserved_states(subsample, flows, count), subsample.observed
    lags = input_lags(subsample)
    powers = [conserved**power for power in range(_DEGREE + 1)]
    causes = torch.cat([lags, subsample.nodes, *powers], 2)
    response = lags @ least_squares_slopes(causes[seen], subsample.y[seen], _RTOL)[: lags.shape[2]]
    balancings = recorded.from_states(replace(subsample, y=response, x=lags), lags[seen].mean(0), settings)
    x = torch.cat([conserved, lags], 2)

    return replace(subsample, x=x, x0=x[:, 0]), {
        f"sums and lags of the inputs, {name.rpartition(', ')[2]}": with_conserved_states(each, count)
        for name, each in balancings.items()
    }


def input_lags(runs: Dataset, slowest: float = _SLOWEST, start: np.ndarray | None = None) -> Tensor:
    """Returns lags (runs, K + 1, c), from one sample long to that share of a run.

    `start` is as in `lagged`.
    """
    durations, u = to_numpy(runs.durations), to_numpy(runs.nodes)
    constants = np.geomspace(np.median(durations), slowest * runs.horizon, _LAGS)
    return runs.nodes.new_tensor(np.concatenate([lagged(durations, u, each, start) for each in constants], 2))


def with_conserved_states(balancing: Balancing, count: int) -> Balancing:
    """Returns it with that many more states in front, each of which is a coordinate as it stands."""
    old, values = balancing.full_map, balancing.singular_values
    weights = torch.block_diag(identity(count, values), old.weights)
    return replace(
        balancing,
        full_map=BalancingMap(weights, torch.cat([values.new_zeros(count), old.x_rest])),
        singular_values=torch.cat([values[:1].repeat(count), values]),
    )


def _conserved_states(subsample: Dataset, flows: Tensor, count: int) -> Tensor:
    """Returns the integrals that the outputs follow most, (runs, K + 1, count), of mean 0 and spread 1."""
    seen, areas = subsample.observed, integrals(subsample.durations, flows)
    areas, y = areas / spread(areas[seen]), subsample.y / spread(subsample.y[seen])

    def means(values: Tensor) -> Tensor:
        return values.where(seen[..., None], 0).sum(1, keepdim=True) / seen.sum(1)[:, None, None]

    causes = torch.cat([areas, subsample.nodes], 2)
    slopes = least_squares_slopes((causes - means(causes))[seen], (y - means(y))[seen], _RTOL)
    mix = torch.linalg.svd(slopes[: areas.shape[2]]).U[:, :count]
    offsets = (means(y) - means(causes) @ slopes) @ torch.linalg.pinv(mix.T @ slopes[: areas.shape[2]])
    conserved = areas @ mix + offsets
    return (conserved - conserved[seen].mean(0)) / spread(conserved[seen])
