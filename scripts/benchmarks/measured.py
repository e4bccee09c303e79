"""Reduction from the public recordings, beside a subspace method and jax-sysid."""

import time
from pathlib import Path

import torch

import kbrtorch as kbr
from benchmarks import identifiers, trust
from benchmarks.harness import Bench, percent, table
from benchmarks.rigs import RIGS

_STRETCHES, _SHORTEST = 16, 250


def listed(errors: list[float]) -> str:
    return " / ".join(f"{each:.3g}" if each < 1e5 else "diverges" for each in errors)


def ours(name: str, folder: Path) -> tuple[list[str], list[str]]:
    """Its errors, and how far it can be trusted on stretches of the first test record."""
    rig, began = RIGS[name](folder), time.perf_counter()
    model = kbr.reduce(rig.training, order=rig.order)
    seconds, test = time.perf_counter() - began, rig.tests[0]
    length = max(len(test.t) // _STRETCHES, _SHORTEST)
    u, y = (each.unfold(0, length, length).mT for each in (test.u, test.y))
    verdicts = trust.judged(model, test.t.diff().median() * torch.arange(length), u, y, rig.start)
    title = f"{rig.title}; {rig.order}"
    cells = [
        title,
        f"**{listed(rig.errors_of(model))}**",
        percent(model.validation_error),
        f"{seconds:.0f} s",
    ]
    return cells, [rig.title.partition(",")[0].removesuffix(" / arrow").removesuffix(" / HWFTa"), *verdicts]


def theirs(name: str, folder: Path) -> list[str]:
    rig = RIGS[name](folder)
    return [listed(identifiers.errors(rig, fit)) for fit in (identifiers.subspace, identifiers.jax_sysid)]


def run(bench: Bench) -> dict[str, str]:
    results = bench.measure([(job, name, bench.data / "measured") for job in (ours, theirs) for name in RIGS])
    own, others = results[: len(RIGS)], results[len(RIGS) :]
    header = ["Set; order", "kbrtorch", "Its validation error", "Its time", "N4SID", "jax-sysid"]
    return {
        "rigs": table(header, [[*cells, *peers] for (cells, _), peers in zip(own, others, strict=True)]),
        "trust-measured": table(["Set", *trust.HEADER], [verdicts for _, verdicts in own]),
    }
