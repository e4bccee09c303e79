"""New inputs that resemble given ones."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from kbrtorch.support.arrays import pad, to_numpy

_CUTS = 3  # at most, in a run that is joined from stretches of others


def similar_inputs(
    t: Tensor, given: Tensor, bounds: Tensor, rest: Tensor, gains: np.ndarray, random: np.random.Generator
) -> Tensor:
    """Returns inputs (runs, T, m) with the pace, shapes and sizes of `given` (R, T, m), in `bounds` (2, m).

    Each is a few stretches of the given runs, shifted in time, slightly stretched, perhaps upside down, and
    brought to the size of one of them times its gain. A channel that never changes within a run is a
    parameter, and gets a new constant value, from between two given ones that are neighbours.
    """
    elapsed, centre = to_numpy(t - t[0]), to_numpy(rest.clamp(*bounds))
    (low, high), samples = to_numpy(bounds), to_numpy(given) - centre
    constant = (samples == samples[:, :1]).all((0, 1))
    sizes, middles = abs(samples).max(1), (samples.max(1) + samples.min(1)) / 2
    # Upside down, a channel that dwells at one end of its range, as pulses do, would be nothing like itself.
    even = abs((samples.mean(1) - middles).mean(0)) < 0.1 * np.ptp(samples, axis=1).mean(0)

    def stretch(example: int) -> np.ndarray:
        # Playing on backwards at the example's end adds no jump that the user's inputs do not have.
        position = (random.uniform(0, 2 * elapsed[-1]) + random.uniform(0.8, 1.25) * elapsed) / elapsed[-1]
        position = (1 - abs(1 - position % 2)) * elapsed[-1]
        values = samples[example, np.searchsorted(elapsed, position, side="right") - 1]
        values = np.where(even & (random.random() < 0.5), 2 * middles[example] - values, values)
        return values / np.where(sizes[example] > 0, sizes[example], 1)

    inputs, knots = [], np.vstack([samples[:, 0], low - centre, high - centre])
    for run, gain in enumerate(gains):
        example = run % len(samples)
        values = stretch(example)
        for cut in np.sort(random.uniform(0, 1.3 * elapsed[-1], _CUTS)):
            values = np.where(elapsed[:, None] < cut, values, stretch(int(random.integers(len(samples)))))
        values = (centre + gain * sizes[example] * values).clip(low, high)
        inputs.append(
            np.where(constant, centre + np.quantile(knots, random.random(len(low)), 0).diagonal(), values)
        )
    return given.new_tensor(np.stack(inputs))


def varies(inputs: Tensor) -> Tensor:
    """Returns which channels of `inputs` (runs, T, m) change within a run. The others are parameters."""
    return (inputs != inputs[:, :1]).flatten(0, 1).any(0)


def comes_near(inputs: Tensor, rest: Tensor) -> bool:
    """Whether the rest input is of a kind with `inputs` (runs, T, m), and not just a default."""
    if not inputs.numel():
        return True
    low, high = inputs.flatten(0, 1).aminmax(dim=0)
    return bool(((rest - rest.clamp(low, high)).abs() <= high - low).all())


def integrals(durations: Tensor, inputs: Tensor) -> Tensor:
    """Returns the integrals of held `inputs` (runs, K + 1, m), up to each node."""
    return pad((inputs[:, :-1] * durations[..., None]).cumsum(1), (0, 0, 1, 0))


def within_integrals(t: Tensor, inputs: Tensor, given_t: Tensor, given: Tensor) -> Tensor:
    """Returns `inputs` (runs, T, m), each shrunk until its integral keeps within the `given` ones'."""
    low, high = integrals(given_t.diff(), given).flatten(0, 1).aminmax(dim=0)
    room = 0.02 * (high - low) + 1e-300
    reached = integrals(t.diff(), inputs)
    excess = reached.amax(1).div(high + room).maximum(reached.amin(1) / (low - room))
    return inputs / excess.clamp_min(1)[:, None]
