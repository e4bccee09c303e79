"""The values in an OpenFOAM field's file. VTK would round them to seven digits."""

from __future__ import annotations

import gzip
import re
from pathlib import Path

import numpy as np

_COMPONENTS = {"Scalar": 1, "Vector": 3, "SphericalTensor": 1, "SymmTensor": 6, "Tensor": 9}
_SYMMETRIC_IN_VTK = [0, 3, 5, 1, 4, 2]  # xx, yy, zz, xy, yz, xz
_COMMENT = re.compile(rb"/\*.*?\*/|//[^\n]*", re.DOTALL)
_LIST = re.compile(rb"\b(?:internalField|value)\s+nonuniform\s+(?:List<\w+>\s*)?(\d+)\s*([({])")
_HEAD = 4096  # bytes, within which the header ends
_MOST_MACROS = 20  # that refer to each other


class ComputedFieldError(ValueError):
    """Only OpenFOAM itself can work out the field's value, as after #calc."""


def class_of(file: Path) -> str:
    """Such as volScalarField, or nothing if it is no OpenFOAM file."""
    return _entry(_COMMENT.sub(b" ", _content(file, _HEAD)), b"class").decode(errors="replace")


def cell_values(file: Path) -> np.ndarray:
    """Returns them as (cells, components). A uniform field has one row."""
    content = _content(file)
    head = _COMMENT.sub(b" ", content[:_HEAD])
    kind = re.sub(r"^vol|Field.*", "", class_of(file))
    size, listed = _COMPONENTS[kind], _LIST.search(content)
    boundaries = re.search(rb"^\s*boundaryField", content[: listed.start()] if listed else b"", re.MULTILINE)
    if listed is None or boundaries:
        values = _uniform(file, content)
    else:
        values = _listed(content[listed.end() :], int(listed[1]), listed[2] == b"{", size, head)
    values = values.reshape(-1, size)
    return values[:, _SYMMETRIC_IN_VTK] if kind == "SymmTensor" else values


def _content(file: Path, length: int = -1) -> bytes:
    with (gzip.open if file.suffix == ".gz" else open)(file, "rb") as stream:
        return stream.read(length)


def _entry(text: bytes, keyword: bytes) -> bytes:
    found = re.search(rb"(?<![\w$])" + re.escape(keyword) + rb'\s+("[^"]*"|[^;]*);', text)
    return found[1].strip() if found else b""


def _numbers(text: bytes) -> np.ndarray:
    return np.array(text.translate(bytes.maketrans(b"()", b"  ")).split(), float)


def _listed(body: bytes, count: int, is_repeated: bool, size: int, head: bytes) -> np.ndarray:
    """`body` follows the bracket that opens a list of `count` values, or the brace about one for all."""
    wanted = size * (1 if is_repeated else count)
    if _entry(head, b"format") == b"binary":
        machine = _entry(head, b"arch")
        number = np.dtype((">" if b"MSB" in machine else "<") + ("f4" if b"scalar=32" in machine else "f8"))
        values = np.frombuffer(body, number, min(wanted, len(body) // number.itemsize)).astype(float)
    else:
        values = _numbers(_COMMENT.sub(b" ", body.partition(b"}" if is_repeated else b";")[0]))
    if len(values) != wanted:
        raise ValueError(f"it has {len(values)} of its {wanted} numbers")
    return np.tile(values, count) if is_repeated else values


def _uniform(file: Path, content: bytes) -> np.ndarray:
    """The value may come from macros, which the file or those that it includes define."""
    text = _COMMENT.sub(b" ", content)
    for name in re.findall(rb'#include(?:IfPresent)?\s+"([^"]+)"', text):
        other = file.parent / re.sub(r"^(\$FOAM_CASE|<case>)", "..", name.decode(errors="replace"))
        text += _COMMENT.sub(b" ", other.read_bytes()) if other.is_file() else b""
    value = _entry(text, b"internalField") or _entry(text, b"value")
    if not value:
        raise ValueError("it has no internalField")
    for _ in range(_MOST_MACROS):
        value = re.sub(rb"\$\{?(\w+)\}?", lambda macro: _entry(text, macro[1]) or b"?", value)[:_HEAD]
    try:
        return _numbers(value.removeprefix(b"uniform"))
    except ValueError:
        raise ComputedFieldError("only OpenFOAM can work out its internalField") from None
