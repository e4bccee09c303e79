"""PyBaMM's Doyle–Fuller–Newman model of a 5 Ah cell, reduced to five states. Needs the `battery` extra."""

import os
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import kbrtorch as kbr

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

import pybamm

T = np.arange(0, 3601, 5.0)


class Cell:
    """Called with times and the current in amperes, it gives the voltage, and any other `outputs`."""

    def __init__(
        self, parameters: Any = None, outputs: Sequence[str] = ("Voltage [V]",), **options: str
    ) -> None:
        if parameters is None:
            parameters = pybamm.ParameterValues("Chen2020")
            parameters.set_initial_state(0.9)
        parameters["Current function [A]"] = "[input]"
        parameters["Upper voltage cut-off [V]"] = 4.4  # a charging pulse at the very start may pass 4.2 V
        self.simulation = pybamm.Simulation(pybamm.lithium_ion.DFN(options), parameter_values=parameters)
        self.simulation.build()
        self.solver, self.outputs = pybamm.IDAKLUSolver(), outputs

    def __call__(self, t: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.run(t, u, {})

    def run(self, t: np.ndarray, u: np.ndarray, others: dict[str, float]) -> np.ndarray:
        """`others` are the values of any more parameters that were made inputs."""
        rows, solution = [], None
        changes = [0, *np.flatnonzero(np.diff(u[:, 0])) + 1, len(t)]
        times = np.append(t, t[-1] + 1)
        for first, last in pairwise(changes):  # one call of the solver for each level of the current
            elapsed, inputs = times[first : last + 1] - t[first], {"Current function [A]": u[first, 0]}
            solution = self.solver.step(
                solution,
                self.simulation.built_model,
                elapsed[-1],
                t_interp=elapsed,
                inputs=inputs | others,
                save=False,
            )
            if solution.termination != "final time":  # a cut-off
                break
            rows += zip(*(solution[name].entries[:-1] for name in self.outputs), strict=True)
        return np.array(rows)


def drive_cycles(runs: int, seed: int) -> np.ndarray:
    """Currents (runs, T, 1) that hold for 5 to 60 s, with charging and stops, and a mean of 2.5 to 3.7 A."""
    random, cycles = np.random.default_rng(seed), []
    for _ in range(runs):
        levels = random.uniform(-0.4, 1.6, len(T)) * (random.random(len(T)) > 0.15)
        current = np.repeat(levels, random.integers(1, 13, len(T)))[: len(T)]
        cycles.append(current * random.uniform(2.5, 3.7) / current.mean())
    return np.array(cycles)[..., None]


def reduce(cell: Cell, **settings: Any) -> kbr.ReducedODE:
    source = kbr.systems.from_simulator(cell, input_names=["current [A]"], output_names=["voltage [V]"])
    return kbr.reduce(source, T, drive_cycles(16, seed=0), order=5, **settings)


def draw(current: np.ndarray, true: np.ndarray, reduced: np.ndarray, path: str | os.PathLike[str]) -> None:
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[1, 2.4, 1])
    top.plot(T / 60, current, color="#1f6fb2", linewidth=0.8, drawstyle="steps-post")
    middle.plot(T / 60, true, color="#222222", linewidth=1.4, label="PyBaMM's DFN")
    middle.plot(T / 60, reduced, "--", color="#d95f02", linewidth=1.1, label="5 states")
    middle.legend(frameon=False, ncols=2)
    bottom.plot(T / 60, 1e3 * (reduced - true), color="#d95f02", linewidth=0.8)
    for axes, label in zip(figure.axes, ("current, A", "voltage, V", "error, mV"), strict=True):
        axes.set_ylabel(label)
        axes.spines[["top", "right"]].set_visible(False)
    bottom.set_xlabel("minutes")
    figure.align_ylabels()
    figure.savefig(path, dpi=110)


def main() -> None:
    cell = Cell()
    model = reduce(cell, progress=True)
    (unseen,) = drive_cycles(1, seed=1)
    true, reduced = cell(T, unseen)[:, 0], model.simulate(T, unseen).y[:, 0].numpy()
    print(f"{model}\nError on an unseen hour: {1e3 * np.sqrt(np.mean((reduced - true) ** 2)):.2f} mV")
    model.save("battery.safetensors")
    draw(unseen, true, reduced, "battery.png")


if __name__ == "__main__":
    main()
