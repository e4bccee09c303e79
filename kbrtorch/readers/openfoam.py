"""An OpenFOAM case as a series. VTK reads its mesh, and any fields on points."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from kbrtorch.readers.foam_fields import ComputedFieldError, cell_values, class_of
from kbrtorch.readers.numbering import in_order
from kbrtorch.support.meshes import POSITIONS, Grid, leaves, pyvista, reading


class OpenFoam:
    """Of the times at which all the fields with those `names` were written. `path` lies in the case."""

    def __init__(self, path: Path, names: Sequence[str] | None) -> None:
        self._case = path.parent.parent if path.name == "controlDict" else path.parent
        processors = [Path(each) for each in in_order(list(map(str, self._case.glob("processor[0-9]*"))))]
        is_decomposed = bool(processors) and len(_times_in(processors[0])) > len(_times_in(self._case))
        self._stores = processors if is_decomposed else [self._case]
        self._folders = _times_in(self._stores[0])
        self._check_for_times_elsewhere(processors[:1])
        written = {time: set(self._files_at(time)) for time in self._folders}
        self._names = _as_written(names or (), set().union(*written.values()))
        self.times = [time for time, fields in written.items() if fields and fields >= set(self._names)]
        if lacking := [time for time in list(written)[1:] if time not in self.times and written[time]]:
            warnings.warn(
                f"{self._case} lacks {' or '.join(self._names)} at {len(lacking)} times, from t = "
                f"{lacking[0]:g}. Those are left out.",
                stacklevel=2,
            )
        self._drop_a_computed_start()

    def __len__(self) -> int:
        return len(self.times)

    def place(self, k: int) -> str:
        return f"{self._case} at t = {self.times[k]:g}"

    def frames(self, rows: Sequence[int]) -> Iterator[list[Grid]]:
        """Each processor's cells are a part."""
        readers = list(map(_mesh_reader, self._stores))
        for k in rows:
            yield [grid for each in zip(self._stores, readers, strict=True) for grid in self._part(k, *each)]

    def _part(self, k: int, store: Path, reader: Any) -> list[Grid]:
        with reading(self.place(k)):
            files = self._files_at(self.times[k], store)
            classes = {name: class_of(files[name]) for name in self._names or files}
            for name in (name for name, each in classes.items() if each.startswith("point")):
                reader.SetPointArrayStatus(name, True)
            reader.UpdateTimeStep(self.times[k])
            grids = [each.copy(deep=False) for each in leaves(pyvista().wrap(reader.GetOutput()))[:1]]
        for grid in grids:
            for name in (name for name, each in classes.items() if each.startswith("vol")):
                grid.cell_data[name] = self._values(files[name], grid.n_cells)
        return grids

    def _files_at(self, time: float, store: Path | None = None) -> dict[str, Path]:
        folder = (store or self._stores[0]) / self._folders[time]
        return {each.name.removesuffix(".gz"): each for each in sorted(folder.iterdir()) if each.is_file()}

    def _values(self, file: Path, n_cells: int) -> np.ndarray:
        with reading(file):
            try:
                values = cell_values(file)
            except ComputedFieldError:
                if self._names:
                    raise
                return np.full(n_cells, np.nan)  # it is only to be listed
            values = np.broadcast_to(values, (n_cells, values.shape[1])).copy()
        return values[:, 0] if values.shape[1] == 1 else values

    def _drop_a_computed_start(self) -> None:
        for name in self._names if self.times else ():
            file = self._files_at(self.times[0])[name]
            try:
                cell_values(file)
            except ComputedFieldError as error:
                warnings.warn(f"The time of {file} is left out, since {error}.", stacklevel=2)
                del self.times[0]
                return
            except (ValueError, LookupError, EOFError, OSError):
                continue  # a field on points, or a fault that is told when the frame is read

    def _check_for_times_elsewhere(self, first_processor: list[Path]) -> None:
        """A solver that runs in parallel writes into other folders than `reconstructPar`."""
        start = min(self._folders, default=-np.inf)
        for store in (*self._case.glob("processors[0-9]*"), *first_processor, self._case):
            others = [time for time in _times_in(store) if time not in self._folders and time > start]
            message = f"{store} has {len(others)} times that {self._stores[0]} lacks"
            if others and store.name.startswith("processors"):
                raise ValueError(
                    f"{message}, in the collated format, which cannot be read. Run reconstructPar."
                )
            if others:
                warnings.warn(f"{message}. They are left out. Run reconstructPar to join them.", stacklevel=2)


def _mesh_reader(store: Path) -> Any:
    """A processor's folder is a case of its own. VTK wants a file's name in it, which need not exist."""
    with reading(store):
        from vtkmodules.vtkIOGeometry import vtkOpenFOAMReader

        reader = vtkOpenFOAMReader()
        reader.SetFileName(str(store / "case.foam"))
        reader.SetCreateCellToPoint(False)
        reader.SetSkipZeroTime(False)
        reader.UpdateInformation()
        for kind in ("Patch", "Cell", "Point", "Lagrangian"):
            getattr(reader, f"DisableAll{kind}Arrays")()
        reader.SetPatchArrayStatus("internalMesh", True)
    return reader


def _times_in(store: Path) -> dict[float, str]:
    """Returns the folder of each time, in order."""
    found = {}
    for each in store.glob("[-0-9]*/"):
        with suppress(ValueError):  # such as 0.orig
            found[float(each.name)] = each.name
    return dict(sorted(found.items()))


def _as_written(names: Sequence[str], written: set[str]) -> list[str]:
    """Returns them in the files' own letter case, or none if one is unknown, so that all get listed."""
    alike = [
        [name] if name in written else [each for each in written if each.casefold() == name.casefold()]
        for name in names
    ]
    is_known = all(each or name == POSITIONS for name, each in zip(names, alike, strict=True))
    return [name for each in alike for name in each] if is_known else []
