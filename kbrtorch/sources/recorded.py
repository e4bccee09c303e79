"""Balancing from runs alone, with no equations.

Where states were not recorded, a window of past inputs and outputs stands for them. Either way, what a state
reveals is found by regressing later outputs on it and on the inputs in between.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from kbrtorch import gramians
from kbrtorch.balancing.methods import Balancing, gradient
from kbrtorch.data.dataset import Dataset
from kbrtorch.kernels import Linear, parse
from kbrtorch.selection.training_data import Initialisation, Sampling, StateHypothesis, TrainingData
from kbrtorch.settings import Settings
from kbrtorch.support.arrays import evenly_spaced, identity, pad, spread

WORK = 4  # least-squares models start far worse than with equations

_SUBSAMPLE_STEPS = 30_000
_REGRESSION_ROWS = 12_000
_INPUT_BINS = 100
_RIDGES = (1e-2, 1e-4, 1e-7)  # relative to the strongest direction of the state


def check_settings(settings: Settings, is_recorded: bool = False) -> None:
    if is_recorded and settings.extra_runs:
        raise ValueError("Recordings cannot be extended. Leave extra_runs unset.")
    if settings.method not in (None, "gradient"):
        raise ValueError("Without its equations, a system cannot be probed. Leave method unset.")
    if settings.closure != "projected":
        raise ValueError(f"The {settings.closure!r} closure needs the equations. Use closure='projected'.")


def check_states(x: Tensor | None, settings: Settings) -> None:
    if settings.decoder and x is None:
        raise ValueError("A decoder needs recorded states. Pass x, or leave decoder unset.")
    if x is not None and (settings.order or 0) > x.shape[-1] and settings.kernel is None:
        raise ValueError(
            f"order is {settings.order}, above the numerical rank of {x.shape[-1]} recorded states. "
            "If those are not the whole state, leave them out."
        )


def subsample_of(training: Dataset) -> Dataset:
    return training.select(slice(max(1, _SUBSAMPLE_STEPS // training.intervals)))


def initialisations(
    subsample: Dataset,
    balancings: dict[str, Balancing],
    hypothesis: StateHypothesis | None,
) -> list[Initialisation]:
    # Over several intervals, noise in the states matters less.
    is_possible = {0: subsample.x_dot is not None, 1: True, 4: subsample.intervals > 16}
    samplings = [Sampling(span) for span, possible in is_possible.items() if possible]
    return [Initialisation(name, each, subsample, samplings, hypothesis) for name, each in balancings.items()]


def from_states(
    subsample: Dataset, origin: Tensor, settings: Settings, horizon: float = math.inf
) -> dict[str, Balancing]:
    """Balances the states by their effect on the outputs, within the `horizon` of an unstable plant."""
    assert subsample.x is not None
    units = spread(subsample.x[subsample.observed])
    scalings = {"states in their own units": torch.ones_like(units), "states of equal spread": units}
    length = int(subsample.observed.sum(1).median())
    future = min(max(2, int(min(length // 4, horizon / subsample.usual_step))), length - 1, 400)
    return {
        f"recorded {name}, ridge {ridge:g}": balancing
        for name, scale in scalings.items()
        for ridge, balancing in _balance(subsample, origin, 1 / scale, future, _RIDGES, settings).items()
    }


def by_energy(data: TrainingData, settings: Settings) -> list[Initialisation]:
    """Returns the principal components of any states. On a limit cycle, regression favours harmonics."""
    first = data.initialisations[0]
    if not data.has_states or settings.kernel is not None:
        return []
    assert first.subsample.x is not None
    origin = first.balancing.full_map.x_rest
    reached = gramians.states(first.subsample.x[first.subsample.observed], origin)
    every = gramians.Samples(identity(len(origin), origin), torch.ones_like(origin))
    return [replace(first, name="leading modes", balancing=gradient(reached, every, Linear(), origin))]


def has_windows(subsample: Dataset, settings: Settings) -> bool:
    """Whether the runs are long enough for `from_windows`."""
    return 3 * _windows(subsample, settings)[-1] + 2 <= subsample.observed.sum(1).median().item()


def longest_window(subsample: Dataset, settings: Settings) -> int:
    longest = _windows(subsample, settings)[-1]
    if not has_windows(subsample, settings):
        raise ValueError(
            f"A window of {longest} samples needs runs of over {4 * longest + 3}. "
            "Lower order or window, or record for longer."
        )
    return longest


def _windows(subsample: Dataset, settings: Settings) -> list[int]:
    """The lengths worth trying, in rising order."""
    if settings.window is not None:
        return [settings.window]
    shortest = math.ceil((settings.order or 4) / subsample.y.shape[2]) + 1
    longest = int(subsample.observed.sum(1).median()) // 10
    return [shortest, *(each for each in (8, 16, 32, 64) if 1.5 * shortest <= each <= longest)]


def from_windows(
    subsample: Dataset,
    settings: Settings,
    origin: Tensor | None = None,
    *more: Tensor,
    longest: int | None = None,
) -> tuple[Dataset, dict[str, Balancing]]:
    """The subsample with the longest window as its state. Shorter ones give no weight to older samples.

    The window holds y, u and any `more` signals (runs, K + 1, c). z is 0 at `origin`, or their means.
    """
    longest = longest or longest_window(subsample, settings)
    windows = [each for each in _windows(subsample, settings) if each <= longest]
    # The input at the present sample has not acted yet, so it is no part of the state.
    signals = torch.cat([subsample.y[:, 1:], subsample.nodes[:, :-1], *(each[:, 1:] for each in more)], 2)
    x = signals.unfold(1, longest, 1).flatten(2)
    subsample = subsample.between(longest, subsample.intervals)
    subsample = replace(subsample, x=x, x0=x[:, 0])
    samples = x[subsample.observed]
    centre = samples.mean(0) if origin is None else origin.repeat_interleave(longest)
    age = torch.arange(longest, 0, -1, device=x.device).repeat(signals.shape[2])
    return subsample, {
        f"window of {window} samples, ridge {ridge:g}": balancing
        for window in windows
        for ridge, balancing in _balance(
            subsample, centre, (age <= window) / spread(samples), window, _RIDGES[1:], settings
        ).items()
    }


def _balance(
    subsample: Dataset,
    origin: Tensor,
    gain: Tensor,
    future: int,
    ridges: tuple[float, ...],
    settings: Settings,
) -> dict[float, Balancing]:
    """For each ridge, balances the states, times `gain`, against the slopes of the next `future` outputs."""
    assert subsample.x is not None
    complete = (subsample.observed[:, :-future] * subsample.observed[:, future:]).nonzero()
    runs, times = complete[evenly_spaced(len(complete), _REGRESSION_ROWS, origin.device)].T
    runs, times = runs[:, None], times[:, None]
    lags = gramians.graded_lags(future, 32, origin.device)
    n_bins = min(_INPUT_BINS, len(runs) // (4 * subsample.nodes.shape[2] or 1) + 2)
    edges = evenly_spaced(future + 2, n_bins, origin.device)
    areas = pad((subsample.nodes - subsample.nodes.mean((0, 1))).cumsum(1), (0, 0, 1, 0))
    inputs = areas[runs, times + edges].diff(dim=1).flatten(1)
    states = (subsample.x[runs[:, 0], times[:, 0]] - origin) * gain
    units = spread(subsample.y[subsample.observed]) / origin.new_tensor(settings.output_weights or 1)
    outputs = (subsample.y[runs, times + lags] / units).flatten(1)

    # What the later inputs explain is taken out of both sides.
    regressors = torch.cat([inputs / spread(inputs), inputs.new_ones(len(inputs), 1)], 1)
    U, S, _ = torch.linalg.svd(regressors, full_matrices=False)
    explained = U[:, 1e-3 * S[0] < S]
    states, outputs = (each - explained @ (explained.T @ each) for each in (states, outputs))
    if len(origin) <= 500:
        basis = identity(len(origin), origin)
    else:  # some samples span enough of so many states
        basis = torch.linalg.qr(states[:: len(states) // 300 + 1].T).Q
    U, S, Vh = torch.linalg.svd(states @ basis, full_matrices=False)
    reached = gramians.states(subsample.x[subsample.observed], origin)
    weights = gramians.quadrature(lags.double()).repeat_interleave(subsample.y.shape[2])
    kernel, found = parse(settings.kernel or Linear()), {}
    for ridge in ridges:
        slopes = (outputs.T @ U * (S / (S**2 + ridge * S[0] ** 2))) @ Vh @ basis.T * gain
        anchors = reached.points[evenly_spaced(10 * len(reached.points), len(slopes), origin.device) // 10]
        found[ridge] = gradient(reached, gramians.Samples(slopes, weights, anchors), kernel, origin)
    return found
