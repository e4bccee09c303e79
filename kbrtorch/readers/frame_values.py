"""The fields in the frames of a series, as numbers. This runs in a child process."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kbrtorch.readers.series import Series
from kbrtorch.support.meshes import POSITIONS, Grid, bare_union, data_on, leaves, packed, share_points

PLACES = ("cells", "points")  # a field that is on both has usually been interpolated to the points

_NOT_OWNED = 1 | 8 | 32  # VTK's flags for a cell that is a duplicate, is refined, or is hidden


class Field(NamedTuple):
    name: str
    size: int
    components: int
    on: str


@dataclass(frozen=True)
class FirstFrame:
    """What every frame must have in common with it."""

    fields: list[Field]
    cells: tuple[int, ...]
    points: int | None  # their checksum, if they should stay


def describe(series: Series, names: Sequence[str] | None, on: str | None) -> tuple[FirstFrame, bytes]:
    """Returns the first frame's layout, and its packed mesh."""
    if not (every := _merged(next(series.frames([0])))):
        raise ValueError(f"{series.place(0)} holds no mesh. Check that the solver finished writing it.")
    wanted = _chosen(every, names, on, series.place(0))
    parts = _holding(every, wanted, series.place(0))
    found = {name: _values(parts, name, place) for name, place in wanted.items()}
    fields = [Field(name, each.size, each[0].size, wanted[name]) for name, each in found.items()]
    points = None if POSITIONS in wanted else _checksum([each.points for each in parts])
    return FirstFrame(fields, _cells(parts), points), packed(bare_union(parts))


def read_frames(series: Series, first: FirstFrame, rows: range) -> np.ndarray:
    """Returns (rows, n), with the fields side by side."""
    wanted, frames, moved = {each.name: each.on for each in first.fields}, [], []
    for k, every in zip(rows, series.frames(rows), strict=True):
        parts = _holding(_merged(every), wanted, series.place(k))
        frames.append(_frame(parts, first, series.place(k)))
        if first.points not in (None, _checksum([each.points for each in parts])):
            moved.append(k)
    if moved:
        warnings.warn(
            f"The mesh's points have moved in {series.place(moved[0])}. Their values are shown where they "
            f"began. The field {POSITIONS!r} holds their positions.",
            stacklevel=2,
        )
    return np.array(frames)


def _frame(parts: list[Grid], first: FirstFrame, place: str) -> np.ndarray:
    if (cells := _cells(parts)) != first.cells:
        change = f"has {cells[0]} points and {cells[1]} cells, not {first.cells[0]} and {first.cells[1]}"
        raise ValueError(
            f"The mesh in {place} {'joins its points anew' if cells[:2] == first.cells[:2] else change}. "
            "Every frame needs the first one's mesh: interpolate the others onto it."
        )
    found = [_values(parts, each.name, each.on) for each in first.fields]
    for values, (name, size, components, on) in zip(found, first.fields, strict=True):
        if values.size != size:
            raise ValueError(f"{name} in {place} no longer has {components} components. Write it again.")
        for entry in np.flatnonzero(~np.isfinite(values))[:1]:
            raise ValueError(
                f"{name} is {values.flat[entry]} in {place}, at {on[:-1]} {entry // components}. "
                "Every value must be finite: end the series before, or solve again."
            )
    return np.concatenate(found, None)


def _chosen(parts: list[Grid], names: Sequence[str] | None, on: str | None, file: str) -> dict[str, str]:
    """Each field's own name, and where it lies."""
    there = {
        name: place
        for place in reversed(PLACES if on is None else (on,))
        for part in parts
        for name, values in data_on(part, place).items()
        if values.dtype.kind in "fiu" and not name.startswith("vtk")
    }
    listed = ", ".join(map(repr, there)) or "none"
    if names is None and len(there) != 1:
        raise ValueError(f"Say which field to read, with field=. {file} has {listed}.")
    found, there = {}, there if names is None else {POSITIONS: "points"} | there
    for name in there if names is None else names:
        alike = [name] if name in there else [each for each in there if each.casefold() == name.casefold()]
        if len(alike) != 1:
            raise ValueError(f"{file} has no field {name!r}{f' on its {on}' * bool(on)}. It has {listed}.")
        found[alike[0]] = there[alike[0]]
    return found


def _without_ghosts(part: Grid) -> Grid:
    """A parallel solver also writes copies of its neighbours' cells, whose values may be stale."""
    ghosts = np.asarray(part.cell_data.get("vtkGhostType", 0), int) & _NOT_OWNED
    return part.extract_cells(np.flatnonzero(ghosts == 0)) if ghosts.any() else part


def _merged(parts: list[Grid]) -> list[Grid]:
    """Those on one mesh are made one. XDMF often repeats the mesh for each field."""
    found: dict[tuple[int, ...], Grid] = {}
    for part in leaves(list(map(_without_ghosts, parts))):
        first = found.setdefault((*_cells([part]), _checksum([part.points])), part)
        for place in PLACES * (first is not part):
            data_on(first, place).update(data_on(part, place))
    return list(found.values())


def _holding(parts: list[Grid], wanted: dict[str, str], file: str) -> list[Grid]:
    """Those that have all the fields. Others, such as boundaries, are left out."""
    found = [
        part
        for part in parts
        if all(name == POSITIONS or name in data_on(part, on) for name, on in wanted.items())
    ]
    if not found:
        raise ValueError(
            f"No part of {file} has {' and '.join(wanted)}. Every frame needs every field: write it again, "
            "or leave it out."
        )
    return found


def _values(parts: list[Grid], name: str, on: str) -> np.ndarray:
    """(places, ...), in float32 if that is how they were kept."""
    parts = parts[:1] if on == "points" and share_points(parts) else parts
    arrays = [data_on(each, on).get(name, each.points if name == POSITIONS else None) for each in parts]
    values = np.concatenate(list(map(np.asarray, arrays)))
    return values if values.dtype == np.float32 else values.astype(float, copy=False)


def _cells(parts: list[Grid]) -> tuple[int, ...]:
    """The numbers of points and of cells, and a checksum of how they are joined."""
    joints = [
        np.asarray(getattr(part, name), np.int64)
        for part in parts
        for name in ("cell_connectivity", "faces", "lines", "dimensions")
        if hasattr(type(part), name) and not (name == "faces" and hasattr(type(part), "celltypes"))
    ]
    return sum(each.n_points for each in parts), sum(each.n_cells for each in parts), _checksum(joints)


def _checksum(arrays: list[np.ndarray]) -> int:
    return hash(tuple(zlib.crc32(np.ascontiguousarray(each).data) for each in arrays))
