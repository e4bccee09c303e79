"""An XDMF file as a series. VTK reads it from a copy in memory, in which what would mislead it is mended."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import chdir
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from kbrtorch.readers.numbering import first_fall, kept_after_restarts, restart_warning
from kbrtorch.support.meshes import Grid, leaves, pyvista, reading

_XINCLUDE = b"://www.w3.org/2001/XInclude"


class Xdmf:
    """Of the times at which all the fields with those `names` were written."""

    def __init__(self, path: Path, names: Sequence[str] | None) -> None:
        self._path = path
        with reading(path):
            # dolfinx spells the namespace with https. VTK then finds no mesh in a frame, and crashes.
            root = ElementTree.fromstring(
                path.read_bytes().lstrip().replace(b"https" + _XINCLUDE, b"http" + _XINCLUDE)
            )
            grids = root.findall("Domain/Grid")
            if root.find(".//Attribute[@ItemType='FiniteElementFunction']") is not None:
                raise ValueError("it is a checkpoint of FEniCS, which holds no values at the mesh's points")
            written = [(time, fields) for grid in grids for time, fields in self._frames_in(grid)]
            # VTK may give a grid with no values those of the first frame, at every time.
            self._bare = {each.get("Name") for each in grids if each.find(".//Attribute") is None}
            self._content = ElementTree.tostring(root, "unicode")
            self.times = self._times_of(names, written) or self._all_times()

    def __len__(self) -> int:
        return len(self.times)

    def place(self, k: int) -> str:
        return f"{self._path} at t = {self.times[k]:g}" if self.times else str(self._path)

    def frames(self, rows: Sequence[int]) -> Iterator[list[Grid]]:
        reader = None
        for k in rows:
            with reading(self.place(k)), chdir(self._path.parent):  # from where the file names its heavy data
                reader = reader or self._reader()
                reader.UpdateTimeStep(self.times[k]) if self.times else reader.Update()
                data = pyvista().wrap(reader.GetOutputDataObject(0)).copy()
            if isinstance(data, pyvista().MultiBlock):
                data = [data[j] for j, name in enumerate(data.keys()) if name not in self._bare]
            yield leaves(data)

    def _frames_in(self, grid: ElementTree.Element) -> list[tuple[float, set[str]]]:
        """Returns the time and the fields of each. Those that a restart replaced lose their fields."""
        stamps = ((frame, frame.find("Time[@Value]")) for frame in grid.findall("Grid"))
        timed = [(frame, stamp) for frame, stamp in stamps if stamp is not None]
        times, found = [float(stamp.attrib["Value"]) for _, stamp in timed], []
        if first_fall(times):
            warnings.warn(restart_warning(self._path, times), stacklevel=2)
        for time, (frame, stamp), is_kept in zip(times, timed, kept_after_restarts(times), strict=True):
            if is_kept:
                found.append((time, {each.get("Name", "").casefold() for each in frame.iter("Attribute")}))
            else:  # other frames may refer to its mesh, so it stays, at a time that is never asked for
                stamp.set("Value", repr(2 * max(times) - min(times)))
        return found

    @staticmethod
    def _times_of(names: Sequence[str] | None, written: list[tuple[float, set[str]]]) -> list[float]:
        every = {time for time, _ in written}
        of_each = ({time for time, fields in written if name.casefold() in fields} for name in names or ())
        # A name that is in no frame, such as that of the points' positions, narrows nothing.
        return sorted(every.intersection(*filter(None, of_each)) or every)

    def _all_times(self) -> list[float]:
        with chdir(self._path.parent):
            reader = self._reader()
        return list(reader.GetOutputInformation(0).Get(reader.GetExecutive().TIME_STEPS()) or ())

    def _reader(self) -> Any:
        from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

        reader = vtkXdmfReader()
        reader.SetReadFromInputString(True)
        reader.SetInputString(self._content)
        reader.UpdateInformation()
        return reader
