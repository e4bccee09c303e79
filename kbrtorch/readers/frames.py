"""Tables that are already in columns: pandas and Polars frames, and Parquet. Also spreadsheets, as text."""

from __future__ import annotations

import copy
import csv
import io
import warnings
from collections.abc import Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kbrtorch.errors import import_extra
from kbrtorch.readers import text
from kbrtorch.support import labels
from kbrtorch.support.labels import Column


def is_frame(source: object) -> bool:
    return hasattr(source, "columns") and hasattr(source, "to_numpy")


class FrameTable:
    """The levels of a pandas index are columns too, after the others, unless they only count the rows."""

    def __init__(self, frame: Any, name: object) -> None:
        if isinstance(frame, pd.DataFrame):
            columns, levels = list(frame.items()), _levels(frame)
        else:
            columns, levels = [(label, frame[label].to_numpy()) for label in frame.columns], []
        self.path, self.width = name, len(columns)
        self.header = [str(label) for label, _ in columns + levels]
        self._columns = [pd.Series(each).reset_index(drop=True) for _, each in columns + levels]
        self._rows: range | np.ndarray = range(len(frame))
        kinds = [each.dtype.kind for each in self._columns]
        moments = [k for k, kind in enumerate(kinds) if kind in "mM"]
        if len(levels) == 1 and kinds[-1] in "mMf":
            moments = [-1]
        self.own_time = self.header[moments[0]] if len(moments) == 1 else None

    def has(self, name: str) -> bool:
        return bool(labels.matches(self.header, name))

    def positions_besides(self, columns: Sequence[Column]) -> list[int]:
        return sorted(set(range(self.width)) - set(map(self._index, columns)))

    def where(self, row: int, column: Column) -> str:
        return f"{self.path}, row {self._rows[row]} of {self.labels(column)[0]!r}"

    def columns_of_words(self) -> list[int]:
        return [k for k, each in enumerate(self._columns) if each.dtype.kind in "OSUT"]

    def with_rows(self, rows: np.ndarray) -> FrameTable:
        part = copy.copy(self)
        part._rows, part._columns = rows, [each.iloc[rows].reset_index(drop=True) for each in self._columns]
        return part

    def labels(self, column: Column) -> list[str]:
        return [self.header[self._index(column)]]

    def unit(self, column: Column) -> str:
        return labels.unit_of(self.labels(column)[0])

    def cells(self, column: Column) -> pd.Series:
        return self._columns[self._index(column)]

    def numbers(self, column: Column) -> np.ndarray:
        """(T, 1), with NaN at gaps."""
        cells = self.cells(column)
        if cells.dtype.kind in "biuf":
            return cells.to_numpy(float, na_value=np.nan)[:, None]
        values, wrong = text.to_numbers(cells.to_numpy(object), ".")
        if wrong.any():
            row = int(wrong.argmax())
            raise ValueError(f"{self.where(row, column)}: {cells.iloc[row]!r} is not a number.")
        return values[:, None]

    def _index(self, column: Column) -> int:
        return labels.find(self.header, self.width, column, self.path)


def _levels(frame: pd.DataFrame) -> list[tuple[Any, Any]]:
    index = frame.index
    if index.name is None and isinstance(index, pd.RangeIndex) and index.step == 1:
        return []
    levels = (index.get_level_values(k) for k in range(index.nlevels))
    return [
        (name, each.to_timestamp() if isinstance(each, pd.PeriodIndex) else each)
        for k, each in enumerate(levels)
        if (name := each.name or ("index" if index.nlevels == 1 else f"level_{k}")) not in frame.columns
    ]


def read_parquet(path: Path) -> pd.DataFrame:
    reader = import_extra("pyarrow.parquet", "tables")
    try:
        return reader.read_table(path).to_pandas()
    except (ValueError, OSError) as error:
        raise ValueError(f"{path} is not a readable Parquet file ({error}). Save it again.") from error


def sheet_as_text(path: Path, names: Sequence[str]) -> str:
    """The sheet that has all the `names`, or the only one with a table, with tabs between its cells."""
    calamine = import_extra("python_calamine", "tables")
    try:
        # Newer versions warn that they will stop loading merged cells, which we do not use.
        with path.open("rb") as file, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            book = calamine.CalamineWorkbook.from_filelike(file)
            sheets = {
                name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
                for name in book.sheet_names
            }
    except calamine.CalamineError as error:
        raise ValueError(f"{path} is not a readable spreadsheet ({error}). Save it again.") from error

    def fits(rows: list[list[Any]]) -> bool:
        cells = [cell for row in rows[:200] for cell in row if isinstance(cell, str)]
        return len(rows) > 2 and all(labels.matches(cells, name) for name in names)

    found = [name for name, rows in sheets.items() if fits(rows)] or list(sheets)[:1]
    if len(found) > 1:
        raise ValueError(
            f"{path} has a table on each of the sheets {found}. Read one with pandas, and pass the frame."
        )
    content = io.StringIO()
    rows = ([_as_text(cell) for cell in row] for row in sheets[found[0]])
    csv.writer(content, delimiter="\t", lineterminator="\n").writerows(rows)
    return content.getvalue()


def _as_text(cell: object) -> str:
    # A clock that passes 24 hours becomes a date just after the spreadsheet's first day.
    if isinstance(cell, date) and (cell.year, cell.month) <= (1900, 2):
        cell = pd.Timestamp(cell) - pd.Timestamp(1899, 12, 31)
    return str(pd.Timedelta(cell)) if isinstance(cell, timedelta) else " ".join(str(cell).split())
