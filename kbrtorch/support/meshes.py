"""Meshes as the bytes of a VTU file, which is how a model keeps one, and fields on them."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from kbrtorch.errors import import_extra
from kbrtorch.support.isolation import announce

Grid = Any  # a PyVista data set

POSITIONS = "Points"  # the name under which the points' positions can be read as a field


def pyvista() -> Any:
    return import_extra("pyvista", "mesh")


def reading(place: object) -> AbstractContextManager[None]:
    announce(place)
    return _checked(ValueError, f"{place} cannot be read", "If it is cut short, write or copy it again.")


def writing(place: object) -> AbstractContextManager[None]:
    return _checked(OSError, f"Cannot write {place}", "Any earlier series there is unchanged.")


@contextmanager
def _checked(kind: type[Exception], opening: str, closing: str) -> Iterator[None]:
    """VTK only logs its errors, and goes on with whatever it has. This raises them."""
    library = pyvista()
    try:
        with library.vtk_verbosity("off"), library.VtkErrorCatcher(send_to_logging=False) as caught:
            yield
        faults = [each.alert for each in caught.events if each.kind.upper().startswith("ERR")]
    except (RuntimeError, SyntaxError, LookupError, TypeError, AttributeError, ValueError, EOFError) as error:
        faults = [str(error) or repr(error)]
    if faults:
        raise kind(f"{opening}: {' '.join(faults[0].split())[:200].rstrip('.')}. {closing}")


def packed(grid: Grid) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "mesh.vtu")
        grid.save(file)
        return file.read_bytes()


def unpacked(content: bytes) -> Grid:
    with tempfile.TemporaryDirectory() as folder, reading("The model's mesh"):
        file = Path(folder, "mesh.vtu")
        file.write_bytes(content)
        return pyvista().read(file)


def packed_file(file: Path) -> bytes:
    """Returns the bare mesh in a file of any kind, `packed`."""
    with reading(file):
        return packed(bare_union(leaves(pyvista().read(file))))


def leaves(data: Grid) -> list[Grid]:
    """The plain data sets in a tree of blocks or partitions."""
    if isinstance(data, pyvista().DataSet):
        return [data] if data.n_points else []
    return [] if data is None else [leaf for k in range(len(data)) for leaf in leaves(data[k])]


def share_points(parts: list[Grid]) -> bool:
    """As the element blocks of an Exodus file do."""
    first = parts[0].points
    return all(each.points.shape == first.shape and (each.points == first).all() for each in parts[1:])


def bare_union(parts: list[Grid]) -> Grid:
    """One unstructured grid with no data, whose points and cells are those of the `parts` in turn."""
    library, grids = pyvista(), [each.cast_to_unstructured_grid().copy(deep=False) for each in parts]
    for each in grids:
        each.clear_data()
    if len(grids) == 1:
        return grids[0]
    if share_points(parts):
        cells, kinds = ([getattr(each, name) for each in grids] for name in ("cells", "celltypes"))
        return library.UnstructuredGrid(np.concatenate(cells), np.concatenate(kinds), grids[0].points)
    return library.MultiBlock(grids).combine(merge_points=False)


def data_on(grid: Grid, place: str) -> Any:
    return grid.point_data if place == "points" else grid.cell_data
