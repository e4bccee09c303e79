"""A seeded population of small plants and their logs. Time constants and inputs are of the order of one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.signal import lfilter

SIZE = 160
PLAIN, SLOW = 112, 144  # the cases before these are plain, or else under slow inputs. The rest are large
TEST_SAMPLES = 1500
BEYOND = 1.15  # a test's inputs are that much larger than the log's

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


@dataclass(frozen=True)
class Log:
    t: np.ndarray  # (T,)
    u: np.ndarray  # (T, m)
    y: np.ndarray  # (T, p)
    true: np.ndarray  # y without the sensor's noise


@dataclass(frozen=True)
class Case:
    order: int
    training: Log
    test: Log

    @property
    def start(self) -> int:
        """The test samples that may set the start, and are not scored."""
        return min(50, len(self.training.t) // 5)


def _between(random: Random, low: float, high: float, size: int | None = None) -> np.ndarray:
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def _linear(A: np.ndarray, B: np.ndarray, C: np.ndarray, order: int) -> Plant:
    return Plant(lambda x, u: A @ x + B @ u, lambda x, u: C @ x, len(A), order, B.shape[1])


def lags(random: Random) -> Plant:
    """A chain of lags. A fast last one may be more than the order allows for."""
    order = int(random.integers(1, 4))
    rates = np.append(_between(random, 0.5, 3, order), [8.0] * random.integers(2))
    ends = np.eye(len(rates))
    return _linear(np.diag(rates[1:], -1) - np.diag(rates), rates[0] * ends[:, :1], ends[-1:], order)


def structure(random: Random) -> Plant:
    """Lightly damped modes, with several inputs and outputs."""
    modes, inputs, outputs = random.integers([1, 1, 1], [5, 3, 4])
    speeds, damping = _between(random, 1, 6, modes), _between(random, 0.01, 0.08, modes)
    A = scipy.linalg.block_diag(
        *(w * np.array([[0, 1], [-1, -2 * d]]) for w, d in zip(speeds, damping, strict=True))
    )
    B = np.kron(speeds[:, None] * random.normal(size=(modes, inputs)), [[0], [1]])
    return _linear(A, B, np.kron(random.normal(size=(outputs, modes)), [[1, 0]]), len(A))


def network(random: Random) -> Plant:
    """Heat stores of many sizes, of which the order covers only some."""
    links = np.triu(_between(random, 0.1, 1, 25).reshape(5, 5), 1)
    links += links.T
    sizes, inputs = _between(random, 0.5, 6, 5)[:, None], int(random.integers(2, 4))
    leaks = _between(random, 0.2, 1, 5) * _between(random, 0.02, 1)  # so a log may be short beside them
    A = (links - np.diag(links.sum(1) + leaks)) / sizes
    return _linear(
        A, np.eye(5)[:, :inputs] / sizes, np.eye(5)[: random.integers(1, 3)], int(random.integers(2, 4))
    )


def shaft(random: Random) -> Plant:
    rate = _between(random, 0.5, 3)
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
        _between(random, 1.5, 4),
        _between(random, 0.06, 0.4),
        _between(random, 0.1, 0.8),
    )

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return speed * np.array([x[1], u[0] - x[0] - hardening * x[0] ** 3 - 2 * damping * x[1]])

    return Plant(rates, lambda x, u: x[:1], 2, 2)


def tanks(random: Random) -> Plant:
    """Two in a row, that drain by Torricelli's law, and may overflow."""
    speeds, brim = _between(random, 1, 3, 2), random.uniform(0.8, 2.5)

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        flows = np.sqrt((1 + x).clip(0.01))
        return speeds * (np.array([1 + 0.6 * u[0], flows[0]]) - flows) - 8 * (x - brim).clip(0)

    return Plant(rates, lambda x, u: x[1:], 2, 2)


def exchanger(random: Random) -> Plant:
    """A flow carries heat through three cells, so an input multiplies the states."""
    swing, loss = random.uniform(0.4, 0.7), _between(random, 0.3, 1.5)

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return -2.5 * (1 + swing * np.tanh(u[0])) * np.diff(x, prepend=0) + loss * (1 + 0.5 * u[1] - x)

    return Plant(rates, lambda x, u: x[2:], 3, int(random.integers(2, 4)), 2)


def drive(random: Random) -> Plant:
    """A position, against dry and viscous friction."""
    rate, dry = _between(random, 0.7, 3), random.uniform(0.1, 0.35)

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.array([x[1], rate * (u[0] - x[1] - dry * np.tanh(12 * x[1]))])

    return Plant(rates, lambda x, u: x[:1], 2, 2, integrates=True)


def cell(random: Random) -> Plant:
    """A charge with a nonlinear open-circuit voltage, a resistance and a lag."""
    capacity, rate, knee = random.uniform(4, 10), _between(random, 0.5, 2), random.uniform(1.5, 3)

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
    A, B = turn - turn.T - np.diag(_between(random, 1, 2.5, states)), random.normal(size=(states, inputs))
    bias, C = random.normal(0, 0.5, states), random.normal(size=(outputs, states))

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return A @ x + 1.5 * np.tanh(0.6 * inner @ x + B @ u + bias) - 0.5 * x**3

    return Plant(rates, lambda x, u: C @ x, states, min(states, 4), inputs)


def heater(random: Random) -> Plant:
    """It radiates, and is measured down a pipe."""
    glow, rate = random.uniform(0.2, 0.8), _between(random, 1, 3)

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.array([u[0] - 0.3 * x[0] - glow * ((1 + x[0] / 3) ** 4 - 1), rate * (x[0] - x[1])])

    return Plant(rates, lambda x, u: x[1:], 2, 2, dead_time=random.uniform(0.8, 3))


def pendulum(random: Random) -> Plant:
    """With quadratic drag, behind a motor's lag."""
    speed, drag = _between(random, 1.5, 3), _between(random, 0.2, 1)

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return speed * np.array(
            [x[1], 0.55 * x[2] - np.sin(x[0]) - (0.15 + drag * abs(x[1])) * x[1], 2 * (np.tanh(u[0]) - x[2])]
        )

    return Plant(rates, lambda x, u: x[:1], 3, 3)


def process(random: Random) -> Plant:
    """Many coupled stores of different speeds, with products of states and inputs, and many outputs."""
    states, inputs, outputs = random.integers([7, 2, 3], [13, 5, 7])
    speeds, (turn, inner) = _between(random, 0.1, 4, states), random.normal(size=(2, states, states))
    A = (turn - turn.T) * (random.random((states, states)) < 0.5) / (2 * states**0.5) - np.eye(states)
    B, swing = random.normal(size=(2, states, inputs)) / inputs**0.5
    C, strength = random.normal(size=(outputs, states)), random.uniform(0.2, 0.8)

    def rates(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        carried = np.tanh(inner @ x / states**0.5 + 0.5) * (1 + swing @ u)
        return speeds * (A @ x + B @ u + strength * carried - 0.1 * x**3)

    return Plant(rates, lambda x, u: C @ x, states, int(states - random.integers(4)), inputs)


LINEAR = (lags, structure, network, shaft, pipe)
FAMILIES = (*LINEAR, valve, sensor, spring, tanks, exchanger, drive, cell, reactor, tangle, heater, pendulum)


def _coloured(random: Random, shape: tuple[int, int], length: float) -> np.ndarray:
    """Noise of unit variance, that forgets over `length` samples."""
    kept = np.exp(-1 / length)
    first = random.normal(size=(1, shape[1]))
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.normal(size=shape), 0, kept * first)[0]


def _excitation(kind: str, t: np.ndarray, inputs: int, random: Random) -> np.ndarray:
    step = t[1]
    if kind == "noise":
        return np.tanh(0.6 * _coloured(random, (len(t), inputs), 0.7 / step))
    if kind == "weather":  # days, a wander that a log sees only a part of, and something switched by hand
        days = np.sin(2 * np.pi * (t[:, None] / random.uniform(5, 12) + random.random(inputs)))
        switched = np.sign(_coloured(random, (len(t), 1), 15 / step)) * (np.arange(inputs) == 0)
        return np.tanh(0.3 * days + 0.4 * _coloured(random, days.shape, 40 / step) + 0.3 * switched)
    if kind == "sweeps":
        periods = random.uniform(0.3, 0.6, inputs) * min(t[-1], 150)
        speeds = 0.2 * (min(8, 1.5 / step) / 0.2) ** (t[:, None] / periods % 1)
        return np.sin(step * speeds.cumsum(0) + random.uniform(0, 2 * np.pi, inputs))
    ends = _between(random, 0.5, 5, len(t) * inputs).reshape(inputs, -1).cumsum(1)
    return np.stack([random.uniform(-1, 1, len(t))[np.searchsorted(each, t)] for each in ends], 1)


def _logged(
    plant: Plant, t: np.ndarray, wanted: np.ndarray, push: np.ndarray, noise: np.ndarray, gain: float
) -> Log:
    """Under the input `wanted` − `gain` · y₁, and an unmeasured `push` beside it."""
    late, substeps = round(plant.dead_time / t[1]), int(np.ceil(t[1] / 0.05))
    x, u, true, h = np.zeros(plant.states), wanted.copy(), np.empty(noise.shape), t[1] / substeps
    for k in range(len(t)):
        u[k, 0] -= gain * (true[k - 1, 0] + noise[k - 1, 0]) if k else 0
        arriving = u[max(k - late, 0)]
        true[k], felt = plant.output(x, arriving), arriving + push[k]
        for _ in range(substeps):
            first = plant.rates(x, felt)
            second = plant.rates(x + h / 2 * first, felt)
            third = plant.rates(x + h / 2 * second, felt)
            x = x + h / 6 * (first + 2 * second + 2 * third + plant.rates(x + h * third, felt))
    return Log(t, u, true + noise, true)


def family_of(number: int) -> Callable[[Random], Plant]:
    return FAMILIES[number % len(FAMILIES)] if number < SLOW else process


def case(number: int) -> Case:
    """The test is logged as the training was, but for longer or shorter, and with larger inputs."""
    random, family = np.random.default_rng([number, 2010]), family_of(number)
    plant, is_slow = family(random), PLAIN <= number < SLOW
    fewest, most = (1000, 20_000) if family is process else (100, 600 if is_slow else 5000)
    samples = int(_between(random, fewest, most))
    step = max(float(_between(random, 0.06, 0.25)), 35 / samples)
    excitation = random.choice(["steps", "steps", "sweeps", "noise", "feedback"])
    disturbance, level = (
        random.choice(["white", "coloured", "disturbed"]),
        float(_between(random, 0.005, 0.15)),
    )
    if is_slow:
        excitation, disturbance = "weather", "drifting" if disturbance == "coloured" else disturbance
    outputs = len(plant.output(np.zeros(plant.states), np.zeros(plant.inputs)))
    settling = int(10 / step)  # samples before the logger starts

    def run(length: int, size: float, gain: float, spreads: np.ndarray) -> Log:
        t = step * np.arange(settling + length)
        wanted = size * _excitation(excitation, t, plant.inputs, random)
        noise = random.normal(size=(len(t), outputs))
        push = np.zeros_like(wanted)
        if disturbance == "coloured":
            noise = 0.3 * noise + _coloured(random, noise.shape, 1.5 / step)
        if disturbance == "drifting":
            noise = 0.3 * noise + _coloured(random, noise.shape, 30 / step)
        if disturbance == "disturbed":
            noise, push = 0.2 * noise, level * spreads.any() * _coloured(random, wanted.shape, 2 / step)
            push *= 0.1 if plant.integrates else 0.6
        log = _logged(plant, t, wanted, push, level * spreads * noise, gain)
        return Log(t[:length], log.u[settling:], log.y[settling:], log.true[settling:])

    # An integrator is kept within bounds by a weak loop, as an operator would keep it.
    gain = (0.1 if family is not cell else 0.3) * plant.integrates
    trial = run(min(samples, 1000), 1, gain, np.zeros(outputs))
    if excitation == "feedback" and family is not structure:
        with_input = np.sign(np.cov(trial.u[:, 0], trial.true[:, 0])[0, 1])
        gain = 0.5 if plant.integrates else 0.2 * with_input * trial.u[:, 0].std() / trial.true[:, 0].std()
    training, test = (
        run(length, size, gain, trial.true.std(0))
        for length, size in ((samples, 1), (min(3 * samples, TEST_SAMPLES), BEYOND))
    )
    order = plant.order + int(random.choice([0, 0, 0, 0, 1, 2]))  # users may ask for more than is needed
    return Case(order, training, test)


def half(reports: bool) -> list[int]:
    """The numbers of the cases that only report, or of those that defaults may be chosen on."""
    return [k for k in range(SIZE) if (k + k // len(FAMILIES)) % 2 == reports]
