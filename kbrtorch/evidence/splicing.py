"""Inputs for extra runs, drawn to resemble the user's."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from kbrtorch.arrays import to_numpy

_CUTS = 3  # at most, in a run that is spliced from others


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
