"""States that stay where they are, and are read a block at a time."""

from __future__ import annotations

import math
import mmap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from kbrtorch.support.arrays import to_numpy

BLOCK_NUMBERS, BLOCK_ROWS = 2**25, 256  # at most, of what is read at once
ONLY_STEADY = (
    "A model needs snapshots that change in time, and steady solutions alone cannot make one. "
    "Record transient runs, or interpolate between the solutions."
)


class Quantity(NamedTuple):
    """One of the fields that lie side by side in a snapshot. A vector's components are neighbours."""

    name: str
    size: int
    components: int = 1
    on: str | None = None  # "points" or "cells", if there is a mesh


def stays_lazy(x: Any, is_field: bool) -> bool:
    """Small states beside outputs are copied at once, so that their file may be closed."""
    if x is None or is_field or isinstance(x, Snapshots | Mapping):
        return x is not None
    return not isinstance(x, Tensor) and math.prod(getattr(x, "shape", ())) > BLOCK_NUMBERS


@dataclass(frozen=True)
class Snapshots:
    """Of some runs, (runs, T, n).

    Attributes:
        arrays: side by side. Each is (T, size), (runs, T, size) or a list of the first kind.
        runs: which of the arrays' runs these are, or None if they hold only one.
        rows: likewise, which of their times.
        mesh: as a VTU file, if there is one.
    """

    arrays: Sequence[Any]
    quantities: list[Quantity]
    runs: range | None
    rows: range
    mesh: bytes | None = None

    @classmethod
    def of(cls, x: Any) -> Snapshots:
        if isinstance(x, Snapshots):
            return x
        named = {
            str(name): _checked(each) for name, each in (x if isinstance(x, Mapping) else {"x": x}).items()
        }
        shapes = [_shape(each) for each in named.values()]
        if len({shape[:-1] for shape in shapes}) != 1:
            raise ValueError(f"The fields in x need the same runs and times, but have shapes {shapes}.")
        *runs, times, _ = shapes[0]
        quantities = [Quantity(name, shape[-1]) for name, shape in zip(named, shapes, strict=True)]
        return cls(list(named.values()), quantities, range(*runs) if runs else None, range(times))

    @property
    def shape(self) -> tuple[int, ...]:
        runs = () if self.runs is None else (len(self.runs),)
        return *runs, len(self.rows), sum(each.size for each in self.quantities)

    @property
    def is_portable(self) -> bool:
        """Whether a block can be sent to a worker before it is read."""
        return all(is_dask(each) or getattr(each, "is_portable", False) for each in self.leaves)

    @property
    def leaves(self) -> list[Any]:
        return [each for array in self.arrays for each in (array if isinstance(array, list) else [array])]

    def check_fit(self, runs: int, times: int) -> None:
        if (*self.shape[:-2], 1)[0] != runs or len(self.rows) != times:
            raise ValueError(
                f"x has shape {self.shape}, but there are {runs} runs of {times} times: expected "
                f"({runs}, {times}, n), with each snapshot flattened into a row."
            )

    def __getitem__(self, run: int) -> Snapshots:
        return self if self.runs is None else replace(self, runs=self.runs[run : run + 1])

    def between(self, rows: slice) -> Snapshots:
        return replace(self, rows=self.rows[rows])

    def by_run(self) -> list[Iterator[Block]]:
        """The blocks of each run. Each is taken from its array only when its turn comes."""
        return [self._blocks(run) for run in self.runs or [None]]

    def whole(self) -> np.ndarray:
        """(runs, T, n), in float64."""
        runs = [np.concatenate([block.read() for block in blocks]) for blocks in self.by_run()]
        return np.array(runs, float)

    def _blocks(self, run: int | None) -> Iterator[Block]:
        longest = min(max(BLOCK_NUMBERS // self.shape[-1], 8), BLOCK_ROWS)
        length = math.ceil(len(self.rows) / math.ceil(len(self.rows) / longest))
        for first in self.rows[::length]:
            rows = slice(first, min(first + length, self.rows.stop))
            yield Block([_part(each, run, rows) for each in self.arrays], run or 0, first)


class Block(NamedTuple):
    """Successive snapshots of one run."""

    parts: list[Any]
    run: int
    first: int

    def read(self) -> np.ndarray:
        """(rows, n), in float32 if that is how they were kept."""
        parts = list(map(_numbers, self.parts))
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, 1)
        for row, snapshot in enumerate(values):
            finite = np.isfinite(snapshot)
            if not finite.all():
                entry = int(finite.argmin())
                raise ValueError(
                    f"x holds {snapshot[entry]} in run {self.run}, at sample {self.first + row} and entry "
                    f"{entry}. Every value must be finite: leave out that entry, or end the run before."
                )
        return values


def is_dask(array: Any) -> bool:
    return hasattr(array, "__dask_graph__")


def _checked(array: Any) -> Any:
    if (
        isinstance(array, list | tuple)
        and array
        and all(len(getattr(each, "shape", ())) == 2 for each in array)
    ):
        if len({tuple(each.shape) for each in array}) > 1:
            raise ValueError("The runs in x differ in shape. Make a Trajectories of each, and pass a list.")
        return list(map(_checked, array))
    if isinstance(array, Tensor):
        array = to_numpy(array)
    elif not hasattr(array, "shape") or hasattr(array, "columns"):  # a list, or a data frame
        array = np.asarray(array, float)
    if len(array.shape) not in (2, 3) or not all(size > 0 for size in array.shape):
        raise ValueError(
            f"x has shape {tuple(array.shape)}: expected (runs, T, n), or (T, n) for one run. "
            "Flatten each snapshot into a row."
        )
    if np.dtype(getattr(array, "dtype", float)).kind not in "fiub":
        raise ValueError(f"x holds {array.dtype}. Pass real numbers, and a complex field as its two parts.")
    return array


def _shape(array: Any) -> tuple[int, ...]:
    return (len(array), *array[0].shape) if isinstance(array, list) else tuple(array.shape)


def _part(array: Any, run: int | None, rows: slice) -> Any:
    if run is None:
        return array[rows]
    return array[run][rows] if isinstance(array, list) else array[run, rows]


def _numbers(part: Any) -> np.ndarray:
    values = np.ma.filled(part.astype(float), np.nan) if np.ma.isMaskedArray(part) else np.asarray(part)
    is_mapped = isinstance(part, np.memmap) and part.mode in ("r", "r+", "w+")
    values = values.astype(np.float32 if values.dtype.str[1:] in ("f2", "f4") else float, copy=is_mapped)
    while is_mapped and isinstance(part, np.ndarray):
        part = part.base
    if isinstance(part, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        # Pages that were read would otherwise count as this process's memory.
        part.madvise(mmap.MADV_DONTNEED)
    return values
