"""Text as people save it: its encoding, and how it spells numbers and times."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (*(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 850, 932, 936, 949)), "mac_roman")

_LOOSE_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eEdD][-+]?\d+)?")
_GROUPING_SPACE = re.compile(r"(?<=\d)[ '’](?=\d{3}(\D|$))")
_NUMBERS = {
    point: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}(\{group}\d{{3}})+|\d+)(\{point}\d*)?|\{point}\d+)([eEdD][-+]?\d+)?"
    )
    for point, group in (".,", ",.")
}
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = rf"\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|\d{{1,2}}[- ]{_MONTH}[- ]\d{{2,4}}"
_STAMP = re.compile(rf"({_DATE})([ T].*)?|\d+:\d\d(:\d\d)?([.,]\d+)?( ?[AaPp][Mm])?")
_ELAPSED = re.compile(r"(\d+):(\d\d):(\d\d([.,]\d+)?)")
_DATES = (
    *("%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%d %b %Y"),
    *("%d.%m.%y", "%d/%m/%y", "%m/%d/%y", "%d-%b-%y"),
)
_CLOCKS = (" %H:%M:%S", " %H:%M:%S.%f", " %H:%M", " %I:%M:%S %p", " %I:%M %p", "")


def decode(content: bytes, encoding: str | None, names: Iterable[str] = ()) -> str:
    """The text. A legacy code page can only affect labels, so the one that spells `names` is taken."""
    if encoding is None:
        encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if encoding is None and 4 * content[:400].count(0) > len(content[:400]):
        encoding = "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8").lstrip("\ufeff")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise ValueError(
                f"it cannot be read as {encoding} ({error}). Pass the right encoding="
            ) from error
    wanted = [plain(name) for name in names]
    spelt = (
        page
        for page in _CODE_PAGES
        if all(n in plain(content[:20_000].decode(page, "replace")) for n in wanted)
    )
    return content.decode(next(spelt, "cp1252"), "replace")


def plain(label: str) -> str:
    """A label as it is compared: without letter case, outer spaces or typographic variants."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())


def tidy(cell: str) -> str:
    """A cell without the typography that spreadsheets put in numbers."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return _GROUPING_SPACE.sub("", cell) if " " in cell or "'" in cell or "’" in cell else cell


def is_value(cell: str) -> bool:
    """Whether the cell looks like a number or a time, in any spelling."""
    return bool(_LOOSE_NUMBER.fullmatch(tidy(cell)) or _STAMP.fullmatch(cell))


def is_stamp(cell: str) -> bool:
    return bool(_STAMP.fullmatch(cell)) and not any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def to_number(cell: str, point: str) -> float | None:
    cell = tidy(cell)
    if not _NUMBERS[point].fullmatch(cell):
        return None
    return float(cell.replace("," if point == "." else ".", "").replace(",", ".").lower().replace("d", "e"))


def find_decimal_point(cells: Iterable[str], delimiter: str) -> str:
    """The first number that can be read only one way decides. "1,234" alone can be read both ways."""
    doubtful = None
    for cell in cells:
        readings = {point: to_number(cell, point) for point in ".,"}
        valid = [point for point, value in readings.items() if value is not None]
        if len(valid) == 1:
            return valid[0]
        if readings["."] != readings[","] and ("," in cell or delimiter == ";"):
            doubtful = doubtful or cell
    if doubtful:
        raise ValueError(
            f"{doubtful!r} may have a decimal or a thousands mark. Pass decimal='.' or decimal=','"
        )
    return "."


def to_seconds(stamps: Sequence[str], time_format: str | None) -> list[float] | int:
    """Seconds since the first stamp, or the index of the first stamp that cannot be read."""
    readers: list[Callable[[str], datetime | float]] = [_elapsed, datetime.fromisoformat]
    readers += [_with_formats([date + clock for clock in _CLOCKS]) for date in _DATES]
    readings, furthest = [], 0
    for reader in [_with_formats([time_format])] if time_format else readers:
        seconds: list[float] = []
        try:
            first = reader(stamps[0])
            for stamp in stamps:
                since = reader(stamp) - first  # type: ignore[operator]
                seconds.append(since if isinstance(since, float) else since.total_seconds())
            readings.append(seconds)
        except (ValueError, TypeError):
            furthest = max(furthest, len(seconds))
    if any(reading != readings[0] for reading in readings):
        raise ValueError(
            f"in {stamps[0]!r} the day or the month may come first. Pass time_format=, such as '%d/%m/%Y'"
        )
    return readings[0] if readings else furthest


def _elapsed(stamp: str) -> float:
    if not (match := _ELAPSED.fullmatch(stamp)):
        raise ValueError(stamp)
    return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3].replace(",", "."))


def _with_formats(formats: list[str]) -> Callable[[str], datetime]:
    def read(stamp: str) -> datetime:
        for each in formats:
            try:
                return datetime.strptime(stamp if "," in each else stamp.replace(",", "."), each)
            except ValueError:
                continue
        raise ValueError(stamp)

    return read
