"""Model-predictive control: plan on a model of order 3, and drive the ladder with 1,000 states."""

import time
import warnings
from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import cont2discrete

import kbrtorch as kbr

STEP, HORIZON, LIMITS = 0.05, 8, (0.0, 1.0)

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
    plant: kbr.System, model: kbr.ReducedODE, predict: Predict, steps: int = 160
) -> tuple[float, float]:
    """The relative tracking error of the plant, and the controller's seconds for each step."""
    x, plan, outputs, thinking = plant.x_rest, np.full(HORIZON, 0.5), [], 0.0
    for k in range(steps):
        began = time.perf_counter()
        wanted = reference(STEP * np.arange(k + 1, k + 1 + HORIZON))
        plan = best_plan(predict, model.encode(x).numpy(), wanted, plan)
        thinking += time.perf_counter() - began
        moved = plant.simulate([0, STEP], [plan[0], plan[0]], x0=x, tolerance=1e-5)
        x = moved.x[-1]
        outputs.append(float(moved.y[-1, 0]))
    return kbr.relative_error(outputs, reference(STEP * np.arange(1, steps + 1))), thinking / steps


def main() -> None:
    plant = kbr.systems.catalogue.ladder(1000)
    model = kbr.reduce(plant, order=3, input_range=LIMITS, horizon=10, effort="quick", progress=True)
    for design in (nonlinear, linearised):
        error, seconds = track(plant, model, design(model))
        print(f"{design.__name__}: tracking error {100 * error:.2f} %, {1e3 * seconds:.1f} ms a step")


if __name__ == "__main__":
    main()
