"""The principal components of snapshots, found in one pass.

Each block of snapshots is condensed to a few rows, and two such sketches merge into one. Time and memory are
linear in the size of a snapshot, and blocks may be condensed anywhere.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from kbrtorch.support.threads import share_out

_NEGLIGIBLE = 1e-12  # of the energy, that each step may drop
_COLUMNS = 4096  # at a time, which stay in the processor's cache
_STRIPES = 8  # fixed, so that sums do not depend on the number of threads


@dataclass(frozen=True)
class Sketch:
    """N snapshots of one quantity, as nearly mean + mix · rows.

    Attributes:
        mean: (n,).
        rows: (l, n), orthogonal, in the snapshots' own precision.
        mix: (N, l), with orthonormal columns.
        lost: (N,), the sum of squares that this leaves out of each snapshot.
        lost_by_entry: (n,), and of each entry.
    """

    mean: np.ndarray
    rows: np.ndarray
    mix: np.ndarray
    lost: np.ndarray
    lost_by_entry: np.ndarray

    @classmethod
    def of(cls, snapshots: np.ndarray, most: int) -> Sketch:
        """With at most that many rows."""
        mean = snapshots.mean(0, dtype=float)
        rows, kept, lost, by_entry = _condensed(
            lambda at: snapshots[:, at] - mean[at], np.eye(len(snapshots)), snapshots, most
        )
        return cls(mean, rows, kept, lost, by_entry)

    def merged(self, later: Sketch, most: int) -> Sketch:
        counts = np.array([len(self.mix), len(later.mix)])
        weight, shift = np.sqrt(counts.prod() / counts.sum()), later.mean - self.mean
        # The difference of the means is one more row.
        sides = np.repeat(weight * np.array([-1, 1]) / counts, counts)
        rows, mix, lost, by_entry = _condensed(
            lambda at: np.vstack([self.rows[:, at], later.rows[:, at], weight * shift[at]]),
            np.column_stack([block_diag(self.mix, later.mix), sides]),
            self.rows,
            most,
        )
        return Sketch(
            self.mean + counts[1] / counts.sum() * shift,
            rows,
            mix,
            lost + np.concatenate([self.lost, later.lost]),
            by_entry + self.lost_by_entry + later.lost_by_entry,
        )

    def gram(self) -> np.ndarray:
        return _gram(lambda at: self.rows[:, at].astype(float), len(self.mean))

    def __sizeof__(self) -> int:
        """By which Dask decides what to move, and what to spill."""
        return sum(each.nbytes for each in vars(self).values())


def sketches_of(snapshots: np.ndarray, sizes: Sequence[int], most: int) -> list[Sketch]:
    """One for each quantity, so that their units do not matter."""
    return [Sketch.of(each, most) for each in np.split(snapshots, np.cumsum(sizes)[:-1], 1)]


def merged(earlier: list[Sketch], later: list[Sketch], most: int) -> list[Sketch]:
    return [one.merged(other, most) for one, other in zip(earlier, later, strict=True)]


def in_columns(work: Callable[[int, slice], None], size: int) -> None:
    """Call `work` on a few of `size` columns at a time, with the number of a stripe that it has to itself."""
    firsts = range(0, size, _COLUMNS)

    def through(stripe: int) -> None:
        for first in firsts[stripe::_STRIPES]:
            work(stripe, slice(first, min(first + _COLUMNS, size)))

    share_out(through, range(min(_STRIPES, len(firsts))))


def _gram(columns: Callable[[slice], np.ndarray], size: int) -> np.ndarray:
    sums = np.zeros((_STRIPES, *[len(columns(slice(1)))] * 2))

    def add(stripe: int, at: slice) -> None:
        part = columns(at)
        sums[stripe] += part @ part.T

    in_columns(add, size)
    return sums.sum(0)


def _condensed(
    columns: Callable[[slice], np.ndarray], mix: np.ndarray, like: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Of mix · (the matrix that has those `columns`), the last four parts of a `Sketch`.

    The rows are rotated and never divided, so the rounding of the Gram matrix cannot grow.
    """
    size = like.shape[1]
    energies, turn = np.linalg.eigh(_gram(columns, size))
    energies = energies.clip(0)
    dropped = max(int((energies.cumsum() <= _NEGLIGIBLE * energies.sum()).sum()), len(energies) - most)
    kept, rows = turn[:, dropped:], np.empty((len(energies) - dropped, size), like.dtype)
    by_entry = np.empty(size)

    def rotate(_: int, at: slice) -> None:
        before = columns(at)
        rows[:, at] = after = kept.T @ before
        by_entry[at] = np.einsum("ij,ij->j", before, before) - np.einsum("ij,ij->j", after, after)

    in_columns(rotate, size)
    return rows, mix @ kept, np.square(mix @ turn[:, :dropped]) @ energies[:dropped], by_entry.clip(0)
