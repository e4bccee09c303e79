"""A few dozen modes, and the coordinates of every snapshot in them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kbrtorch.data.snapshots import ONLY_STEADY, Quantity
from kbrtorch.fields.sketch import Sketch, in_columns

_SAME_START = 0.05  # of the snapshots' spread
_STILL = 1e-6  # likewise


class _Part(NamedTuple):
    """One quantity's entries of the modes are `mixing` · `rows`, which is never formed whole."""

    first: int
    rows: np.ndarray  # (l, size)
    mixing: np.ndarray  # (r, l)


class Basis:
    """Snapshots as x = rest + c · modes, with the modes in order of energy.

    Each quantity is measured by its own root mean square about rest. In that norm the modes are orthonormal,
    so the distance between two c is the fields' own.

    Args:
        sketches: one for each quantity.
        starts: the snapshots at which runs begin. If they are alike, they are the rest; else the mean is.
        quantities: what the sketches are of.
        units: (n,), by which the entries had been divided.
        mesh: as a VTU file.

    Attributes:
        coordinates: (N, r).
        lost: (N, quantities), the squared norm of what the modes leave out of each snapshot.
        lost_by_entry: (n,), the mean square of that, in the user's units.
        shares: for each quantity (r, l), such that ‖c · share‖ is its part of ‖c‖.
        weights: (n,), of the entries' squares in that norm.
    """

    def __init__(
        self,
        sketches: Sequence[Sketch],
        starts: Sequence[int],
        quantities: list[Quantity],
        units: np.ndarray | float = 1.0,
        mesh: bytes | None = None,
    ) -> None:
        self.quantities, self.mesh, self.starts = quantities, mesh, list(starts)
        edges = np.cumsum([0, *(each.size for each in quantities)])
        self._units = np.broadcast_to(units, edges[-1])
        roots = [_root(each.gram()) for each in sketches]
        own = [each.mix @ root for each, root in zip(sketches, roots, strict=True)]
        self.shares_start = all(
            each[self.starts].var(0).sum() <= _SAME_START**2 * each.var(0).sum() for each in own
        )
        at_rest = [
            each.mix[self.starts].mean(0) if self.shares_start else 0 * each.mix[0] for each in sketches
        ]
        self.rest = self._units * np.concatenate(
            [
                each.mean + np.einsum("l,ln->n", at, each.rows)
                for each, at in zip(sketches, at_rest, strict=True)
            ]
        )
        own = [each - at @ root for each, at, root in zip(own, at_rest, roots, strict=True)]
        sizes = np.sqrt([np.square(each).sum(1).mean() for each in own])
        moves = sizes > 1e-13 * np.array([np.linalg.norm(each.mean) for each in sketches])
        if not moves.any():
            raise ValueError("The snapshots never change in these runs. Use inputs that excite the system.")
        gains = 1 / np.where(moves, sizes, np.inf)
        joint = np.hstack([gain * each for gain, each in zip(gains, own, strict=True)])
        if all(np.ptp(run, axis=0).max() < _STILL for run in np.split(joint, self.starts[1:])):
            raise ValueError(f"Each run repeats one snapshot. {ONLY_STEADY}")
        _, values, turn = np.linalg.svd(np.linalg.qr(joint, "r"), full_matrices=False)
        turn = turn[values > 1e-12 * values[0]]
        # A mode's sign is free. This choice does not depend on rounding.
        turn *= np.where(((joint @ turn.T) ** 3).sum(0) < 0, -1, 1)[:, None]
        self.coordinates = joint @ turn.T
        self.shares = np.split(turn, np.cumsum([len(root) for root in roots])[:-1], 1)
        self._parts = [
            _Part(first, each.rows, size * np.linalg.solve(root.T, share.T).T)
            for first, each, size, root, share in zip(
                edges, sketches, sizes, roots, self.shares, strict=False
            )
        ]
        self.lost = np.stack([each.lost for each in sketches], 1) * gains**2
        self.lost_by_entry = (
            np.concatenate([each.lost_by_entry for each in sketches]) / len(joint) * self._units**2
        )
        if self.coordinates[self.starts].var(0).sum() <= self.lost[self.starts].sum(1).mean():
            # One snapshot comes out a little differently from each block that it was in.
            self.coordinates[self.starts] = self.coordinates[self.starts].mean(0)
        self.gains = gains
        self.weights = (gains.repeat(np.diff(edges)) / self._units) ** 2

    @property
    def rank(self) -> int:
        return self.coordinates.shape[1]

    def keep_runs(self, runs: np.ndarray) -> None:
        """Only the snapshots of those, in that order."""
        by_run = np.split(np.arange(len(self.coordinates)), self.starts[1:])
        rows = np.concatenate([by_run[k] for k in runs])
        self.coordinates, self.lost = self.coordinates[rows], self.lost[rows]
        self.starts = np.cumsum([0, *(len(by_run[k]) for k in runs[:-1])]).tolist()

    def expand(self, coordinates: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """coordinates (k, r) · modes, (k, n)."""
        found = np.empty((len(coordinates), len(self.rest))) if out is None else out
        self._through(coordinates, lambda at, values: np.copyto(found[:, at], values))
        return found

    def mean_squares(self, coordinates: np.ndarray) -> np.ndarray:
        """Of each column of that product, (n,)."""
        found, few = (
            np.empty(len(self.rest)),
            np.array(np.linalg.qr(coordinates / np.sqrt(len(coordinates)), "r")),
        )
        self._through(few, lambda at, values: np.copyto(found[at], np.einsum("ij,ij->j", values, values)))
        return found

    def largest(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The largest size in each column of that product, and its row, each (n,)."""
        sizes, rows = np.empty(len(self.rest)), np.empty(len(self.rest), int)

        def note(at: slice, values: np.ndarray) -> None:
            sizes[at], rows[at] = np.abs(values, out=values).max(0), values.argmax(0)

        self._through(coordinates, note)
        return sizes, rows

    def at(self, entries: np.ndarray) -> np.ndarray:
        """Those columns of the modes, (r, entries)."""
        found = np.empty((self.rank, len(entries)))
        for first, rows, mixing in self._parts:
            inside = (first <= entries) & (entries < first + rows.shape[1])
            found[:, inside] = mixing @ rows[:, entries[inside] - first]
        return found * self._units[entries]

    def _through(self, coordinates: np.ndarray, use: Callable[[slice, np.ndarray], None]) -> None:
        def through(part: _Part) -> None:
            mixed = coordinates @ part.mixing

            def work(_: int, at: slice) -> None:
                place = slice(part.first + at.start, part.first + at.stop)
                use(place, mixed @ part.rows[:, at] * self._units[place])

            in_columns(work, part.rows.shape[1])

        for each in self._parts:
            through(each)


def _root(gram: np.ndarray) -> np.ndarray:
    """L with L Lᵀ = gram. The rows that it is of differ vastly in size, but are nearly orthogonal."""
    sizes = np.sqrt(gram.diagonal())
    return sizes[:, None] * np.linalg.cholesky(gram / np.outer(sizes, sizes) + 1e-14 * np.eye(len(gram)))
