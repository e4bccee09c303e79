"""Systems that are not written in torch: NumPy functions and python-control."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.solvers.equations import required_arguments
from kbrtorch.solvers.mass import Mass
from kbrtorch.solvers.matrices import as_matrix
from kbrtorch.support.arrays import as_vector, real_copy, to_numpy
from kbrtorch.systems.linear import checked_matrices, from_matrices
from kbrtorch.systems.simulator import Simulator, from_step
from kbrtorch.systems.system import System

Source = System | Simulator
RowFunction = Callable[[np.ndarray, np.ndarray], Any]


class RowByRow:
    """A batched torch function made from a NumPy function of one state and one input."""

    runs_per_chunk = 16

    def __init__(self, function: RowFunction) -> None:
        self.function = function

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        # Copies both ways: such code often changes its arguments, or returns one buffer every time.
        states, inputs = (to_numpy(values).reshape(x[..., 0].numel(), -1).copy() for values in (x, u))
        with np.errstate(all="ignore"):  # a trial step may overflow; the solver then shortens it
            rows = [
                real_copy(self.function(*pair), "The result") for pair in zip(states, inputs, strict=True)
            ]
        return torch.from_numpy(np.array(rows)).reshape(*x.shape[:-1], -1).to(x.device)


def from_numpy(
    f: Callable[..., Any],
    h: Callable[..., Any],
    n_states: int,
    n_inputs: int,
    *,
    jacobian: Callable[..., Any] | None = None,
    **options: Any,
) -> System:
    """A system from unbatched NumPy functions, as written for `solve_ivp(f, ..., args=(u,))`.

    Each function takes (t, x, u) or (x, u), and h may take x alone. x is (n,) and u is (m,).
    None may depend on t. `options` are those of `System`.
    """
    f, h = (_with_input(each) if not n_inputs else each for each in (f, h))
    if jacobian is not None:
        given = _of_state_and_input(jacobian)
        options["jacobian"] = lambda x, u: given(to_numpy(x), to_numpy(u))
    functions = (RowByRow(_of_state_and_input(function)) for function in (f, h))
    system = System(next(functions), next(functions), n_states, n_inputs, **options)
    x, u = (to_numpy(point[0]) for point in system.equations.nearby(1))
    _check_time_invariant({"f": f, "h": h}, x, u)
    return system


def _check_time_invariant(functions: dict[str, Callable[..., Any]], x: np.ndarray, u: np.ndarray) -> None:
    for name, function in functions.items():
        if required_arguments(function) == 3:
            first, *later = (np.array(function(t, x.copy(), u.copy())) for t in (0.0, 0.37, 1e3 * np.pi))
            if not all(np.array_equal(first, values) for values in later):
                raise ValueError(f"{name} depends on t. Pass whatever varies with time as an input in u.")


def _takes_time_and_state(function: Callable[..., Any]) -> bool:
    names = getattr(getattr(function, "__code__", None), "co_varnames", "x")
    return required_arguments(function) == 2 and names[0] in ("t", "time")


def _with_input(function: Callable[..., Any]) -> Callable[..., Any]:
    return (lambda t, x, u: function(t, x)) if _takes_time_and_state(function) else function


def _of_state_and_input(function: Callable[..., Any]) -> RowFunction:
    count = required_arguments(function)
    if count == 1:
        return lambda x, u: function(x)
    if count == 3:
        return lambda x, u: function(0.0, x, u)
    if count != 2:
        raise TypeError(
            f"Expected a function of (t, x, u) or (x, u), but {function} takes {count} arguments."
        )
    if _takes_time_and_state(function):
        raise TypeError("A function of (t, x) has no input. Write it as f(t, x, u), or pass n_inputs=0.")
    return function


def from_control(model: Any, **options: Any) -> Source:
    """A source from a python-control `StateSpace` or `nlsys`, in continuous or discrete time."""
    if not hasattr(model, "dynamics") or not hasattr(model, "isdtime"):
        raise TypeError(
            f"Expected a kbr.System, or a python-control StateSpace or nlsys, got {type(model).__name__}. "
            "See kbr.systems for functions, matrices and FMUs, and control.ss for transfer functions."
        )
    options = {"input_names": model.input_labels, "output_names": model.output_labels, **options}
    dt = float(model.dt) if model.isdtime(strict=True) else None  # True stands for 1
    if hasattr(model, "A"):
        matrices = model.A, model.B, model.C, model.D
        return (
            from_matrices(*matrices, **options)
            if dt is None
            else from_discrete_matrices(dt, *matrices, **options)
        )
    if model.nstates is None or model.ninputs is None:
        raise ValueError("The python-control system has no sizes. Pass states= and inputs= to nlsys.")
    options["output_names"] = options["output_names"] or None
    if dt is None:
        return from_numpy(model.dynamics, model.output, model.nstates, model.ninputs, **options)
    start = to_numpy(as_vector(options.pop("x_rest", 0.0), "x_rest", model.nstates))
    _check_time_invariant(
        {"updfcn": model.dynamics, "outfcn": model.output}, start + 1e-3, np.full(model.ninputs, 1e-3)
    )
    return from_step(
        partial(model.dynamics, 0), start, dt, model.ninputs, partial(model.output, 0), **options
    )


def from_discrete_matrices(
    dt: float, A: Any, B: Any, C: Any, D: Any = None, E: Any = None, *, device: Any = None, **options: Any
) -> Simulator:
    """E x[k + 1] = A x[k] + B u[k], y = C x + D u."""
    if options.pop("nonlinear", None) is not None:
        raise ValueError(
            "The matrices are in discrete time. Add a nonlinear term through kbr.systems.from_step."
        )
    A, B, C, D = checked_matrices(A, B, C, D)
    mass = None if E is None else Mass(as_matrix(E, "E", A.shape))
    if mass is not None and mass.is_singular:
        raise ValueError("In discrete time E must be invertible. Eliminate the algebraic variables.")

    def step(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return A @ x + B @ u if mass is None else to_numpy(mass.solve(torch.from_numpy(A @ x + B @ u)))

    simulator = from_step(step, np.zeros(A.shape[0]), dt, B.shape[1], lambda x, u: C @ x + D @ u, **options)
    simulator.is_linear = True
    return simulator


def sample_step(source: Source, horizon: float) -> float:
    """A 500th of the horizon, or in discrete time the nearest multiple of the source's own step."""
    step = source.step if isinstance(source, Simulator) else None
    return horizon / 500 if step is None else step * max(1, round(horizon / 500 / step))


def as_source(source: Any) -> Source:
    return source if isinstance(source, System | Simulator) else from_control(source)


def as_system(source: Any) -> System:
    system = as_source(source)
    if not isinstance(system, System):
        raise ValueError(
            "This needs the equations in continuous time, which a black box hides. Use kbr.reduce."
        )
    return system
