"""Removing spikes from training logs. Only a regression can tell whether the plant felt those of an input."""

from __future__ import annotations

import math

import numpy as np

from kbrtorch.data import gaps, sensor_faults
from kbrtorch.data.cleaning import by_run, interpolation_of, listed, with_outputs
from kbrtorch.data.drive import make_drive
from kbrtorch.sources.lags import Lags
from kbrtorch.trajectories import Trajectories

_ENOUGH_OUTPUTS = 24
_CLEARLY = 0.85  # the ratio of the squared errors without an input's spikes and with them


def without_spikes(runs: Trajectories, number: int, cautions: list[str]) -> Trajectories:
    """Spikes in the outputs are made missing, and false ones in the inputs bridged. `cautions` says so."""
    y, u = by_run(runs.y), by_run(runs.u)

    def report(kind: str, found: np.ndarray, action: str) -> None:
        samples = listed(list(map(str, np.unique(np.nonzero(found)[1]))))
        cautions.append(
            f"Recording {number} has spikes in its {kind} at samples {samples}. They are {action}."
        )

    found = np.array(list(map(sensor_faults.spikes, y, u)))
    if len(y) > 1:  # a start that runs share is true, however steep
        found[:, 0] &= (y[:, 0] != y[0, 0]).any(0)
    if found.any():
        report("outputs", found, "left out")
        runs = with_outputs(runs, np.where(found, np.nan, y))
    found = np.array([sensor_faults.spikes(each, each[:, :0]) for each in u])
    # A last sample may begin a step, and a pulse in a set point is meant. A measured input always moves.
    found[:, [0, -1]] = False
    found &= (np.diff(u, axis=1) != 0).mean((0, 1)) > 0.5
    interpolation = interpolation_of(runs)
    if not found.any() or interpolation is None:
        return runs
    bridged = runs.u.new_tensor(gaps.filled(np.where(found, np.nan, u))).view_as(runs.u)
    cleaned = runs.with_inputs(make_drive(runs.t, bridged, None, interpolation))
    some = runs.y[..., :: math.ceil(runs.y.shape[-1] / _ENOUGH_OUTPUTS)]
    without, within = (Lags([Trajectories(runs.t, each.drive, some)]).misfit() for each in (cleaned, runs))
    if without > _CLEARLY * within:  # the plant may have felt them
        return runs
    report("inputs", found, "bridged, as the outputs show no trace of them")
    return cleaned
