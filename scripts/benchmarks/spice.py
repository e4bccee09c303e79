"""The tutorial's diode ladder, from ngspice and back into it."""

import tempfile
from pathlib import Path

from examples import to_a_subcircuit

from benchmarks.harness import Bench, percent, table

_SEEDS = range(3)


def round_trip(seed: int, docs: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        found = to_a_subcircuit.main(Path(folder), seed=seed)
        if seed == 0:
            (docs / "ladder.png").write_bytes(Path(folder, "ladder.png").read_bytes())
    return found


def run(bench: Bench) -> dict[str, str]:
    rows = []
    for seed, each in enumerate(bench.measure([(round_trip, seed, bench.docs) for seed in _SEEDS])):
        times = (f"{each[name]:.3g} s" for name in ("netlist", "subcircuit"))
        rows.append([seed, percent(each["error"]), *times, f"{each['netlist'] / each['subcircuit']:.0f}"])
    return {"spice": table(["Seed", "Error under the load", "Netlist", "Subcircuit", "Times faster"], rows)}
