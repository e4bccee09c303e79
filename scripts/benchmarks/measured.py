"""Reduction from the public recordings, beside a linear model."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

import kbrtorch as kbr
from benchmarks import output_error, trust
from benchmarks.harness import Bench, percent, processor_seconds, table
from benchmarks.rigs import RIGS, listed

SEEDS = (0, 1, 2)
_STRETCHES, _SHORTEST = 16, 250
_MOST_FOR_LINEAR = 6000  # samples


def ours(name: str, folder: Path, seed: int) -> dict[str, Any]:
    """Its errors, and how far it can be trusted on stretches of the first test record."""
    rig, began = RIGS[name](folder), processor_seconds()
    model = kbr.reduce(rig.training, order=rig.order, seed=seed)
    seconds, test = processor_seconds() - began, rig.tests[0]
    length = min(max(len(test.t) // _STRETCHES, _SHORTEST), len(test.t))
    tests = rig.tests if rig.pools_tests else [test]
    u, y = (torch.cat([getattr(each, name).unfold(0, length, length).mT for each in tests]) for name in "uy")
    verdicts = trust.judged(model, test.t.diff().median() * torch.arange(length), u, y, rig.start)
    return {
        "errors": rig.errors_of(model),
        "reported": model.validation_error,
        "seconds": seconds,
        "trust": verdicts,
    }


def linear(name: str, folder: Path) -> str:
    rig = RIGS[name](folder)
    (log, *others), (test, *_) = rig.training, rig.tests
    if others or len(log.t) > _MOST_FOR_LINEAR:
        return ""
    u, y, u_test, y_test = (each.numpy() for each in (log.u, log.y, test.u, test.y))
    return listed([rig.error(output_error.fitted(u, y, rig.order)(u_test, y_test[: rig.start]), test)])


def tables(results: dict[str, list[dict[str, Any]]], folder: Path) -> dict[str, str]:
    """From each set's results by seed."""
    rows, verdicts = [], []
    for name, seeds in results.items():
        rig = RIGS[name](folder)
        errors, reported = (np.mean([each[key] for each in seeds], 0) for key in ("errors", "reported"))
        by_seed, longest = (
            ", ".join(listed(each["errors"]) for each in seeds),
            max(each["seconds"] for each in seeds),
        )
        rows.append(
            [
                f"{rig.title}; {rig.order}",
                f"**{listed(errors)}**",
                by_seed,
                percent(reported),
                f"{longest:.0f} s",
                linear(name, folder),
            ]
        )
        verdicts.append([rig.title.partition(",")[0].partition(" / ")[0], *seeds[0]["trust"]])
    return {
        "rigs": table(["Set; order", "Test error", "By seed", "Reported", "Longest time", "Linear"], rows),
        "trust-measured": table(["Set", *trust.HEADER], verdicts),
    }


def run(bench: Bench) -> dict[str, str]:
    folder = bench.data / "measured"
    results = iter(bench.measure([(ours, name, folder, seed) for name in RIGS for seed in SEEDS]))
    return tables({name: [next(results) for _ in SEEDS] for name in RIGS}, folder)
