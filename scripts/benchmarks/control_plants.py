"""Four plants for predictive control, each with its model and its set points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

import kbrtorch as kbr
from benchmarks.harness import TRAINING_RUNS
from kbrtorch.systems.catalogue import EXAMPLES, Example

_SETTLING = 8  # of the training horizons


def column() -> kbr.System:
    """Skogestad's column A, with its reflux and boilup as the inputs. Time is in minutes.

    The states are the light fractions of the 41 stages from the reboiler up, and then their holdups.
    Proportional controllers hold the two levels by the flows of the products.
    """
    stages, feed, reflux = 41, pad(torch.ones(1), (20, 20)).double(), 2.70629
    usual_liquid = reflux + (torch.arange(1, stages - 1) <= 20)

    def f(x: Tensor, u: Tensor) -> Tensor:
        fraction, holdup = x[..., :stages], x[..., stages:]
        down = torch.cat([usual_liquid + (holdup[..., 1:-1] - 0.5) / 0.063, u[..., :1]], -1)
        drawn = (0.5 + 10 * (holdup - 0.5)) * (torch.arange(stages) % (stages - 1) == 0)
        in_vapour = 1.5 * fraction[..., :-1] / (1 + 0.5 * fraction[..., :-1])

        def inflow(upwards: Tensor) -> Tensor:
            return -pad(upwards, (1, 1)).diff()

        filling = inflow(u[..., 1:] - down) + feed - drawn
        light = inflow(u[..., 1:] * in_vapour - down * fraction[..., 1:]) + 0.5 * feed - drawn * fraction
        return torch.cat([(light - fraction * filling) / holdup, filling], -1)

    guess = np.append(np.linspace(0.01, 0.99, stages), np.full(stages, 0.5))
    return kbr.System(
        f, lambda x: x[..., [stages - 1, 0]], 2 * stages, 2, x_rest=guess, u_rest=[reflux, reflux + 0.5]
    )


def stirred_tank() -> kbr.System:
    """An exothermic tank reactor at its unstable steady state (Henson and Seborg). Time is in minutes.

    The states are the concentration (mol/l) and the temperature (K), and the input is the coolant's.
    """

    def f(x: Tensor, u: Tensor) -> Tensor:
        concentration, temperature = x.unbind(-1)
        reaction = 7.2e10 * torch.exp(-8750 / temperature) * concentration
        heating = 350 - temperature + 5e4 / 239 * reaction + 500 / 239 * (u[..., 0] - temperature)
        return torch.stack([1 - concentration - reaction, heating], -1)

    return kbr.System(f, lambda x: x[..., 1:], 2, 1, x_rest=[0.5, 350], u_rest=[300])


@dataclass(frozen=True)
class Task:
    """What a controller is given, but for its model."""

    plant: kbr.System
    dt: float
    reduce: Callable[[int], kbr.ReducedODE]  # from a seed
    set_points: Callable[[np.random.Generator, int], np.ndarray]  # (count, p), which the plant can hold


def _from_equations(example: Example, dt: float) -> Task:
    plant, low, high = example.make(), np.array(example.low), np.array(example.high)

    def reduce(seed: int) -> kbr.ReducedODE:
        return kbr.reduce(plant, *example.inputs(TRAINING_RUNS, seed), order=example.order, seed=seed)

    def set_points(random: np.random.Generator, count: int) -> np.ndarray:
        u = low + (high - low) * random.uniform(0.2, 0.8, (count, 1, len(low)))
        return plant.simulate([0, _SETTLING * example.horizon], u.repeat(2, 1)).y[:, -1].numpy()

    return Task(plant, dt, reduce, set_points)


def _from_a_closed_loop(dt: float = 0.05, samples: int = 2000) -> Task:
    """The tank is logged under a proportional controller, whose set point steps, with some dither."""
    plant, t = stirred_tank(), dt * np.arange(samples)

    def reduce(seed: int) -> kbr.ReducedODE:
        random, x, rows = np.random.default_rng(seed), plant.x_rest, []
        for wanted in random.uniform(347, 353, samples // 25).repeat(25):
            y = float(x[1]) + 0.03 * random.normal()
            u = np.clip(300 + 7 * (wanted - y) + 2 * random.normal(), 280, 320)
            rows.append((u, y))
            x = plant.simulate([0, dt], [u, u], x0=x).x[-1]
        return kbr.reduce(kbr.Trajectories(t, *np.transpose(rows)), order=2, seed=seed)

    return Task(plant, dt, reduce, lambda random, count: random.uniform(347, 353, (count, 1)))


_COLUMN = Example(column, 6, 600, 2, (2.68629, 3.18629), (2.72629, 3.22629), (10, 150), (2.70629, 3.20629))
TASKS: dict[str, Callable[[], Task]] = {
    "ladder": lambda: _from_equations(EXAMPLES["ladder"], 0.06),
    "reactor": lambda: _from_equations(EXAMPLES["reactor"], 1),
    "column": lambda: _from_equations(_COLUMN, 10),
    "unstable tank": _from_a_closed_loop,
}
