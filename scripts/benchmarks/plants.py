"""Families of small random plants. Their time constants and their inputs are of the order of one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

Random = np.random.Generator
Function = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Plant:
    rates: Function
    output: Function
    states: int
    order: int  # that serves
    inputs: int = 1
    dead_time: float = 0
    integrates: bool = False


def between(random: Random, low: float, high: float, size: int | None = None) -> np.ndarray:
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def _linear(A: np.ndarray, B: np.ndarray, C: np.ndarray, order: int) -> Plant:
    return Plant(lambda x, u: A @ x + B @ u, lambda x, u: C @ x, len(A), order, B.shape[1])


def lags(random: Random) -> Plant:
    """A chain of lags. A fast last one may be more than the order allows for."""
    order = int(random.integers(1, 4))
    rates = np.append(between(random, 0.5, 3, order), [8.0] * random.integers(2))
    ends = np.eye(len(rates))
    return _linear(np.diag(rates[1:], -1) - np.diag(rates), rates[0] * ends[:, :1], ends[-1:], order)


def structure(random: Random) -> Plant:
    """Lightly damped modes, with several inputs and outputs."""
    modes, inputs, outputs = random.integers([1, 1, 1], [5, 3, 4])
    speeds, damping = between(random, 1, 6, modes), between(random, 0.01, 0.08, modes)
    A = scipy.linalg.block_diag(
        *(w * np.array([[0, 1], [-1, -2 * d]]) for w, d in zip(speeds, damping, strict=True))
    )
    B = np.kron(speeds[:, None] * random.normal(size=(modes, inputs)), [[0], [1]])
    return _linear(A, B, np.kron(random.normal(size=(outputs, modes)), [[1, 0]]), len(A))


def network(random: Random) -> Plant:
    """Heat stores of many sizes, of which the order covers only some."""
    links = np.triu(between(random, 0.1, 1, 25).reshape(5, 5), 1)
    links += links.T
    sizes, inputs = between(random, 0.5, 6, 5)[:, None], int(random.integers(2, 4))
    leaks = between(random, 0.2, 1, 5) * between(random, 0.02, 1)  # so a log may be short beside them
    A = (links - np.diag(links.sum(1) + leaks)) / sizes
    return _linear(
        A, np.eye(5)[:, :inputs] / sizes, np.eye(5)[: random.integers(1, 3)], int(random.integers(2, 4))
    )


def shaft(random: Random) -> Plant:
    rate = between(random, 0.5, 3)
    plant = _linear(np.array([[0, 1], [0, -rate]]), np.array([[0], [rate]]), np.eye(2)[:1], 2)
    return replace(plant, integrates=True)


def pipe(random: Random) -> Plant:
    return replace(lags(random), dead_time=random.uniform(0.8, 3))


def valve(random: Random) -> Plant:
    """Lags behind a saturation, a dead zone or an equal-percentage curve."""
    plant, size = lags(random), random.uniform(0.2, 0.6)
    curve = [
        lambda u: np.tanh(u / size),
        lambda u: u - u.clip(-size, size),
        lambda u: np.exp(2 * size * u) - 1,
    ][random.integers(3)]
    return replace(plant, rates=lambda x, u: plant.rates(x, curve(u)))


def sensor(random: Random) -> Plant:
    """Lags before a sensor that saturates, or that grows exponentially."""
    plant, gain, curve = lags(random), random.uniform(1, 2.5), [np.tanh, np.expm1][random.integers(2)]
    return replace(plant, output=lambda x, u: curve(gain * plant.output(x, u)))


def spring(random: Random) -> Plant:
    """Duffing's oscillator."""
    speed, damping, hardening = (
        between(random, 1.5, 4),
        between(random, 0.06, 0.4),
        between(random, 0.1, 0.8),
    )

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return speed * np.array([x[1], u[0] - x[0] - hardening * x[0] ** 3 - 2 * damping * x[1]])

    return Plant(rates, lambda x, u: x[:1], 2, 2)


def tanks(random: Random) -> Plant:
    """Two in a row, that drain by Torricelli's law, and may overflow."""
    speeds, brim = between(random, 1, 3, 2), random.uniform(0.8, 2.5)

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        flows = np.sqrt((1 + x).clip(0.01))
        return speeds * (np.array([1 + 0.6 * u[0], flows[0]]) - flows) - 8 * (x - brim).clip(0)

    return Plant(rates, lambda x, u: x[1:], 2, 2)


def exchanger(random: Random) -> Plant:
    """A flow carries heat through three cells, so an input multiplies the states."""
    swing, loss = random.uniform(0.4, 0.7), between(random, 0.3, 1.5)

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return -2.5 * (1 + swing * np.tanh(u[0])) * np.diff(x, prepend=0) + loss * (1 + 0.5 * u[1] - x)

    return Plant(rates, lambda x, u: x[2:], 3, int(random.integers(2, 4)), 2)


def drive(random: Random) -> Plant:
    """A position, against dry and viscous friction."""
    rate, dry = between(random, 0.7, 3), random.uniform(0.1, 0.35)

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.array([x[1], rate * (u[0] - x[1] - dry * np.tanh(12 * x[1]))])

    return Plant(rates, lambda x, u: x[:1], 2, 2, integrates=True)


def cell(random: Random) -> Plant:
    """A charge with a nonlinear open-circuit voltage, a resistance and a lag."""
    capacity, rate, knee = random.uniform(4, 10), between(random, 0.5, 2), random.uniform(1.5, 3)

    def output(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return 0.6 * x[:1] + 0.3 * np.tanh(knee * (x[:1] + 0.3)) + x[1:] + 0.05 * u

    return Plant(
        lambda x, u: np.array([u[0] / capacity, rate * (0.1 * u[0] - x[1])]), output, 2, 2, integrates=True
    )


def reactor(random: Random) -> Plant:
    """An exothermic reaction in a stirred tank, with both states measured."""
    pace, heat = random.uniform(0.2, 0.5), random.uniform(1.5, 3)

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        reaction = pace * (1 - x[0]) * np.exp(x[1] / (1 + abs(x[1]) / 10))
        return np.array([reaction - x[0], heat * reaction - 2.5 * x[1] + 2 * u[0]])

    return Plant(rates, lambda x, u: x, 2, 2)


def tangle(random: Random) -> Plant:
    """A random network of sigmoids, with several inputs and outputs."""
    states, inputs, outputs = random.integers([2, 1, 1], [6, 4, 4])
    turn, inner = random.normal(size=(2, states, states)) / states**0.5
    A, B = turn - turn.T - np.diag(between(random, 1, 2.5, states)), random.normal(size=(states, inputs))
    bias, C = random.normal(0, 0.5, states), random.normal(size=(outputs, states))

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return A @ x + 1.5 * np.tanh(0.6 * inner @ x + B @ u + bias) - 0.5 * x**3

    return Plant(rates, lambda x, u: C @ x, states, min(states, 4), inputs)


def heater(random: Random) -> Plant:
    """It radiates, and is measured down a pipe."""
    glow, rate = random.uniform(0.2, 0.8), between(random, 1, 3)

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.array([u[0] - 0.3 * x[0] - glow * ((1 + x[0] / 3) ** 4 - 1), rate * (x[0] - x[1])])

    return Plant(rates, lambda x, u: x[1:], 2, 2, dead_time=random.uniform(0.8, 3))


def pendulum(random: Random) -> Plant:
    """With quadratic drag, behind a motor's lag."""
    speed, drag = between(random, 1.5, 3), between(random, 0.2, 1)

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return speed * np.array(
            [x[1], 0.55 * x[2] - np.sin(x[0]) - (0.15 + drag * abs(x[1])) * x[1], 2 * (np.tanh(u[0]) - x[2])]
        )

    return Plant(rates, lambda x, u: x[:1], 3, 3)


def process(random: Random) -> Plant:
    """Many coupled stores of different speeds, with products of states and inputs, and many outputs."""
    states, inputs, outputs = random.integers([7, 2, 3], [13, 5, 7])
    speeds, (turn, inner) = between(random, 0.1, 4, states), random.normal(size=(2, states, states))
    A = (turn - turn.T) * (random.random((states, states)) < 0.5) / (2 * states**0.5) - np.eye(states)
    B, swing = random.normal(size=(2, states, inputs)) / inputs**0.5
    C, strength = random.normal(size=(outputs, states)), random.uniform(0.2, 0.8)

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        carried = np.tanh(inner @ x / states**0.5 + 0.5) * (1 + swing @ u)
        return speeds * (A @ x + B @ u + strength * carried - 0.1 * x**3)

    return Plant(rates, lambda x, u: C @ x, states, int(states - random.integers(4)), inputs)


def inverted(random: Random) -> Plant:
    """A pendulum that is held upright, perhaps through a motor's lag."""
    speed, damping, has_motor = between(random, 0.7, 1.5), between(random, 0.02, 0.3), random.random() < 0.5

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        torque = x[2] if has_motor else u[0]
        swing = speed * np.array([x[1], np.sin(x[0]) - damping * x[1] + torque * np.cos(0.5 * x[0])])
        return np.append(swing, 4 * (u[:1] - x[2:])) if has_motor else swing

    return Plant(rates, lambda x, u: x[:1], 2 + has_motor, 2 + has_motor)


def runaway(random: Random) -> Plant:
    """A temperature that heats itself, behind the lag of its cooling jacket. Both may be measured."""
    growth, lag, outputs = between(random, 0.3, 1), between(random, 1.5, 4), int(random.integers(1, 3))

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.array([growth * (x[0] + 0.2 * np.tanh(x[0]) ** 2) + x[1], lag * (u[0] - x[1])])

    return Plant(rates, lambda x, u: x[:outputs], 2, 2)


def flutter(random: Random) -> Plant:
    """A linear oscillation that grows, beside a lag."""
    speed, growth, lag = between(random, 1, 3), between(random, 0.15, 0.5), between(random, 0.5, 3)
    A = scipy.linalg.block_diag([[growth, speed], [-speed, growth]], -lag)
    return _linear(A, np.array([[0], [speed], [lag]]), np.array([[1, 0, random.uniform(0.3, 1)]]), 3)


def unit(random: Random) -> Plant:
    """A process unit with many tags, of which only some act on it, and those unequally."""
    states, inputs, outputs = random.integers([3, 6, 1], [7, 21, 5])
    speeds, turn = between(random, 0.2, 3, states), random.normal(size=(states, states))
    A = (turn - turn.T) / (3 * states**0.5) - np.eye(states)
    acts = random.permutation(inputs) < max(2, inputs * random.uniform(0.3, 0.7))
    B = random.normal(size=(states, inputs)) * acts * between(random, 0.2, 1, inputs)
    B /= np.linalg.norm(B) / states**0.5
    C, curvature = random.normal(size=(outputs, states)), random.choice([0, 0.3])

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return speeds * (A @ x + B @ u + curvature * np.tanh(x) ** 2)

    return Plant(rates, lambda x, u: C @ x, states, states, inputs)


def rectified(random: Random) -> Plant:
    """Its sensor cannot tell the direction, as one of speed or of power."""
    plant, curve = [lags, spring][random.integers(2)](random), [np.abs, np.square][random.integers(2)]
    offset = random.uniform(0, 0.4)
    return replace(plant, output=lambda x, u: curve(plant.output(x, u) + offset))


def airframe(random: Random) -> Plant:
    """Many modes with little damping, and a joint that softens."""
    modes, outputs = random.integers([4, 1], [9, 4])
    speeds, damping = np.sort(between(random, 1, 7, modes)), between(random, 0.005, 0.03, modes)
    force, joint = random.normal(size=(2, modes)) / modes**0.5
    C, softening = random.normal(size=(outputs, modes)), random.uniform(0, 0.1)

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        position, speed = x[:modes], x[modes:]
        slip = softening * joint * (joint @ position - np.tanh(joint @ position))
        return np.tile(speeds, 2) * np.append(speed, force * u[0] + slip - position - 2 * damping * speed)

    return Plant(rates, lambda x, u: C @ x[:modes], 2 * modes, 2 * modes)


def arm(random: Random) -> Plant:
    """Several actuators with curves of their own bend one elastic body."""
    inputs, lag = int(random.integers(2, 5)), between(random, 0.7, 2.5, 2)
    B, knees = random.normal(size=(2, inputs)), random.uniform(-1, 1, inputs)
    stiffening, twist = random.uniform(0.05, 0.3), random.normal(0, 0.1, 2)

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        forces = B @ (u + 0.3 * np.tanh(2 * (u - knees))) / inputs**0.5
        return lag * (forces - x * (1 + stiffening * x @ x) + twist * x[::-1] * np.tanh(x))

    return Plant(rates, lambda x, u: x, 2, 2, inputs)


FAMILIES = (
    lags,
    structure,
    network,
    shaft,
    pipe,
    valve,
    sensor,
    spring,
    tanks,
    exchanger,
    drive,
    cell,
    reactor,
    tangle,
    heater,
    pendulum,
)
UNSTABLE = (inverted, runaway, flutter)
