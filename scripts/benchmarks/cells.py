"""Two batteries in PyBaMM: one that was also measured, and one that warms up and starts at any charge."""

from pathlib import Path

import numpy as np
from examples.battery import Cell, drive_cycles, pybamm

import kbrtorch as kbr

AMPERE_HOURS = 13.1  # that the pouch cell's model can give


def pouch_model(folder: Path, **settings: object) -> kbr.ReducedODE:
    """Of the DFN with the maker's parameters. As in the logs, a discharge is negative."""
    parameters = pybamm.ParameterValues.create_from_bpx(folder / "nmc_pouch_cell_BPX.json")
    parameters.set_initial_state(1.0)
    parameters["Lower voltage cut-off [V]"] = 1.5
    cell, t = Cell(parameters), np.arange(0, 5001, 4.0)
    source = kbr.systems.from_simulator(lambda t, u: cell(t, -u))
    return kbr.reduce(source, t, -discharges(t, 32), order=6, **settings)


def pouch_logs(folder: Path) -> tuple[list[kbr.Trajectories], kbr.Trajectories]:
    """The four discharges, and the drive cycle."""
    *logs, drive = (
        kbr.read_trajectories(folder / f"NMC_25degC_{name}.csv", time=0, inputs=1, outputs=2)
        for name in ("Co20", "Co2", "1C", "2C", "DriveCycle")
    )
    return logs, drive


def discharges(t: np.ndarray, runs: int) -> np.ndarray:
    """Currents of -1 to 3 C, at many paces. Each goes on until the cell is nearly empty, and then stops."""
    random, found = np.random.default_rng(0), []
    for longest in np.geomspace(5, 300, runs).astype(int):
        levels = 50 * random.beta(1, random.uniform(0.5, 2), len(t)) - 10
        levels *= random.random(len(t)) > 0.15
        current = np.repeat(levels, random.integers(1, longest, len(t)))[: len(t)]
        charge = 0.0
        for k in range(len(t)):
            left = AMPERE_HOURS - charge
            # A full cell takes no charge, and a nearly empty one gives less current.
            allowed = np.floor(60 * left) if left < 0.7 else 40
            current[k] = min(current[k] if charge > 0.3 else abs(current[k]), allowed)
            charge += current[k] * (t[1] - t[0]) / 3600
        found.append(current)
    return np.array(found)[..., None]


class WarmCell:
    """The DFN with its lumped thermal model. It gives the voltage and the temperature, from any charge."""

    OUTPUTS = ("Voltage [V]", "Volume-averaged cell temperature [K]")

    STARTS = tuple(
        f"Initial concentration in {each} electrode [mol.m-3]" for each in ("negative", "positive")
    )

    def __init__(self, chemistry: str) -> None:
        parameters = pybamm.ParameterValues(chemistry)
        self.capacity = parameters["Nominal cell capacity [A.h]"]
        ends = (parameters.set_initial_state(charge, inplace=False) for charge in (0.0, 1.0))
        self.empty, self.full = (np.array([each[name] for name in self.STARTS]) for each in ends)
        parameters.update(dict.fromkeys(self.STARTS, "[input]"))
        self.cell = Cell(parameters, self.OUTPUTS, thermal="lumped")

    def __call__(self, t: np.ndarray, u: np.ndarray, start: np.ndarray) -> np.ndarray:
        concentrations = self.empty + start[0] * (self.full - self.empty)
        return self.cell.run(t, u, dict(zip(self.STARTS, concentrations, strict=True)))

    def uses(self, runs: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """1,500 s, currents of 0.5 to 0.75 C in the mean, and charges between 45 and 95 %."""
        currents = drive_cycles(runs, seed)[:, :301] * self.capacity / 5
        return (
            5.0 * np.arange(301),
            currents,
            np.random.default_rng(seed).permutation(np.linspace(0.45, 0.95, runs))[:, None],
        )


def warm_cell(chemistry: str, **settings: object) -> tuple[kbr.ReducedODE, list[float]]:
    """Its model, each output's RMSE on unseen runs, and the voltage's largest drift in ten parked hours."""
    cell = WarmCell(chemistry)
    source = kbr.systems.from_simulator(cell, start=[0.7])
    t, u, starts = cell.uses(24, 0)
    model = kbr.reduce(source, t, u, x0=starts, order=6, **settings)
    t, u, starts = cell.uses(8, 1)
    errors = (
        (model.simulate(t, u, x0=starts).y - source.simulate(t, u, x0=starts).y).square().mean((0, 1)).sqrt()
    )
    # A drive, an hour to relax, and then ten hours.
    parked = np.pad(u[:, :-1], ((0, 0), (0, 11 * 720 + 1), (0, 0)))
    voltage = model.simulate(5.0 * np.arange(parked.shape[1]), parked, x0=starts).y[:, 300 + 720 :, 0]
    return model, [*errors.tolist(), float(np.ptp(voltage.numpy(), axis=1).max())]
