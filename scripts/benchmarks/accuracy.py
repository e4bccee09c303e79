"""`reduce` with only the order set, against POD-Galerkin, CoBRAS and opinf."""

from statistics import geometric_mean, mean
from typing import Any

import torch

from benchmarks import peers
from benchmarks.harness import FOUR, Bench, percent, protocol, table, timed_reduction
from kbrtorch.drive import make_drive
from kbrtorch.evidence.simulated import TOLERANCE, count_extra_runs, with_extra_runs
from kbrtorch.settings import Settings
from kbrtorch.systems.catalogue import EXAMPLES

SYSTEMS = (*FOUR, "reactor", "pendulums")
SEEDS = (0, 1, 2)
PEERS = ("POD-Galerkin", "CoBRAS", "opinf")
SETTINGS = {"extra": {}, "given": {"extra_runs": 0}, "quick": {"effort": "quick"}}


def ours(name: str, seed: int, variant: str) -> dict[str, float]:
    example = EXAMPLES[name]
    return timed_reduction(example.make(), *protocol(name, seed), order=example.order, **SETTINGS[variant])


def theirs(name: str, seed: int) -> dict[str, dict[str, float]]:
    """The peers' test errors, from the given runs alone and with the very runs that `reduce` adds."""
    system, order = EXAMPLES[name].make(), EXAMPLES[name].order
    t, u, u_test = protocol(name, seed)
    truth, drive = system.simulate(t, u_test, tolerance=1e-6), make_drive(t, u, None)
    extra = count_extra_runs(system, drive, Settings(order=order))
    more = with_extra_runs(system, drive, system.x_rest.expand(len(u), -1), extra, 0)[0].nodes
    errors = {}
    for variant, inputs in {"given": u, "extra": more}.items():
        runs = system.simulate(t, inputs, tolerance=TOLERANCE)
        with torch.no_grad():
            models = [
                make(system, runs, order)
                for make in (peers.pod_galerkin, peers.cobras, peers.operator_inference)
            ]
        errors[variant] = {
            peer: peers.error_of(m, truth, system.y_rest) for peer, m in zip(PEERS, models, strict=True)
        }
    return errors


def run(bench: Bench) -> dict[str, str]:
    calls: list[tuple[Any, ...]] = [
        (ours, name, seed, v) for v in ("extra", "given") for name in SYSTEMS for seed in SEEDS
    ]
    calls += [(theirs, name, seed) for name in SYSTEMS for seed in SEEDS]
    calls += [(ours, "reducible", seed, "extra") for seed in SEEDS]
    brief = [(ours, name, 0, "quick") for name in SYSTEMS]
    measured = bench.measure(brief, alone=True) + bench.measure(calls)
    results = dict(zip((call[1:] for call in brief + calls), measured, strict=True))
    tables = {}
    for variant in ("extra", "given"):
        rows, ratios = [], []
        for name in SYSTEMS:
            others = [mean(results[name, seed][variant][peer] for seed in SEEDS) for peer in PEERS]
            error = mean(results[name, seed, variant]["error"] for seed in SEEDS)
            ratios.append(min(others) / error)
            rows.append(
                [
                    name,
                    EXAMPLES[name].order,
                    *map(percent, others),
                    f"**{percent(error)}**",
                    f"{ratios[-1]:.1f}",
                ]
            )
        rows.insert(
            len(FOUR),
            ["*geometric mean of the four*", *[""] * 5, f"**{geometric_mean(ratios[: len(FOUR)]):.2f}**"],
        )
        tables[f"accuracy-{variant}"] = table(
            ["System", "Order", *PEERS, "kbrtorch", "Best peer ÷ ours"], rows
        )
    rows = []
    for name in (*SYSTEMS, "reducible"):
        each, quick = [results[name, seed, "extra"] for seed in SEEDS], results.get((name, 0, "quick"))
        overall = mean(one["validation"] for one in each) / mean(one["error"] for one in each)
        rows.append(
            [
                name,
                ", ".join(percent(one["error"]) for one in each),
                ", ".join(f"{one['validation'] / one['error']:.2f}" for one in each) + f" ({overall:.2f})",
                f"{max(one['seconds'] for one in each):.0f} s, {max(one['GB'] for one in each):.2f} GB",
                f"{percent(quick['error'])} in {quick['seconds']:.0f} s" if quick else "",
            ]
        )
    return tables | {
        "cost": table(
            [
                "System",
                "Test error by seed",
                "Validation ÷ test, by seed (of the means)",
                "Most time, memory",
                "Quick",
            ],
            rows,
        )
    }
