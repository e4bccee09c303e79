"""Plants with parameters: small ones, on which the defaults for those were chosen, and two public ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import kbrtorch as kbr
from benchmarks import large
from benchmarks.harness import Bench, percent, table

T = np.linspace(0, 10, 151)
SEEDS, RUNS, TEST_RUNS = range(2), 24, 48
PUBLIC = [*((large.thruster, seed) for seed in range(5)), (large.anemometer, 0)]


class Plant(NamedTuple):
    """Its first input moves between 0 and 1. The others are log-uniform within their `ranges`."""

    rates: Callable[[Tensor, Tensor], Tensor]
    states: int
    outputs: list[int]
    ranges: list[tuple[float, float]]
    order: int

    def system(self) -> kbr.System:
        rest = [0, *np.sqrt(np.prod(self.ranges, 1))]
        return kbr.System(self.rates, lambda x: x[..., self.outputs], self.states, len(rest), u_rest=rest)

    def inputs(self, runs: int, seed: int) -> Tensor:
        drive = kbr.random_inputs(T, 0, 1, runs, seed=seed)
        values = np.exp(
            np.random.default_rng(seed).uniform(*np.log(self.ranges).T, (runs, 1, len(self.ranges)))
        )
        return torch.cat([drive, drive.new_tensor(values).expand(-1, len(T), -1)], 2)


def _conduction(x: Tensor, heater: Tensor, conductivities: Tensor | float) -> Tensor:
    fluxes = conductivities * x.diff()
    return torch.cat([-heater, fluxes, 0 * heater], -1).diff()


def _fin(x: Tensor, u: Tensor) -> Tensor:
    """A rod that loses heat along its length, and at its tip."""
    at_tip = torch.arange(x.shape[-1]) == x.shape[-1] - 1
    return _conduction(x, u[..., :1], 30.0) - (u[..., 1:2] + u[..., 2:] * at_tip) * x


def _wall(x: Tensor, u: Tensor) -> Tensor:
    """Three layers, each with its own conductivity."""
    return _conduction(x, u[..., :1], u[..., 1:].repeat_interleave(5, -1)) - 0.2 * x


def _store(x: Tensor, u: Tensor) -> Tensor:
    """The rates are divided by a heat capacity, and so are not affine in it."""
    return (_conduction(x, u[..., :1], 10.0) - u[..., 2:] * x) / u[..., 1:2]


def _chain(x: Tensor, u: Tensor) -> Tensor:
    """Masses between springs and dampers."""
    positions, speeds = x.chunk(2, -1)
    stretches = torch.nn.functional.pad(u[..., 1:2] * positions + u[..., 2:] * speeds, (0, 1))
    return torch.cat([speeds, torch.cat([-u[..., :1], stretches.diff()], -1).diff() - 0.3 * speeds], -1)


def _radiator(x: Tensor, u: Tensor) -> Tensor:
    """A nonlinear loss, whose size is a parameter."""
    return _conduction(x, 3 * u[..., :1], 10.0) - (u[..., 1:2] + u[..., 2:] * x**2) * x


PLANTS = {
    "fin": Plant(_fin, 20, [0, 19], [(0.003, 3), (0.01, 30)], 5),
    "wall": Plant(_wall, 16, [2, 13], [(0.5, 30)] * 3, 6),
    "store": Plant(_store, 12, [0, 11], [(0.3, 10), (0.01, 1)], 4),
    "chain": Plant(_chain, 12, [0], [(5, 20), (0.1, 5)], 6),
    "radiator": Plant(_radiator, 12, [0, 11], [(0.01, 1), (0.01, 10)], 4),
}


def errors(name: str, seed: int) -> list[float]:
    """On all test runs together, on the worst of them, and as reported for the worst corner."""
    plant, system = PLANTS[name], PLANTS[name].system()
    model = kbr.reduce(system, T, plant.inputs(RUNS, 2 * seed), order=plant.order, seed=seed)
    u = plant.inputs(TEST_RUNS, 2 * seed + 1)
    y, true = model.simulate(T, u).y, system.simulate(T, u, states=False, tolerance=1e-6).y
    corner = model.info.get("worst_corner", {}).get("error", np.nan)
    return [kbr.relative_error(y, true), max(map(kbr.relative_error, y, true)), corner]


def small_table(found: list[list[float]]) -> str:
    by_plant = zip(PLANTS.items(), np.reshape(found, (len(PLANTS), len(SEEDS), -1)), strict=True)
    rows = [
        [f"{name}, {plant.order}", *("; ".join(map(percent, column)) for column in each.T)]
        for (name, plant), each in by_plant
    ]
    return table(["Plant, order", "Test error", "Its worst run", "Reported worst corner"], rows)


def public_table(found: list[dict[str, float]]) -> str:
    rows = [
        [
            f"{case.__name__}, seed {seed}",
            *(percent(each[key]) for key in ("error", "validation", "corner")),
            f"{each['seconds']:.0f} s, {each['GB']:.2f} GB",
        ]
        for (case, seed), each in zip(PUBLIC, found, strict=True)
    ]
    return table(["System", "Test error", "Reported", "Reported worst corner", "Time, memory"], rows)


def run(bench: Bench) -> dict[str, str]:
    small = bench.measure((errors, name, seed) for name in PLANTS for seed in SEEDS)
    public = bench.measure((case, bench.data / "mor", seed) for case, seed in PUBLIC)
    return {"parametric": small_table(small), "public parametric": public_table(public)}
