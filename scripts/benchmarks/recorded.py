"""Recorded states against opinf, logs with faults, and the speed of reading and of `y_start`."""

import tempfile
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import kbrtorch as kbr
from benchmarks import peers, rigs
from benchmarks.harness import FOUR, Bench, percent, protocol, table
from kbrtorch.systems.catalogue import EXAMPLES

FAULTS: dict[str, Callable[[np.ndarray, np.ndarray, np.random.Generator], None]] = {
    "None": lambda u, y, random: None,
    "30 % of y missing": lambda u, y, random: y.put(random.choice(800, 240, replace=False), np.nan),
    "y at a fifth of the rate": lambda u, y, random: y.put(np.flatnonzero(np.arange(800) % 5), np.nan),
    "Gaps in u": lambda u, y, random: u.put([*range(100, 103), *range(500, 540)], np.nan),
    "Three spikes": lambda u, y, random: y.put([90, 333, 610], 3),
    "Dead time of 40 samples": lambda u, y, random: None,
}


def stirred_tank(folder: Path) -> str:
    record = kbr.read_trajectories(folder / "cstr.dat", time=0, inputs=1, outputs=[2, 3], states=[2, 3])
    model, test = kbr.reduce(record.between(0, 5000), order=2), record.between(5000, None)
    return percent(kbr.relative_error(model.simulate(test.t, test.u, x0=test.x[0]).y, test.y, test.y.mean(0)))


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


def with_fault(fault: str) -> str:
    """Two lags with a cubic leak, logged for 800 samples with 1 % of noise."""

    def rates(x: Tensor, u: Tensor) -> Tensor:
        return torch.stack([u[..., 0] - x[..., 0] - x[..., 0] ** 3 / 2, 2 * (x[..., 0] - x[..., 1])], -1)

    t, random = 0.1 * np.arange(800), np.random.default_rng(0)
    u, unseen = (kbr.signals.RandomLevels(-1, 1, (0.5, 3), 80, seed=seed)(t).numpy() for seed in (0, 1))
    late = 40 * fault.startswith("Dead")
    arriving = np.stack([np.pad(each, ((late, 0), (0, 0)))[:800] for each in (u, unseen)])
    y, true = kbr.System(rates, lambda x: x[..., 1:], 2, 1).simulate(t, arriving).y.numpy()
    y = y + 0.01 * y.std() * random.standard_normal(y.shape)
    FAULTS[fault](u, y, random)
    predicted = kbr.reduce(kbr.Trajectories(t, u, y), order=2).simulate(t, unseen, y_start=true[:50]).y
    return percent(kbr.relative_error(predicted[50:], true[50:]))


def reading(times: np.ndarray | pd.Index, **options: list[str]) -> str:
    """The time to read a file with these `times`, over that of pandas."""
    with tempfile.TemporaryDirectory() as scratch:
        path, k = Path(scratch, "log.csv"), np.arange(len(times))
        frame = pd.DataFrame({"time": times, "u": k % 97 / 97, "y": k % 89 / 89})
        frame.round({"u": 4, "y": 4}).to_csv(path, index=False)
        read = partial(kbr.read_trajectories, path, time="time", inputs="u", outputs="y")
        ours, theirs = (
            min(timeit.repeat(each, number=1, repeat=3))
            for each in (read, partial(pd.read_csv, path, **options))
        )
    return f"{ours / theirs:.1f}"


def speeds(folder: Path) -> list[str]:
    """Reading two million rows against pandas, and 1,024 samples with `y_start` against without."""
    numbers = reading(np.arange(2_000_000) / 100)
    dates = reading(pd.date_range("2024-03-14", periods=2_000_000, freq="s"), parse_dates=["time"])
    rig = rigs.tanks(folder)
    run = partial(kbr.reduce(rig.training, order=2).simulate, rig.tests[0].t, rig.tests[0].u)
    started, plain = (
        min(timeit.repeat(each, number=1, repeat=200))
        for each in (partial(run, y_start=rig.tests[0].y[:50]), run)
    )
    return [numbers, dates, f"{started / plain:.1f}"]


def run(bench: Bench) -> dict[str, str]:
    folder = bench.data / "measured"
    calls = [(from_states, name, noise) for name in FOUR for noise in (0.0, 0.01)]
    tank, *results = bench.measure(
        [(stirred_tank, folder), *calls, *((with_fault, fault) for fault in FAULTS)]
    )
    rows = [[name, *map(percent, results[2 * k] + results[1 + 2 * k])] for k, name in enumerate(FOUR)]
    return {
        "states": table(
            ["System", "Clean: kbrtorch", "opinf", "1 % noise: kbrtorch", "opinf"],
            [*rows, ["stirred tank", tank, "", "", ""]],
        ),
        "faults": table(list(FAULTS), [results[len(calls) :]]),
        "log-speeds": table(
            ["Reading ÷ pandas", "With dates", "`y_start` ÷ a plain run"], bench.measure([(speeds, folder)])
        ),
    }
