"""A solver's results as a series of frames, through PyVista. This runs in a child process."""

from __future__ import annotations

import json
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol
from xml.etree import ElementTree

import numpy as np

from kbrtorch.readers.numbering import first_fall, kept_after_restarts, numbers_in, restart_warning
from kbrtorch.readers.openfoam import OpenFoam
from kbrtorch.readers.xdmf import Xdmf
from kbrtorch.support.meshes import Grid, leaves, pyvista, reading

_TIME_NAMES = ("timevalue", "time")  # of the field data that holds a frame's time
_KNOWN = "PVD, a VTK series, VTKHDF, XDMF, Exodus, EnSight, an OpenFOAM case, or a file for each time"
_OTHER_ENDINGS = {".encas": ".case", ".xmf": ".xdmf"}
_PIECE = re.compile(r"(?P<whole>.+\.(e|exo|ex2|exii))\.(?P<count>\d+)\.(?P<number>\d+)", re.IGNORECASE)
_GAP = 1.4  # times the shortest step between the numbers of frames. Rounded times differ by less


class Series(Protocol):
    """It holds no open file, and so can be sent to another process."""

    @property
    def times(self) -> Sequence[float] | None: ...
    def __len__(self) -> int: ...
    def place(self, k: int) -> str: ...
    def frames(self, rows: Sequence[int]) -> Iterator[list[Grid]]: ...


def open_series(paths: list[Path], names: Sequence[str] | None) -> Series:
    """One path is a whole series, and several are its frames. `names` are the fields that will be read."""
    pieces = _exodus_pieces(paths[0])
    if len(paths) > 1 and not set(paths) <= set(pieces):
        return _Files.numbered(paths)
    path = paths[0]
    if path.is_dir():
        path = path / "system" / "controlDict"
        if not path.is_file():
            raise ValueError(
                f"{paths[0]} is no OpenFOAM case. Name a file in it, or a pattern such as '*.vtu'."
            )
    if path.name == "controlDict" or _ending(path) in (".foam", ".openfoam"):
        return OpenFoam(path, names)
    if _ending(path) in (".pvd", ".series"):
        return _Files.listed_in(path)
    return Xdmf(path, names) if _ending(path) == ".xdmf" else _Steps(pieces or [path])


class _Entry(NamedTuple):
    time: float
    part: int
    file: Path


@dataclass(frozen=True)
class _Files:
    """A file for each frame, or for each of its parts."""

    files: list[list[Path]]
    times: list[float] | None

    @classmethod
    def listed_in(cls, index: Path) -> _Files:
        with reading(index):
            if _ending(index) == ".pvd":
                rows = ElementTree.fromstring(index.read_bytes().lstrip()).iter("DataSet")
                listed = [
                    (each.get("timestep", 0), each.get("part", 0), each.attrib["file"]) for each in rows
                ]
            else:
                listed = [(each["time"], 0, each["name"]) for each in json.loads(index.read_bytes())["files"]]
            entries = [
                _Entry(float(time), int(part), index.parent / name.replace("\\", "/"))
                for time, part, name in listed
            ]
        frames: dict[float, dict[Path, None]] = {}
        for part in sorted({each.part for each in entries}):
            for time, _, file in _current([each for each in entries if each.part == part], index):
                if not file.is_file():
                    raise FileNotFoundError(
                        f"{index} lists {file} for t = {time:g}, but it is missing. "
                        "Restore it, or drop its line."
                    )
                frames.setdefault(time, {})[file] = None
        return cls([list(frames[time]) for time in sorted(frames)], sorted(frames))

    @classmethod
    def numbered(cls, paths: list[Path]) -> _Files:
        """Their times are those that they hold. Without any, their numbers may have no gap."""
        if (first := _own_time(paths[0])) is not None and first != _own_time(paths[-1]):
            own = {path: _own_time(path) for path in paths}
            entries = _current(
                [_Entry(t, 0, path) for path, t in own.items() if t is not None], paths[0].parent
            )
            by_time = {each.time: each.file for each in entries}
            repeated = [each.file for each in entries if by_time[each.time] != each.file]
            for path in [path for path in paths if own[path] is None] + repeated:
                raise ValueError(f"{path} has no time of its own. Pass the frames of one run.")
            return cls([[by_time[time]] for time in sorted(by_time)], sorted(by_time))
        gaps = np.diff(numbers_in(list(map(str, paths))))
        if len(gaps) and gaps.min() > 0:
            for k in np.flatnonzero(gaps > _GAP * gaps.min())[:1]:
                raise FileNotFoundError(
                    f"A frame is missing between {paths[k]} and {paths[k + 1]}. Restore it, or list "
                    "the others with their times in a PVD file."
                )
        return cls([[path] for path in paths], None)

    def __len__(self) -> int:
        return len(self.files)

    def place(self, k: int) -> str:
        return " and ".join(map(str, self.files[k][:2]))

    def frames(self, rows: Sequence[int]) -> Iterator[list[Grid]]:
        for k in rows:
            yield [part for file in self.files[k] for part in _only_frame(file)[1]]


def _current(entries: list[_Entry], source: Path) -> list[_Entry]:
    """Returns those that no restart has replaced. A restarted solver goes on counting its files."""
    times = [each.time for each in entries]
    counts = set(Counter(times).values())
    if not first_fall(times) or (len(counts) == 1 and counts != {1}):  # or several parts are listed in turn
        return entries
    steps = np.diff(numbers_in([str(each.file) for each in entries]))
    if len(steps) and (steps > 0).all():
        warnings.warn(restart_warning(source, times), stacklevel=2)
        return [each for each, is_kept in zip(entries, kept_after_restarts(times), strict=True) if is_kept]
    warnings.warn(
        f"In {source} {first_fall(times)}, and the frames are sorted by their times. If the solver was "
        "restarted there, remove the frames that it abandoned.",
        stacklevel=2,
    )
    return entries


class _Steps:
    """One file that holds all the frames, or one for each piece of the mesh."""

    def __init__(self, pieces: list[Path]) -> None:
        self._pieces = pieces
        with reading(pieces[0]):
            self.times = min((_times_of(_reader_for(each)) for each in pieces), key=len)

    def __len__(self) -> int:
        return len(self.times)

    def place(self, k: int) -> str:
        return f"{self._pieces[0]} at t = {self.times[k]:g}"

    def frames(self, rows: Sequence[int]) -> Iterator[list[Grid]]:
        readers = list(map(_reader_for, self._pieces))
        for k in rows:
            with reading(self.place(k)):
                for reader in readers:
                    if isinstance(reader, pyvista().TimeReader):
                        reader.set_active_time_point(k)
                    else:
                        reader.reader.UpdateTimeStep(self.times[k])
                parts = [part for reader in readers for part in _parts(reader)]
            yield parts


def _ending(path: Path) -> str:
    ending = ".e" if _PIECE.fullmatch(path.name) else path.suffix.lower()
    return _OTHER_ENDINGS.get(ending, ending)


def _exodus_pieces(path: Path) -> list[Path]:
    """Returns all, if it is one of those that a solver's processes wrote, such as out.e.4.0."""
    if not (name := _PIECE.fullmatch(path.name)):
        return []
    pieces = []
    for k in range(int(name["count"])):
        number = str(k).zfill(len(name["number"]))
        pieces.append(path.with_name(f"{name['whole']}.{name['count']}.{number}"))
        if not pieces[-1].is_file():
            raise FileNotFoundError(f"{pieces[-1]} is missing, which holds a piece of the mesh. Restore it.")
    return pieces


def _reader_for(path: Path) -> Any:
    """That gives the solver's own numbers, in its own order, on the mesh at rest."""
    library = pyvista()
    if _ending(path) not in library.core.utilities.reader.CLASS_READERS:
        raise ValueError(f"{path} is of no known kind. The kinds are {_KNOWN}.")
    with reading(path):
        reader = library.get_reader(path, _ending(path))
        if isinstance(reader, library.ExodusIIReader):
            reader.disable_displacements()
            reader.reader.SetSqueezePoints(bool(_PIECE.fullmatch(path.name)))
            reader.reader.SetGenerateObjectIdCellArray(False)
    return reader


def _times_of(reader: Any) -> list[float]:
    if isinstance(reader, pyvista().TimeReader):
        return list(reader.time_values)
    if not hasattr(reader.reader, "GetOutputInformation"):  # a reader that PyVista has in Python
        return []
    return list(reader.reader.GetOutputInformation(0).Get(reader.reader.GetExecutive().TIME_STEPS()) or ())


def _parts(reader: Any) -> list[Grid]:
    if not isinstance(reader, pyvista().ExodusIIReader):
        return leaves(reader.read())
    parts = [each.copy() for each in leaves(reader.read()["Element Blocks"])]
    for part in parts:  # VTK calls a vector U_ if its components were U_x, U_y and U_z
        for name in (name for name in part.array_names if name.endswith("_")):
            part.rename_array(name, name[:-1])
    return parts


def _only_frame(file: Path) -> tuple[Sequence[float], list[Grid]]:
    """Returns its time, if the format keeps one, and its parts."""
    if _ending(file) == ".xdmf":
        xdmf = Xdmf(file, None)
        if len(xdmf) < 2:
            return xdmf.times, next(xdmf.frames([0]))
    elif not (file.is_dir() or _ending(file) == ".series"):
        reader = _reader_for(file)
        with reading(file):
            if len(times := _times_of(reader)) < 2:
                return times, _parts(reader)
    raise ValueError(f"{file} is a whole series, and no frame. Call read_fields once for each run.")


def _own_time(file: Path) -> float | None:
    times, parts = _only_frame(file)
    for part in parts[:1]:
        for name in (name for name in part.field_data if name.lower() in _TIME_NAMES):
            return float(part.field_data[name].flat[0])
    return next(iter(times), None)
