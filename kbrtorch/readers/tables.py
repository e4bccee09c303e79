"""A table with a row for each time, from any file or frame, behind the same few methods."""

from __future__ import annotations

import numpy as np

from kbrtorch.readers.delimited import TextTable
from kbrtorch.readers.frames import FrameTable
from kbrtorch.readers.variables import ArrayTable
from kbrtorch.support.labels import Column

Table = TextTable | ArrayTable | FrameTable


def checked_numbers(table: Table, column: Column, allows_gaps: bool) -> np.ndarray:
    values = table.numbers(column)
    gaps = ~np.isfinite(values)
    if gaps.any() and (gaps.all() or not allows_gaps):
        fault = "The column has no numbers" if gaps.all() else "Only inputs and outputs may have gaps"
        raise ValueError(f"{table.where(int(np.argwhere(gaps)[0, -2]), column)} is a gap. {fault}.")
    return np.where(gaps, np.nan, values) if gaps.any() else values
