"""Logs of plants with hysteresis, reduced with the setting and without it."""

import time
from collections.abc import Callable

import numpy as np
import scipy.signal

import kbrtorch as kbr
from benchmarks.harness import Bench, percent, table

_SEEDS, _SAMPLES, _NOISE, _START = range(3), 1500, 0.002, 20
_PIECES = 10


def _bouc_wen(u: np.ndarray, beta: float, gamma: float, power: int = 1) -> np.ndarray:
    """Returns u − h, where dh = du/2 − (β sign(h du) + γ) |h|ⁿ du."""
    h, found = 0.0, []
    for change in np.diff(u, prepend=u[0]) / _PIECES:
        for _ in range(_PIECES):
            h += change * (0.5 - (beta * np.sign(h * change) + gamma) * abs(h) ** power)
        found.append(h)
    return u - found


def _backlash(u: np.ndarray, gap: float) -> np.ndarray:
    positions = [u[0]]
    for each in u:
        positions.append(min(max(positions[-1], each - gap), each + gap))
    return np.array(positions[1:])


def _settled(v: np.ndarray, *transfer_function: list[float]) -> np.ndarray:
    """Returns the response of a system of unit gain, which has settled at the first input."""
    numerator, denominator, _ = scipy.signal.cont2discrete(transfer_function, 1)
    return scipy.signal.lfilter(numerator[0], denominator, v - v[0]) + v[0]


def _late_valve(u: np.ndarray) -> np.ndarray:
    return np.exp(_settled(np.append([u[0]] * 10, _backlash(u, 0.1)[:-10]), [1], [15, 1]))


_PLANTS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], int]] = {
    "Bouc-Wen piezo, γ = 0": (lambda u: _bouc_wen(u, 2, 0), 2),
    "Bouc-Wen piezo, n = 2": (lambda u: _bouc_wen(u, 4, 4, 2), 2),
    "Bouc-Wen, γ = β/3, before a resonance": (
        lambda u: _settled(_bouc_wen(u, 1.5, 0.5), [1], [4, 0.6, 1]),
        2,
    ),
    "Backlash before a lag": (lambda u: _settled(_backlash(u, 0.15), [1], [8, 1]), 1),
    "Backlash, a dead time, a lag and an exponential": (_late_valve, 1),
}


def errors(name: str, with_setting: bool, seed: int) -> list[float]:
    """Returns those of the three tests, and then the seconds and whether the advice named the setting."""
    (plant, order), random = _PLANTS[name], np.random.default_rng(seed)

    def ramps(samples: int, every: int) -> np.ndarray:
        corners = np.arange(0, samples + every, every)
        return np.interp(np.arange(samples), corners, random.uniform(-1, 1, len(corners)))

    u, began, found = ramps(_SAMPLES, 20), time.perf_counter(), []
    log = kbr.Trajectories(np.arange(_SAMPLES), u, plant(u) + random.normal(0, _NOISE, _SAMPLES))
    model = kbr.reduce(log, order=order, hysteresis=with_setting or None, seed=seed)
    seconds = time.perf_counter() - began
    for u in (ramps(600, 20), ramps(1500, 100), np.append(np.linspace(-0.8, 0.5, 60), np.full(300, 0.5))):
        y = plant(u)
        run = model.simulate(np.arange(len(u)), u, y_start=y[:_START])
        found.append(kbr.relative_error(run.y[_START:, 0], y[_START:]))
    return [*found, seconds, "hysteresis=" in str(model.info["cautions"])]


def run(bench: Bench) -> dict[str, str]:
    calls = [(errors, name, each, seed) for name in _PLANTS for each in (True, False) for seed in _SEEDS]
    results, rows = np.reshape(bench.measure(calls), (len(_PLANTS), 2, len(_SEEDS), -1)), []
    for name, (with_setting, without) in zip(_PLANTS, results, strict=True):
        worst = (f"{percent(with_setting[:, k].max())} ({percent(without[:, k].max())})" for k in range(3))
        seconds = f"{np.median(with_setting[:, 3]):.0f} s ({np.median(without[:, 3]):.0f} s)"
        rows.append([name, *worst, seconds, f"{without[:, 4].sum():.0f} of {len(_SEEDS)}"])
    header = ["Plant", "Trained pace", "A fifth of it", "Ramp and hold", "Time", "Advice given"]
    return {"hysteresis": table(header, rows)}
