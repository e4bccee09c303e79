"""Tables that are already in columns: pandas and Polars frames, and Parquet. Also spreadsheets, as text."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kbrtorch.errors import import_extra
from kbrtorch.readers import labels, stamps, text
from kbrtorch.readers.labels import Column


def is_frame(source: object) -> bool:
    return hasattr(source, "columns") and hasattr(source, "to_numpy")


class FrameTable:
    """A pandas index that is more than a count is a column too, after the others."""

    def __init__(self, frame: Any, name: object, time_format: str | None) -> None:
        self.path, self._time_format = name, time_format
        if isinstance(frame, pd.DataFrame):
            columns = list(frame.items())
            self.width = len(columns)
            if not isinstance(frame.index, pd.RangeIndex | pd.MultiIndex):
                columns.append((frame.index.name or "index", frame.index.to_series()))
        else:
            columns = [(label, pd.Series(frame[label].to_numpy())) for label in frame.columns]
            self.width = len(columns)
        self.header, self._columns = [str(label) for label, _ in columns], [each for _, each in columns]
        moments = [k for k, each in enumerate(self._columns) if each.dtype.kind in "mM"]
        has_index = len(columns) > self.width and self._columns[-1].dtype.kind in "mMf"
        self.own_time = (
            self.header[-1] if has_index else self.header[moments[0]] if len(moments) == 1 else None
        )

    def load(self, columns: Sequence[Column]) -> None:
        pass

    def has(self, name: str) -> bool:
        return bool(labels.matches(self.header, name))

    def positions_besides(self, column: Column | None) -> list[int]:
        return [k for k in range(self.width) if column is None or k != self._index(column)]

    def where(self, row: int, column: Column) -> str:
        return f"{self.path}, row {row} of {self.labels(column)[0]!r}"

    def labels(self, column: Column) -> list[str]:
        return [self.header[self._index(column)]]

    def unit(self, column: Column) -> str:
        return labels.unit_of(self.labels(column)[0])

    def numbers(self, column: Column, are_times: bool = False) -> np.ndarray:
        """(T, 1), with NaN at gaps."""
        cells = self._columns[self._index(column)]
        if cells.dtype.kind in "biuf":
            return cells.to_numpy(float, na_value=np.nan)[:, None]
        if are_times and len(cells) and cells.dtype.kind in "mM":
            return (cells - cells.iloc[0]).dt.total_seconds().to_numpy(float)[:, None]
        if are_times and len(cells) and text.is_stamp(str(cells.iloc[0]).strip()):
            return stamps.to_seconds(cells.astype(str).str.strip(), self._time_format)[:, None]
        values, wrong = text.to_numbers(cells.to_numpy(object), ".")
        if wrong.any():
            raise ValueError(
                f"{self.where(row := int(wrong.argmax()), column)}: {cells.iloc[row]!r} is not a number."
            )
        return values[:, None]

    def _index(self, column: Column) -> int:
        return labels.find(self.header, self.width, column, self.path)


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
        with path.open("rb") as file:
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
    rows = ([" ".join(str(cell).split()) for cell in row] for row in sheets[found[0]])
    csv.writer(content, delimiter="\t", lineterminator="\n").writerows(rows)
    return content.getvalue()
