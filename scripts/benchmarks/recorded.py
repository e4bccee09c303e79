"""Reduction from recordings: measured rigs, and simulated states against opinf."""

import time
from pathlib import Path

import torch

import kbrtorch as kbr
from benchmarks import peers
from benchmarks.harness import FOUR, Bench, percent, protocol, table
from kbrtorch.systems.catalogue import EXAMPLES

START = 50


def trained(runs: kbr.Trajectories, order: int) -> tuple[kbr.ReducedODE, str]:
    began = time.perf_counter()
    return kbr.reduce(runs, order=order), f"{time.perf_counter() - began:.0f} s"


def rmse(model: kbr.ReducedODE, test: kbr.Trajectories) -> float:
    y = model.simulate(test.t, test.u, y_start=test.y[:START]).y
    return float((y - test.y)[START:].square().mean().sqrt())


def tanks(folder: Path) -> list[str]:
    training, test = (
        kbr.read_trajectories(folder / "dataBenchmark.csv", inputs=f"u{part}", outputs=f"y{part}", step=4)
        for part in ("Est", "Val")
    )
    model, seconds = trained(training, 2)
    return [f"{rmse(model, test):.3f}", seconds]


def silverbox(folder: Path) -> list[str]:
    record = kbr.read_trajectories(folder / "SNLS80mV.mat", inputs="V1", outputs="V2", step=1 / 610.35)
    cut = 40650 + 3 * (127400 - 40650) // 4
    model, seconds = trained(record.between(40650, cut), 2)
    return [
        " / ".join(
            f"{1e3 * rmse(model, record.between(*span)):.3g}" for span in ((cut, 127400), (100, 40575))
        ),
        seconds,
    ]


def stirred_tank(folder: Path) -> list[str]:
    record = kbr.read_trajectories(folder / "cstr.dat", time=0, inputs=1, outputs=[2, 3], states=[2, 3])
    (model, seconds), test = trained(record.between(0, 5000), 2), record.between(5000, None)
    y = model.simulate(test.t, test.u, x0=test.x[0]).y
    return [percent(kbr.relative_error(y, test.y, test.y.mean(0))), seconds]


def from_states(name: str, noise: float) -> list[float]:
    """Our test error and opinf's. The noise is that share of each state's and output's standard deviation."""
    system, order = EXAMPLES[name].make(), EXAMPLES[name].order
    t, u, u_test = protocol(name, 0)
    clean, truth = (system.simulate(t, inputs, tolerance=1e-6) for inputs in (u, u_test))
    torch.manual_seed(0)
    y, x = (values + noise * values.std((0, 1)) * torch.randn_like(values) for values in (clean.y, clean.x))
    runs = kbr.Trajectories(t, u, y, x)
    model, peer = kbr.reduce(runs, order=order), peers.operator_inference(system, runs, order, exact=False)
    return [
        kbr.relative_error(model.simulate(t, u_test).y, truth.y),
        peers.error_of(peer, truth, system.y_rest),
    ]


def run(bench: Bench) -> dict[str, str]:
    calls = [(rig, bench.data / "measured") for rig in (tanks, silverbox, stirred_tank)]
    results = bench.measure([*calls, *((from_states, name, noise) for name in FOUR for noise in (0.0, 0.01))])
    rigs = ["Tanks, V", "Silverbox multisine / arrow, mV", "Stirred tank"]
    rows = [[name, *map(percent, results[3 + 2 * k] + results[4 + 2 * k])] for k, name in enumerate(FOUR)]
    return {
        "rigs": table(
            ["", *rigs],
            [
                [label, *(each[k] for each in results[:3])]
                for k, label in enumerate(["kbrtorch, order 2", "Training time"])
            ],
        ),
        "states": table(["System", "Clean: kbrtorch", "opinf", "1 % noise: kbrtorch", "opinf"], rows),
    }
