"""The principal components of snapshots, found in one pass.

Each block of snapshots is condensed to a few rows, and two such sketches merge into one. Time and memory are
linear in the size of a snapshot, and blocks may be condensed anywhere.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from kbrtorch.support.arrays import to_numpy
from kbrtorch.support.devices import is_worth_offloading, offloaded
from kbrtorch.support.threads import share_out, thread_count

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
        rows, kept, lost, by_entry = _condensed([snapshots], mean, np.eye(len(snapshots)), most)
        return cls(mean, rows, kept, lost, by_entry)

    def merged(self, later: Sketch, most: int) -> Sketch:
        counts = np.array([len(self.mix), len(later.mix)])
        weight, shift = np.sqrt(counts.prod() / counts.sum()), later.mean - self.mean
        # The difference of the means is one more row.
        sides = np.repeat(weight * np.array([-1, 1]) / counts, counts)
        rows, mix, lost, by_entry = _condensed(
            [self.rows, later.rows, weight * shift[None]],
            None,
            np.column_stack([block_diag(self.mix, later.mix), sides]),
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
    parts: list[np.ndarray], centre: np.ndarray | None, mix: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Of mix · (the rows of all the `parts`, less any `centre`), the last four parts of a `Sketch`.

    The rows are rotated and never divided, so the rounding of the Gram matrix cannot grow.
    """
    count, size = mix.shape[1], parts[0].shape[1]
    # All the threads share this work, and a GPU must first be sent the numbers.
    work = 2 * count**2 * size / min(thread_count(), _STRIPES)
    if is_worth_offloading(multiply_adds=work):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # it is only read
            tensors = [torch.from_numpy(np.ascontiguousarray(each)) for each in parts]
        shift = 0.0 if centre is None else torch.from_numpy(centre)
        found = offloaded(_rotated_in_torch, tensors, shift, most, multiply_adds=work)
    else:
        found = _rotated_in_stripes(parts, centre, most)
    axes, rows, by_entry = found
    return rows, mix @ axes.kept, np.square(mix @ axes.dropped) @ axes.dropped_energies, by_entry.clip(0)


class _Axes(NamedTuple):
    """The eigenvectors of a Gram matrix, as columns."""

    kept: np.ndarray
    dropped: np.ndarray
    dropped_energies: np.ndarray

    @classmethod
    def of(cls, gram: np.ndarray, most: int) -> _Axes:
        energies, turn = np.linalg.eigh(gram)
        energies = energies.clip(0)
        count = max(int((energies.cumsum() <= _NEGLIGIBLE * energies.sum()).sum()), len(energies) - most)
        return cls(turn[:, count:], turn[:, :count], energies[:count])


def _rotated_in_stripes(
    parts: list[np.ndarray], centre: np.ndarray | None, most: int
) -> tuple[_Axes, np.ndarray, np.ndarray]:
    """Returns the axes, the rows along the kept ones, and the sum of squares that each column loses."""

    def columns(at: slice) -> np.ndarray:
        stacked = parts[0][:, at] if len(parts) == 1 else np.vstack([each[:, at] for each in parts])
        return stacked if centre is None else stacked - centre[at]

    size = parts[0].shape[1]
    axes = _Axes.of(_gram(columns, size), most)
    rows, by_entry = np.empty((axes.kept.shape[1], size), parts[0].dtype), np.empty(size)

    def rotate(_: int, at: slice) -> None:
        before = columns(at)
        rows[:, at] = after = axes.kept.T @ before
        by_entry[at] = np.einsum("ij,ij->j", before, before) - np.einsum("ij,ij->j", after, after)

    in_columns(rotate, size)
    return axes, rows, by_entry


def _rotated_in_torch(
    parts: list[Tensor], centre: Tensor | float, most: int
) -> tuple[_Axes, np.ndarray, np.ndarray]:
    """As `_rotated_in_stripes`, on all the columns at once, as suits a GPU."""
    before = torch.cat([each.double() for each in parts]) - centre
    axes = _Axes.of(to_numpy(before @ before.T), most)
    after = before.new_tensor(axes.kept).T @ before
    lost = before.square().sum(0) - after.square().sum(0)
    return axes, to_numpy(after.to(parts[0].dtype)), to_numpy(lost)
