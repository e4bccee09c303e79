"""The true field, the model's and the error, on the mesh if there is one."""

from __future__ import annotations

import importlib.util
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from kbrtorch.report.plots import Plot
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.support import meshes
from kbrtorch.support.arrays import to_numpy

_MOST_FIELDS = 3


def field_figure(model: ReducedODE) -> Plot | None:
    """At the moment of a held-out run when an entry was furthest off. A vector is drawn by its length."""
    if (decoder := model.decoder) is None or decoder.errors is None or not decoder.is_field:
        return None
    mesh = decoder.mesh if importlib.util.find_spec("pyvista") else None
    grid = None if mesh is None else meshes.unpacked(to_numpy(mesh).tobytes())
    shown = [*zip(decoder.quantities, decoder.split(decoder.errors.example).values(), strict=True)]
    shown = shown[:_MOST_FIELDS]
    figure = Plot(figsize=(10, 0.4 + 3 * len(shown)), layout="constrained")
    figure.suptitle("A held-out run, at its worst moment", fontsize="medium")
    for row, (quantity, both) in zip(figure.subplots(len(shown), 3, squeeze=False), shown, strict=True):
        true, guess = to_numpy(both).reshape(2, -1, quantity["components"])
        panels = np.stack([true, guess, guess - true])
        panels = panels[..., 0] if quantity["components"] == 1 else np.linalg.norm(panels, axis=2)
        if grid is None or not _on_mesh(figure, row, grid, quantity["on"], panels):
            for axes, values in zip(row, panels, strict=True):
                axes.plot(values, linewidth=0.8)
                axes.set_xlabel("entry")
        for axes, title in zip(row, ("original", f"order {model.order}", "error"), strict=True):
            axes.set_title(f"{quantity['name']}: {title}", parse_math=False)
    return figure


def _on_mesh(figure: Plot, row: Any, grid: meshes.Grid, on: str, panels: np.ndarray) -> bool:
    """False if the mesh has no area to draw."""
    corners, colours = _triangles(grid, on, panels)
    if not len(corners):
        return False
    low, high, reach = panels[:2].min(), panels[:2].max(), abs(panels[2]).max() or 1
    styles = [("inferno", low, high)] * 2 + [
        ("RdBu_r", -reach, reach) if panels[2].min() < 0 else ("Reds", 0, reach)
    ]
    for axes, values, (name, *limits) in zip(row, colours, styles, strict=True):
        drawn = PolyCollection(corners, array=values, cmap=name, clim=limits, antialiased=False, linewidth=0)
        axes.add_collection(drawn)
        axes.set(aspect="equal", xticks=[], yticks=[], xmargin=0, ymargin=0)
        axes.autoscale_view()
        figure.colorbar(drawn, ax=axes, location="bottom", shrink=0.9, ticks=MaxNLocator(4))
    return True


def _triangles(grid: meshes.Grid, on: str, panels: np.ndarray) -> tuple[Any, np.ndarray]:
    """Their corners (N, 3, 2) seen along the thinnest axis, the furthest first, and their values (3, N).

    A solid is cut through its worst place, which its surface might hide.
    """
    grid, sides = grid.copy(deep=False), np.ptp(grid.points, axis=0)
    meshes.data_on(grid, on)["values"] = panels.T
    depth = 2 - int(sides[::-1].argmin())
    if grid.n_cells and grid.get_cell(0).dimension == 3:
        worst = (grid.points if on == "points" else grid.cell_centers().points)[abs(panels[2]).argmax()]
        grid = grid.slice(np.eye(3)[depth], origin=worst + 1e-4 * (np.array(grid.center) - worst))
    surface = grid.extract_surface(algorithm=None).triangulate()
    if not len(surface.faces):
        return np.empty((0, 3, 2)), np.empty((3, 0))
    faces, values = surface.regular_faces, np.asarray(surface["values"])
    values, corners = (
        values[faces].mean(1) if on == "points" else values[-len(faces) :],
        surface.points[faces],
    )
    order = corners[..., depth].mean(1).argsort(kind="stable")
    return np.delete(corners[order], depth, 2), values[order].T
