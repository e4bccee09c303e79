"""Samples that a log lacks, or has wrong."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

_SHORT_GAP = 10  # samples


def filled(values: np.ndarray, t: np.ndarray | None = None, holds: bool = False) -> np.ndarray:
    """`values` (..., T, c) with each NaN on a line between its neighbours, or held from the one before."""
    result, places = values.copy(), np.arange(values.shape[-2])
    for channel in (each for run in result.reshape(-1, *result.shape[-2:]) for each in run.T):
        known = np.flatnonzero(~np.isnan(channel))
        if 0 < len(known) < len(channel):
            at = places if t is None else t
            held = known[(np.searchsorted(known, places, "right") - 1).clip(0)]
            channel[:] = channel[held] if holds else np.interp(at, at[known], channel[known])
    return result


def long_gaps(missing: np.ndarray) -> np.ndarray:
    """Of `missing` (T, c), the samples (T,) in gaps that are too long to bridge.

    A channel that is logged at a lower rate has many gaps of one length, which are short for it.
    """
    found = np.zeros(len(missing), bool)
    for channel in missing.T:
        firsts, ends = np.flatnonzero(np.diff(channel, prepend=False, append=False)).reshape(-1, 2).T
        lengths = ends - firsts
        longest = max(_SHORT_GAP, 2 * np.median(lengths) if len(lengths) >= 10 else 0)
        for first, end in zip(firsts[lengths > longest], ends[lengths > longest], strict=True):
            found[first:end] = True
    return found


def spikes(y: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Where y (T, p) leaps away for a sample or two, far more than it ever moves.

    Leaps that nearly all follow a jump of u (T, m) are the plant's own.
    """
    changes = abs(np.diff(u, axis=0, prepend=u[:1]))
    follows_jump = maximum_filter1d((changes > 5 * np.quantile(changes, 0.75, axis=0)).any(1), 3, origin=1)
    found = np.zeros(y.shape, bool)
    is_whole = ~np.isnan(y).any(0)
    for channels in [np.flatnonzero(is_whole), *np.flatnonzero(~is_whole)[:, None]]:
        known = np.flatnonzero(~np.isnan(y[:, channels]).any(1))
        if len(channels) and len(known) >= 30:
            at = np.ix_(known, channels)
            values = y[at]
            size = abs(values - median_filter(values, (5, 1), mode="mirror"))
            span = np.ptp(np.quantile(values, [0.03, 0.97], axis=0), axis=0)
            moves = np.quantile(abs(np.diff(values, axis=0)), 0.9, axis=0)
            usual = np.maximum(np.quantile(size, 0.95, axis=0), moves / 4)
            leaps = (size > 10 * usual) & (size > 0.15 * span) & (span > 0)
            found[at] = leaps & (leaps[follows_jump[known]].sum(0) < 0.8 * leaps.sum(0))
    return found
