"""Columns of numbers from delimited text. `sniffing` finds the table, and pandas reads its body."""

from __future__ import annotations

import copy
import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kbrtorch.readers import quotes, sniffing, stamps, text
from kbrtorch.readers.encodings import check_is_text, find_encoding
from kbrtorch.readers.sniffing import Row
from kbrtorch.support import labels
from kbrtorch.support.labels import Column
from kbrtorch.support.memory import check_memory

_TAIL_LINES = 30
_CHUNK = 3_000_000  # characters
_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T][\d:.]+")  # with no zone
_NEWLINE, _QUOTE = ord("\n"), ord('"')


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


class TextTable:
    """A table between any title, comment, header and unit lines, and any footer.

    `content` stands for the file's own, if given.
    """

    def __init__(
        self, path: Path, spelling: Spelling, names: Sequence[str], content: str | None = None
    ) -> None:
        self.path, self._spelling, self._content = path, spelling, content
        self._decimal, self._columns = spelling.decimal, dict[int, np.ndarray]()
        self._lines, self._conversions = np.zeros(0, int), dict[str, Any]()
        try:
            if content is None:
                with path.open("rb") as file:
                    start = file.read(_CHUNK)
                self._encoding = find_encoding(start, spelling.encoding, names)
                check_is_text(start, self._encoding)
            with self._open() as file:
                lines = ((k, line.rstrip("\n\x1a").lstrip("\ufeff")) for k, line in enumerate(file, 1))
                filled = (each for each in lines if each[1].strip())
                head, layout = sniffing.find_table(filled, spelling.delimiter, names)
            self._layout = layout
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{path}: {error}.") from error
        self.header, self.width = layout.header, max(layout.width, len(layout.header))
        self._repeated = [line for k, line in head if any(k == row.line for row in layout.preamble[-4:])]

    def has(self, name: str) -> bool:
        return bool(labels.matches(self.header, name))

    def positions_besides(self, columns: Sequence[Column]) -> list[int]:
        return sorted(set(range(self.width)) - set(map(self._index, columns)))

    def where(self, row: int, column: Column) -> str:
        index = self._index(column)
        if self._layout.sideways:
            return f"{self.path}, line {self._layout.sideways[index]}, column {self._lines[row]}"
        return f"{self.path}, line {self._lines[row]}, column {index + 1} ({self.labels(column)[0]})"

    def labels(self, column: Column) -> list[str]:
        index = self._index(column)
        return [(self.header[index] if index < len(self.header) else "") or f"column {index + 1}"]

    def unit(self, column: Column) -> str:
        index, units = self._index(column), self._layout.units
        return labels.unit_of(self.labels(column)[0]) or (units[index] if index < len(units) else "")

    def columns_of_words(self) -> list[int]:
        return [k for k in range(self._layout.width) if k not in self._layout.numeric]

    def with_rows(self, rows: np.ndarray) -> TextTable:
        """Returns those of what has been loaded."""
        part = copy.copy(self)
        part._lines, part._columns = self._lines[rows], {k: each[rows] for k, each in self._columns.items()}
        return part

    def stated_step(self) -> float | None:
        """A number beside or below a label such as "Increment", above the table."""
        rows = self._layout.preamble
        for row, below in zip(rows, [*rows[1:], Row(0, [])], strict=False):
            for k, cell in enumerate(row.cells):
                if re.search(r"increment|interval|period|^delta|^dt$", cell, re.IGNORECASE):
                    near = (
                        text.to_number(each, self._decimal or ".")
                        for each in row.cells[k + 1 : k + 2] + below.cells[k : k + 1]
                    )
                    if (found := next(filter(None, near), 0)) > 0:
                        return found
        return None

    def with_date(self, column: Column) -> list[Column]:
        """If it holds clock times, any column of dates beside it comes first."""
        index, cells = self._index(column), dict(enumerate(self._layout.rows[0].cells))
        dates = [k for k in (index - 1, index + 1) if stamps.DATE.fullmatch(cells.get(k, ""))]
        return [*dates[:1], column] if stamps.CLOCK.fullmatch(cells.get(index, "")) else [column]

    def load(self, columns: Sequence[Column], times: Sequence[Column]) -> None:
        """Read these in one pass. Under a format the `times` stay text, so that digits keep their zeros."""
        wanted, places = set(map(self._index, [*columns, *times])), list(map(self._index, times))
        if not wanted:
            return
        if "%" in (self._spelling.time_format or ""):
            self._conversions = {"dtype": dict.fromkeys(places, object)}
        elif len(places) == 1 and _ISO.fullmatch("".join(self._layout.rows[0].cells[places[0] :][:1])):
            self._conversions = {"parse_dates": [f"c{places[0]}"], "date_format": "ISO8601"}  # far quicker
        try:
            parts = list(self._parts(sorted(wanted)))
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{self.path}: {str(error).strip()}.") from error
        self._lines = np.concatenate([lines for lines, _ in parts])
        self._columns = {index: _joined([found.pop(index) for _, found in parts]) for index in wanted}

    def cells(self, column: Column) -> pd.Series:
        cells = self._columns[self._index(column)]
        return pd.Series(cells, dtype=cells.dtype, copy=False)

    def numbers(self, column: Column) -> np.ndarray:
        """(T, 1), with NaN at gaps."""
        cells = self._columns[self._index(column)]
        if cells.dtype.kind in "fi":
            return cells.astype(float, copy=False)[:, None]
        values, wrong = text.to_numbers(
            cells.astype(str) if cells.dtype.kind == "M" else cells, self._decimal or "."
        )
        if wrong.any():
            row = int(wrong.argmax())
            raise ValueError(
                f"{self.where(row, column)}: {str(cells[row]).strip()!r} is not a number. "
                "Correct it, or leave the cell empty."
            )
        return values[:, None]

    def _index(self, column: Column) -> int:
        return labels.find(self.header, self.width, column, self.path)

    def _open(self) -> io.TextIOBase:
        if self._content is not None:
            return io.StringIO(self._content)
        return self.path.open(encoding=self._encoding, errors="replace")

    def _parts(self, wanted: list[int]) -> Iterator[tuple[np.ndarray, dict[int, np.ndarray]]]:
        """The line numbers and the columns of each stretch of the body."""
        layout = self._layout
        if layout.sideways:
            self._decimal = self._decimal or text.find_decimal_point(
                [row.cells for row in layout.rows], layout.delimiter
            )
            cells = np.array([row.cells for row in layout.rows], object)
            yield np.array([row.line for row in layout.rows]), {index: cells[:, index] for index in wanted}
            return
        first = layout.rows[0].line
        for number, (chunk, is_last) in enumerate(self._chunks(first)):
            if not number and not is_last:
                rows = chunk.count("\n") * (self.path.stat().st_size // len(chunk) + 1)
                check_memory(
                    6 * rows * (len(wanted) + 1), f"Reading {self.path}", "Split it, or read fewer columns."
                )
            lines, chunk = chunk.count("\n"), quotes.on_single_lines(chunk, layout.delimiter)
            for line in self._repeated:  # as pages of a print-out have them
                chunk = chunk.replace(f"\n{line}\n", "\n\n")
            chunk = self._without_footer(chunk, first) if is_last else chunk
            content, kept = self._regular(chunk, first)
            if kept.any():
                yield self._parse(content, first + np.flatnonzero(kept), wanted)
            first += lines

    def _chunks(self, first: int) -> Iterator[tuple[str, bool]]:
        """Whole lines from line `first` on, and whether they are the last. Those hold any footer whole."""
        with self._open() as file:
            for _ in range(first - 1):
                file.readline()
            chunk, following = _whole_rows(file).lstrip("\ufeff"), _whole_rows(file)
            while len(following) >= _CHUNK:
                yield chunk, False
                chunk, following = following, _whole_rows(file)
            yield (chunk + following).rstrip("\x1a\n") + "\n", True

    def _without_footer(self, chunk: str, first: int) -> str:
        """Closing lines with words in place of values, such as a total, are no samples."""
        layout, count = self._layout, chunk.count("\n")
        head, *tail = chunk[:-1].rsplit("\n", min(_TAIL_LINES, count - 1))
        while tail:
            rows = (
                sniffing.parse([(first + count - 1, tail[-1])], layout.delimiter) if tail[-1].strip() else []
            )
            if rows and rows[0].width and not rows[0].comment:
                words, values = rows[0].words & layout.numeric, rows[0].values & layout.numeric
                if not words or min(words) > min(values, default=layout.length):  # a label comes first
                    break
                if values and rows[0].cells[min(words)][0].isdigit():  # a value in an unknown spelling
                    break
                warnings.warn(
                    f"{self.path}, line {rows[0].line}: {tail[-1][:60]!r} is left out as a footer.",
                    stacklevel=2,
                )
            tail.pop()
            count -= 1
        return "\n".join([head, *tail, ""])

    def _regular(self, chunk: str, first: int) -> tuple[bytes, np.ndarray]:
        """The lines that hold data, and which they are. A row of another length would shift its values."""
        layout, delimiter = self._layout, self._layout.delimiter
        content = (chunk if delimiter.isascii() else chunk.replace(delimiter, "\x1f")).encode()
        codes = np.frombuffer(content, np.uint8)
        ends = np.flatnonzero(codes == _NEWLINE)
        starts = np.append(0, ends[:-1] + 1)
        if delimiter == " ":
            marks = (codes > 32) & np.append(True, codes[:-1] <= 32)
        else:
            marks = codes == (ord(delimiter) if delimiter.isascii() else 0x1F)
        if b'"' in content:
            marks &= ~np.logical_xor.accumulate(codes == _QUOTE) | (codes == _QUOTE)
        lengths = _counts(np.flatnonzero(marks), starts, ends) + (delimiter != " ")
        kept = np.ones(len(ends), bool)
        begins_oddly = np.isin(codes[starts], list(b"#%/\n")) | (ends - starts < lengths)
        for k in np.flatnonzero((lengths != layout.length) | begins_oddly).tolist():
            line = content[starts[k] : ends[k]].decode().replace("\x1f", delimiter)
            rows = sniffing.parse([(first + k, line)], delimiter) if line.strip() else []
            kept[k] = bool(rows and not rows[0].comment and rows[0].width)
            # Empty cells, or a remark, may follow the values.
            if (
                kept[k]
                and lengths[k] != layout.length
                and max(rows[0].values, default=0) != layout.width - 1 != rows[0].width - 1
            ):
                if lengths[k] > layout.length and rows[0].width <= len(self.header):
                    continue
                raise ValueError(
                    f"line {first + k} has {rows[0].width} columns where the others have {layout.width}: "
                    f"{rows[0].cells[:6]}. Complete it or remove it"
                )
        return (content if kept.all() else codes[np.repeat(kept, ends - starts + 1)].tobytes()), kept

    def _parse(
        self, content: bytes, lines: np.ndarray, wanted: list[int]
    ) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        delimiter = self._layout.delimiter if self._layout.delimiter.isascii() else "\x1f"
        marks = rb"\." if delimiter == "," and b'"' not in content else rb"[.,]"
        if self._decimal is None and (first := re.search(marks, content)):
            # From a little before the first mark, since the numbers about it help to tell what it is.
            telling = io.BytesIO(content[content.rfind(b"\n", 0, max(first.start() - 20_000, 0)) + 1 :])
            rows = (sniffing.parse([(0, line.decode().rstrip("\n"))], delimiter)[0].cells for line in telling)
            self._decimal = text.find_decimal_point(rows, delimiter)
        # A first row that is wide enough, so that the others may be shorter.
        width = max(max(wanted) + 1, self._layout.length)
        frame = pd.read_csv(
            io.BytesIO(delimiter.join(f"c{k}" for k in range(width)).encode() + b"\n" + content),
            sep=r"\s+" if delimiter == " " else delimiter,
            decimal="." if self._decimal in (None, delimiter) else self._decimal,
            usecols=wanted,
            index_col=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **self._conversions,
        )
        if len(frame) != len(lines):
            raise ValueError(f"a quote after line {lines[0]} is not closed on its line. Remove it")
        return lines, {k: _as_array(each) for k, (_, each) in zip(wanted, frame.items(), strict=True)}


def _whole_rows(file: io.TextIOBase) -> str:
    """Returns the next chunk, which does not end within a quoted cell."""
    lines = [file.read(_CHUNK) + file.readline()]
    n_quotes = lines[0].count('"')
    while n_quotes % 2 and len(lines) < quotes.MOST_LINES:
        lines.append(file.readline())
        n_quotes += lines[-1].count('"')
    return "".join(lines)


def _as_array(cells: pd.Series) -> np.ndarray:
    if cells.dtype.kind == "i" and abs(cells.iloc[0]) > text.EXACT_IN_FLOAT:  # nanoseconds since 1970
        return cells.to_numpy()
    return cells.to_numpy({"M": "M8[ns]", "O": object}.get(cells.dtype.kind, float))


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    """If they are of several kinds, as text and numbers."""
    if len({each.dtype for each in pieces}) > 1:
        pieces = [(each.astype(str) if each.dtype.kind == "M" else each).astype(object) for each in pieces]
    return np.concatenate(pieces)


def _counts(places: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """How many of the sorted `places` lie on each line. That all have as many is much quicker to see."""
    each, odd = divmod(len(places), len(ends))
    if each and not odd and (places[::each] >= starts).all() and (places[each - 1 :: each] < ends).all():
        return np.full(len(ends), each)
    return np.diff(np.searchsorted(places, ends), prepend=0)
