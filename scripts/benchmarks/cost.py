"""The time of a reduction: by default, at a high order, on a busy machine, and beside another checkout."""

import subprocess
import sys
import time
from pathlib import Path

import kbrtorch as kbr
from benchmarks.accuracy import SYSTEMS, ours
from benchmarks.harness import Bench, in_checkout, peak_gigabytes, percent, table


def high_order(folder: Path) -> list[str]:
    record = kbr.read_trajectories(folder / "WienerHammerBenchmark.csv", inputs=0, outputs=1, step=1 / 51200)
    began = time.perf_counter()
    model = kbr.reduce(record.between(5200, 55200), order=20)
    return [
        f"{time.perf_counter() - began:.0f} s",
        f"{peak_gigabytes():.2f} GB",
        percent(model.validation_error),
    ]


def in_company(folder: Path, busy: int) -> tuple[float, float]:
    """Seconds to reduce the tanks beside `busy` spinning processes, and the validation error."""
    runs = kbr.read_trajectories(folder / "dataBenchmark.csv", inputs="uEst", outputs="yEst", step=4)
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(busy)]
    try:
        began = time.perf_counter()
        error = kbr.reduce(runs, order=2).validation_error
        return time.perf_counter() - began, error
    finally:
        for other in others:
            other.kill()


def beside_baseline(bench: Bench) -> str:
    calls = [
        call
        for name in SYSTEMS
        for call in ((in_checkout, bench.baseline, ours, name, 0, "extra"), (ours, name, 0, "extra"))
    ]
    results = bench.measure(calls)
    rows = [
        [name]
        + [f"{percent(each['error'])} in {each['seconds']:.0f} s" for each in (old, new)]
        + [f"{new['seconds'] / old['seconds']:.2f}"]
        for name, old, new in zip(SYSTEMS, results[::2], results[1::2], strict=True)
    ]
    return table(["System", "Baseline", "This version", "Ratio of times"], rows)


def run(bench: Bench) -> dict[str, str]:
    folder = bench.data / "measured"
    high, *results = bench.measure([(high_order, folder), *((ours, name, 0, "extra") for name in SYSTEMS)])
    rows = [
        ["Time", *(f"{each['seconds']:.0f} s" for each in results)],
        ["Peak memory", *(f"{each['GB']:.2f} GB" for each in results)],
    ]
    alone, crowded = bench.measure([(in_company, folder, busy) for busy in (0, 2)], alone=True)
    return {
        "cost": table(["", *SYSTEMS], rows),
        "high-order": table(["Time", "Peak memory", "Validation error"], [high]),
        "busy": table(
            ["Alone", "Beside two busy processes", "Same validation error, to every digit"],
            [[f"{alone[0]:.0f} s", f"{crowded[0]:.0f} s", "yes" if alone[1] == crowded[1] else "no"]],
        ),
    } | ({"baseline": beside_baseline(bench)} if bench.baseline else {})
