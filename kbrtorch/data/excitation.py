"""Inputs to train on, designed from their ranges."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from kbrtorch.signals import RandomLevels
from kbrtorch.support.arrays import CPU, ArrayLike, as_tensor, as_times, as_vector, check_count, to_numpy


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


def varied_inputs(t: Tensor, low: Tensor, high: Tensor, runs: int, seed: int) -> Tensor:
    """Inputs (runs, T, m) of many kinds and paces, from `low` (m,) to `high`, to try a model on."""
    elapsed, random = to_numpy(t - t[0]), np.random.default_rng([seed, 1])
    horizon, levels = elapsed[-1], np.empty((runs, len(t), len(low)))
    quickest = min(max(8 * horizon / len(t), horizon / 100), horizon / 4)
    for run, channel in np.ndindex(runs, len(low)):
        # Steps of the golden ratio spread the periods evenly, however few the runs.
        period = quickest * (horizon / 2 / quickest) ** ((0.618034 * run + 0.41 * channel) % 1)
        phase = elapsed / period + random.random()
        corners = random.uniform(-1, 1, int(2 * phase[-1]) + 2)
        sine, steps = np.sin(2 * np.pi * phase), corners[(2 * phase).astype(int)]
        ramps = np.interp(2 * phase, np.arange(len(corners)), corners)
        shape = (steps, np.where(sine < 0, -1, 1), sine, (steps + sine) / 2, ramps)[run % 5]
        size = random.uniform(0.6, 1)
        levels[run, :, channel] = size * shape + (1 - size) * random.uniform(-1, 1)
    return low + (high - low) * (low.new_tensor(levels) + 1) / 2
