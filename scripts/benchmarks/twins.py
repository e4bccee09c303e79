"""Twins: of simulated plants, of a measured cell and of the tanks. Also constants, fitted and tracked."""

import copy
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from scipy.stats import gmean

import kbrtorch as kbr
from benchmarks import pairs, rigs, tanks
from benchmarks.harness import Bench, percent, table

SEEDS, REPEATS = (2, 3), 12  # the defaults were chosen on the seeds 0 and 1
CHEMISTRIES = ("Chen2020", "Marquis2019")
STEP = (0.8, 1.3)  # of the constant that is tracked


def corrected(name: str) -> dict[str, list[dict[str, float]]]:
    """For each condition and seed, the errors on unseen runs."""
    model, found = pairs.PAIRS[name].reduced(named=False), {each: [] for each in pairs.CONDITIONS}
    for condition, seed in ((each, seed) for each in found for seed in SEEDS):
        log, test = pairs.case(name, condition, seed)
        twin = kbr.calibrate(model, log)
        models = {"simulator": model, "twin": twin}
        if condition != "the same":  # where no model from a noisy log can come near the simulator
            models["log"] = kbr.reduce(log, order=model.order)
        if condition == "different":
            models["fine_tune"] = kbr.fine_tune(copy.deepcopy(model), log)
        row = {key: error_on(each, test) for key, each in models.items()}
        run = twin.simulate(test.t, test.u, uncertainty=True)
        held = float(((run.y - test.y).abs() <= 2 * run.std + 1e-9).double().mean())
        found[condition].append(
            row | {"held": held, "seconds": twin.info["seconds"], "grown": twin.order > model.order}
        )
    return found


def error_on(model: kbr.ReducedODE, test: kbr.Trajectories) -> float:
    return kbr.relative_error(model.simulate(test.t, test.u).y, test.y, test.y[0, 0])


def constants(name: str) -> list[float]:
    """The model's error; the constant's worst one, and how often ±2 std held it; and after a step."""
    pair, random, deviations, held = pairs.PAIRS[name], np.random.default_rng(1), [], []
    model, system = pair.reduced(named=True), pair.system(named=True)
    u = pair.inputs_of(REPEATS, 300, named=True)
    u[..., -1] = u.new_tensor(random.uniform(0.7, 1.5, (REPEATS, 1)))
    for inputs, y in zip(u, system.simulate(pairs.T, u).y, strict=True):
        twin = kbr.calibrate(model, pairs.noisy(inputs[:, :-1], y, random), parameters=[-1])
        ((value, std),), truth = (
            (each.values() for each in twin.info["parameters"].values()),
            float(inputs[0, -1]),
        )
        deviations.append(abs(value / truth - 1))
        held.append(abs(value - truth) <= 2 * std)
    u[..., -1] = u.new_tensor(np.where(pairs.T[150] > pairs.T, *STEP))
    y, guess = system.simulate(pairs.T, u).y, torch.cat([u[..., :-1], torch.ones_like(u[..., -1:])], 2)
    noise = pairs.NOISE * y.std(1).mean(0)
    run = model.filter(
        pairs.T, guess, y + noise * y.new_tensor(random.normal(size=y.shape)), noise, unknown=[-1]
    )
    settled = (run.u[:, -100:, -1] / STEP[1] - 1).square().mean(1).sqrt()
    return [
        model.validation_error,
        max(deviations),
        np.mean(held),
        float(settled.median()),
        float(settled.max()),
    ]


def cell(folder: Path, seed: int) -> list[str]:
    from benchmarks import cells

    model, (logs, drive) = cells.pouch_model(folder, seed=seed), cells.pouch_logs(folder)
    twin = kbr.calibrate(model, logs)
    errors = (
        1e3 * (each.simulate(drive.t, drive.u).y - drive.y).square().mean().sqrt() for each in (model, twin)
    )
    name = f"Cell, order 6, seed {seed}"
    return [name, *(f"{each:.1f} mV" for each in errors), f"{twin.info['seconds']:.0f} s"]


def cascade(folder: Path) -> list[str]:
    rig = rigs.tanks(folder)
    twin = kbr.calibrate(tanks.textbook_model(), rig.training, parameters=list(tanks.RANGES))
    return ["Cascaded tanks, order 2", "", f"{rig.errors_of(twin)[0]:.3f} V", f"{twin.info['seconds']:.0f} s"]


def warm(chemistry: str, extra_runs: int | None) -> list[str]:
    from benchmarks import cells

    model, (volts, kelvins, drift) = cells.warm_cell(chemistry, extra_runs=extra_runs)
    runs = [str(extra_runs or "default"), str(model.info["runs"]["training"])]
    return [chemistry, *runs, f"{1e3 * volts:.2g} mV", f"{kelvins:.2g} K", f"{1e3 * drift:.2f} mV"]


def by_plant(results: list[dict]) -> str:
    kinds, rows = ("simulator", "log", "fine_tune", "twin"), []
    for name, found in zip(pairs.PAIRS, results, strict=True):
        errors = np.array([[each[kind] for kind in kinds] for each in found["different"]])
        ratio = (errors[:, -1] / errors[:, :-1].min(1)).max()
        rows.append([name, *map(percent, gmean(errors)), f"{ratio:.2f}"])
    return table(
        ["Plant", "Simulator alone", "Log alone", "`fine_tune`", "Twin", "÷ the best of those, at worst"],
        rows,
    )


def by_condition(results: list[dict]) -> str:
    rows = []
    for condition in pairs.CONDITIONS:
        cases = [each for found in results for each in found[condition]]
        simulator, twin, held, seconds = (
            np.array([each[key] for each in cases]) for key in ("simulator", "twin", "held", "seconds")
        )
        against_log = [each["twin"] / each["log"] for each in cases if "log" in each]
        rows.append(
            [
                condition,
                percent(gmean(simulator)),
                percent(gmean(twin)),
                f"{(twin / simulator).max():.3g}",
                f"{np.median(against_log):.2f}, {max(against_log):.2f}" if against_log else "",
                sum(each["grown"] for each in cases),
                f"{percent(np.median(held))}, {percent(held.min())}",
                f"{seconds.max():.0f} s",
            ]
        )
    ratios = ["÷ simulator, at worst", "÷ log alone: median, worst"]
    return table(
        ["Case", "Simulator", "Twin", *ratios, "Gain states", "Within ±2 std: median, least", "Longest"], rows
    )


def run(bench: Bench) -> dict[str, str]:
    calls = [*((cell, bench.data / "twin", seed) for seed in range(3)), (cascade, bench.data / "measured")]
    counts = len(calls), len(pairs.PAIRS), len(pairs.PAIRS)
    calls += [(each, name) for each in (corrected, constants) for name in pairs.PAIRS]
    calls += [(warm, each, extra) for each in CHEMISTRIES for extra in (120, None)]
    found = iter(bench.measure(calls))
    measured, twins, fitted = (list(islice(found, each)) for each in counts)
    header = [
        "Plant",
        "Model's error",
        "Constant, at worst",
        "Held by ±2 std",
        "After a step: median",
        "Worst",
    ]
    return {
        "twins": by_plant(twins),
        "twin conditions": by_condition(twins),
        "measured twins": table(["Plant", "Simulator's model", "Twin", "Time to calibrate"], measured),
        "constants": table(
            header, [[name, *map(percent, each)] for name, each in zip(pairs.PAIRS, fitted, strict=True)]
        ),
        "warm cells": table(
            [
                "Parameters",
                "`extra_runs`",
                "Runs that train",
                "Voltage RMSE",
                "Temperature RMSE",
                "Drift in 10 h",
            ],
            found,
        ),
    }
