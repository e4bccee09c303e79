"""A finite-element model of a steel plate under three heaters, by scikit-fem."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyvista as pv
import skfem
from scipy.sparse import diags
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass

SIDE, THICKNESS, HEAT_CAPACITY, AMBIENT = 0.1, 0.002, 3.9e6, 300.0
CONVECTION, RADIATION = 20.0, 2 * 0.8 * 5.670e-8
HEATERS = {"left [W]": (0.025, 0.030), "right [W]": (0.070, 0.035), "top [W]": (0.050, 0.075)}
HEATER_RADIUS, MOST_POWER = 0.008, 80.0
T = np.linspace(0, 600, 121)

_GAMMA = 1 - 0.5**0.5  # of the Rosenbrock method of order 2, which is then L-stable


class Plate:
    """ρc d Ṫ = ∇·(k d ∇T) − h (T − T₀) − 2εσ (T⁴ − T₀⁴) + heaters, with k = 15 (1 + 0.001 (T − T₀))."""

    def __init__(self, nodes: int = 72) -> None:
        self.mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, SIDE, nodes)] * 2)
        basis = skfem.Basis(self.mesh, skfem.ElementTriP1())
        self._mass, self._conduction = mass.assemble(basis), 15 * THICKNESS * laplace.assemble(basis)
        distances = np.linalg.norm(self.mesh.p.T[:, None] - np.array([*HEATERS.values()]), axis=2)
        heating = self._mass @ np.exp(-np.square(distances / HEATER_RADIUS))
        self._heating = heating / heating.sum(0)

    def run(self, t: np.ndarray, power: np.ndarray) -> np.ndarray:
        """The temperatures (T, nodes) from the ambient one, where power[k] holds until t[k + 1]."""
        capacity, frames = HEAT_CAPACITY * THICKNESS * self._mass, [np.full(self.mesh.nvertices, AMBIENT)]
        for step, held in zip(np.diff(t), power, strict=False):
            now = frames[-1]
            solve = splu((capacity - _GAMMA * step * self._slopes(now)).tocsc(), "MMD_AT_PLUS_A").solve
            first = solve(self._flows(now, held))
            second = solve(self._flows(now + step * first, held) - 2 * capacity @ first)
            frames.append(now + step * (1.5 * first + 0.5 * second))
        return np.array(frames)

    def save(self, folder: Path, t: np.ndarray, power: np.ndarray) -> None:
        """One run as a solver leaves it: plate.pvd, a VTU file for each time, and heaters.csv."""
        folder.mkdir(parents=True, exist_ok=True)
        grid, entries = self.grid(), []
        for k, frame in enumerate(self.run(t, power)):
            grid["T"] = frame
            grid.save(folder / f"plate_{k}.vtu")
            entries.append(f'<DataSet timestep="{t[k]}" file="plate_{k}.vtu"/>')
        collection = f'<VTKFile type="Collection"><Collection>{"".join(entries)}</Collection></VTKFile>'
        (folder / "plate.pvd").write_text(collection)
        pd.DataFrame(power, pd.Index(t, name="time"), list(HEATERS)).to_csv(folder / "heaters.csv")

    def grid(self) -> pv.UnstructuredGrid:
        return pv.UnstructuredGrid(
            {pv.CellType.TRIANGLE: self.mesh.t.T}, np.pad(self.mesh.p.T, [(0, 0), (0, 1)])
        )

    def _flows(self, now: np.ndarray, power: np.ndarray) -> np.ndarray:
        """Kirchhoff's transform makes conduction linear in ∫k dT."""
        rise = now - AMBIENT
        losses = CONVECTION * rise + RADIATION * (now**4 - AMBIENT**4)
        return self._heating @ power - self._conduction @ (rise + 0.0005 * rise**2) - self._mass @ losses

    def _slopes(self, now: np.ndarray):
        conducting, losing = 1 + 0.001 * (now - AMBIENT), CONVECTION + 4 * RADIATION * now**3
        return -self._conduction @ diags(conducting) - self._mass @ diags(losing)
