"""Logging a plant: its excitation, its controller and its noise."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.signal import cont2discrete, lfilter

from benchmarks.plants import Plant, Random, between


@dataclass(frozen=True)
class Log:
    t: np.ndarray  # (T,)
    u: np.ndarray  # (T, m)
    y: np.ndarray  # (T, p)
    true: np.ndarray  # y without the sensor's noise

    def after(self, count: int) -> "Log":
        return Log(self.t[: len(self.t) - count], self.u[count:], self.y[count:], self.true[count:])


@dataclass(frozen=True)
class Controller:
    """s⁺ = A s + B e, and C s + D e is added to the first input. e is the first output less its set point."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: float = 0

    @classmethod
    def proportional(cls, gain: float) -> "Controller":
        """It acts one sample late."""
        return cls(np.zeros((1, 1)), np.ones(1), np.array([-gain]))

    @classmethod
    def pi(cls, gain: float, samples_to_reset: float) -> "Controller":
        return cls(np.ones((1, 1)), np.ones(1), np.array([-gain / samples_to_reset]), -gain)

    @classmethod
    def lqg(cls, plant: Plant, step: float) -> "Controller":
        A, B, C = (each := linearised(plant))[0], each[1][:, :1], each[2][:1]
        A, B, *_ = cont2discrete((A, B, C, 0), step)
        cost = scipy.linalg.solve_discrete_are(A, B, 3 * C.T @ C, 1)
        variance = scipy.linalg.solve_discrete_are(A.T, C.T, 10 * B @ B.T, 1)
        K, L = B.T @ cost @ A / (1 + B.T @ cost @ B), A @ variance @ C.T / (1 + C @ variance @ C.T)
        return cls(A - B @ K - L @ C, L[:, 0], -K[0])


def linearised(plant: Plant) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, B and C at the origin."""
    x, u, h = np.zeros(plant.states), np.zeros(plant.inputs), 1e-6
    by_states = [np.append(plant.rates(d, u), plant.output(d, u)) for d in h * np.eye(len(x))]
    slopes = (np.transpose(by_states) - np.append(plant.rates(x, u), plant.output(x, u))[:, None]) / h
    B = np.transpose([plant.rates(x, d) - plant.rates(x, u) for d in h * np.eye(len(u))]) / h
    return slopes[: len(x)], B, slopes[len(x) :]


def coloured(random: Random, shape: tuple[int, int], length: float) -> np.ndarray:
    """Noise of unit variance, that forgets over `length` samples."""
    kept = np.exp(-1 / length)
    first = random.normal(size=(1, shape[1]))
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.normal(size=shape), 0, kept * first)[0]


def excitation(kind: str, t: np.ndarray, inputs: int, random: Random) -> np.ndarray:
    step = t[1]
    if kind == "noise":
        return np.tanh(0.6 * coloured(random, (len(t), inputs), 0.7 / step))
    if kind == "weather":  # days, a wander that a log sees only a part of, and something switched by hand
        days = np.sin(2 * np.pi * (t[:, None] / random.uniform(5, 12) + random.random(inputs)))
        switched = np.sign(coloured(random, (len(t), 1), 15 / step)) * (np.arange(inputs) == 0)
        return np.tanh(0.3 * days + 0.4 * coloured(random, days.shape, 40 / step) + 0.3 * switched)
    if kind == "sweeps":
        periods = random.uniform(0.3, 0.6, inputs) * min(t[-1], 150)
        speeds = 0.2 * (min(8, 1.5 / step) / 0.2) ** (t[:, None] / periods % 1)
        return np.sin(step * speeds.cumsum(0) + random.uniform(0, 2 * np.pi, inputs))
    ends = between(random, 0.5, 5, len(t) * inputs).reshape(inputs, -1).cumsum(1)
    return np.stack([random.uniform(-1, 1, len(t))[np.searchsorted(each, t)] for each in ends], 1)


def logged(
    plant: Plant,
    t: np.ndarray,
    wanted: np.ndarray,
    push: np.ndarray,
    noise: np.ndarray,
    controller: Controller,
    set_point: np.ndarray | float = 0,
) -> Log:
    """Under the input `wanted` plus the controller's, and an unmeasured `push` beside it."""
    late, substeps = round(plant.dead_time / t[1]), int(np.ceil(t[1] / 0.05))
    x, u, true, h = np.zeros(plant.states), wanted.copy(), np.empty(noise.shape), t[1] / substeps
    memory, offsets = np.zeros(len(controller.A)), noise[:, 0] - set_point
    for k in range(len(t)):
        u[k, 0] += controller.C @ memory
        if controller.D:  # such plants have no feedthrough
            u[k, 0] += controller.D * (plant.output(x, u[k])[0] + offsets[k])
        arriving = u[max(k - late, 0)]
        true[k], felt = plant.output(x, arriving), arriving + push[k]
        memory = controller.A @ memory + controller.B * (true[k, 0] + offsets[k])
        for _ in range(substeps):
            first = plant.rates(x, felt)
            second = plant.rates(x + h / 2 * first, felt)
            third = plant.rates(x + h / 2 * second, felt)
            x = x + h / 6 * (first + 2 * second + 2 * third + plant.rates(x + h * third, felt))
    return Log(t, u, true + noise, true)
