"""Fields in the frames of a series, as an array that is read when it is needed."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from kbrtorch.data.snapshots import Quantity, Snapshots
from kbrtorch.readers.series import Series
from kbrtorch.support.meshes import Grid, bare_union, data_on, packed, share_points

PLACES = ("cells", "points")  # a field that is on both has usually been interpolated to the points

_READ_AT_ONCE = 2**22  # numbers
_POSITIONS = "Points"


def snapshots_of(series: Series, names: Sequence[str] | None, on: str | None) -> Snapshots:
    """A small series is read now, and of a large one the first and the last frame."""
    if not (every := _parts(series, 0)):
        raise ValueError(f"{series.place(0)} holds no mesh. Check that the solver finished writing it.")
    wanted = _chosen(every, names, on, series.place(0))
    parts = _holding(every, wanted, series.place(0))
    quantities = []
    for name, place in wanted.items():
        values = _values(parts, name, place)
        quantities.append(Quantity(name, values.size, values[0].size, place))
    points = None if _POSITIONS in wanted else _checksum([each.points for each in parts])
    frames: Any = Frames(series, quantities, range(len(series)), _cells(parts), points)
    if np.prod(frames.shape) <= _READ_AT_ONCE:
        frames = np.asarray(frames)
    else:
        np.asarray(frames[-1:])
        frames = replace(frames, points=None)  # one warning is enough
    return Snapshots([frames], quantities, None, range(len(series)), packed(bare_union(parts)))


@dataclass(frozen=True)
class Frames:
    """(T, n), with the `quantities` side by side. Every frame must be on the first one's mesh."""

    is_portable: ClassVar[bool] = True

    series: Series
    quantities: list[Quantity]
    rows: range
    cells: tuple[int, ...]
    points: int | None  # their checksum, if they should stay

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), sum(each.size for each in self.quantities)

    def __getitem__(self, rows: slice) -> Frames:
        return replace(self, rows=self.rows[rows])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        frames, moved = zip(*map(self._frame, self.rows), strict=True)
        if any(moved):
            warnings.warn(
                f"The mesh's points have moved in {self.series.place(self.rows[moved.index(True)])}. Their "
                f"values are shown where they began. The field {_POSITIONS!r} holds their positions.",
                stacklevel=4,
            )
        return np.array(frames, dtype)

    def _frame(self, k: int) -> tuple[np.ndarray, bool]:
        """And whether its points have moved."""
        place, wanted = self.series.place(k), {each.name: str(each.on) for each in self.quantities}
        parts = _holding(_parts(self.series, k), wanted, place)
        if (cells := _cells(parts)) != self.cells:
            counts = f"{cells[0]} points and {cells[1]} cells"
            change = f"has {counts}, not {self.cells[0]} and {self.cells[1]}"
            raise ValueError(
                f"The mesh in {place} {'joins its points anew' if cells[:2] == self.cells[:2] else change}. "
                "Every frame needs the first one's mesh: interpolate the others onto it."
            )
        found = [_values(parts, name, on) for name, on in wanted.items()]
        for values, (name, size, components, on) in zip(found, self.quantities, strict=True):
            if values.size != size:
                raise ValueError(f"{name} in {place} no longer has {components} components. Write it again.")
            for entry in np.flatnonzero(~np.isfinite(values))[:1]:
                raise ValueError(
                    f"{name} is {values.flat[entry]} in {place}, at {str(on)[:-1]} {entry // components}. "
                    "Every value must be finite: end the series before, or solve again."
                )
        has_moved = self.points is not None and self.points != _checksum([each.points for each in parts])
        return np.concatenate(found, None), has_moved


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
    found, there = {}, there if names is None else {_POSITIONS: "points"} | there
    for name in there if names is None else names:
        alike = [name] if name in there else [each for each in there if each.casefold() == name.casefold()]
        if len(alike) != 1:
            raise ValueError(f"{file} has no field {name!r}{f' on its {on}' * bool(on)}. It has {listed}.")
        found[alike[0]] = there[alike[0]]
    return found


def _parts(series: Series, k: int) -> list[Grid]:
    """Those on one mesh are made one. XDMF often repeats the mesh for each field."""
    found: dict[tuple[int, ...], Grid] = {}
    for part in series.parts(k):
        first = found.setdefault((*_cells([part]), _checksum([part.points])), part)
        for place in PLACES * (first is not part):
            data_on(first, place).update(data_on(part, place))
    return list(found.values())


def _holding(parts: list[Grid], wanted: dict[str, str], file: str) -> list[Grid]:
    """Those that have all the fields. Others, such as boundaries, are left out."""
    found = [
        part
        for part in parts
        if all(name == _POSITIONS or name in data_on(part, on) for name, on in wanted.items())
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
    arrays = [data_on(each, on).get(name, each.points if name == _POSITIONS else None) for each in parts]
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
