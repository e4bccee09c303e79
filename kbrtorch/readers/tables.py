"""Any file or frame of signals, behind the same few methods."""

from __future__ import annotations

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from kbrtorch.readers.containers import is_container
from kbrtorch.readers.delimited import Spelling, TextTable
from kbrtorch.readers.frames import FrameTable, is_frame, read_parquet, sheet_as_text
from kbrtorch.readers.variables import ArrayTable
from kbrtorch.support.labels import Column

Table = TextTable | ArrayTable | FrameTable


def open_table(source: Any, spelling: Spelling, names: list[str], time: Column | None) -> Table:
    """By what the file holds, whatever it is called."""
    if is_frame(source):
        return FrameTable(source, "The frame")
    path = Path(source)
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no file {path}. For a folder, pass a pattern such as 'logs/*.csv'."
        )
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PAR1":
        return FrameTable(read_parquet(path), path)
    if start == b"\xd0\xcf\x11\xe0" or (start == b"PK\x03\x04" and _is_workbook(path)):
        return TextTable(
            path,
            Spelling("\t", spelling.decimal or ".", None),
            names,
            sheet_as_text(path, names),
        )
    return ArrayTable(path, time) if is_container(path) else TextTable(path, spelling, names)


def _is_workbook(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist())


def checked_numbers(table: Table, column: Column, allows_gaps: bool) -> np.ndarray:
    values = table.numbers(column)
    gaps = ~np.isfinite(values)
    if gaps.any() and (gaps.all() or not allows_gaps):
        fault = "The column has no numbers" if gaps.all() else "Only inputs and outputs may have gaps"
        raise ValueError(f"{table.where(int(np.argwhere(gaps)[0, -2]), column)} is a gap. {fault}.")
    return np.where(gaps, np.nan, values) if gaps.any() else values
