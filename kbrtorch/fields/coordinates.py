"""What the search sees of compressed runs: a few outputs that carry the field's norm, and states."""

from __future__ import annotations

import math

import numpy as np

from kbrtorch.data import gaps

MOST_GAPS = 0.3  # of a sample's outputs, that the others may stand in for

_MOST_OUTPUTS = 32  # with `tol`
_HIDDEN_RATES = 0.5  # the share of the changes that the snapshots must explain
_IMPUTATIONS = 8


def principal(columns: np.ndarray) -> np.ndarray:
    """`columns` (N, c) turned to their principal axes about zero, the largest first."""
    _, values, turn = np.linalg.svd(np.linalg.qr(columns, "r"), full_matrices=False)
    return columns @ turn[values > 1e-12 * values[0]].T


def count_for(coordinates: np.ndarray, tol: float) -> tuple[int, float]:
    """How many leading coordinates to learn for an error of `tol` in all, and their own share of it."""
    tails = np.append(np.square(coordinates).sum(0)[::-1].cumsum()[::-1], 0) / np.square(coordinates).sum()
    count = min(int((tails > tol**2 / 4).sum()), _MOST_OUTPUTS) or 1
    return count, math.sqrt(max(tol**2 - tails[count], tol**2 / 4))


def evened(coordinates: np.ndarray) -> np.ndarray:
    """Principal `coordinates` (N, k), rotated until all are of one size.

    The search measures each output by its own size. For these, that is the field's norm.
    """
    found, sizes = coordinates.copy(), np.square(coordinates).mean(0)
    usual = sizes.mean()
    for _ in range(len(sizes) - 1):  # each turn settles one column, and leaves those to come uncorrelated
        large, small = int(sizes.argmax()), int(sizes.argmin())
        if sizes[large] - sizes[small] > 1e-9 * usual:
            cosine = math.sqrt((usual - sizes[small]) / (sizes[large] - sizes[small]))
            sine = math.sqrt(1 - cosine**2)
            found[:, [large, small]] @= np.array([[cosine, -sine], [sine, cosine]])
            sizes[large], sizes[small] = usual, sizes[large] + sizes[small] - usual
    return found


def hides_rates(runs: list[np.ndarray], inputs: list[np.ndarray], leading: int) -> bool:
    """Whether snapshots (T, r) say little of their own changes, as displacements do without velocities."""
    causes = np.vstack(
        [np.column_stack([c, u, np.ones(len(c))])[:-1] for c, u in zip(runs, inputs, strict=True)]
    )
    changes = np.vstack([np.diff(c[:, :leading], axis=0) for c in runs])
    causes = causes / np.linalg.norm(causes, axis=0).clip(1e-300)
    left = changes - causes @ np.linalg.lstsq(causes, changes, rcond=1e-8)[0]
    # Noise is unexplained too, but unlike a velocity it does not last.
    return float((left[1:] * left[:-1]).sum()) > (1 - _HIDDEN_RATES) * float(np.square(changes).sum())


def rates(run: np.ndarray, t: np.ndarray, starts_still: bool) -> np.ndarray:
    """Returns those of `run` (T, r), over the interval before each sample."""
    slopes = np.diff(run, axis=0) / np.diff(t)[:, None]
    return np.vstack([np.zeros_like(slopes[:1]) if starts_still else slopes[:1], slopes])


def completed(runs: list[np.ndarray], rank: int) -> list[np.ndarray]:
    """Outputs (T, p) with each gap filled in: along time at first, and then from the other outputs."""
    missing = np.isnan(np.vstack(runs))
    if not missing.any():
        return runs
    y = np.vstack(list(map(gaps.filled, runs)))
    y = np.where(np.isnan(y), np.nanmean(y, 0), y)
    middle, units = y.mean(0), y.std(0).clip(1e-300)
    y, missing = (y - middle) / units, missing & (missing.mean(1, keepdims=True) <= MOST_GAPS)
    axes = np.linalg.svd(y[:: len(y) // 1000 + 1], full_matrices=False)[2][: min(rank, y.shape[1] // 4)]
    for _ in range(_IMPUTATIONS if len(axes) else 0):
        axes = np.linalg.qr(y.T @ (y @ axes.T))[0].T
        y = np.where(missing, y @ axes.T @ axes, y)
    return np.split(middle + units * y, np.cumsum([len(each) for each in runs])[:-1])
