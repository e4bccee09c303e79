"""Samples that a log lacks."""

from __future__ import annotations

import numpy as np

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
        firsts, ends = stretches(channel).T
        lengths = ends - firsts
        longest = max(_SHORT_GAP, 2 * np.median(lengths) if len(lengths) >= 10 else 0)
        for first, end in zip(firsts[lengths > longest], ends[lengths > longest], strict=True):
            found[first:end] = True
    return found


def stretches(mask: np.ndarray) -> np.ndarray:
    """Returns the first place and the end, (count, 2), of each stretch where `mask` (T,) is true."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
