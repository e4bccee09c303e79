"""Opening any file or frame of signals by what it holds, whatever it is called."""

from __future__ import annotations

import zipfile
from pathlib import Path
from typing import Any

from kbrtorch.readers.channels import SeparateChannels
from kbrtorch.readers.containers import is_container
from kbrtorch.readers.delimited import Spelling, TextTable
from kbrtorch.readers.frames import FrameTable, is_frame, read_parquet, sheet_as_text
from kbrtorch.readers.logger_formats import format_of
from kbrtorch.readers.loggers import LoggerFile
from kbrtorch.readers.long_tables import LongTable
from kbrtorch.readers.tables import Table
from kbrtorch.readers.variables import ArrayTable
from kbrtorch.support.isolation import read_apart
from kbrtorch.support.labels import Column

Opened = Table | SeparateChannels


def open_table(source: Any, spelling: Spelling, names: list[str], time: Column | None) -> Opened:
    """`names` are those of the columns that will be read. What is already open stays as it is."""
    if isinstance(source, Opened):
        return source
    table = (
        FrameTable(source, "The frame")
        if is_frame(source)
        else _open_file(Path(source), spelling, names, time)
    )
    return (isinstance(table, TextTable | FrameTable) and LongTable.of(table, names)) or table


def _open_file(path: Path, spelling: Spelling, names: list[str], time: Column | None) -> Opened:
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no file {path}. For a folder, pass a pattern such as 'logs/*.csv'."
        )
    with path.open("rb") as file:
        start = file.read(16)
    if (kind := format_of(start)) is not None:
        return LoggerFile(path, kind)
    if start.startswith(b"PAR1"):
        return FrameTable(read_apart(path, read_parquet, path), path)
    if start.startswith(b"\xd0\xcf\x11\xe0") or (start.startswith(b"PK\x03\x04") and _is_workbook(path)):
        content = read_apart(path, sheet_as_text, path, names)
        return TextTable(
            path, Spelling("\t", spelling.decimal or ".", None, spelling.time_format), names, content
        )
    return ArrayTable(path, time) if is_container(path) else TextTable(path, spelling, names)


def _is_workbook(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist())
