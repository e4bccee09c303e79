"""A diode ladder goes from ngspice to a passive model, and back into ngspice under a new load."""

import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import kbrtorch as kbr

T, LONGER = np.linspace(0, 50e-6, 501), np.linspace(0, 200e-6, 2001)
LARGEST_CURRENT = 1e-3
# A source behind a resistor and an inductor, which rings with the capacitance at the port.
LOAD = """Vsource a 0 PULSE(0 0.4 2u 0.5u 0.5u 9u 25u)
Vripple b a SIN(0 0.25 70k)
Rsource b c 400
Lsource c port 1m
Cload port 0 0.5n"""


def ladder(nodes: int) -> str:
    """Each node has 1 nF to ground, and 1 kΩ beside a diode to the next. The first is grounded so too."""
    names = ["p", *(f"n{k}" for k in range(1, nodes))]
    lines = [".subckt ladder p m", ".model schottky D(IS=2u N=1.3)", "R0 p m 1k", "D0 p m schottky"]
    for k, (here, onward) in enumerate(zip(names, [*names[1:], "m"], strict=True), 1):
        lines += [f"C{k} {here} m 1n", f"R{k} {here} {onward} 1k", f"D{k} {here} {onward} schottky"]
    return "\n".join([*lines, ".ends"])


def port_voltage(subcircuit: str, surroundings: str, t: np.ndarray) -> np.ndarray:
    """Runs ngspice on the subcircuit `ladder`, between the node `port` and ground."""
    analysis = (
        f".options reltol=1e-4\n.control\ntran {t[1]} {t[-1]}\nwrdata voltage v(port)\nquit\n.endc\n.end"
    )
    with tempfile.TemporaryDirectory() as folder:
        deck = "\n".join(["A ladder", subcircuit, "X1 port 0 ladder", surroundings, analysis, ""])
        Path(folder, "deck.cir").write_text(deck, encoding="utf-8")
        subprocess.run(["ngspice", "-b", "deck.cir"], cwd=folder, check=True, capture_output=True)
        return np.interp(t, *np.loadtxt(Path(folder, "voltage")).T)


def under_current(subcircuit: str, t: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The black box. It begins at rest, and each change of the current takes a thousandth of a step."""
    currents, edge = np.append(0, u[:, 0]), 1e-3 * t[1]
    corners = (
        f"+ {t[k]} {currents[k]} {t[k] + edge} {currents[k + 1]}" for k in np.flatnonzero(np.diff(currents))
    )
    return port_voltage(subcircuit, "\n".join(["Isource 0 port PWL(-1 0", *corners, "+ )"]), t)


def draw(original: np.ndarray, reduced: np.ndarray, path: Path) -> None:
    figure, microseconds = Figure(figsize=(8, 4), layout="constrained"), 1e6 * LONGER
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2.6, 1])
    top.plot(microseconds, original, color="#222222", linewidth=1.6, label="the netlist")
    top.plot(microseconds, reduced, "--", color="#d95f02", linewidth=1.2, label="its subcircuit")
    top.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.96))
    bottom.plot(microseconds, 1e3 * (reduced - original), color="#d95f02", linewidth=1)
    top.set_ylabel("port, V")
    bottom.set(xlabel="µs", ylabel="error, mV")
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.align_ylabels()
    figure.savefig(path, dpi=110)


def main(folder: Path = Path(), nodes: int = 1000, runs: int = 24, **settings: Any) -> dict[str, float]:
    """The subcircuit's relative error under the load, and the seconds that ngspice takes with each."""
    netlist, names = ladder(nodes), {"input_names": ["current [A]"], "output_names": ["voltage [V]"]}
    source = kbr.systems.from_simulator(partial(under_current, netlist), n_inputs=1, **names)
    u = kbr.random_inputs(T, -LARGEST_CURRENT, LARGEST_CURRENT, runs, seed=settings.get("seed", 0))
    model = kbr.reduce(
        source, T, u, passive=True, **{"order": 5, "directions": 6, "extra_runs": 0} | settings
    )
    print(model)
    path = kbr.export.to_spice(model, folder / "ladder.cir", name="ladder", ports="current")

    voltages, seconds = [], []
    for subcircuit in (netlist, path.read_text(encoding="utf-8")):
        began = time.perf_counter()
        voltages.append(port_voltage(subcircuit, LOAD, LONGER))
        seconds.append(time.perf_counter() - began)
    error = kbr.relative_error(voltages[1], voltages[0])
    print(f"Under the load: {error:.2%} off, in {seconds[1]:.3f} s against {seconds[0]:.3f} s.")
    draw(*voltages, folder / "ladder.png")
    return {"error": error, "netlist": seconds[0], "subcircuit": seconds[1]}


if __name__ == "__main__":
    main()
