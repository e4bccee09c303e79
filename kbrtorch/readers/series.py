"""A solver's results as a series of frames, through PyVista."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol
from xml.etree import ElementTree

import numpy as np

from kbrtorch.support.meshes import Grid, leaves, pyvista, reading

_TIME_NAMES = ("timevalue", "time")  # of the field data that holds a frame's time
_KNOWN = "PVD, a VTK series, VTKHDF, XDMF, Exodus, EnSight, an OpenFOAM case, or a file for each time"


class Series(Protocol):
    """It can be sent to a worker."""

    @property
    def times(self) -> Sequence[float] | None: ...
    def __len__(self) -> int: ...
    def place(self, k: int) -> str: ...
    def parts(self, k: int) -> list[Grid]: ...


def open_series(paths: list[Path]) -> Series:
    """One path is a whole series, and several are its frames."""
    if len(paths) > 1:
        return _Files.numbered(paths)
    path = paths[0]
    if path.is_dir():
        path = path / "system" / "controlDict"
        if not path.is_file():
            raise ValueError(
                f"{paths[0]} is no OpenFOAM case. Name a file in it, or a pattern such as '*.vtu'."
            )
    if path.suffix.lower() in (".pvd", ".series"):
        return _Files.listed_in(path)
    return _Steps(path)


@dataclass(frozen=True)
class _Files:
    """A file for each frame, or for each of its parts."""

    files: list[list[Path]]
    times: list[float] | None

    @classmethod
    def listed_in(cls, index: Path) -> _Files:
        with reading(index):
            if index.suffix.lower() == ".pvd":
                rows = ElementTree.fromstring(index.read_bytes().lstrip()).iter("DataSet")
                listed = [
                    (each.get("timestep", 0), each.get("part", 0), each.attrib["file"]) for each in rows
                ]
            else:
                listed = [(each["time"], 0, each["name"]) for each in json.loads(index.read_bytes())["files"]]
            frames: dict[float, dict[Path, int]] = {}
            for stamp, part, name in listed:
                frames.setdefault(float(stamp), {})[index.parent / name.replace("\\", "/")] = int(part)
        times = sorted(frames)
        for time in times:
            for file in (each for each in frames[time] if not each.is_file()):
                raise FileNotFoundError(
                    f"{index} lists {file} for t = {time:g}, but it is missing. Restore it, or drop its line."
                )
        return cls([sorted(frames[time], key=frames[time].__getitem__) for time in times], times)

    @classmethod
    def numbered(cls, paths: list[Path]) -> _Files:
        """Their times are those that they hold. Without any, their numbers may have no gap."""
        if (first := _own_time(paths[0])) is not None and first != _own_time(paths[-1]):
            own = {path: _own_time(path) for path in paths}
            by_time = {time: path for path, time in own.items() if time is not None}
            for path in (path for path in paths if path not in by_time.values()):
                raise ValueError(f"{path} has no time of its own. Pass the frames of one run.")
            return cls([[by_time[time]] for time in sorted(by_time)], sorted(by_time))
        numbers = [re.findall(r"\d+", path.stem)[-1:] for path in paths]
        gaps = np.diff(np.array(numbers, float)[:, 0]) if all(numbers) else np.empty(0)
        if len(gaps) and gaps.min() > 0:
            for k in np.flatnonzero(gaps > gaps.min())[:1]:
                raise FileNotFoundError(
                    f"A frame is missing between {paths[k]} and {paths[k + 1]}. Restore it, or list "
                    "the others with their times in a PVD file."
                )
        return cls([[path] for path in paths], None)

    def __len__(self) -> int:
        return len(self.files)

    def place(self, k: int) -> str:
        return " and ".join(map(str, self.files[k][:2]))

    def parts(self, k: int) -> list[Grid]:
        return [part for file in self.files[k] for part in _read(file)]


class _Steps:
    """One file or case that holds all the frames."""

    def __init__(self, path: Path) -> None:
        self._path, self._reader = path, _reader_for(path)
        with reading(path):
            self._bare = _bare_grids(path) if isinstance(self._reader, pyvista().XdmfReader) else set()
            if isinstance(self._reader, pyvista().TimeReader):
                self.times = list(self._reader.time_values)
            else:
                known = self._reader.reader.GetOutputInformation(0)
                self.times = list(known.Get(self._reader.reader.GetExecutive().TIME_STEPS()) or ())

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return _Steps, (self._path,)

    def __len__(self) -> int:
        return len(self.times)

    def place(self, k: int) -> str:
        return f"{self._path} at t = {self.times[k]:g}"

    def parts(self, k: int) -> list[Grid]:
        reader = self._reader
        with reading(self.place(k)):
            if isinstance(reader, pyvista().TimeReader):
                reader.set_active_time_point(k)
            else:
                reader.reader.UpdateTimeStep(self.times[k])
            data = reader.read()
            if self._bare and isinstance(data, pyvista().MultiBlock):
                data = [data[k] for k, name in enumerate(data.keys()) if name not in self._bare]
            return _element_blocks(data) if isinstance(reader, pyvista().ExodusIIReader) else leaves(data)


def _bare_grids(xdmf: Path) -> set[str | None]:
    """The names of those that hold no values. VTK may give them the first frame's, at every time."""
    grids = ElementTree.parse(xdmf).findall("Domain/Grid")
    return {each.get("Name") for each in grids if each.find(".//Attribute") is None}


def _element_blocks(data: Grid) -> list[Grid]:
    """Of an Exodus file. VTK calls a vector U_ if its components were U_x, U_y and U_z."""
    parts = [each.copy() for each in leaves(data["Element Blocks"])]
    for part in parts:
        for name in (name for name in part.array_names if name.endswith("_")):
            part.rename_array(name, name[:-1])
    return parts


def _reader_for(path: Path) -> Any:
    """That gives the solver's own numbers, in its own order, on the mesh at rest."""
    library = pyvista()
    is_foam = path.name == "controlDict" or path.suffix.lower() in (".foam", ".openfoam")
    if not is_foam and path.suffix.lower() not in library.core.utilities.reader.CLASS_READERS:
        raise ValueError(f"{path} is of no known kind. The kinds are {_KNOWN}.")
    with reading(path):
        reader = library.POpenFOAMReader(path) if is_foam else library.get_reader(path, path.suffix.lower())
        if is_foam:
            case = path.parent.parent if path.name == "controlDict" else path.parent
            if _count_times(case / "processor0") > _count_times(case):
                reader.case_type = "decomposed"
            reader.cell_to_point_creation, reader.skip_zero_time = False, False
            reader.disable_all_patch_arrays()
            reader.enable_patch_array("internalMesh")
            reader.enable_all_cell_arrays()
        elif isinstance(reader, library.ExodusIIReader):
            reader.disable_displacements()
            reader.reader.SetSqueezePoints(False)
            reader.reader.SetGenerateObjectIdCellArray(False)
    return reader


def _count_times(case: Path) -> int:
    return sum(each.is_dir() for each in case.glob("[0-9]*"))


def _read(file: Path) -> list[Grid]:
    reader = _reader_for(file)
    with reading(file):
        return leaves(reader.read())


def _own_time(file: Path) -> float | None:
    for part in _read(file)[:1]:
        for name in (name for name in part.field_data if name.lower() in _TIME_NAMES):
            return float(part.field_data[name].flat[0])
    return None
