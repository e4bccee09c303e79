"""Numbers as people spell them."""

from __future__ import annotations

import itertools
import math
import re
import unicodedata
from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd

from kbrtorch.readers.stamps import STAMP

EXACT_IN_FLOAT = 2**53  # whole numbers up to this

_LOOSE_NUMBER = re.compile(r"[-+]?(\d([\d.,]*\d)?\.?|[.,]\d+)([eEdD][-+]?\d+)?")
_GROUPING_SPACE = re.compile(r"(?<=\d)[ '’](?=\d{3}(\D|$))")
_NUMBERS = {
    point: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}(\{group}\d{{3}})+|\d+)(\{point}\d*)?|\{point}\d+)([eEdD][-+]?\d+)?"
    )
    for point, group in (".,", ",.")
}
_MISSING = {"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none", "inf", "-inf"}
_SWITCHES = {
    "true": 1.0,
    "false": 0.0,
    "on": 1.0,
    "off": 0.0,
    "yes": 1.0,
    "no": 0.0,
    "wahr": 1.0,
    "falsch": 0.0,
}


def tidy(cell: str) -> str:
    """A cell without the typography that spreadsheets put in numbers."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").strip()
    return _GROUPING_SPACE.sub("", cell) if " " in cell or "'" in cell or "’" in cell else cell


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_value(cell: str) -> bool:
    """Whether the cell looks like a number, a truth value or a time, in any spelling."""
    return bool(_LOOSE_NUMBER.fullmatch(tidy(cell)) or cell.casefold() in _SWITCHES or STAMP.fullmatch(cell))


def is_stamp(cell: str) -> bool:
    return bool(STAMP.fullmatch(cell)) and not any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def to_number(cell: str, point: str) -> float | None:
    cell = tidy(cell)
    if not _NUMBERS[point].fullmatch(cell):
        return None
    return float(cell.replace("," if point == "." else ".", "").replace(",", ".").lower().replace("d", "e"))


def to_numbers(cells: np.ndarray, point: str) -> tuple[np.ndarray, np.ndarray]:
    """The values of cells of any kind, with NaN at gaps, and which cells are neither."""
    codes, distinct = pd.factorize(cells)
    words = [str(each).strip().casefold() for each in distinct]
    # Among numbers, "off" is a remark.
    is_switch = all(word in _SWITCHES or is_missing(word) for word in words)

    def value(cell: object, word: str) -> float | None:
        if isinstance(cell, Real):
            return float(cell)
        return math.nan if is_missing(word) else _SWITCHES[word] if is_switch else to_number(word, point)

    found = [*map(value, distinct, words), math.nan]  # the code of a gap is −1
    return np.array(found, float)[codes], np.array([each is None for each in found])[codes]


def find_decimal_point(rows: Iterable[list[str]], delimiter: str) -> str | None:
    """The first number that reads only one way decides, if any does. "1,234" alone reads both ways."""
    doubtful: dict[int, str] = {}
    hundreds = set()  # columns with bare numbers such as 995, beside which 1.000 is suspect
    for cells in itertools.islice(rows, 20_000):
        for column, cell in enumerate(cells):
            if "." not in cell and "," not in cell:
                hundreds |= {column} if len(cell.lstrip("-")) == 3 and cell[-3:].isdigit() else set()
                continue
            valid = [point for point in ".," if to_number(cell, point) is not None]
            if len(valid) == 1:
                return valid[0]
            if valid:
                doubtful.setdefault(column, cell)
    for column, cell in doubtful.items():
        if "," in cell or delimiter == ";" or column in hundreds:
            raise ValueError(
                f"{cell!r} may have a decimal or a thousands mark. Pass decimal='.' or decimal=','"
            )
    return "." if doubtful else None
