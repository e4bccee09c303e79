"""Whether extra runs that are chosen by the error bands train a better model than random ones."""

import copy

import numpy as np
import torch

import kbrtorch as kbr
from benchmarks.accuracy import SYSTEMS
from benchmarks.harness import Bench, percent, protocol, table
from kbrtorch.evidence.extra_runs import similar_inputs
from kbrtorch.systems.catalogue import EXAMPLES

POOL, VALIDATION, TESTS, ROUNDS = 600, 40, 128, 2
DESIGNS = {"80 chosen": (40, True), "80 random": (40, False), "160 random": (80, False)}


def compared(name: str) -> list[str]:
    example, (t, u, _), random = EXAMPLES[name], protocol(name, 0), np.random.default_rng(0)
    system, bounds = example.make(), torch.stack(u.flatten(0, 1).aminmax(dim=0))
    pool = similar_inputs(t, u, bounds, system.u_rest, random.uniform(0.8, 1.25, POOL), random)
    inputs = torch.cat([u, pool, example.inputs(TESTS, 1)[1]])
    y = system.simulate(t, inputs, states=False, tolerance=1e-5).y
    first = kbr.reduce(system, t, u, order=example.order, extra_runs=0, varied_runs=0, iterations=20)

    def runs(numbers: list[int] | range) -> kbr.Trajectories:
        return kbr.Trajectories(t, inputs[list(numbers)], y[list(numbers)], x0=system.x_rest)

    def trained(count: int, by_bands: bool) -> str:
        model, used, held = copy.deepcopy(first), list(range(len(u))), range(len(u), len(u) + VALIDATION)
        for _ in range(ROUNDS):
            left = np.setdiff1d(range(held.stop, len(u) + POOL), used)
            if by_bands:
                left = left[
                    model.simulate(t, inputs[left], uncertainty=True).std.norm(dim=(1, 2)).argsort().flip(0)
                ]
            used += left[:count].tolist()
            kbr.fine_tune(model, runs(used), validation=runs(held), iterations=16)
        size = (y[-TESTS:] - system.y_rest).square().mean((0, 1)).sqrt()
        squares = ((model.simulate(t, inputs[-TESTS:]).y - y[-TESTS:]) / size).square().mean((1, 2))
        return f"{percent(float(squares.mean().sqrt()))}, {percent(float(squares.max().sqrt()))}"

    return [name, *(trained(*design) for design in DESIGNS.values())]


def run(bench: Bench) -> dict[str, str]:
    return {
        "active": table(
            ["Error, and the worst run's", *DESIGNS], bench.measure([(compared, name) for name in SYSTEMS])
        )
    }
