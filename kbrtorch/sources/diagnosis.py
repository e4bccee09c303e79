"""Saying what recordings cannot tell, and why a model of them is poor."""

from __future__ import annotations

from functools import cache

import numpy as np
import scipy
import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset
from kbrtorch.sources.lags import Lags
from kbrtorch.support.arrays import evenly_spaced, spread, to_numpy
from kbrtorch.trajectories import Trajectories

_ROWS = 5000
_FEWEST_MOVES = 3
_HANKEL_ROWS, _HANKEL_COLUMNS = 400, 40
_SIGNIFICANT, _RANK_GAP = 0.05, 10  # of a singular value: its share of the first, and its ratio to the next
_CLEARLY, _MUCH_BETTER = 0.85, 0.6  # ratios of errors, and of squared errors
_MEDIAN_SECOND_DIFFERENCE = 0.6745 * 6**0.5  # in size, of white noise with unit variance
_NOTABLE_NOISE, _ALL_NOISE = 0.08, 0.7  # of an input's spread
_MEDIAN_SAMPLES, _FEWEST_FOR_A_MEDIAN = 7, 100


def poor_excitation(data: Dataset, names: list[str], order: int) -> list[str]:
    """Returns a caution for each input whose effect on a model of that order the runs cannot show."""
    cautions: list[str] = []
    if not names or data.intervals < 2:  # the checks look two samples back
        return cautions
    runs, times = data.observed[:, 2:].nonzero().T
    some = evenly_spaced(len(runs), _ROWS, runs.device)
    runs, times, y = runs[some], times[some] + 2, data.filled().y
    u, before = data.nodes[runs, times], data.nodes[runs, times - 1]
    outputs = [y[runs, times - lag] for lag in range(3)]
    moves = ((data.nodes.diff(dim=1) != 0) & data.observed[:, 1:, None]).sum((0, 1))
    varies = u.std(0) > 1e-9 * spread(u)
    for k, name in enumerate(names):
        others = [j for j in range(k) if varies[j]]
        n_frequencies = _count_frequencies(data, k)
        if not varies[k] and not moves[k]:
            cautions.append(f"{name} never changes, so its effect is unknown. Record with it varied.")
        elif moves[k] < _FEWEST_MOVES and len(data) < _FEWEST_MOVES:
            cautions.append(
                f"{name} changes only {int(moves[k])} time(s), which is too little excitation to tell "
                "the model's nonlinearity from its dynamics. Record steps of several sizes, up and down."
            )
        elif 0 < n_frequencies < max(order, 2):
            held = "one frequency" if n_frequencies == 1 else f"{n_frequencies} frequencies"
            cautions.append(
                f"{name} holds only {held}, and each fixes just one gain and one phase. Other inputs may get "
                "quite wrong responses. Record with steps, a sweep or noise."
            )
        elif others and _unexplained(u[:, k], u[:, others]) < 0.03:
            cautions.append(
                f"{name} always moves together with {', '.join(names[j] for j in others)}, so their effects "
                "cannot be told apart. The model holds only while they move so. Record with them varied "
                "independently."
            )
        elif _follows(u[:, k], before[:, k], outputs):
            cautions.append(
                f"{name} follows the outputs, as under feedback with no change of set point. The data then "
                "show the controller as much as the plant. Record with a varied set point, or a signal added "
                "to the input."
            )
    return cautions


def noisy_inputs(recordings: list[Trajectories]) -> list[str]:
    """Returns a caution for each input whose sensor adds noise that the plant never got.

    The outputs are then better explained once a running median has taken that noise out.
    """
    runs, cautions = max(recordings, key=lambda each: each.u.numel()).between(0, _ROWS), []
    u, before = to_numpy(runs.u), cache(lambda: Lags([runs]).misfit())
    for k, name in enumerate(runs.input_names if len(runs.t) > _FEWEST_FOR_A_MEDIAN else ()):
        noise = np.median(np.abs(np.diff(u[..., k], 2))) / _MEDIAN_SECOND_DIFFERENCE
        if not _NOTABLE_NOISE * u[..., k].std() < noise < _ALL_NOISE * u[..., k].std():
            continue
        smooth = u.copy()
        smooth[..., k] = scipy.ndimage.median_filter(u[..., k], _MEDIAN_SAMPLES, mode="nearest", axes=-1)
        if Lags([Trajectories(runs.t, smooth, runs.y)]).misfit() < _MUCH_BETTER * before():
            share = 100 * noise / u[..., k].std()
            cautions.append(
                f"{name} has sensor noise of about {share:.0f} % of its spread, which the plant does not "
                "answer. That biases the model's gains and time constants. Smooth it first, as by a running "
                "median, or use the command in place of the measurement."
            )
    return cautions


def instability(pole: float) -> str:
    """Returns the caution for settings that cannot describe a plant with that unstable pole."""
    return (
        f"The plant seems unstable, with a pole near +{pole:.3g}, and held by feedback. No free run can "
        "follow it. Leave objective and integrators unset, so that it is learned by its prediction error."
    )


def advice(lags: Lags, names: list[str], validation_error: float, training_error: float) -> str:
    """The likeliest cause of a poor model of logs, and its remedy."""

    found = lags.shift()
    if found is not None:
        name, lag = names[found[0]], found[1]
        how = f"lead {name} by about {-lag}" if lag < 0 else f"follow {name} by about {lag}"
        return (
            f"The outputs {how} samples, outside the dead times of 0 to {lags.longest_dead_time} that are "
            "sought. If the recorders were out of step, shift one of the columns."
        )
    if 2 * training_error < validation_error:
        return "It fits what it trained on far better, so the log is too short. Record for longer."
    if lags.unexplained() < _CLEARLY * training_error:
        return "A linear model of high order does better. Try a higher order."
    return (
        "Even a linear model of high order does no better, so the inputs may not explain the outputs. "
        "Record any other causes, or use larger inputs beside the noise."
    )


def has_many_levels(data: Dataset) -> bool:
    """Whether the inputs do more than a step or two, from which no nonlinearity can be told."""
    moves = ((data.nodes.diff(dim=1) != 0).any(2) & data.observed[:, 1:]).sum()
    return not data.nodes.shape[2] or max(int(moves), len(data)) >= _FEWEST_MOVES


def _count_frequencies(data: Dataset, channel: int) -> int:
    """Returns how many sines make up an input, or 0 if it is no sum of a few.

    Each sine adds two to the rank of the input's Hankel matrix, and a rank that is clear tells their number.
    """
    length = int(data.observed.sum(1).median()) // 2
    if length < _HANKEL_COLUMNS:
        return 0
    lags = evenly_spaced(length, _HANKEL_COLUMNS, data.nodes.device)
    starts = (data.observed[:, :-length] & data.observed[:, length:]).nonzero()
    runs, times = starts[evenly_spaced(len(starts), _HANKEL_ROWS, starts.device)].T
    hankel = data.nodes[runs[:, None], times[:, None] + lags, channel]
    values = to_numpy(torch.linalg.svdvals(hankel - hankel.mean(1, keepdim=True)))
    rank = int((values > _SIGNIFICANT * values[0]).sum()) if len(values) else 0
    is_clear = 0 < rank < len(values) // 2 and values[rank - 1] > _RANK_GAP * values[rank]
    return rank // 2 if is_clear and rank % 2 == 0 else 0


def _follows(u: Tensor, before: Tensor, outputs: list[Tensor]) -> bool:
    """Whether a P or a PID law explains the input. A fast plant follows its input, but only later."""
    if (u == before).double().mean() > 0.5:  # a controller moves at every sample
        return False
    return _unexplained(u, outputs[0]) < 0.03 or _unexplained(u - before, torch.cat(outputs, 1)) < 0.03


def _unexplained(target: Tensor, causes: Tensor) -> float:
    """The share of the spread of `target` (N,) that no linear function of `causes` (N, c) explains."""
    causes, target = (causes - causes.mean(0)) / spread(causes), target - target.mean()
    if not target.any():
        return 1.0
    return float((target - causes @ (torch.linalg.pinv(causes) @ target)).norm() / target.norm())
