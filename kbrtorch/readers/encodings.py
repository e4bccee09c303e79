"""Text as people save it, in any encoding."""

import codecs
import re
from collections.abc import Iterable

from kbrtorch.support.labels import plain

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile("[\0-\x08\x0e-\x19\x1c-\x1e]")
_CODE_PAGES = (*(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 850, 932, 936, 949)), "mac_roman")


def find_encoding(content: bytes, encoding: str | None, names: Iterable[str] = ()) -> str:
    """From the start of a file. A legacy code page affects only labels, so one that spells `names` wins."""
    if encoding is None:
        encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if encoding is None and 4 * abs(even - odd) > len(content[:400]):  # every other byte is zero
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder(encoding or "utf-8")().decode(content)
        return encoding or "utf-8"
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
    return next(spelt, "cp1252")


def check_is_text(content: bytes, encoding: str) -> None:
    """Text may hold a few control characters, and a logger may pad its last block with zeros."""
    start = content[:2000].decode(encoding, "replace").rstrip("\0")
    if len(_CONTROL.findall(start)) > 2 + len(start) // 50:
        raise ValueError(
            "it is a binary file, and no spreadsheet, Parquet, .mat, .npz, WAV, TDMS, MDF or ULog file. "
            "Unpack it, or export it as CSV"
        )


def decode(content: bytes, encoding: str | None) -> str:
    return content.decode(find_encoding(content, encoding), "replace").lstrip("\ufeff")
