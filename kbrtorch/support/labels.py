"""Finding a column by its label, and the unit in a label."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Sequence

Column = str | int

_IN_LABEL = re.compile(r"\s*[\[(]([^\[\]()]*)[\])]$")
_SYMBOL = (
    r"[kMGmcµμun]?(s|m|g|A|V|W|Wh|Ah|J|N|Nm|Pa|bar|Hz|[lL]|K|Ω|Ohm|mol|rad)"
    r"|sec|min|h|rpm|psi|%|-|1|deg|(°|deg)\s?[CF]?|C"
)
_UNIT = re.compile(rf"[\[(].*[\])]|(({_SYMBOL})(\^?[23²³])?[/*·. ]?)+|(?i:(volt|amp|ampere|second|watt)s?)")


def plain(label: str) -> str:
    """A label as it is compared: without letter case, outer spaces or typographic variants."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())


def are_units(cells: Sequence[str]) -> bool:
    return all(
        len(cell) < 24 and _UNIT.fullmatch(cell[:12] if cell[0] not in "[(" else cell)
        for cell in cells
        if cell
    )


def unit_of(label: str) -> str:
    found = _IN_LABEL.search(label)
    return found[1].strip() if found and (without_unit(label) != label or are_units([found[1]])) else ""


def without_unit(label: str) -> str:
    """Only a unit that stands apart: v(in) is a name."""
    return _IN_LABEL.sub("", label) if re.search(r"\[|\s\(", label) else label


def matches(header: Sequence[str], name: str) -> list[int]:
    """Exact matches, else those in any letter case, else those that also have a unit in brackets."""
    for form in (str.strip, plain, lambda label: plain(_IN_LABEL.sub("", label))):
        wanted = name.strip() if form is str.strip else plain(name)
        if found := [k for k, label in enumerate(header) if form(label) == wanted]:
            return found
    return []


def find(header: Sequence[str], width: int, column: Column, source: object) -> int:
    """The position of `column` in a table of `width` columns."""
    if not isinstance(column, str):
        if not -width <= column < width:
            raise ValueError(f"{source} has no column {column}: its {width} columns count from 0.")
        return column % width
    found = matches(header, column)
    if len(found) > 1:
        raise ValueError(f"{source} has {len(found)} columns called {column!r}. Choose by position: {found}.")
    if not found and not header:
        raise ValueError(f"{source} has no header that fits its data, so no {column!r}. Choose by position.")
    if not found:
        close = difflib.get_close_matches(column, header, 1)
        hint = f"Did you mean {close[0]!r}?" if close else "If the labels look garbled, pass encoding=."
        raise ValueError(f"{source} has no column {column!r}, only {list(header[:30])}. {hint}")
    return found[0]
