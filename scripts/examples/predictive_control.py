"""Model-predictive control of the ladder with 1,000 states, from a noisy sensor and a model of order 3."""

import time
import warnings
from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import cont2discrete

import kbrtorch as kbr

STEP, HORIZON, LIMITS = 0.05, 8, (0.0, 1.0)
NOISE = 2e-4  # of the sensor: 2 % of the output
PATIENCE = 30  # steps over which a lasting misfit is learned

Predict = Callable[[np.ndarray, np.ndarray], np.ndarray]  # z (q,), plans (N, HORIZON) → outputs (N, HORIZON)


def reference(t: np.ndarray) -> np.ndarray:
    return 0.008 * (1 - np.exp(-3 * t)) + 0.004 * np.sin(1.5 * t)


def nonlinear(model: kbr.ReducedODE) -> Predict:
    def predict(z: np.ndarray, plans: np.ndarray) -> np.ndarray:
        u = np.pad(plans, ((0, 0), (0, 1)), "edge")[..., None]
        with warnings.catch_warnings(action="ignore", category=kbr.ExtrapolationWarning):  # plans may roam
            return model.simulate(STEP * np.arange(HORIZON + 1), u, z0=z).y[:, 1:, 0].numpy()

    return predict


def linearised(model: kbr.ReducedODE) -> Predict:
    A, B, C, _, _ = cont2discrete([matrix.numpy() for matrix in model.linearize()], STEP)

    def predict(z: np.ndarray, plans: np.ndarray) -> np.ndarray:
        outputs = []
        for u in plans.T:
            z = z @ A.T + u[:, None] * B.T
            outputs.append(z @ C[0])
        return np.stack(outputs, 1)

    return predict


def best_plan(predict: Predict, z: np.ndarray, wanted: np.ndarray, guess: np.ndarray) -> np.ndarray:
    def misses(plans: np.ndarray) -> np.ndarray:
        return np.hstack([(predict(z, plans) - wanted) / 0.01, 0.02 * np.diff(plans)])

    def jacobian(plan: np.ndarray) -> np.ndarray:  # all the differences in one batch of runs
        rows = misses(np.vstack([plan, plan + 1e-6 * np.eye(HORIZON)]))
        return (rows[1:] - rows[0]).T / 1e-6

    return least_squares(lambda plan: misses(plan[None])[0], guess, jacobian, LIMITS, ftol=1e-4, gtol=1e-6).x


def track(
    plant: kbr.System,
    model: kbr.ReducedODE,
    predict: Predict,
    steps: int = 160,
    wanted: Callable[[np.ndarray], np.ndarray] = reference,
    leak: float = 0.0,
) -> tuple[np.ndarray, float]:
    """The plant's true outputs, and the controller's seconds for each step. `leak` is lost from the input."""
    x, plan, outputs, thinking = plant.x_rest, np.full(HORIZON, 0.5), [], 0.0
    estimator, offset, random = model.estimator(STEP, noise=NOISE), 0.0, np.random.default_rng(0)
    measured = float(plant.y_rest[0]) + NOISE * random.standard_normal()
    for k in range(steps):
        began = time.perf_counter()
        z = estimator.correct(measured - offset)
        # What the model keeps missing is taken as a constant disturbance. That removes any steady offset.
        offset += (measured - offset - estimator.y[0]) / PATIENCE
        plan = best_plan(predict, z, wanted(STEP * np.arange(k + 1, k + 1 + HORIZON)) - offset, plan)
        estimator.predict(plan[0])
        thinking += time.perf_counter() - began
        moved = plant.simulate([0, STEP], [plan[0] - leak] * 2, x0=x, tolerance=1e-5)
        x = moved.x[-1]
        outputs.append(float(moved.y[-1, 0]))
        measured = outputs[-1] + NOISE * random.standard_normal()
    return np.array(outputs), thinking / steps


def tracking_error(outputs: np.ndarray) -> float:
    return kbr.relative_error(outputs, reference(STEP * np.arange(1, len(outputs) + 1)))


def steady_offset(plant: kbr.System, model: kbr.ReducedODE, predict: Predict, steps: int = 400) -> float:
    """Relative to a constant reference, over the last half of a run in which some input is lost."""
    outputs, _ = track(plant, model, predict, steps, lambda t: np.full_like(t, 0.008), leak=0.05)
    return abs(outputs[steps // 2 :].mean() / 0.008 - 1)


def main() -> None:
    plant = kbr.systems.catalogue.ladder(1000)
    model = kbr.reduce(plant, order=3, input_range=LIMITS, horizon=10, effort="quick", progress=True)
    for design in (nonlinear, linearised):
        outputs, seconds = track(plant, model, design(model))
        print(
            f"{design.__name__}: tracking error {tracking_error(outputs):.2%}, {1e3 * seconds:.1f} ms a step"
        )
    print(f"steady offset under a leak: {steady_offset(plant, model, nonlinear(model)):.2%}")


if __name__ == "__main__":
    main()
