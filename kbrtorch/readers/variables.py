"""The arrays of a `.mat` or `.npz` file as a table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp

from kbrtorch.readers.containers import find_array, read_arrays
from kbrtorch.support.labels import Column


class ArrayTable:
    """Variables by name, or the columns of the file's only matrix by position."""

    header: Sequence[str] = ()

    def __init__(self, path: Path, time: Column | None) -> None:
        self.path, self._arrays = path, read_arrays(path)
        self._length: int | None = None
        if isinstance(time, str):
            self._length = self.numbers(time).shape[-2]

    def unit(self, column: Column) -> str:
        return ""

    def has(self, name: str) -> bool:
        return find_array(self._arrays, name, self.path) is not None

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
        matrices = [name for name, array in self._arrays.items() if math.prod(array.shape) > 1]
        if isinstance(column, str):
            key = find_array(self._arrays, column, self.path)
        else:
            key = matrices[0] if len(matrices) == 1 else None
        if key is None:
            raise ValueError(f"{self.path} has no variable {column!r}. Choose by name among {matrices[:30]}.")
        array = self._arrays[key]
        array = np.atleast_2d(array.toarray() if sp.issparse(array) else array)
        if array.dtype.kind == "c" or array.ndim > 3:
            raise ValueError(
                f"{self.path}: {key!r} must be real with at most 3 axes, not {array.dtype} {array.shape}."
            )
        # Time runs along the axis as long as the times, or else along the longer one.
        if array.ndim == 2 and len(array) != (self._length or max(array.shape)):
            array = array.T
        if isinstance(column, int):
            if not -array.shape[-1] <= column < array.shape[-1]:
                raise ValueError(
                    f"{self.path} has no column {column}: its {array.shape[-1]} columns count from 0."
                )
            array = array[..., [column]]
        return array.astype(float)
