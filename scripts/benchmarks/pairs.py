"""Simulators, and seeded plants that differ from them: in all their constants, and in what they leave out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

import kbrtorch as kbr

T = np.linspace(0, 25, 500)
NOISE = 0.02  # of each output's spread
NAMED = (0.6, 1.6)  # the range of the constant that is an input

# The first constant may be named. All are 1 in the simulator, and its `extra` effects are 0.
Rates = Callable[[list[Tensor], list[Tensor], list, float], list[Tensor]]


@dataclass(frozen=True)
class Pair:
    rates: Rates
    outputs: Callable[[list[Tensor]], list[Tensor]]
    states: int
    order: int
    inputs: int = 1

    def system(
        self, constants: np.ndarray | None = None, extra: float = 0, named: bool = False
    ) -> kbr.System:
        values = [1.0] * 4 if constants is None else constants.tolist()

        def f(x: Tensor, u: Tensor) -> Tensor:
            c = [u[..., -1], *values[1:]] if named else values
            return torch.stack(self.rates(list(x.unbind(-1)), list(u.unbind(-1)), c, extra), -1)

        return kbr.System(
            f,
            lambda x: torch.stack(self.outputs(list(x.unbind(-1))), -1),
            self.states,
            self.inputs + named,
            u_rest=[0] * self.inputs + [1] * named,
        )

    def inputs_of(self, runs: int, seed: int, named: bool = False) -> Tensor:
        u = kbr.random_inputs(T, [-1] * self.inputs, 1, runs, hold=(0.3, 3), seed=seed)
        u = u / u.abs().amax(1, keepdim=True) if runs < 16 else u
        constants = u.new_tensor(np.random.default_rng(seed).uniform(*NAMED, (runs, 1, 1)))
        return torch.cat([u, constants.expand(-1, len(T), 1)], 2) if named else u

    def reduced(self, named: bool) -> kbr.ReducedODE:
        return kbr.reduce(self.system(named=named), T, self.inputs_of(48, 0, named), order=self.order)


def _spring(x: list, u: list, c: list, extra: float) -> list:
    """Duffing's oscillator. The plant has dry friction."""
    force = c[3] * u[0] - c[1] * x[0] - 0.5 * c[2] * x[0] ** 3
    return [2 * x[1], 2 * (force - 0.35 * c[0] * x[1] - 0.08 * extra * (10 * x[1]).tanh())]


def _tanks(x: list, u: list, c: list, extra: float) -> list:
    """The plant's pump saturates, and its lower tank leaks when high."""
    flows, pump = [(1 + each).clamp_min(0.01).sqrt() for each in x], u[0] - 0.2 * extra * u[0] ** 3
    leak = 0.3 * extra * torch.nn.functional.softplus(x[1] - 0.3, 10)
    return [2 * c[1] * (1 + 0.5 * c[0] * pump - flows[0]), 2 * c[2] * (flows[0] - flows[1]) - leak]


def _rod(x: list, u: list, c: list, extra: float) -> list:
    """Heat in 12 cells. The plant's conductivity grows with the temperature, and its room is warmer."""
    cells = torch.stack([c[2] * u[0], *x, x[-1]], -1)
    flux = (1 + 0.4 * extra * (cells[..., 1:] + cells[..., :-1]) / 2) * cells.diff()
    losses = 0.4 * c[0] * (cells[..., 1:-1].movedim(-1, 0) - 0.1 * extra)
    return list(50 * c[1] * flux.diff().movedim(-1, 0) - losses - c[3] * torch.stack(x) ** 3)


def _reactor(x: list, u: list, c: list, extra: float) -> list:
    """Concentration and temperature. The plant's jacket lags."""
    reaction = 0.6 * c[1] * (1 + x[0]) * (1.2 * c[2] * x[1]).exp() - 0.6 * c[1]
    jacket = extra * x[2] + (1 - extra) * u[0]
    return [
        -x[0] - reaction,
        0.5 * c[3] * reaction + 1.5 * c[0] * (jacket - x[1]) - 0.5 * x[1],
        5 * (u[0] - x[2]),
    ]


def _pendulum(x: list, u: list, c: list, extra: float) -> list:
    """The plant has drag, and its motor an offset."""
    drag = 0.6 * c[0] * x[1] + 0.3 * extra * x[1] * (x[1] ** 2 + 0.01).sqrt()
    return [x[1], 1.8 * c[1] * (u[0] + 0.1 * extra) - 4 * c[2] * x[0].sin() - drag]


def _servo(x: list, u: list, c: list, extra: float) -> list:
    """It integrates. The plant's drive has a dead zone."""
    drive = u[0] - 0.15 * extra * (u[0] / 0.15).tanh()
    return [x[1], 2 * c[1] * x[2] - 1.5 * c[0] * x[1] - 0.5 * c[2] * x[1] ** 3, 6 * c[3] * (drive - x[2])]


def _rooms(x: list, u: list, c: list, extra: float) -> list:
    """Two heaters and a wall, all linear. In the plant, air flows between the rooms."""
    draught = 0.4 * extra * (x[0] - x[1]) * ((x[0] - x[1]) ** 2 + 0.01).sqrt()
    first = c[1] * u[0] - 0.8 * c[0] * x[0] + 0.6 * (x[2] - x[0]) - draught
    return [first, c[2] * u[1] - 0.5 * x[1] + x[2] - x[1] + draught, 0.3 * c[3] * (x[0] + x[1] - 2 * x[2])]


def _cell(x: list, u: list, c: list, extra: float) -> list:
    """A charge, a polarisation and a filtered voltage. The plant has a second, slow polarisation."""
    voltage = x[0] + 0.3 * (2 * c[3] * x[0]).tanh() + x[1] + extra * x[2] + 0.1 * (2 * u[0]).asinh()
    polarisations = 2 * c[1] * (0.3 * c[0] * u[0] - x[1]), 0.4 * (0.3 * u[0] - x[2])
    return [0.15 * c[2] * u[0], *polarisations, 12 * (voltage - x[3])]


PAIRS = {
    "spring": Pair(_spring, lambda x: x[:1], 2, 2),
    "tanks": Pair(_tanks, lambda x: x[1:], 2, 2),
    "rod": Pair(_rod, lambda x: x[-1:], 12, 4),
    "reactor": Pair(_reactor, lambda x: x[:2], 3, 2),
    "pendulum": Pair(_pendulum, lambda x: [x[0].sin()], 2, 2),
    "servo": Pair(_servo, lambda x: x[:1], 3, 3),
    "rooms": Pair(_rooms, lambda x: x[:2], 3, 3, 2),
    "cell": Pair(_cell, lambda x: x[3:], 4, 3),
}
# How far the constants are off, the size of the extra effects, and the share of the range that the log spans.
CONDITIONS = {"different": (0.2, 1, 1), "narrow log": (0.2, 1, 0.4), "slightly different": (0.03, 0.2, 1)}
CONDITIONS |= {"the same": (0, 0, 1), "steps": (0.1, 0.5, 1)}
STEPS = (
    0.05,
    0.25,
    0.5,
    0.9,
)  # in that last condition the logs hold one of these levels each, and are precise


def case(name: str, condition: str, seed: int) -> tuple[kbr.Trajectories, kbr.Trajectories]:
    """One noisy log of the plant, and eight exact runs over the whole range to test on."""
    pair, (off, extra, share) = PAIRS[name], CONDITIONS[condition]
    random = np.random.default_rng([seed, list(PAIRS).index(name)])
    plant = pair.system(np.exp(off * random.normal(size=4).clip(-1.8, 1.8)), extra)
    u = torch.cat([share * pair.inputs_of(1, 100 + seed), pair.inputs_of(8, 200 + seed)])
    if condition == "steps":
        u = torch.cat([u.new_tensor(STEPS)[:, None, None].expand(-1, *u.shape[1:]), u[1:]])
    y = plant.simulate(T, u, tolerance=1e-6).y
    logged = slice(len(STEPS)) if condition == "steps" else 0
    return noisy(
        u[logged], y[logged], random, NOISE / 50 if condition == "steps" else NOISE
    ), kbr.Trajectories(T, u[-8:], y[-8:])


def noisy(u: Tensor, y: Tensor, random: np.random.Generator, noise: float = NOISE) -> kbr.Trajectories:
    return kbr.Trajectories(
        T, u, y + noise * y.flatten(0, -2).std(0) * y.new_tensor(random.normal(size=y.shape))
    )
