"""Quoted cells that go on over several lines, as notes do."""

from __future__ import annotations

import re

from kbrtorch.readers import text

MOST_LINES = 50  # of one cell


def is_like_data(line: str, delimiter: str) -> bool:
    """Whether the line has several values. A quote before it is then one that was never closed."""
    cells = line.split(None if delimiter == " " else delimiter)
    return (
        len(cells) > 1
        and text.is_value(cells[0].strip())
        and sum(text.is_value(each.strip()) for each in cells) > 1
    )


def on_single_lines(chunk: str, delimiter: str) -> str:
    """Joins the lines of each such row. Blank lines take their place, so that the line numbers stay."""
    if '"' not in chunk or not re.search(r'(?m)^[^"\n]*+(?:"[^"\n]*+"[^"\n]*+)*+"[^"\n]*+$', chunk):
        return chunk
    lines, mark = chunk.split("\n"), re.escape(delimiter)
    is_open = re.compile(rf'(?: *+(?:"(?:[^"]|"")*+"|(?!"))[^{mark}]*+{mark})*+ *+"(?:[^"]|"")*+').fullmatch
    for first in (k for k, line in enumerate(lines) if '"' in line and is_open(line)):
        row = lines[first]
        for k in range(first + 1, min(first + MOST_LINES, len(lines))):
            if is_like_data(lines[k].partition('"')[0], delimiter):
                break
            row = f"{row} {lines[k]}"
            if not is_open(row):
                lines[first : k + 1] = [row] + [""] * (k - first)
                break
    return "\n".join(lines)
