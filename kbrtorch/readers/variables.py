"""The arrays of a `.mat` or `.npz` file as a table."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp

from kbrtorch.readers.containers import find_array, read_arrays
from kbrtorch.support.labels import Column


class ArrayTable:
    """Variables by name, and their channels as in `u2`. Positions count through all but the times."""

    header: Sequence[str] = ()

    def __init__(self, path: Path, time: Column | None) -> None:
        self.path, self._arrays = path, read_arrays(path)
        self._length: int | None = None
        self._time = find_array(self._arrays, time, path) if isinstance(time, str) else None
        if isinstance(time, str):
            self._length = self.numbers(time).shape[-2]

    def unit(self, column: Column) -> str:
        return ""

    def has(self, name: str) -> bool:
        return self._find(name) is not None

    def signal_names(self) -> list[str]:
        """Returns those of the variables that have a value for each time, besides the times themselves."""
        return [
            name
            for name, array in self._arrays.items()
            if math.prod(array.shape) > 1 and name != self._time and self._length in (None, *array.shape)
        ]

    def positions_besides(self, columns: Sequence[Column]) -> list[int]:
        if len(self._arrays) > 1:
            return []
        return [k for k in range(min(next(iter(self._arrays.values())).shape)) if k not in columns]

    def where(self, row: int, column: Column) -> str:
        return f"{self.path}, sample {row + 1} of {column!r}"

    def labels(self, column: Column) -> list[str]:
        count = self.numbers(column).shape[-1]
        name = column if isinstance(column, str) else f"column {column + 1}"
        return [name] if count == 1 else [f"{name}{k + 1}" for k in range(count)]

    def cells(self, column: Column) -> pd.Series:
        return pd.Series(self.numbers(column).ravel())

    def numbers(self, column: Column) -> np.ndarray:
        """(T, channels), or (runs, T, channels) for an array with three axes."""
        if isinstance(column, int):
            array = self._all_channels(column)
            if not -array.shape[-1] <= column < array.shape[-1]:
                raise ValueError(
                    f"{self.path} has no column {column}: its {array.shape[-1]} columns count from 0."
                )
            return array[..., [column]].astype(float)
        if (found := self._find(column)) is None:
            raise ValueError(self._no_such(column))
        return self._signal(found[0])[..., found[1]].astype(float)

    def _find(self, name: str) -> tuple[str, slice] | None:
        """Returns its variable, and its channels in that."""
        if (key := find_array(self._arrays, name, self.path)) is not None:
            return key, slice(None)
        numbered = re.fullmatch(r"(.*\D)([1-9]\d*)", name)
        if numbered and (key := find_array(self._arrays, numbered[1], self.path)) is not None:
            count, number = self._signal(key).shape[-1], int(numbered[2])
            return (key, slice(number - 1, number)) if count > 1 and number <= count else None
        return None

    def _all_channels(self, column: int) -> np.ndarray:
        distinct = {id(self._arrays[name]): name for name in self.signal_names()}
        if not distinct or (len(distinct) > 1 and self._time is None):
            raise ValueError(self._no_such(column))
        signals = list(map(self._signal, distinct.values()))
        if len({each.shape[:-1] for each in signals}) > 1:
            raise ValueError(self._no_such(column))
        return signals[0] if len(signals) == 1 else np.concatenate(signals, -1)

    def _no_such(self, column: Column) -> str:
        shapes = {name: array.shape for name, array in self._arrays.items() if math.prod(array.shape) > 1}
        several = [name for name, shape in shapes.items() if len(shape) > 1 and min(shape) > 1]
        hint = f" The second channel of {several[0]} is {several[0]}2." if several else ""
        return f"{self.path} has no variable {column!r}. Choose by name among {list(shapes)[:30]}.{hint}"

    def _signal(self, key: str) -> np.ndarray:
        array = self._arrays[key]
        array = np.atleast_2d(array.toarray() if sp.issparse(array) else array)
        if array.dtype.kind == "c" or array.ndim > 3:
            raise ValueError(
                f"{self.path}: {key!r} must be real with at most 3 axes, not {array.dtype} {array.shape}."
            )
        # Time runs along the axis as long as the times, or else along the longer one.
        if array.ndim == 2 and len(array) != (self._length or max(array.shape)):
            array = array.T
        return array
