"""From the `test` section of a config to the times and the signals of a closed loop."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from kbrtorch import signals
from kbrtorch.cli.config import TestConfig
from kbrtorch.control.closed_loop import closed_loop
from kbrtorch.control.mpc import MPC
from kbrtorch.support.arrays import to_numpy

_HOLD, _SHORTEST = 2, 6  # horizons: of a set point, and of a run
_MOST_STEPS = 1_000_000
_RANKS = (0.8, 0.25, 0.55)  # of the default set points, among the typical outputs


def signals_of(test: TestConfig, controller: MPC) -> tuple[np.ndarray, Any, dict[Any, Any]]:
    """Returns t, the reference and the disturbances, as `closed_loop` takes them."""
    hold = _HOLD * controller.design().specification.timing.intervals
    names, reference = controller.model.channels.output_names, test.reference
    if reference is not None and len(names) == 1 and not isinstance(reference, dict):
        reference = {0: reference}
    wanted, loads = _parsed(reference, "test.reference"), _parsed(test.disturbances, "test.disturbances")
    duration = test.duration
    if duration is None:
        ends = [each[-1, 0] for each in (*wanted.values(), *loads.values()) if isinstance(each, np.ndarray)]
        duration = max(
            [controller.dt * hold * _SHORTEST / _HOLD, *(each + controller.dt * hold for each in ends)]
        )
    if not controller.dt <= duration <= _MOST_STEPS * controller.dt:
        raise ValueError(f"test.duration must be 1 to {_MOST_STEPS:,} times controller.dt, got {duration}.")
    t = controller.dt * np.arange(math.floor(duration / controller.dt + 1e-9) + 1)
    wanted, loads = ({key: _sampled(each, t) for key, each in given.items()} for given in (wanted, loads))
    return t, wanted or _reachable_set_points(controller, t), loads


def _parsed(given: Any, key: str) -> dict[Any, Any]:
    """Returns a signal, a number or an array of steps for each channel."""
    if not isinstance(given, dict | None):
        raise ValueError(
            f"{key} must map channels to signals, as in {{0: [[0, 1], [30, 2]]}}. Got {given!r}."
        )
    return {channel: _signal(each, f"{key} of {channel!r}") for channel, each in (given or {}).items()}


def _signal(given: Any, key: str) -> Any:
    if isinstance(given, str):
        return signals.parse(given)
    message = f"{key} must be a number, a formula, or [time, value] steps from time 0 on. Got {given!r}."
    try:
        values = np.array(given, float)
    except (TypeError, ValueError) as error:
        raise ValueError(message) from error
    are_steps = values.shape[1:] == (2,) and values[0, 0] <= 0 and (np.diff(values[:, 0]) > 0).all()
    if not np.isfinite(values).all() or not (are_steps or values.ndim == 0):
        raise ValueError(message)
    return values if are_steps else float(values)


def _sampled(signal: Any, t: np.ndarray) -> Any:
    if not isinstance(signal, np.ndarray):
        return signal
    times, values = signal.T
    return values[np.searchsorted(times, t + 1e-9 * t[1], "right") - 1]


def _reachable_set_points(controller: MPC, t: np.ndarray) -> np.ndarray:
    """Returns (T, p): steps between the outputs at which the model ends, when it is sent to typical ones."""
    model, part = controller.model, len(_RANKS) * np.arange(len(t)) // len(t)
    typical = to_numpy(model.output(model.envelope.anchors))
    wanted = typical[typical[:, 0].argsort()[(len(typical) * np.array(_RANKS)).astype(int)]]
    with warnings.catch_warnings(action="ignore"):
        reached = to_numpy(closed_loop(model, controller, t, wanted[part]).y)
    return reached[np.searchsorted(part, part, "right") - 1]
