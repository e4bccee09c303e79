"""Mending what sensors and loggers got wrong in recordings, and saying so."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data import gaps, sensor_faults
from kbrtorch.signals import INTERPOLATIONS
from kbrtorch.support.arrays import to_numpy
from kbrtorch.trajectories import Trajectories

_MOST_LISTED, _MOST_NAMED = 20, 3  # samples or stretches, and channels
_MOST_SEARCHED = 24  # outputs. More than that are a field's, and no angles


def cleaned(recordings: Sequence[Trajectories], cautions: list[str]) -> list[Trajectories]:
    """Returns them without false readings, and with continuous angles. `cautions` names each change."""
    return _with_unwrapped_angles(_without_false_readings(recordings, cautions), cautions)


def _without_false_readings(recordings: Sequence[Trajectories], cautions: list[str]) -> list[Trajectories]:
    """Returns them with codes, dropouts and frozen readings as missing samples.

    A long gap that this leaves in an input splits its run.
    """
    result = [
        part
        for k, each in enumerate(recordings)
        for part in _with_known_inputs(_with_true_outputs(each, k, cautions), k, cautions)
    ]
    if not result:
        raise ValueError(f"{cautions[-1]} No 10 samples then hang together. Leave that input out.")
    return result


def _with_unwrapped_angles(recordings: Sequence[Trajectories], cautions: list[str]) -> list[Trajectories]:
    """Returns them with any output that wraps around as a continuous angle."""
    result, turns = [], dict[str, float]()
    for runs in recordings:
        u, names = by_run(runs.u), runs.output_names
        for k, name in enumerate(names if len(names) <= _MOST_SEARCHED else []):
            turn = sensor_faults.turn_of(by_run(runs.y)[..., k], u)
            if turn is not None:
                y = by_run(runs.y).copy()
                y[..., k], turns[name] = sensor_faults.unwrapped(y[..., k], turn), turn
                runs = with_outputs(runs, y)
        result.append(runs)
    cautions += [
        f"{name} is an angle that wraps around every {turn:.4g}. It is unwrapped, so the model counts whole "
        "turns. Unwrap it likewise for y_start= and the filter, as numpy.unwrap does."
        for name, turn in turns.items()
    ]
    return result


def _with_true_outputs(runs: Trajectories, number: int, cautions: list[str]) -> Trajectories:
    y, u = by_run(runs.y), by_run(runs.u)
    for find, fault in (
        (lambda y, _: sensor_faults.codes(y), "holds {value:g}, a code for no reading,"),
        (sensor_faults.dropouts, "drops out to {value:g}, far from all its other values,"),
        (lambda y, _: sensor_faults.frozen(y), "is noisy, but frozen at one value"),
    ):
        found = np.array(list(map(find, y, u)))
        if found.any():
            cautions.append(f"{_finding(number, runs.output_names, y, found, fault)} They are left out.")
            y = np.where(found, np.nan, y)
            runs = with_outputs(runs, y)
    return runs


def _with_known_inputs(runs: Trajectories, number: int, cautions: list[str]) -> list[Trajectories]:
    """An input may well be constant or far from its other values, so only codes are taken for faults."""
    u, interpolation = by_run(runs.u), interpolation_of(runs)
    found = np.array(list(map(sensor_faults.codes, u)))
    if not found.any() or interpolation is None:
        return [runs]
    finding = _finding(number, runs.input_names, u, found, "holds {value:g}, a code for no reading,")
    cautions.append(f"{finding} Short gaps are bridged, and long ones split the run.")
    return runs.with_gaps_in_inputs(found, interpolation).unbroken()


def _finding(number: int, names: list[str], values: np.ndarray, found: np.ndarray, fault: str) -> str:
    """Returns a sentence on the samples that are `found` (runs, T, c)."""
    channels = listed([names[k] for k in np.flatnonzero(found.any((0, 1)))], _MOST_NAMED)
    stretches = gaps.stretches(np.asarray(found.any((0, 2))))
    samples = [f"{first} to {end - 1}" if end > first + 1 else str(first) for first, end in stretches]
    what = fault.format(value=values[found][0])
    return f"In recording {number}, {channels} {what} at samples {listed(samples)}."


def listed(words: list[str], most: int = _MOST_LISTED) -> str:
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def by_run(signal: Tensor) -> np.ndarray:
    """Returns (runs, T, channels), also for a single run."""
    return to_numpy(signal if signal.ndim == 3 else signal[None])


def with_outputs(runs: Trajectories, y: np.ndarray) -> Trajectories:
    runs = copy.copy(runs)
    runs.y = torch.from_numpy(y).to(runs.y).view_as(runs.y)
    return runs


def interpolation_of(runs: Trajectories) -> str | None:
    """Returns None if the inputs are signals, or have their own times, and so are no logged samples."""
    n_terms = runs.drive.pieces.shape[2]
    are_samples = n_terms <= len(INTERPOLATIONS) and runs.drive.rows is None
    return INTERPOLATIONS[n_terms - 1] if are_samples else None
