"""Finding the table in the first lines of delimited text, by rules that know no vendor."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from kbrtorch.readers import quotes, text
from kbrtorch.support import labels
from kbrtorch.support.labels import plain

COMMENT = re.compile(r"\s*(#+|%+|//)(?!N/A|DIV/0|VALUE!|NUM!|REF!)")

Line = tuple[int, str]  # its number, and its text, which is not blank

_HEAD_LINES = 600
_FARTHEST, _MOST_TABLES = 10_000, 5  # lines that may come before a named header, and lines that only seem one
_DELIMITERS = ("\t", ";", "|", ",", " ")
_DIGIT = re.compile(r"\d")


@dataclass(frozen=True)
class Row:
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

    @property
    def words(self) -> frozenset[int]:
        return frozenset(k for k, cell in enumerate(self.cells) if not text.is_missing(cell)) - self.values


@dataclass(frozen=True)
class Layout:
    delimiter: str
    preamble: list[Row]
    rows: list[Row]  # the first of the data
    header: list[str]
    units: list[str]  # from a row of their own
    length: int  # the usual number of cells in a row
    width: int  # the same, less empty ones at the end
    numeric: frozenset[int]  # the columns that usually hold values
    sideways: list[int]  # if each signal is a row, their lines


def parse(lines: Sequence[Line], delimiter: str) -> list[Row]:
    marks = [COMMENT.match(line) for _, line in lines]
    bare = (line[mark.end() :] if mark else line for (_, line), mark in zip(lines, marks, strict=True))
    if delimiter == " ":
        bare = (line.replace("\t", " ").strip() for line in bare)
    reader = csv.reader(bare, delimiter=delimiter, skipinitialspace=True)
    rows, begun = [], 0
    for cells in reader:
        row = Row(lines[begun][0], [cell.strip() for cell in cells], bool(marks[begun]))
        # A quoted cell may wrap, but it never swallows rows of data.
        swallowed = [line.partition('"')[0] for _, line in lines[begun + 1 : reader.line_num]]
        if len(swallowed) > 2 and (
            len(swallowed) >= quotes.MOST_LINES
            or any(quotes.is_like_data(each, delimiter) for each in swallowed)
        ):
            raise ValueError(f"line {row.line} opens a quote that is not closed. Remove it")
        rows.append(row)
        begun = reader.line_num
    return rows


def find_table(
    lines: Iterator[Line], delimiter: str | None, names: Sequence[str]
) -> tuple[list[Line], Layout]:
    """The first lines and their layout. Of several tables, the one whose header has the `names` asked for."""
    head, failure = list(islice(lines, _HEAD_LINES)), None
    try:
        layout = _sniff(head, delimiter, names)
        if _named(layout, names) == len(names):
            return head, layout
    except ValueError as error:
        failure = error
    every, wanted = head + list(islice(lines, _FARTHEST)), list(map(plain, names))
    places = (k for k, (_, line) in enumerate(every) if k and all(each in plain(line) for each in wanted))
    for k in islice(places, _MOST_TABLES * bool(names)):
        with suppress(ValueError):
            part = every[k : k + _HEAD_LINES]
            later = _sniff(part, delimiter, names)
            if _named(later, names) == len(names):
                return part, later
    if failure is not None:
        raise failure
    return head, layout


def _named(layout: Layout, names: Sequence[str]) -> int:
    return sum(bool(labels.matches(layout.header, name)) for name in names)


def _sniff(lines: list[Line], delimiter: str | None, names: Sequence[str]) -> Layout:
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0][1], re.IGNORECASE)):
        delimiter, lines = delimiter or declared[1], lines[1:]
    if delimiter is not None:
        return _lay_out(lines, delimiter, names)
    found = _find_delimiter([line for _, line in lines if _DIGIT.search(line) and not COMMENT.match(line)])
    layout = _lay_out(lines, found, names)
    if found != "\t" or not any(map(_has_several_values, layout.rows[0].cells)):
        return layout
    # Blanks and tabs may be mixed. The header tells, or else cells that are no values unless they are cut.
    with suppress(ValueError):
        ways = layout, _lay_out(lines, " ", names)
        return max(ways, key=lambda each: (_named(each, names), bool(each.header), -len(each.rows[0].words)))
    return layout


def _has_several_values(cell: str) -> bool:
    words = cell.split()
    return len(words) > 1 and all(map(text.is_value, words))


def _lay_out(lines: list[Line], delimiter: str, names: Sequence[str]) -> Layout:
    rows, sideways = [row for row in parse(lines, delimiter) if row.width], []
    body = [row for row in rows if not row.comment]
    if 0 < len(body) <= 32 and all(len(row.values) > max(4 * len(body), 8) for row in body):
        sideways = [row.line for row in body]
        if len({row.width for row in body}) > 1:
            raise ValueError(f"its rows hold signals of different lengths, {[row.width for row in body]}")
        rows = body = [Row(k + 1, [row.cells[k] for row in body]) for k in range(body[0].width)]
    sample = [row for row in body[len(body) // 2 :][:60] if row.values]
    if not sample:
        raise ValueError("no rows of numbers were found. If it is a table, pass delimiter=")
    length = Counter(len(row.cells) for row in sample).most_common(1)[0][0]
    sample = [row for row in sample if len(row.cells) == length]
    first = _first_data_row(body, sample)
    preamble, width = [row for row in rows if row.line < body[first].line], max(row.width for row in sample)
    header, units = _find_header(preamble, width, delimiter, names)
    return Layout(
        delimiter, preamble, body[first:], header, units, length, width, _usual(sample, "values"), sideways
    )


def _usual(sample: list[Row], kind: str) -> frozenset[int]:
    counts = Counter(k for row in sample for k in getattr(row, kind))
    return frozenset(k for k, count in counts.items() if 2 * count >= len(sample))


def _find_delimiter(lines: list[str]) -> str:
    """The one that cuts the later lines into the highest share of values, by number and by length."""
    sample = lines[len(lines) // 2 :][:40]

    def fitness(delimiter: str) -> tuple[float, float]:
        """Returns the share of the cells that are values, and of their characters."""
        rows = [row for line in sample for row in parse([(0, line)], delimiter) if len(row.cells) > 1]
        cells = [cell for row in rows for cell in row.cells if not text.is_missing(cell)]
        values = list(filter(text.is_value, cells)) if 2 * len(rows) > len(sample) else []
        return len(values) / max(len(cells), 1), sum(map(len, values)) / max(sum(map(len, cells)), 1)

    # "1;2,5" would also cut well at the comma, but no other reading explains a tab, semicolon or bar.
    scores = {delimiter: fitness(delimiter) for delimiter in _DELIMITERS}
    certain = [delimiter for delimiter in _DELIMITERS[:3] if scores[delimiter][0] > 0.25]
    best = max(certain or scores, key=lambda each: sum(scores[each]))
    return best if scores[best][0] else ";"


def _first_data_row(rows: list[Row], sample: list[Row]) -> int:
    """The first that has values and words where the `sample` has them."""
    numeric, width = _usual(sample, "values") or sample[0].values, max(row.width for row in sample)
    wordless = frozenset(range(width)) - _usual(sample, "words")
    fitting = (k for k, row in enumerate(rows) if row.values >= numeric and not row.words & wordless)
    first = next(fitting, rows.index(sample[0]))
    # Damaged rows just before the first whole one are data too, and are reported rather than skipped.
    while first and _is_damaged_data(rows[first - 1], numeric, rows[first].width):
        first -= 1
    cells = rows[first].cells[:width]
    if not first and cells == ["", *map(str, range(width - 1))] and 0 in numeric:  # as pandas numbers columns
        return 1
    if not first and cells == list(map(str, range(width))) and width > 2:
        raise ValueError(
            f"line {rows[0].line} may be data or numbered labels. Give the columns a header of names"
        )
    return first


def _is_damaged_data(row: Row, numeric: frozenset[int], width: int) -> bool:
    if not row.values | row.words:
        return True
    mostly_values = len(row.values & numeric) >= len(row.words & numeric) or 0 in row.values
    return bool(row.values & numeric) and mostly_values and (len(row.cells) >= width or 0 in row.values)


def _find_header(
    preamble: list[Row], width: int, delimiter: str, names: Sequence[str]
) -> tuple[list[str], list[str]]:
    """The labels, and the units if they have a row of their own. Of rows that fit, the last is the header."""
    candidates = []
    for row in preamble:
        cells = row.cells[: row.width]
        if delimiter == " " or len(cells) == 1 < width:
            # A unit belongs to the label before it, and any other extra word would shift them.
            cells = (
                re.findall(r"\S+(?:\s+[\[(][^\])]*[\])])?", " ".join(cells))
                if len(cells) == 1
                else _with_units(cells)
            )
            cells = cells if len(cells) == width else []
        if len(cells) >= width or (len(cells) > 1 and len(row.cells) >= width and labels.are_units(cells)):
            candidates.append((row, cells))

    def merit(place: int) -> tuple[object, ...]:
        row, cells = candidates[place]
        named = sum(bool(labels.matches(cells, name)) for name in names)
        return named, not row.values, not (place and labels.are_units(cells)), not row.comment, place

    if not candidates:
        return [], []
    best = max(range(len(candidates)), key=merit)
    units = next((cells for _, cells in candidates[best + 1 : best + 2] if labels.are_units(cells)), [])
    return candidates[best][1], [each.strip("[]() ") for each in units]


def _with_units(words: list[str]) -> list[str]:
    joined = re.findall(r"[^\0]+(?:\0[\[(][^\0]*[\])])?", "\0".join(words))
    return [each.replace("\0", " ") for each in joined]
