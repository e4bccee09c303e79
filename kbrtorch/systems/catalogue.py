"""Example systems, each with the inputs and the order at which it is benchmarked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from kbrtorch.data.excitation import random_inputs
from kbrtorch.support.arrays import Device, even_times, pad
from kbrtorch.systems.system import System


def seven(device: Device = "cpu") -> System:
    """The seven-state polynomial system in Bouvrie and Hamzi (2010)."""

    def f(x: Tensor, inputs: Tensor) -> Tensor:
        x1, x2, x3, _, x5, _, x7 = x.unbind(-1)
        c1, c2, c3, c4, c5, c6, _ = (x**3).unbind(-1)
        u = inputs[..., 0]
        rates = [
            u - c1,
            x1 * x2 * (3 * x2 - x1) - c2 - u,
            x5 - c3 + u,
            x1 - x2 + x3 - c4 + 2 * u,
            x1 * x2 * x3 - c5 + u,
            x5 - c5 - c6 + 2 * u,
            2 * (x5 - c6) - c5 - x7 + 4 * u,
        ]
        return torch.stack(rates, -1)

    def h(x: Tensor) -> Tensor:
        x1, x2, x3, x4, x5, x6, x7 = x.unbind(-1)
        return (x1 - x2**2 + x3 * (1 + x4) + x5 + 2 * (x7 - x6))[..., None]

    return System(f, h, 7, 1, device=device)


def reducible(device: Device = "cpu") -> System:
    """Two states whose output obeys ẏ = −y³ + u, so that order 1 is exact."""

    def f(x: Tensor, u: Tensor) -> Tensor:
        a, b = x.unbind(-1)
        first = -3 * a**3 + a * b * (a + 2 * b) - b**3
        second = 2 * a**3 + 10 * a * b * (b - a) - 3 * b**3 - u[..., 0]
        return torch.stack([first, second], -1)

    return System(f, lambda x: 2 * x[..., :1] - x[..., 1:], 2, 1, device=device)


def nonnormal(device: Device = "cpu") -> System:
    """Three states, of which the smallest matters most (Otto, Padovan and Rowley, 2023)."""

    def f(x: Tensor, u: Tensor) -> Tensor:
        x1, x2, x3 = x.unbind(-1)
        return torch.stack([x1 * (20 * x3 - 1), x2 * (20 * x3 - 2), -5 * x3], -1) + u

    return System(f, lambda x: x.sum(-1, keepdim=True), 3, 1, device=device)


def ladder(n_states: int = 100, device: Device = "cpu") -> System:
    """MORwiki's RC ladder, whose resistors and diodes carry the current e^(40v) + v − 1."""

    def current(v: Tensor) -> Tensor:
        return (40 * v).exp() - 1 + v

    def f(x: Tensor, u: Tensor) -> Tensor:
        onward = current(x[..., :-1] - x[..., 1:])
        return torch.cat([u - current(x[..., :1]), onward], -1) - pad(onward, (0, 1))

    return System(f, lambda x: x[..., :1], n_states, 1, device=device)


def burgers(n_states: int = 100, device: Device = "cpu") -> System:
    """v_t = 0.02 v_xx − (v²/2)_x on (0, 1], with v(0) = u, v_x(1) = 0 and y = v(1)."""

    def f(x: Tensor, u: Tensor) -> Tensor:
        v = torch.cat([u, x, x[..., -2:-1]], -1)
        left, right = v[..., :-2], v[..., 2:]
        return 0.02 * n_states**2 * (left + right - 2 * x) + n_states / 4 * (left - right) * (left + right)

    return System(f, lambda x: x[..., -1:], n_states, 1, device=device)


def reactor(n_states: int = 60, device: Device = "cpu") -> System:
    """An exothermic tubular reactor in SI units, with a rest point far from zero.

    The states are the cells' concentrations (mol/m³), then their temperatures (K). The inputs are the flow
    speed and the wall temperature, and the outputs the outlet concentration and the mean temperature.
    """
    cells = n_states // 2

    def transport(field: Tensor, inlet: float, speed: Tensor) -> Tensor:
        upstream = pad(field[..., :-1], (1, 0), value=inlet)
        downstream = torch.cat([field[..., 1:], field[..., -1:]], -1)
        return speed * cells * (upstream - field) + 0.002 * cells**2 * (upstream + downstream - 2 * field)

    def f(x: Tensor, u: Tensor) -> Tensor:
        concentration, temperature = x[..., :cells], x[..., cells:]
        speed, wall = u[..., :1], u[..., 1:]
        reaction = 0.08 * concentration * torch.exp(6000 * (1 / 350 - 1 / temperature))
        heat = transport(temperature, 340.0, speed) + 0.06 * reaction + 0.3 * (wall - temperature)
        return torch.cat([transport(concentration, 1000.0, speed) - reaction, heat], -1)

    def h(x: Tensor) -> Tensor:
        return torch.stack([x[..., cells - 1], x[..., cells:].mean(-1)], -1)

    guess = [600.0] * cells + [350.0] * cells
    return System(
        f,
        h,
        n_states,
        2,
        x_rest=guess,
        u_rest=[0.1, 340.0],
        input_names=["speed [m/s]", "wall [K]"],
        output_names=["outlet [mol/m3]", "temperature [K]"],
        device=device,
    )


def pendulums(n_states: int = 40, device: Device = "cpu") -> System:
    """A lightly damped chain of pendulums on a torsion rod, clamped at one end and twisted at the other.

    The states are the angles, then their rates. The output is the sideways position of the last bob.
    """
    count = n_states // 2

    def f(x: Tensor, u: Tensor) -> Tensor:
        angle, rate = x[..., :count], x[..., count:]
        strain = angle + 0.02 * rate  # the rod damps the fast modes most
        torque = torch.cat([count**2 * strain.diff(prepend=torch.zeros_like(u)), count * u], -1)
        return torch.cat([rate, torque.diff() - 4 * angle.sin() - 0.2 * rate], -1)

    return System(f, lambda x: x[..., count - 1 : count].sin(), n_states, 1, device=device)


def friction(device: Device = "cpu") -> System:
    """A mass on a spring, with dry friction that turns within a speed of 0.01."""

    def f(x: Tensor, u: Tensor) -> Tensor:
        position, speed = x.unbind(-1)
        return torch.stack([speed, u[..., 0] - position - 0.2 * (speed + (speed / 0.01).tanh())], -1)

    return System(f, lambda x: x[..., :1], 2, 1, device=device)


def deadzone(device: Device = "cpu") -> System:
    """A mass on a spring, whose actuator ignores inputs below 0.2 and saturates at 0.7."""

    def f(x: Tensor, inputs: Tensor) -> Tensor:
        (position, speed), u = x.unbind(-1), inputs[..., 0]
        force = (u - u.clamp(-0.2, 0.2)).clamp(-0.5, 0.5)
        return torch.stack([speed, 4 * (force - position) - speed], -1)

    return System(f, lambda x: x[..., :1], 2, 1, device=device)


@dataclass(frozen=True)
class Example:
    """A system's maker, a fitting order, and the recipe for its typical inputs."""

    make: Callable[..., System]
    order: int
    horizon: float
    step: float
    low: tuple[float, ...]
    high: tuple[float, ...]
    hold: tuple[float, float]
    rest: tuple[float, ...] = (0.0,)

    def inputs(self, runs: int, seed: int = 0) -> tuple[Tensor, Tensor]:
        """t (T,) and u (runs, T, m)."""
        t = even_times(self.horizon, self.step)
        return t, random_inputs(t, self.low, self.high, runs, hold=self.hold, rest=self.rest, seed=seed)


EXAMPLES = {
    "seven": Example(seven, 2, 5, 0.01, (-1,), (1,), (0.03, 0.2)),
    "reducible": Example(reducible, 1, 10, 0.02, (-1,), (1,), (0.2, 2)),
    "nonnormal": Example(nonnormal, 2, 10, 0.02, (0,), (0.24,), (0.3, 4)),
    "ladder": Example(ladder, 3, 10, 0.02, (0,), (1,), (0.2, 3)),
    "burgers": Example(burgers, 5, 8, 0.02, (0,), (1,), (0.3, 2)),
    "reactor": Example(reactor, 4, 80, 0.2, (0.05, 325), (0.15, 355), (3, 20), (0.1, 340)),
    "pendulums": Example(pendulums, 4, 20, 0.04, (-2,), (2,), (0.3, 2.5)),
    "friction": Example(friction, 2, 20, 0.05, (-1,), (1,), (0.3, 3)),
    "deadzone": Example(deadzone, 2, 15, 0.05, (-1,), (1,), (0.3, 3)),
}
