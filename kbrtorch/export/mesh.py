"""A run's field as a series on its mesh."""

from __future__ import annotations

import os
import re
import tempfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import torch

from kbrtorch.model.decoder import Decoder
from kbrtorch.runtime.ode import Prediction, ReducedODE
from kbrtorch.support import meshes
from kbrtorch.support.arrays import to_numpy
from kbrtorch.support.files import PathLike, write_atomically
from kbrtorch.support.isolation import read_apart


@torch.no_grad()
def to_mesh(model: ReducedODE, run: Prediction, path: PathLike, *, mesh: Any = None) -> Path:
    """Write a PVD file for ParaView, and in a folder of its name a VTU file for each time.

    Args:
        model: one with a decoder.
        run: one run, from `simulate` or `filter`.
        path: it gets the ending `.pvd`, if it has none.
        mesh: for a model that was made from arrays, a mesh file or a PyVista data set.
    """
    decoder, path = model.checked_decoder(), Path(path)
    path = path if path.suffix else path.with_suffix(".pvd")
    if path.suffix.lower() != ".pvd":
        raise ValueError(f"The series is written as PVD. Call it {path.with_suffix('.pvd').name}.")
    if not isinstance(run, Prediction):
        raise TypeError("to_mesh takes the result of model.simulate or model.filter as its run.")
    if run.z.ndim == 3 and len(run.z) > 1:
        raise ValueError(f"A series holds one run, but there are {len(run.z)}. Simulate one at a time.")
    grid = _grid(decoder, mesh)
    places = [_place(each, grid) for each in decoder.quantities]
    z, u = (each[0] if each.ndim == 3 else each for each in (run.z, run.u))
    index, folder = ElementTree.Element("VTKFile", type="Collection", version="0.1"), path.with_suffix("")
    frames = ElementTree.SubElement(index, "Collection")
    folder.mkdir(parents=True, exist_ok=True)
    # An earlier series of this name stays whole until every frame of the new one is written.
    with tempfile.TemporaryDirectory(".partial", ".", folder) as drafts:
        for k, time in enumerate(run.t.tolist()):
            fields = decoder.split(model.decode(z[k], u[k])).items()
            for (name, values), (on, count) in zip(fields, places, strict=True):
                meshes.data_on(grid, on)[_in_xml(name)] = to_numpy(values).reshape(count, -1).squeeze()
            with meshes.writing(path):
                name = f"{folder.name}_{k}.vtu"
                grid.save(Path(drafts, name))
            ElementTree.SubElement(frames, "DataSet", timestep=repr(time), file=f"{folder.name}/{name}")
        for draft in list(Path(drafts).iterdir()):
            draft.replace(folder / draft.name)
    ElementTree.indent(index)
    return write_atomically(path, ElementTree.tostring(index, "utf-8", xml_declaration=True))


def _in_xml(name: str) -> str:
    """VTK writes a name as it is."""
    return escape(re.sub(r"[\x00-\x1f]", " ", name), {'"': "&quot;"})


def _grid(decoder: Decoder, mesh: Any) -> meshes.Grid:
    if mesh is None:
        if decoder.mesh is None:
            raise ValueError("This model was made from arrays, so it has no mesh. Pass one as mesh=.")
        return meshes.unpacked(to_numpy(decoder.mesh).tobytes())
    if isinstance(mesh, str | os.PathLike):
        return meshes.unpacked(read_apart(mesh, meshes.packed_file, Path(mesh)))
    with meshes.reading("The mesh"):
        return meshes.bare_union(meshes.leaves(meshes.pyvista().wrap(mesh)))


def _place(quantity: dict[str, Any], grid: meshes.Grid) -> tuple[str, int]:
    """Points or cells, and their number. The fewest components that fit decide where nothing else does."""
    counts = {"points": grid.n_points, "cells": grid.n_cells}
    for components in (1, 2, 3, 4, 6, 9) if quantity["on"] is None else (quantity["components"],):
        for on, count in counts.items():
            if quantity["on"] in (None, on) and count * components == quantity["size"]:
                return on, count
    raise ValueError(
        f"{quantity['name']} has {quantity['size']} entries, which suit neither the {grid.n_points} points "
        f"nor the {grid.n_cells} cells of this mesh. Pass the mesh that the snapshots were on."
    )
