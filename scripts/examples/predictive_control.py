"""Model-predictive control of the ladder with 1,000 states, from a noisy sensor and a model of order 3."""

import time
import warnings
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import least_squares
from scipy.signal import cont2discrete
from torch import Tensor

import kbrtorch as kbr

STEP, HORIZON, LIMITS = 0.05, 8, (0.0, 1.0)
SIZE = 0.01  # of the output
CHANGES = 0.02 * np.diff(np.eye(HORIZON), axis=0)  # of a plan, as they count beside its misses
NOISE = 2e-4  # of the sensor: 2 % of the output
LEAKS = (-0.1, 0.1)  # that the model is trained on

# From z (q,) and inputs (N, HORIZON, 2) to outputs (N, HORIZON).
Predict = Callable[[np.ndarray, Tensor], Tensor]


def leaking_ladder(states: int = 1000) -> kbr.System:
    """A second input, which nobody measures, is lost from the first."""
    ladder, names = kbr.systems.catalogue.ladder(states), ["current", "leak"]
    return kbr.System(
        lambda x, u: ladder.f(x, u[..., :1] - u[..., 1:]), ladder.h, states, 2, input_names=names
    )


def reduce(plant: kbr.System, horizon: float = 10, **settings: object) -> kbr.ReducedODE:
    ranges = tuple(zip(LIMITS, LEAKS, strict=True))
    return kbr.reduce(plant, order=3, input_range=ranges, horizon=horizon, effort="quick", **settings)


def reference(t: np.ndarray) -> np.ndarray:
    return 0.008 * (1 - np.exp(-3 * t)) + 0.004 * np.sin(1.5 * t)


def nonlinear(model: kbr.ReducedODE) -> Predict:
    t, model = STEP * np.arange(HORIZON + 1), model.requires_grad_(False)

    def predict(z: np.ndarray, plans: Tensor) -> Tensor:
        u = torch.cat([plans, plans[:, -1:]], 1)
        with warnings.catch_warnings(action="ignore", category=kbr.ExtrapolationWarning):  # plans may roam
            return model.rollout(t, u, z0=z, sensitivities="compiled").y[:, 1:, 0]

    return predict


def linearised(model: kbr.ReducedODE) -> Predict:
    A, B, C = map(torch.from_numpy, cont2discrete([matrix.numpy() for matrix in model.linearize()], STEP)[:3])

    def predict(z: np.ndarray, plans: Tensor) -> Tensor:
        state, outputs = torch.from_numpy(z), []
        for u in plans.unbind(1):
            state = state @ A.T + u @ B.T
            outputs.append(state @ C[0])
        return torch.stack(outputs, 1)

    return predict


def best_plan(
    predict: Predict, z: np.ndarray, leak: float, wanted: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    def outputs(plans: Tensor) -> Tensor:
        return predict(z, torch.stack([plans, torch.full_like(plans, leak)], 2))

    def misses(plan: np.ndarray) -> np.ndarray:
        return np.hstack([(outputs(torch.tensor(plan[None]))[0].numpy() - wanted) / SIZE, CHANGES @ plan])

    def jacobian(
        plan: np.ndarray,
    ) -> np.ndarray:  # one backward pass, with a copy of the plan for each output
        plans = torch.tensor(plan).repeat(HORIZON, 1).requires_grad_()
        (slopes,) = torch.autograd.grad(outputs(plans).trace(), plans)
        return np.vstack([slopes.numpy() / SIZE, CHANGES])

    return least_squares(misses, guess, jacobian, LIMITS, ftol=1e-4, gtol=1e-6).x


def track(
    plant: kbr.System,
    model: kbr.ReducedODE,
    predict: Predict,
    steps: int = 160,
    wanted: Callable[[np.ndarray], np.ndarray] = reference,
    leak: float = 0.0,
) -> tuple[np.ndarray, float]:
    """The plant's true outputs, and the controller's seconds for each step. It is not told of the `leak`."""
    x, held, plan = plant.x_rest, 0.0, np.full(HORIZON, 0.5)
    outputs, thinking = [], 0.0
    estimator, random = model.estimator(STEP, noise=NOISE, unknown=["leak"]), np.random.default_rng(0)
    measured = float(plant.y_rest[0]) + NOISE * random.standard_normal()
    for k in range(steps):
        began = time.perf_counter()
        z = estimator.correct(measured, [held, 0.0])  # the 0 is only a first guess of the leak
        # Planning with the estimate of the leak removes any steady offset.
        plan = best_plan(predict, z, estimator.u[1], wanted(STEP * np.arange(k + 1, k + 1 + HORIZON)), plan)
        held = plan[0]
        estimator.predict([held, 0.0])
        thinking += time.perf_counter() - began
        moved = plant.simulate([0, STEP], [[held, leak]] * 2, x0=x, tolerance=1e-5)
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
    plant = leaking_ladder()
    model = reduce(plant, progress=True)
    for design in (nonlinear, linearised):
        outputs, seconds = track(plant, model, design(model))
        print(
            f"{design.__name__}: tracking error {tracking_error(outputs):.2%}, {1e3 * seconds:.1f} ms a step"
        )
    print(f"steady offset under a leak: {steady_offset(plant, model, nonlinear(model)):.2%}")


if __name__ == "__main__":
    main()
