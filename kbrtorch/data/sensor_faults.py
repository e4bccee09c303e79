"""Finding the samples that a sensor or a logger got wrong."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from kbrtorch.data.gaps import stretches

_FEWEST_SAMPLES = 30
_MOSTLY = 0.8  # the share of events after a jump of an input, from which they are the plant's own
# What loggers write in place of a reading, with either sign.
_CODES = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 32767, 32768, 65535)
_OVERFLOW = 1e30  # instruments write a number above this for an overload
_FAR = 3  # times the range of the other values, from which a repeated value is no reading
_FEWEST_LEVELS = 10
_SHORTEST_FREEZE, _NEIGHBOURS = 6, 16  # samples
_TURNS = (2 * math.pi, 360.0)


def spikes(y: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Returns where y (T, p) leaps away for a sample or two, far more than it ever moves.

    Leaps that nearly all follow a jump of u (T, m) are the plant's own.
    """
    follows_jump, found = _after_jumps(u), np.zeros(y.shape, bool)
    is_whole = ~np.isnan(y).any(0)
    for channels in [np.flatnonzero(is_whole), *np.flatnonzero(~is_whole)[:, None]]:
        known = np.flatnonzero(~np.isnan(y[:, channels]).any(1))
        if len(channels) and len(known) >= _FEWEST_SAMPLES:
            at = np.ix_(known, channels)
            values = y[at]
            size = abs(values - median_filter(values, (5, 1), mode="mirror"))
            span = np.ptp(np.quantile(values, [0.03, 0.97], axis=0), axis=0)
            moves = np.quantile(abs(np.diff(values, axis=0)), 0.9, axis=0)
            usual = np.maximum(np.quantile(size, 0.95, axis=0), moves / 4)
            leaps = (size > 10 * usual) & (size > 0.15 * span) & (span > 0)
            found[at] = leaps & (leaps[follows_jump[known]].sum(0) < _MOSTLY * leaps.sum(0))
    return found


def codes(values: np.ndarray) -> np.ndarray:
    """Returns where `values` (T, c) hold a code for no reading, such as −9999, well outside their range."""
    found = np.zeros(values.shape, bool)
    # Many loggers write float32, so the comparison is made in that.
    sizes = abs(values).clip(max=_OVERFLOW).astype(np.float32)
    is_code = np.isin(sizes, np.array([*_CODES, _OVERFLOW], np.float32))
    for k in np.flatnonzero(is_code.any(0)):
        readings = values[~is_code[:, k] & ~np.isnan(values[:, k]), k]
        if len(np.unique(readings)) > 1:
            found[:, k] = is_code[:, k] & (_distance(values[:, k], readings) > np.ptp(readings))
    return found


def dropouts(y: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Returns where y (T, p) jumps to one repeated value far from all its others, as to 0 without power."""
    found, follows_jump = np.zeros(y.shape, bool), _after_jumps(u)
    for k, known, values in _channels_with_repeats(y):
        for extreme in (values.min(), values.max()):
            is_extreme = values == extreme
            readings = values[~is_extreme]
            if is_extreme.sum() < 2 or len(np.unique(readings)) < _FEWEST_LEVELS:
                continue
            edges = known[1:][np.diff(is_extreme)]
            is_far = _distance(extreme, readings) > _FAR * np.ptp(readings)
            if is_far and follows_jump[edges].mean() < _MOSTLY:
                found[known[is_extreme], k] = True
    return found


def frozen(y: np.ndarray) -> np.ndarray:
    """Returns where a noisy channel of y (T, p) only repeats its last reading.

    The plant itself may rest at a value that ends the range, that the run begins with, or that recurs.
    """
    found = np.zeros(y.shape, bool)
    for k, known, values in _channels_with_repeats(y):
        repeats = _unnatural_repeats(values)
        levels = values[repeats[:, 0]]
        for (first, end), level in zip(repeats, levels, strict=True):
            is_own = first == 0 or level in (values.min(), values.max()) or (levels == level).sum() > 1
            sides = values[max(first - _NEIGHBOURS, 0) : first + 1], values[end : end + _NEIGHBOURS]
            if not is_own and _are_noisy(sides):
                found[known[first + 1 : end], k] = True
    return found


def turn_of(y: np.ndarray, u: np.ndarray) -> float | None:
    """Returns 2π or 360 if the output y (runs, T) is an angle that wraps around by that much."""
    known = [np.flatnonzero(~np.isnan(each)) for each in y]
    changes = np.concatenate([abs(np.diff(each[at])) for each, at in zip(y, known, strict=True)])
    if len(changes) < _FEWEST_SAMPLES:
        return None
    follows_jump = np.concatenate([_after_jumps(each)[at[1:]] for each, at in zip(u, known, strict=True)])
    span = np.nanmax(y) - np.nanmin(y)
    for turn in (each for each in _TURNS if 0.75 * each < span < 1.02 * each):
        wraps = changes > 0.75 * turn
        is_clear = wraps.any() and not (changes[~wraps] > 0.25 * turn).any()
        # A signal that only switches between two levels has nothing between them.
        is_midway = abs(y - np.nanmin(y) - span / 2) < turn / 4
        if is_clear and is_midway.any() and not (wraps.sum() > 2 and follows_jump[wraps].mean() >= _MOSTLY):
            return turn
    return None


def unwrapped(y: np.ndarray, turn: float) -> np.ndarray:
    """Returns the angle y (runs, T) with its whole turns counted from the first sample of each run."""
    result = y.copy()
    for run in result:
        run[~np.isnan(run)] = np.unwrap(run[~np.isnan(run)], period=turn)
    return result


def _after_jumps(u: np.ndarray) -> np.ndarray:
    """Returns a mask (T,) of the samples at a jump of any input, and of the two after it."""
    changes = abs(np.diff(u, axis=0, prepend=u[:1]))
    return maximum_filter1d((changes > 5 * np.quantile(changes, 0.75, axis=0)).any(1), 3, origin=1)


def _channels_with_repeats(y: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yields the number of each channel in which a value occurs twice, its known samples and their values."""
    for k in np.flatnonzero((np.diff(np.sort(y, axis=0), axis=0) == 0).any(0)):
        known = np.flatnonzero(~np.isnan(y[:, k]))
        if len(known) >= _FEWEST_SAMPLES:
            yield int(k), known, y[known, k]


def _distance(values: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Returns how far the `values` lie outside the range of the `readings`."""
    return np.maximum(values - readings.max(), readings.min() - values)


def _unnatural_repeats(values: np.ndarray) -> np.ndarray:
    """Returns the first sample and the end, (count, 2), of stretches that are too long at one value.

    A sensor of coarse resolution repeats values for all lengths up to some limit. Those that are over twice
    as long as the next shorter ones lie past that limit.
    """
    repeats = stretches(np.diff(values) == 0)
    repeats[:, 1] += 1  # from changes to samples
    lengths = np.diff(repeats)[:, 0]
    distinct = np.unique(np.append(lengths, 1))
    after_gaps = distinct[1:][(distinct[1:] > 2 * distinct[:-1]) & (distinct[1:] >= _SHORTEST_FREEZE)]
    return repeats[lengths >= min(after_gaps, default=math.inf)]


def _are_noisy(sides: tuple[np.ndarray, ...]) -> bool:
    """Whether these stretches change at most samples, as under white noise.

    The third differences of white noise change sign at three samples in four, and those of a smooth signal
    hardly ever.
    """
    sides = tuple(each for each in sides if len(each) > _NEIGHBOURS // 2)
    if not sides or any((np.diff(each) == 0).mean() > 0.25 for each in sides):
        return False
    alternates = np.concatenate([np.diff(np.diff(each, 3) > 0) for each in sides])
    return bool(alternates.mean() > 0.5)
