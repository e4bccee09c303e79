"""Putting channels that were logged at different times on one time grid.

The grid is that of the fastest channel, with the times of the others added where it has holes. A slower
output is missing between its samples. A held input changes at the grid's time that is nearest to its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from kbrtorch.readers.channels import Channel
from kbrtorch.trajectories import check_unit

_PREFERENCE = 1.5  # an input's times are the grid only if it is so many times faster than every output
_ROUNDING = 1e-3  # of a step
_FEW = 10  # samples, from which no rate can be told


def joined(
    inputs: Sequence[Channel], outputs: Sequence[Channel], interpolation: str, source: object
) -> tuple[np.ndarray, Fraction | None, list[np.ndarray]]:
    """Returns the times (T,), their origin, and the values (T,) of the inputs and then of the outputs."""
    every = [*inputs, *outputs]
    for each in every[1:]:
        check_unit((every[0].time_unit, each.time_unit), f"the times of {every[0].label} and {each.label}")
    if len({each.origin is None for each in every}) > 1:
        raise ValueError(
            f"Some times in {source} are plain numbers, and others are not. Write them all alike."
        )
    origin = min(each.origin or Fraction(0) for each in every)
    samples = [_samples(each, origin, source) for each in every]
    of_inputs, of_outputs = samples[: len(inputs)], samples[len(inputs) :]
    grid = _grid([t for t, _ in of_inputs], [t for t, _ in of_outputs])
    # An input that never changes may have been logged once, long before.
    if len(grid) < 2 or any(t[0] > grid[-1] or (t[-1] < grid[0] and len(t) > _FEW) for t, _ in samples):
        spans = (
            f"{each.label} from {t[0]:g} to {t[-1]:g}" for each, (t, _) in zip(every, samples, strict=True)
        )
        raise ValueError(f"The channels of {source} share no times: {', '.join(spans)}. They need one clock.")
    values = [_input_on(grid, *each, interpolation) for each in of_inputs]
    values += [_output_on(grid, *each) for each in of_outputs]
    if all(each.origin is None for each in every):
        return grid, None, values
    return grid - grid[0], origin + Fraction(grid[0]), values


def side_by_side(channels: Sequence[Channel], source: object) -> list[np.ndarray]:
    """Returns the values of channels whose times are not used."""
    if len({len(each.values) for each in channels}) > 1:
        lengths = {each.label: len(each.values) for each in channels}
        raise ValueError(f"The channels of {source} differ in length, {lengths}. They need their own times.")
    return [each.values for each in channels]


def _samples(channel: Channel, origin: Fraction, source: object) -> tuple[np.ndarray, np.ndarray]:
    """Returns the times and values of its readings. Of those at one time, the last counts."""
    assert channel.t is not None
    is_known = np.isfinite(channel.values)
    t, values = channel.t[is_known] + float((channel.origin or 0) - origin), channel.values[is_known]
    if not len(t):
        raise ValueError(f"{channel.label} in {source} has no numbers. Leave it out.")
    for k in np.flatnonzero(~(np.diff(t) >= 0))[:1]:
        raise ValueError(
            f"In {source}, the time of {channel.label} falls from {t[k]:.10g} to {t[k + 1]:.10g} at its "
            f"sample {k + 2}. Sort the rows, or put each run in its own file."
        )
    is_last = np.append(np.diff(t) > 0, True)
    if 2 * is_last.sum() < len(t):
        raise ValueError(
            f"In {source}, most times of {channel.label} are repeated. List all the columns of the time."
        )
    return t[is_last], values[is_last]


def _step(t: np.ndarray) -> float:
    return float(np.median(np.diff(t))) if len(t) > 1 else np.inf


def _mean_step(t: np.ndarray) -> float:
    return float(t[-1] - t[0]) / (len(t) - 1) if len(t) > 1 else np.inf


def _grid(inputs: list[np.ndarray], outputs: list[np.ndarray]) -> np.ndarray:
    """It begins once every input and one output are known, and ends with the last output."""
    weighted = [(_PREFERENCE * _mean_step(t), t) for t in inputs] + [(_mean_step(t), t) for t in outputs]
    grid, *others = (t for _, t in sorted(weighted, key=lambda each: each[0]))
    step = _step(grid)
    for t in others:
        grid = np.union1d(grid, t[abs(grid[_nearest(grid, t)] - t) > (1 - _ROUNDING) * step])
    first = max([t[0] for t in inputs] + [min((t[0] for t in outputs), default=-np.inf)])
    last = max(t[-1] for t in outputs or inputs)
    return grid[(grid > first - step / 2) & (grid < last + step / 2)]


def _nearest(grid: np.ndarray, t: np.ndarray) -> np.ndarray:
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, t)


def _input_on(grid: np.ndarray, t: np.ndarray, values: np.ndarray, interpolation: str) -> np.ndarray:
    steps = np.append(np.diff(grid), grid[-1] - grid[-2])
    middles = grid + (0.5 - _ROUNDING) * np.minimum(steps, _step(grid))
    before = (np.searchsorted(t, middles, "right") - 1).clip(0)
    found = values[before] if interpolation == "hold" else np.interp(grid, t, values)
    # An input that is logged only when it changes holds for any time. One with a steady rate has a gap.
    is_steady = len(t) > _FEW and np.mean(abs(np.diff(t) / _step(t) - 1) < 0.45) > 0.9
    return np.where(grid - t[before] > 3 * _step(t), np.nan, found) if is_steady else found


def _output_on(grid: np.ndarray, t: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each reading counts at the grid's nearest time, where it is interpolated between its neighbours."""
    places = _nearest(grid, t)
    places = places[abs(grid[places] - t) < _step(grid)]
    found = np.full(len(grid), np.nan)
    found[places] = np.interp(grid[places], t, values)
    return found
