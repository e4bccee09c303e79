"""Inputs to train on: designed from ranges, or drawn to resemble the user's."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from kbrtorch.arrays import CPU, ArrayLike, as_tensor, as_times, as_vector, check_count, to_numpy
from kbrtorch.signals import RandomLevels

_CUTS = 3  # at most, in a run that is spliced from others


def random_inputs(
    t: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    runs: int = 48,
    *,
    hold: tuple[float, float] | None = None,
    rest: ArrayLike = 0.0,
    seed: int = 0,
) -> Tensor:
    """Inputs (runs, T, m) that step (even runs) or ramp (odd runs) between random levels.

    Args:
        t: the times, (T,).
        low: the lowest level, a number or one per input.
        high: the highest level.
        runs: how many runs to make.
        hold: the shortest and longest time at a level. By default each run has its own pace, from a few
            samples to a third of the horizon.
        rest: each run is shrunk towards this input, by one gain from 0.3 to 1.
        seed: the same seed gives the same inputs.
    """
    check_count(runs, "runs")
    times = as_times(t)
    channels = max(as_tensor(bound, "The input range").numel() for bound in (low, high))
    lows, highs = as_vector(low, "low", channels, CPU), as_vector(high, "high", channels, CPU)
    if (lows > highs).any():
        raise ValueError(
            f"The input range is upside down: low is {lows.tolist()}, and high {highs.tolist()}."
        )
    centre = as_tensor(rest, "rest", CPU).clamp(lows, highs)
    elapsed = (times - times[0]).cpu()
    horizon = float(elapsed[-1])
    random = np.random.default_rng(seed)
    inputs = []
    for run in range(runs):
        quickest = min(max(8 * horizon / len(times), horizon / 50), horizon / 3)
        pace = np.exp(random.uniform(np.log(quickest), np.log(horizon / 3)))
        shape = "linear" if run % 2 else "hold"
        signals = [
            RandomLevels(lo, hi, hold or (pace / 5, pace), horizon, interpolation=shape, seed=int(draw))
            for lo, hi, draw in zip(lows, highs, random.integers(2**32, size=channels), strict=True)
        ]
        levels = [signal(elapsed) for signal in signals]
        inputs.append(centre + random.uniform(0.3, 1) * (torch.cat(levels, -1) - centre))
    return torch.stack(inputs).to(times.device)


def similar_inputs(
    t: Tensor, donors: Tensor, bounds: Tensor, rest: Tensor, gains: np.ndarray, random: np.random.Generator
) -> Tensor:
    """New inputs (runs, T, m) with the pace, shapes and sizes of `donors` (R, T, m), within `bounds` (2, m).

    Each is a few stretches of donors, shifted in time, slightly stretched, perhaps upside down, and brought
    to the size of one donor times its gain. A channel that never changes within a run is a parameter, and
    gets a new constant value.
    """
    elapsed, centre = to_numpy(t - t[0]), to_numpy(rest.clamp(*bounds))
    (low, high), samples = to_numpy(bounds), to_numpy(donors) - centre
    constant = (samples == samples[:, :1]).all((0, 1))
    sizes, middles = abs(samples).max(1), (samples.max(1) + samples.min(1)) / 2
    # Upside down, a channel that dwells at one end of its range, as pulses do, would be nothing like itself.
    even = abs((samples.mean(1) - middles).mean(0)) < 0.1 * np.ptp(samples, axis=1).mean(0)

    def stretch(donor: int) -> np.ndarray:
        # Playing on backwards at the donor's end adds no jump that the user's inputs do not have.
        position = (random.uniform(0, 2 * elapsed[-1]) + random.uniform(0.8, 1.25) * elapsed) / elapsed[-1]
        position = (1 - abs(1 - position % 2)) * elapsed[-1]
        values = samples[donor, np.searchsorted(elapsed, position, side="right") - 1]
        values = np.where(even & (random.random() < 0.5), 2 * middles[donor] - values, values)
        return values / np.where(sizes[donor] > 0, sizes[donor], 1)

    inputs = []
    for run, gain in enumerate(gains):
        values = stretch(donor := run % len(samples))
        for cut in np.sort(random.uniform(0, 1.3 * elapsed[-1], _CUTS)):
            values = np.where(elapsed[:, None] < cut, values, stretch(int(random.integers(len(samples)))))
        values = (centre + gain * sizes[donor] * values).clip(low, high)
        inputs.append(np.where(constant, random.uniform(low, high), values))
    return donors.new_tensor(np.stack(inputs))
