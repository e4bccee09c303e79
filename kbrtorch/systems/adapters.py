"""Systems that are not written in torch: NumPy functions and python-control."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.arrays import to_numpy
from kbrtorch.solvers.equations import required_arguments
from kbrtorch.systems.linear import from_matrices
from kbrtorch.systems.system import System

RowFunction = Callable[[np.ndarray, np.ndarray], Any]


class RowByRow:
    """A batched torch function made from a NumPy function of one state and one input."""

    runs_per_chunk = 16

    def __init__(self, function: RowFunction) -> None:
        self.function = function

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        # Copies both ways: such code often changes its arguments, or returns one buffer every time.
        states, inputs = (to_numpy(values).reshape(-1, values.shape[-1]).copy() for values in (x, u))
        with np.errstate(all="ignore"):  # a trial step may overflow; the solver then shortens it
            rows = [np.array(self.function(*pair), dtype=float) for pair in zip(states, inputs, strict=True)]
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
    if jacobian is not None:
        given = _of_state_and_input(jacobian)
        options["jacobian"] = lambda x, u: given(to_numpy(x), to_numpy(u))
    functions = (RowByRow(_of_state_and_input(function)) for function in (f, h))
    system = System(next(functions), next(functions), n_states, n_inputs, **options)
    x, u = (to_numpy(point[0]) for point in system.equations.nearby(1))
    for name, function in (("f", f), ("h", h)):
        if required_arguments(function) == 3:
            first, *later = (np.array(function(t, x.copy(), u.copy())) for t in (0.0, 0.37, 1e3 * np.pi))
            if not all(np.array_equal(first, values) for values in later):
                raise ValueError(f"{name} depends on t. Pass whatever varies with time as an input in u.")
    return system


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
    if getattr(getattr(function, "__code__", None), "co_varnames", "x")[0] in ("t", "time"):
        raise TypeError("A function of (t, x) has no input. Write it as f(t, x, u).")
    return function


def from_control(model: Any, **options: Any) -> System:
    """A system from a continuous-time python-control `StateSpace` or `nlsys`."""
    if not hasattr(model, "dynamics") or not hasattr(model, "isdtime"):
        raise TypeError(
            f"Expected a kbr.System, or a python-control StateSpace or nlsys, got {type(model).__name__}. "
            "See kbr.systems for functions, matrices and FMUs, and control.ss for transfer functions."
        )
    if model.isdtime(strict=True):
        raise ValueError("The python-control system is in discrete time. Pass a continuous-time one.")
    options = {"input_names": model.input_labels, "output_names": model.output_labels, **options}
    if hasattr(model, "A"):
        return from_matrices(model.A, model.B, model.C, model.D, **options)
    if model.nstates is None or model.ninputs is None:
        raise ValueError("The python-control system has no sizes. Pass states= and inputs= to nlsys.")
    options["output_names"] = options["output_names"] or None
    return from_numpy(model.dynamics, model.output, model.nstates, model.ninputs, **options)


def as_system(source: Any) -> System:
    return source if isinstance(source, System) else from_control(source)
