"""POD-Galerkin, CoBRAS and opinf on the systems of the accuracy suite."""

from statistics import mean

import numpy as np

from benchmarks import peers
from benchmarks.accuracy import SYSTEMS
from benchmarks.harness import Bench, percent, protocol, table
from kbrtorch.data.drive import make_drive
from kbrtorch.settings import Settings
from kbrtorch.sources import extra_runs
from kbrtorch.sources.simulated import TOLERANCE, rules_for
from kbrtorch.systems.catalogue import EXAMPLES

SEEDS = (0, 1, 2)


def theirs(name: str, seed: int) -> dict[str, dict[str, float]]:
    """The peers' test errors, from the given runs alone and with the very runs that `reduce` adds."""
    system, order = EXAMPLES[name].make(), EXAMPLES[name].order
    t, u, u_test = protocol(name, seed)
    truth, drive = system.simulate(t, u_test, tolerance=1e-6), make_drive(t, u, None)
    given = extra_runs.Given(drive, system.x_rest.expand(len(u), -1), np.arange(len(u)))
    more = extra_runs.draw(given, rules_for(system, None), Settings(order=order, varied_runs=0)).drive.nodes
    return {
        variant: peers.errors(system, system.simulate(t, inputs, tolerance=TOLERANCE), order, truth)
        for variant, inputs in {"extra": more, "given": u}.items()
    }


def run(bench: Bench) -> dict[str, str]:
    calls = [(theirs, name, seed) for name in SYSTEMS for seed in SEEDS]
    results = dict(zip((call[1:] for call in calls), bench.measure(calls), strict=True))
    rows = [
        [name, EXAMPLES[name].order]
        + [
            percent(mean(results[name, seed][variant][peer] for seed in SEEDS))
            for variant in ("extra", "given")
            for peer in peers.NAMES
        ]
        for name in SYSTEMS
    ]
    header = ["System", "Order", *peers.NAMES, *(f"{peer}, given runs" for peer in peers.NAMES)]
    return {"rivals": table(header, rows)}
