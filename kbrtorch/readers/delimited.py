"""Columns of numbers from CSV and other delimited text."""

from __future__ import annotations

import csv
import difflib
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kbrtorch.readers import text

Column = str | int

MOST_BYTES = 500_000_000
_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"\s*(#+|%+|//)(?!N/A|DIV/0|VALUE!|NUM!|REF!)")
_DIGIT = re.compile(r"\d")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "inf", "-inf"}
_UNIT = re.compile(r"\s*[\[(].*[\])]$")


@dataclass(frozen=True)
class Spelling:
    """How a text file is written. Whatever is None is worked out from the file."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    time_format: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ",") or (self.delimiter is not None and len(self.delimiter) != 1):
            raise ValueError(f"decimal must be '.' or ',', and delimiter a single character, got {self}.")


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]
    comment: bool = False

    @property
    def width(self) -> int:
        """Less the empty cells that trailing delimiters make."""
        return next((k for k in range(len(self.cells), 0, -1) if self.cells[k - 1]), 0)

    @property
    def values(self) -> frozenset[int]:
        return frozenset(k for k, cell in enumerate(self.cells) if text.is_value(cell))


class TextTable:
    """A table after any title, comment, header and unit lines. Every later row must be data."""

    def __init__(self, path: Path, spelling: Spelling, names: Sequence[str]) -> None:
        self.path, self._spelling = path, spelling
        if path.stat().st_size > MOST_BYTES:
            raise ValueError(f"{path} is over {MOST_BYTES / 1e6:.0f} MB. Split it, or save it as .npz.")
        try:
            self._read(text.decode(path.read_bytes(), spelling.encoding, names), names)
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{path}: {error}.") from error

    def has(self, name: str) -> bool:
        return bool(_matches(self._header, name))

    def positions_besides(self, column: Column | None) -> list[int]:
        return [k for k in range(self._width) if column is None or k != self._index(column)]

    def where(self, row: int, column: Column) -> str:
        index = self._index(column)
        if self._sideways:
            return f"{self.path}, line {self._sideways[index]}, column {self._rows[row].line}"
        return f"{self.path}, line {self._rows[row].line}, column {index + 1} ({self.labels(column)[0]})"

    def labels(self, column: Column) -> list[str]:
        index = self._index(column)
        return [(self._header[index] if index < len(self._header) else "") or f"column {index + 1}"]

    def numbers(self, column: Column, stamps: bool = False) -> np.ndarray:
        """(T, 1). With `stamps`, dates and clock times count too, as seconds since the first."""
        index = self._index(column)
        cells = [row.cells[index] if index < len(row.cells) else "" for row in self._rows]
        if stamps and text.is_stamp(cells[0]):
            try:
                found = text.to_seconds(cells, self._spelling.time_format)
            except ValueError as error:
                raise ValueError(f"{self.where(0, column)}: {error}.") from error
            if isinstance(found, int):
                raise ValueError(
                    f"{self.where(found, column)}: {cells[found]!r} is not a time. "
                    "Fix it, or pass time_format=."
                )
            return np.array(found)[:, None]
        values = [text.to_number(cell, self._decimal) for cell in cells]
        for row, value in enumerate(values):
            if value is None or math.isinf(value):
                fault = "is a gap" if cells[row].casefold() in _MISSING else "is not a number"
                remedy = "Fill it in, or split the file there into two runs."
                raise ValueError(f"{self.where(row, column)}: {cells[row]!r} {fault}. {remedy}")
        return np.array(values)[:, None]

    def _read(self, content: str, names: Sequence[str]) -> None:
        lines = [
            (k, line)
            for k, line in enumerate(re.split(r"\r\n|\r|\n", content.rstrip("\x1a")), 1)
            if line.strip()
        ]
        delimiter = self._spelling.delimiter
        if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0][1], re.IGNORECASE)):
            delimiter, lines = delimiter or declared[1], lines[1:]
        delimiter = delimiter or _find_delimiter(
            [line for _, line in lines if _DIGIT.search(line) and not _COMMENT.match(line)]
        )
        rows = [row for row in _parse(lines, delimiter) if row.width]
        self._sideways: list[int] = []
        body = [row for row in rows if not row.comment]
        if 0 < len(body) <= 32 and all(len(row.values) > max(4 * len(body), 8) for row in body):
            self._sideways = [row.line for row in body]  # each signal is a row vector
            if len({row.width for row in body}) > 1:
                raise ValueError(f"its rows hold signals of different lengths, {[row.width for row in body]}")
            rows = body = [_Row(k + 1, [row.cells[k] for row in body]) for k in range(body[0].width)]
        first = _first_data_line(body)
        self._rows = [row for row in body if row.line >= first]
        width = _check_widths(self._rows)
        self._header = _find_header([row for row in rows if row.line < first], width, delimiter, names)
        self._width = max(width, len(self._header))
        cells = (cell for row in self._rows for cell in row.cells)
        self._decimal = self._spelling.decimal or text.find_decimal_point(cells, delimiter)

    def _index(self, column: Column) -> int:
        if isinstance(column, int):
            if not -self._width <= column < self._width:
                raise ValueError(
                    f"{self.path} has no column {column}: its {self._width} columns count from 0."
                )
            return column % self._width
        found = _matches(self._header, column)
        if len(found) > 1:
            raise ValueError(
                f"{self.path} has {len(found)} columns called {column!r}. Choose by position: {found}."
            )
        if not found and not self._header:
            raise ValueError(
                f"{self.path} has no header that fits its data, so no {column!r}. Choose by position."
            )
        if not found:
            close = difflib.get_close_matches(column, self._header, 1)
            hint = f"Did you mean {close[0]!r}?" if close else "If the labels look garbled, pass encoding=."
            raise ValueError(f"{self.path} has no column {column!r}, only {self._header[:30]}. {hint}")
        return found[0]


def _parse(lines: Sequence[tuple[int, str]], delimiter: str) -> list[_Row]:
    marks = [_COMMENT.match(line) for _, line in lines]
    bare = (line[mark.end() :] if mark else line for (_, line), mark in zip(lines, marks, strict=True))
    if delimiter == " ":
        bare = (line.replace("\t", " ").strip() for line in bare)
    reader = csv.reader(bare, delimiter=delimiter, skipinitialspace=True)
    rows, begun = [], 0
    for cells in reader:
        row = _Row(lines[begun][0], [cell.strip() for cell in cells], bool(marks[begun]))
        if reader.line_num > begun + 3:  # a quoted label may wrap once or twice, but never swallows the data
            raise ValueError(f"line {row.line} opens a quote that is not closed. Remove it")
        rows.append(row)
        begun = reader.line_num
    return rows


def _find_delimiter(lines: list[str]) -> str:
    """The one that cuts the later lines into the highest share of values."""
    sample = lines[len(lines) // 2 :][:40]

    def fitness(delimiter: str) -> float:
        rows = [row for line in sample for row in _parse([(0, line)], delimiter) if row.width > 1]
        cells = [cell for row in rows for cell in row.cells if cell]
        return sum(map(text.is_value, cells)) / len(cells) if 2 * len(rows) > len(sample) else 0

    # "1;2,5" would also cut well at the comma, but no other reading explains a tab, semicolon or bar.
    scores = {delimiter: fitness(delimiter) for delimiter in _DELIMITERS}
    certain = [delimiter for delimiter in _DELIMITERS[:3] if scores[delimiter] > 0.25]
    best = max(certain or scores, key=scores.__getitem__)
    return best if scores[best] else ";"


def _first_data_line(rows: list[_Row]) -> int:
    patterns = Counter(row.values for row in rows[len(rows) // 2 :][:200] if row.values)
    if not patterns:
        raise ValueError("no rows of numbers were found. If it is a table, pass delimiter=")
    usual = patterns.most_common(1)[0][0]
    first = next(k for k, row in enumerate(rows) if row.values >= usual)
    width = rows[first].width
    # Damaged rows just before the first whole one are data too, and are reported rather than skipped.
    while first and _is_damaged_data(rows[first - 1], usual, width):
        first -= 1
    if rows[first].cells[:width] == [str(k) for k in range(width)] and width > 2 and not first:
        raise ValueError(
            f"line {rows[0].line} may be data or numbered labels. Give the columns a header of names"
        )
    return rows[first].line


def _is_damaged_data(row: _Row, usual: frozenset[int], width: int) -> bool:
    gaps = all(cell.casefold() in _MISSING for cell in row.cells)
    return gaps or (bool(row.values & usual) and (len(row.cells) >= width or 0 in row.values))


def _check_widths(rows: list[_Row]) -> int:
    """A row with more or fewer cells would shift its values into other columns."""
    (length, _), (width, _) = (
        Counter(sizes).most_common(1)[0]
        for sizes in zip(*((len(r.cells), r.width) for r in rows), strict=True)
    )
    for row in rows:
        if len(row.cells) != length and row.width != width:
            raise ValueError(
                f"line {row.line} has {row.width} columns where the others have {width}: {row.cells[:6]}. "
                "Complete it or remove it"
            )
    return width


def _find_header(preamble: list[_Row], width: int, delimiter: str, names: Sequence[str]) -> list[str]:
    candidates = [row.cells[: row.width] for row in sorted(preamble, key=lambda row: row.comment)]
    if delimiter == " ":  # a unit belongs to the label before it, and any other extra word would shift them
        candidates = [re.findall(r"[^\0]+(?:\0[\[(][^\0]*[\])])?", "\0".join(cells)) for cells in candidates]
        candidates = [
            [cell.replace("\0", " ") for cell in cells] for cells in candidates if len(cells) == width
        ]
    fitting = [cells for cells in candidates if len(cells) >= width]
    return max(fitting, key=lambda cells: sum(bool(_matches(cells, name)) for name in names), default=[])


def _matches(header: list[str], name: str) -> list[int]:
    """Exact matches, else those in any letter case, else those that also have a unit in brackets."""
    for form in (str.strip, text.plain, lambda label: text.plain(_UNIT.sub("", label))):
        wanted = name.strip() if form is str.strip else text.plain(name)
        if found := [k for k, label in enumerate(header) if form(label) == wanted]:
            return found
    return []
