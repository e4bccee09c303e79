"""The time of one iteration of training on a short log, where Python's share of the work is largest."""

import tempfile
import time
from pathlib import Path

import numpy as np

import kbrtorch as kbr
from benchmarks.harness import ROUNDS, Bench, in_checkout, table
from kbrtorch.systems.catalogue import EXAMPLES

SYSTEMS = ("seven", "ladder", "reactor")
SAMPLES, NOISE = 800, 0.01
FEW, MANY = 2, 26  # iterations. The difference covers two renewals of the time step
REPEATS = 5


def log_of(name: str) -> kbr.Trajectories:
    """The example's own inputs, end to end."""
    t, u = EXAMPLES[name].inputs(SAMPLES // 50, 0)
    t, u = float(t[1]) * np.arange(SAMPLES), u.flatten(0, 1)[:SAMPLES]
    y = EXAMPLES[name].make().simulate(t, u, states=False).y.numpy().reshape(SAMPLES, -1)
    return kbr.Trajectories(t, u, y + NOISE * y.std(0) * np.random.default_rng(0).normal(size=y.shape))


def save_rough_model(name: str, path: str) -> int:
    """Saves a model that has much left to learn, and returns its number of weights."""
    model = kbr.reduce(log_of(name), order=EXAMPLES[name].order, directions=4, iterations=1, effort="quick")
    model.save(path)
    return sum(each.numel() for each in model.parameters())


def seconds_per_iteration(name: str, path: str) -> float:
    """The difference between a long and a short `fine_tune`, so that what both do once does not count."""
    log = log_of(name)

    def timed(iterations: int) -> tuple[float, int]:
        model, began = kbr.load(path), time.perf_counter()
        kbr.fine_tune(model, log, iterations=iterations)
        return time.perf_counter() - began, len(model.info["history"])

    short, long = (min(timed(count) for _ in range(REPEATS)) for count in (FEW, MANY))
    return (long[0] - short[0]) / (long[1] - short[1])


def run(bench: Bench) -> dict[str, str]:
    # Both checkouts train the same model. The older one saves it, since only the newer can read both formats.
    checkouts = [Path(__file__).parents[2], *filter(None, [bench.baseline])]
    rows, comparison = [], []
    with tempfile.TemporaryDirectory() as folder:
        for name in SYSTEMS:
            path = str(Path(folder, name))
            (weights,) = bench.measure([(in_checkout, checkouts[-1], save_rough_model, name, path)])
            calls = [(in_checkout, each, seconds_per_iteration, name, path) for each in checkouts]
            seconds = np.median([bench.measure(calls) for _ in range(ROUNDS)], axis=0)
            rows.append([f"{name}, {EXAMPLES[name].order}", weights, f"{1e3 * seconds[0]:.1f} ms"])
            comparison.append([*rows[-1], f"{1e3 * seconds[-1]:.1f} ms", f"{seconds[0] / seconds[-1]:.2f}"])
    header = ["System, order", "Weights", "One iteration"]
    tables = {"iteration": table(header, rows)}
    if bench.baseline:
        tables["baseline"] = table([*header, "Baseline", "Ratio"], comparison)
    return tables
