"""`reduce` with only the order set, on the standard systems."""

from statistics import mean, median
from typing import Any

from benchmarks.harness import FOUR, Bench, percent, protocol, table, timed_reduction
from kbrtorch.systems.catalogue import EXAMPLES

SYSTEMS = (*FOUR, "reactor", "pendulums")
SEEDS = (0, 1, 2, 3, 4)
SETTINGS = {"extra": {}, "given": {"extra_runs": 0}, "quick": {"effort": "quick"}}


def ours(name: str, seed: int, variant: str) -> dict[str, float]:
    """Each seed has its own runs to train and to test on. `shared` is the error on the first seed's test."""
    example, shared = EXAMPLES[name], protocol(name, 0)[2] if seed else None
    runs = protocol(name, seed)
    return timed_reduction(example.make(), *runs, shared=shared, order=example.order, **SETTINGS[variant])


def worst_over_median(results: list[dict[str, float]], key: str) -> str:
    errors = [each[key] for each in results]
    return f"{max(errors) / median(errors):.2f}"


def run(bench: Bench) -> dict[str, str]:
    names = (*SYSTEMS, "reducible")
    calls: list[tuple[Any, ...]] = [(ours, name, seed, "extra") for name in names for seed in SEEDS]
    calls += [(ours, name, 0, variant) for variant in ("given", "quick") for name in SYSTEMS]
    results = dict(zip((call[1:] for call in calls), bench.measure(calls), strict=True))
    rows = []
    for name in names:
        each = [results[name, seed, "extra"] for seed in SEEDS]
        given, quick = (results.get((name, 0, variant)) for variant in ("given", "quick"))
        error = mean(one["error"] for one in each)
        rows.append(
            [
                f"{name}, {EXAMPLES[name].order}",
                f"**{percent(error)}**",
                ", ".join(percent(one["error"]) for one in each),
                f"{worst_over_median(each, 'error')}; {worst_over_median(each, 'shared')}",
                f"{mean(one['validation'] for one in each) / error:.2f}",
                percent(given["error"]) if given else "",
                f"{percent(quick['error'])} in {quick['seconds']:.0f} s" if quick else "",
            ]
        )
    header = [
        "System, order",
        "Test error",
        "By seed",
        "Worst ÷ median",
        "Validation ÷ test",
        "Given runs alone",
        "Quick",
    ]
    return {"accuracy": table(header, rows)}
