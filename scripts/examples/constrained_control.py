"""Predictive control with IPOPT and a limit on the output: on an exported model, and on the original.

It needs the `casadi` extra. Both controllers are given the ladder's true state.
"""

import time
from collections.abc import Callable

import casadi
import numpy as np

import kbrtorch as kbr

STATES, STEP, HORIZON, CEILING = 100, 0.05, 8, 0.009

Encode = Callable[[np.ndarray], np.ndarray]


def reference(t: np.ndarray) -> np.ndarray:
    """It climbs past the ceiling, and falls back."""
    return 0.012 * np.sin(0.8 * t) ** 2


def on_the_model(model: kbr.ReducedODE) -> tuple[casadi.Function, Encode]:
    return kbr.export.to_casadi(model, STEP), lambda x: model.encode(x).numpy()


def on_the_original() -> tuple[casadi.Function, Encode]:
    """The ladder is stiff, so its step is CasADi's collocation, which takes long steps safely."""
    x, u = casadi.SX.sym("x", STATES), casadi.SX.sym("u")
    drops = casadi.vertcat(x[0], x[:-1] - x[1:])
    currents = casadi.exp(40 * drops) + drops - 1
    rates = casadi.vertcat(u - currents[0], currents[1:]) - casadi.vertcat(currents[1:], 0)
    options = {"number_of_finite_elements": 2, "interpolation_order": 2, "simplify": True}
    step = casadi.integrator("step", "collocation", {"x": x, "p": u, "ode": rates}, 0, STEP, options)
    x, u = casadi.MX.sym("x", STATES), casadi.MX.sym("u")
    return casadi.Function("ladder", [x, u], [step(x0=x, p=u)["xf"], x[0]]), np.asarray


def controller(step: casadi.Function) -> casadi.Function:
    """The plan that follows the wanted outputs best, from a state, with every output below the ceiling."""
    plan, start = casadi.MX.sym("plan", HORIZON), casadi.MX.sym("start", step.size1_in(0))
    wanted = casadi.MX.sym("wanted", HORIZON)
    y = step.mapaccum(HORIZON + 1)(start, casadi.vertcat(plan, plan[-1]).T)[1].T[1:] / CEILING
    cost = casadi.sumsqr(y - wanted / CEILING) + 1e-3 * casadi.sumsqr(casadi.diff(plan))
    problem = {"x": plan, "p": casadi.vertcat(start, wanted), "f": cost, "g": y}
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-5}}
    return casadi.nlpsol("controller", "ipopt", problem, quiet)


def track(
    plant: kbr.System, step: casadi.Function, encode: Encode, steps: int = 80
) -> tuple[np.ndarray, float]:
    """The plant's outputs, and the controller's seconds for each step."""
    solve, x, plan, outputs, thinking = controller(step), plant.x_rest.numpy(), np.zeros(HORIZON), [], 0.0
    for k in range(steps):
        began = time.perf_counter()
        known = np.append(encode(x), reference(STEP * np.arange(k + 1, k + 1 + HORIZON)))
        plan = solve(x0=plan, p=known, lbx=0, ubx=1, ubg=1)["x"].full()[:, 0]
        if not solve.stats()["success"]:
            raise RuntimeError(f"IPOPT found no plan at step {k}: {solve.stats()['return_status']}.")
        thinking += time.perf_counter() - began
        moved = plant.simulate([0, STEP], [plan[0], plan[0]], x0=x, tolerance=1e-5)
        x = moved.x[-1].numpy()
        outputs.append(float(moved.y[-1, 0]))
    return np.array(outputs), thinking / steps


def compare() -> dict[str, tuple[float, float, float]]:
    """For each: the error from the limited reference, the highest output ÷ the limit, and the time."""
    plant, found = kbr.systems.catalogue.ladder(STATES), {}
    model = kbr.reduce(plant, order=3, input_range=(0, 1), horizon=10, effort="quick")
    for name, design in {
        "the model of order 3": on_the_model(model),
        "the original": on_the_original(),
    }.items():
        outputs, seconds = track(plant, *design)
        allowed = reference(STEP * np.arange(1, len(outputs) + 1)).clip(max=CEILING)
        found[name] = kbr.relative_error(outputs, allowed), outputs.max() / CEILING, seconds
    return found


if __name__ == "__main__":
    for name, (error, highest, seconds) in compare().items():
        print(f"On {name}: error {error:.2%}, peak {highest:.2%} of the limit, {1e3 * seconds:.3g} ms a step")
