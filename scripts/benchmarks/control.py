"""The predictive-control example, on the ladder with 1,000 states."""

from examples import predictive_control as example

import kbrtorch as kbr
from benchmarks.harness import Bench, percent, table


def run(bench: Bench) -> dict[str, str]:
    plant = kbr.systems.catalogue.ladder(1000)
    model = kbr.reduce(plant, order=3, input_range=example.LIMITS, horizon=10, effort="quick")
    designs = {"the reduced model": example.nonlinear, "its linearisation": example.linearised}
    results = {name: example.track(plant, model, design(model)) for name, design in designs.items()}
    rows = [[name, percent(error), f"{1e3 * seconds:.1f} ms"] for name, (error, seconds) in results.items()]
    return {"control": table(["Controller built on", "Tracking error", "Time per step"], rows)}
