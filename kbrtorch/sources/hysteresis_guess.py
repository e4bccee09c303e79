"""A first guess at an input's hysteresis, and whether it has any, by ARX models with one element in front."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from kbrtorch.data import gaps
from kbrtorch.data.cleaning import by_run
from kbrtorch.model.hysteresis_elements import Element, element_states
from kbrtorch.support.arrays import to_numpy
from kbrtorch.trajectories import Trajectories

SHARPEST, SOFTEST = 1e-4, 2.0  # of an element

_SOFTNESSES = (SHARPEST, 1.0, 1.8)  # at the softest, training could not tell that a sharper one is better
_WIDTHS = np.geomspace(0.01, 0.5, 8)  # shares of the input's range
_WEIGHTS = np.array([-10, -3, -1, -0.5, -0.25, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.5, 3])
_LAGS, _ROWS = 6, 3000
_MOST_OTHER_COLUMNS = 150


class Guess(NamedTuple):
    element: Element
    misfit: float  # the ARX model's squared error with it, over that without


def usual_elements(channel: int, span: float) -> list[Element]:
    """Returns some of each kind, with no weight, whose widths cover an input of that range."""
    return [Element(channel, float(share * span), each, 0.0) for each in _SOFTNESSES for share in _WIDTHS]


def span_of(recordings: Sequence[Trajectories], channel: int) -> float:
    return float(np.ptp(np.concatenate([by_run(each.u)[..., channel] for each in recordings], None)))


def guesses(
    recordings: Sequence[Trajectories], channel: int, dead_times: Sequence[int], widest: float = 1
) -> list[Guess]:
    """Returns the best element of each softness, the very best first. `dead_times` are in samples.

    No element is wider than the share `widest` of the input's range. Powers of the signals are regressors
    too, lest a static curve pass for a loop.
    """
    span = span_of(recordings, channel)
    elements = [each for each in usual_elements(channel, span) if each.width <= widest * span]
    windows = _windows(recordings, elements, dead_times)
    m, p = recordings[0].u.shape[-1], recordings[0].y.shape[-1]
    u, y, h = np.split(windows, [m, m + p], 1)
    u, y = (_standardised(each) for each in (u, y))
    own = windows[:, channel]
    powers = [each[..., :3] ** k for each in (u[:, [channel]], y[..., 1:]) for k in (2, 3)]
    parts = [np.ones((len(u), 1)), y[..., 1:], *powers, np.delete(u, channel, 1)]
    n_others = min(_MOST_OTHER_COLUMNS, len(u) // 4)
    others = np.hstack([each.reshape(len(u), -1) for each in parts])[:, :n_others]
    columns = np.hstack([y[..., 0], own, h.reshape(len(h), -1)])
    columns -= others @ np.linalg.lstsq(others, columns, rcond=1e-9)[0]
    gram, n_lags = columns.T @ columns, own.shape[1]

    # Each trial has the lags of u less a weight times those of one element. The first has no element.
    numbers, weights = (each.ravel() for each in np.meshgrid(range(len(elements)), [0, *_WEIGHTS]))
    of_input = p + np.arange(n_lags)
    places = np.hstack([np.tile(of_input, (len(numbers), 1)), of_input + n_lags * (1 + numbers[:, None])])
    mixes = np.kron(np.stack([np.ones_like(weights), -weights], 1)[:, None], np.eye(n_lags))
    normal = mixes @ gram[places[:, :, None], places[:, None]] @ mixes.swapaxes(1, 2)
    normal += (1e-12 * np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-300) * np.eye(n_lags)
    moments = mixes @ gram[places, :p]
    left = (gram.diagonal()[:p] - (moments * np.linalg.solve(normal, moments)).sum(1)).clip(0) + 1e-9 * len(u)
    misfits = np.exp(np.log(left).mean(1))
    by_softness: dict[float, Guess] = {}
    for trial in np.argsort(misfits, kind="stable"):
        element = replace(elements[numbers[trial]], weight=float(weights[trial]))
        by_softness.setdefault(element.softness, Guess(element, misfits[trial] / misfits[0]))
    return list(by_softness.values())


def _windows(
    recordings: Sequence[Trajectories], elements: list[Element], dead_times: Sequence[int]
) -> np.ndarray:
    """Returns (N, channels, lags): u as it arrives, y and likewise h, each with its earlier samples."""
    found, n_rows = [], 0
    lags = [*dead_times, *[0] * recordings[0].y.shape[-1], *(dead_times[each.channel] for each in elements)]
    for each in recordings:
        u, y = by_run(each.u)[:, :_ROWS], gaps.filled(by_run(each.y)[:, :_ROWS])
        count = max(_ROWS // u.shape[1], 1)
        h = to_numpy(element_states(elements, torch.from_numpy(u[:count])))
        signals = np.nan_to_num(np.concatenate([u[:count], y[:count], h], 2))
        rolled = [np.roll(signals[..., k], lag, 1) for k, lag in enumerate(lags)]
        shifted = np.stack(rolled, 2)[:, max(lags) :]
        if shifted.shape[1] > _LAGS and n_rows < _ROWS:
            found.append(
                sliding_window_view(shifted, 1 + _LAGS, 1)[..., ::-1].reshape(-1, len(lags), 1 + _LAGS)
            )
            n_rows += len(found[-1])
    if not found:
        raise ValueError("The runs are too short to show a hysteresis. Record for longer.")
    return np.concatenate(found)


def _standardised(windows: np.ndarray) -> np.ndarray:
    centred = windows - windows.mean((0, 2), keepdims=True)
    return centred / (centred.std((0, 2), keepdims=True) + 1e-300)
