"""The seeded population: for each number a plant, a log to train on, and logs to test on."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from benchmarks import plants
from benchmarks.logs import Controller, Log, coloured, excitation, linearised, logged
from benchmarks.plants import Plant, Random, between

KINDS = {
    "plain": 112,
    "short, under slow inputs": 32,
    "large": 16,
    "unstable": 12,
    "feedback and a load": 12,
    "many inputs": 12,
    "output without its sign": 12,
    "little damping": 12,
    "new combinations of inputs": 12,
}
SIZE = sum(KINDS.values())
TEST_SAMPLES = 1500
BEYOND, FAR_BEYOND = 1.15, 2.5  # the inputs of the two tests are that much larger than the log's
GROWTH = 2  # e-folds, over which an unstable plant is predicted

_SETTLING = 10  # the time before the logger starts
_FAMILIES = {
    "large": (plants.process,),
    "unstable": plants.UNSTABLE,
    "feedback and a load": (plants.lags, plants.valve, plants.tanks, plants.sensor, plants.network),
    "many inputs": (plants.unit,),
    "output without its sign": (plants.rectified,),
    "little damping": (plants.airframe,),
    "new combinations of inputs": (plants.arm, plants.arm, plants.exchanger),
}
_SAMPLES = {
    "plain": (100, 5000),
    "short, under slow inputs": (100, 600),
    "large": (1000, 20_000),
    "many inputs": (400, 1500),
    "little damping": (2500, 4900),
}
_USUAL_SAMPLES = (500, 3000)


@dataclass(frozen=True)
class Case:
    order: int
    training: Log
    test: Log
    outside: Log | None  # under far larger inputs
    unstable_poles: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def start(self) -> int:
        """The test samples that may set the start, and are not scored."""
        return min(50, len(self.training.t) // 5)


def kind_of(number: int) -> str:
    return [kind for kind, count in KINDS.items() for _ in range(count)][number]


def family_of(number: int) -> Callable[[Random], Plant]:
    families = _FAMILIES.get(kind_of(number), plants.FAMILIES)
    return families[number % len(families)]


def half(reports: bool) -> list[int]:
    """The numbers of the cases that only report, or of those that defaults may be chosen on."""
    return [k for k in range(SIZE) if (k + k // len(plants.FAMILIES)) % 2 == reports]


@dataclass(frozen=True)
class _Logger:
    """How one plant is excited, controlled and measured."""

    plant: Plant
    random: Random
    step: float
    excitation: str
    disturbance: str
    level: float  # of the noise, relative to `spreads`
    controller: Controller
    spreads: np.ndarray  # of the outputs. With zeros there is neither noise nor a disturbance

    def times(self, length: int) -> np.ndarray:
        return self.step * np.arange(int(_SETTLING / self.step) + length)

    def inputs(self, length: int, size: float) -> np.ndarray:
        return size * excitation(self.excitation, self.times(length), self.plant.inputs, self.random)

    def run(self, length: int, size: float) -> Log:
        return self.under(self.inputs(length, size))

    def under(
        self, wanted: np.ndarray, load: np.ndarray | float = 0, set_point: np.ndarray | float = 0
    ) -> Log:
        random, step = self.random, self.step
        noise, push = random.normal(size=(len(wanted), len(self.spreads))), np.zeros_like(wanted)
        if self.disturbance == "coloured":
            noise = 0.3 * noise + coloured(random, noise.shape, 1.5 / step)
        if self.disturbance == "drifting":
            noise = 0.3 * noise + coloured(random, noise.shape, 30 / step)
        if self.disturbance == "disturbed":
            noise, push = (
                0.2 * noise,
                self.level * self.spreads.any() * coloured(random, push.shape, 2 / step),
            )
            push *= 0.1 if self.plant.integrates else 0.6
        t, noise = step * np.arange(len(wanted)), self.level * self.spreads * noise
        log = logged(self.plant, t, wanted, push + load, noise, self.controller, set_point)
        return log.after(int(_SETTLING / step))


def case(number: int) -> Case:
    """Unless the kind says otherwise, the tests are logged as the training was, but with larger inputs."""
    random, family, kind = np.random.default_rng([number, 2010]), family_of(number), kind_of(number)
    plant, samples = family(random), int(between(random, *_SAMPLES.get(kind, _USUAL_SAMPLES)))
    logger, trial = _logger_for(plant, family, kind, samples, random)
    n_test = min(3 * samples, TEST_SAMPLES)
    if kind == "feedback and a load":
        training = _under_pi_control(logger, trial, samples)
    elif kind == "new combinations of inputs":
        training = logger.under(_in_few_combinations(logger.inputs(samples, 1), random))
    elif kind == "many inputs":
        training = logger.under(_related(logger.inputs(samples, 1), number))
    else:
        training = logger.run(samples, 0.4 if kind == "unstable" else 1)
    if kind == "unstable":
        poles = np.linalg.eigvals(linearised(plant)[0])
        return Case(plant.order, training, logger.run(n_test, 0.4 * BEYOND), None, poles[poles.real > 0])
    test = logger.run(n_test, BEYOND)
    order = plant.order + int(random.choice([0, 0, 0, 0, 1, 2]))  # users may ask for more than is needed
    # A plant may diverge under the largest inputs.
    far = (logger.run(n_test, size) for size in np.linspace(FAR_BEYOND, BEYOND, 4))
    return Case(order, training, test, next(each for each in far if np.isfinite(each.y).all()))


def _logger_for(
    plant: Plant, family: Callable[[Random], Plant], kind: str, samples: int, random: Random
) -> tuple[_Logger, Log]:
    """Returns a random one, and a first log without noise."""
    step = max(float(between(random, 0.06, 0.25)), 35 / samples)
    inputs = random.choice(["steps", "steps", "sweeps", "noise", "feedback"])
    disturbance, level = (
        random.choice(["white", "coloured", "disturbed"]),
        float(between(random, 0.005, 0.15)),
    )
    if kind == "short, under slow inputs":
        inputs, disturbance = "weather", "drifting" if disturbance == "coloured" else disturbance
    # An integrator is kept within bounds by a weak loop, as an operator would keep it.
    controller = Controller.proportional((0.3 if family is plants.cell else 0.1) * plant.integrates)
    if kind == "unstable":
        step, level = step / 3, level / 3
        controller = Controller.lqg(plant, step)
    silent = 0 * plant.output(np.zeros(plant.states), np.zeros(plant.inputs))
    logger = _Logger(plant, random, step, inputs, disturbance, level, controller, silent)
    trial = logger.run(min(samples, 1000), 0.4 if kind == "unstable" else 1)
    takes_a_loop = family in (*plants.FAMILIES, plants.process) and family is not plants.structure
    if inputs == "feedback" and takes_a_loop and kind != "feedback and a load":
        gain = 0.5 if plant.integrates else 0.2 / _gain_in(trial)
        controller = Controller.proportional(gain)
    return replace(logger, controller=controller, spreads=trial.true.std(0)), trial


def _gain_in(log: Log) -> float:
    """Roughly, from the first input to the first output."""
    u, y = log.u[:, 0], log.true[:, 0]
    return float(np.sign(np.cov(u, y)[0, 1]) * y.std() / u.std())


def _under_pi_control(logger: _Logger, trial: Log, samples: int) -> Log:
    """The set point takes the place of the first input, and a slow load acts beside that input."""
    random, wanted = logger.random, logger.inputs(samples, 1)
    controller = Controller.pi(random.uniform(0.3, 0.8) / _gain_in(trial), random.uniform(2, 4) / logger.step)
    set_point, load = trial.true[:, 0].mean() + wanted[:, 0] * _gain_in(trial), np.zeros_like(wanted)
    load[:, :1] = between(random, 0.08, 0.3) * coloured(
        random, (len(load), 1), between(random, 3, 10) / logger.step
    )
    wanted[:, 0] = 0
    quiet = replace(logger, controller=controller, disturbance="white", level=logger.level / 3)
    return quiet.under(wanted, load, set_point)


def _in_few_combinations(inputs: np.ndarray, random: Random) -> np.ndarray:
    """Each input moves in turn, while the others rest at their lowest. Or else all move nearly together."""
    count = inputs.shape[1]
    if random.random() < 0.35:
        return 0.85 * inputs[:, :1] + 0.15 * inputs
    turns = 2 * count * np.arange(len(inputs)) // len(inputs) % count
    return np.where(turns[:, None] == np.arange(count), inputs, -1 if random.random() < 0.5 else 0)


def _related(inputs: np.ndarray, seed: int) -> np.ndarray:
    """Each tag follows another one in part."""
    return 0.8 * inputs + 0.3 * inputs[:, np.random.default_rng(seed).permutation(inputs.shape[1])]
