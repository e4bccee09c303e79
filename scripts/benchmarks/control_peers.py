"""Other ways to choose the inputs: general solvers, a linearised model, and the original itself.

All minimise Σ w (y − reference)² + Σ v (Δu)² over the horizon, within the limits of the inputs.
"""

import copy
import ctypes
import math
import os
import time
from contextlib import chdir
from tempfile import TemporaryDirectory
from typing import Any

import casadi
import numpy as np
from scipy.optimize import lsq_linear

import kbrtorch as kbr

PLAIN = {"terminal_cost": False, "keep_to_region": False}
_TOLERANCE = 1e-4
_NUDGE, _SMALL_CHANGE, _MOST_ITERATIONS = 1e-4, 0.03, 50  # the first two are shares of an input's spread
_COMPILED = {
    "jit": True,
    "jit_cleanup": False,
    "compiler": "shell",
    "jit_options": {"flags": ["-O1", "-march=native"], "cleanup": False},
}


class OnAnotherSolver(kbr.MPC):
    """It keeps the filter and the offsets of `kbr.MPC`. Each solve begins at the last plan, shifted.

    The problem is scaled, and is in multiple-shooting form. A stage's state is z and the last input.

    Attributes:
        seconds: that the solver took in each step.
    """

    def __init__(
        self, model: kbr.ReducedODE, dt: float, solver: str, iterations: int, **settings: Any
    ) -> None:
        super().__init__(model, dt, **PLAIN, **settings)
        self._scaled = lambda u: (u - model.envelope.u_shift.numpy()) / model.envelope.u_scale.numpy()
        problem, residuals = self._problem()
        with TemporaryDirectory() as folder, chdir(folder):  # for the files that CasADi compiles
            self._solve = casadi.nlpsol("peer", *self._settings(solver, iterations, problem, residuals))
        q, m = model.order, model.n_inputs
        limits = np.hstack([np.repeat([[-np.inf], [np.inf]], q + m, 1), self._scaled(model.envelope.u_range)])
        self._low, self._high = np.tile(limits, self.horizon + 1)[:, :-m]

    def reset(self, **start: Any) -> None:
        super().reset(**start)
        self._plan, self._applied, self.seconds = None, start["u"], []

    def step(self, y: Any, reference: Any, measured: Any = None) -> np.ndarray:
        super().step(y, reference, applied=self._applied)
        envelope, memory, last = self.model.envelope, self._state(), self._scaled(self._applied)
        start, m = np.append(self.z, last), len(last)
        if self._plan is None:
            self._plan = np.tile(np.append(start, last), (self.horizon + 1, 1))
        known = np.hstack([start, memory["state_offsets"], memory["reference"][0] - memory["output_offsets"]])
        arguments = {"x0": self._plan.ravel()[:-m], "p": known, "lbx": self._low, "ubx": self._high}
        arguments = {name: casadi.DM(each) for name, each in arguments.items()}
        began = time.perf_counter()
        found = self._solve(**arguments, lbg=0, ubg=0)
        self.seconds.append(time.perf_counter() - began)
        plan = np.append(found["x"].full(), found["x"].full()[-m:]).reshape(self._plan.shape)
        plan[-1, -m:] = plan[-2, -m:]
        self._plan = np.vstack([plan[1:], plan[-1]])
        self._applied = envelope.u_shift.numpy() + envelope.u_scale.numpy() * plan[0, -m:]
        return self._applied

    def _problem(self) -> tuple[dict[str, casadi.MX], casadi.MX]:
        """Returns it as `nlpsol` takes it, and the residuals whose squares are its cost."""
        q, m, p = self.model.order, self.model.n_inputs, self.model.n_outputs
        advance, output = self._scaled_model()
        roots = self.design().weights.quantities.sqrt().numpy()
        known = casadi.MX.sym("known", 2 * q + m + p)
        start, offsets, wanted = casadi.vertsplit(known, [0, q + m, 2 * q + m, known.numel()])
        state = casadi.MX.sym("state", q + m)
        unknowns, gaps, residuals = [state], [], []
        for k in range(self.horizon):
            u, following = casadi.MX.sym("u", m), casadi.MX.sym("state", q + m)
            gaps += [following - casadi.vertcat(advance(state[:q], u) + offsets, u)]
            gaps += [state - start] if k == 0 else []
            error = output(following[:q], following[q:]) - wanted
            residuals += [roots[:p] * error, roots[-m:] * (u - state[q:])]
            unknowns, state = [*unknowns, u, following], following
        x, g, r = (casadi.vertcat(*each) for each in (unknowns, gaps, residuals))
        return {"x": x, "p": known, "f": casadi.sumsqr(r), "g": g}, r

    def _scaled_model(self) -> tuple[casadi.Function, casadi.Function]:
        """The step calls one substep several times, which compiles far sooner than one long expression."""
        envelope = {name: each.numpy() for name, each in self.model.envelope.named_buffers()}
        substeps = math.ceil(self.dt / envelope["max_step"])
        z, u = casadi.SX.sym("z", self.model.order), casadi.SX.sym("u", self.model.n_inputs)
        exported = kbr.export.to_casadi(self.model, self.dt / substeps)
        following, y = exported(z, envelope["u_shift"] + envelope["u_scale"] * u)
        substep = casadi.Function("substep", [z, u], [following])
        output = casadi.Function("output", [z, u], [(y - envelope["y_shift"]) / envelope["y_scale"]])
        z, u = substep.mx_in()
        return casadi.Function(
            "advance", [z, u], [substep.fold(substeps)(z, casadi.repmat(u, 1, substeps))]
        ), output

    def _settings(
        self, solver: str, iterations: int, problem: dict[str, casadi.MX], residuals: casadi.MX
    ) -> tuple[str, dict[str, casadi.MX], dict[str, Any]]:
        options: dict[str, Any] = {"print_time": False, "calc_lam_p": False}
        limits = {"print_level": 0, "tol": _TOLERANCE, "max_iter": iterations}
        if solver == "IPOPT":
            return "ipopt", problem, options | {"ipopt": limits | {"sb": "yes"}}
        options |= _COMPILED
        if solver == "Fatrop":
            structure = {"structure_detection": "auto", "equality": [True] * problem["g"].numel()}
            return "fatrop", problem, options | structure | {"fatrop": limits | {"mu_init": 1e-3}}
        factor, multipliers = casadi.MX.sym("factor"), casadi.MX.sym("multipliers", problem["g"].numel())
        slopes = casadi.jacobian(residuals, problem["x"])
        arguments = [problem["x"], problem["p"], factor, multipliers]
        options |= {"hess_lag": casadi.Function("gauss_newton", arguments, [2 * factor * slopes.T @ slopes])}
        options |= {f"print_{each}": False for each in ("header", "iteration", "status")}
        options |= {"max_iter": iterations, "max_iter_ls": 0, "tol_pr": _TOLERANCE, "tol_du": _TOLERANCE}
        size, m = self.model.order + self.model.n_inputs, self.model.n_inputs
        stages = {"N": self.horizon, "nx": [size] * (self.horizon + 1), "nu": [m] * self.horizon + [0]}
        stages |= {"ng": [size] + [0] * self.horizon, "error_on_fail": False, "hpipm": {"mode": "speed"}}
        return "sqpmethod", problem, options | {"qpsol": "hpipm", "qpsol_options": stages}


def linearised(model: kbr.ReducedODE, y: np.ndarray) -> kbr.ReducedODE:
    """About the steady state with those outputs. A model is linear beyond its limits, which shrink to it."""
    z, u = model.steady_state(y=y)
    (A, B, C, D), linear = model.linearize(z, u), copy.deepcopy(model)
    u_scale, y_scale = model.envelope.u_scale, model.envelope.y_scale[:, None]
    linear.envelope = model.envelope.with_buffers(
        z_limits=z.expand(2, -1),
        u_limits=model.envelope.scaled_input(u).expand(2, -1),
        dynamics_slope=A,
        dynamics_input_slope=B * u_scale,
        output_slope=C / y_scale,
        output_input_slope=D * u_scale / y_scale,
    )
    return linear


def loop_on_the_original(
    plant: kbr.System, mpc: kbr.MPC, references: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns y and u, under the weights and limits of `mpc`, with plans on the plant from its true state."""
    t, envelope = mpc.dt * np.arange(mpc.horizon + 1), mpc.model.envelope
    w, v = (each.detach().sqrt().numpy() for each in (mpc.output_weights, mpc.move_weights))
    scale, bounds = envelope.u_scale.numpy(), np.tile(envelope.u_range / envelope.u_scale, mpc.horizon)
    x, y, last, rows = plant.x_rest, plant.y_rest.numpy(), plant.u_rest.numpy(), []
    plan = np.tile(last / scale, mpc.horizon)

    def residuals(plans: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        u = scale * plans.reshape(len(plans), mpc.horizon, -1)
        outputs = plant.simulate(t, np.concatenate([u, u[:, -1:]], 1), x0=x, states=False, tolerance=1e-6).y
        moves = np.diff(u, axis=1, prepend=np.tile(last, (len(u), 1, 1)))
        return np.concatenate([w * (outputs[:, 1:].numpy() - wanted), v * moves], 2).reshape(len(u), -1)

    for wanted in references:
        least, change = np.inf, 0 * plan
        for _ in range(_MOST_ITERATIONS):  # of Gauss–Newton, with forward differences and a line search
            found = residuals(plan + change + _NUDGE * np.eye(len(plan) + 1, len(plan)), wanted)
            if (cost := found[-1] @ found[-1]) >= least:
                change /= 2
                continue
            plan, least = plan + change, cost
            change = lsq_linear((found[:-1] - found[-1]).T / _NUDGE, -found[-1], bounds - plan, "bvls").x
            if abs(change).max() < _SMALL_CHANGE:
                plan = plan + change
                break
        u = scale * plan[: len(scale)]
        rows.append((y, u))
        moved = plant.simulate(t[:2], [u, u], x0=x)
        x, y, last = moved.x[-1], moved.y[-1].numpy(), u
        plan = np.append(plan[len(u) :], plan[-len(u) :])
    return tuple(map(np.array, zip(*rows, strict=True)))


def silence_c_libraries() -> None:
    """CasADi makes HPIPM print every problem. On a stream opened for reading, printf returns at once."""
    library = ctypes.CDLL(None)
    library.freopen(os.devnull.encode(), b"r", ctypes.c_void_p.in_dll(library, "stdout"))
