"""A model as a python-control system."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kbrtorch.backends.symbolic import Equations
from kbrtorch.errors import import_extra
from kbrtorch.export.checks import warn_of_lost_field
from kbrtorch.runtime.ode import Linearization, ReducedODE
from kbrtorch.support.arrays import CPU, to_numpy

Function = Callable[[np.ndarray, np.ndarray], np.ndarray]


def to_control(model: ReducedODE | Linearization, dt: float | None = None) -> Any:
    """An `nlsys` for a model, or a `StateSpace` for the result of `model.linearize()`.

    The state of an `nlsys` is z less its value at rest, so that it begins where `simulate` does. With `dt`
    the system is in discrete time, as one with a dead time or a hysteresis must be.
    """
    control = import_extra("control", "control")
    if isinstance(model, Linearization):
        linear = control.ss(*map(to_numpy, model), dt=0)
        return linear if dt is None else linear.sample(dt)
    warn_of_lost_field(model)
    is_continuous = dt is None and not model.input_transform.has_memory
    rest, update, output = _continuous(model) if is_continuous else _discrete(model, dt)

    def labels(names: list[str]) -> list[str] | int:
        safe = [name.replace(".", "_") for name in names]  # python-control reads a dot as system.signal
        return safe if len(set(safe)) == len(safe) else len(safe)

    return control.nlsys(
        lambda t, x, u, params: update(rest + x, u) - (0 if dt is None else rest),
        lambda t, x, u, params: output(rest + x, u),
        states=len(rest),
        inputs=labels(model.channels.input_names),
        outputs=labels(model.channels.output_names),
        dt=dt or 0,
    )


def _continuous(model: ReducedODE) -> tuple[np.ndarray, Function, Function]:
    frozen = model.equations_only().to(CPU).requires_grad_(False)
    rest, field = frozen.envelope.z_rest, frozen.vector_field()
    return (
        rest.numpy(),
        lambda z, u: field(rest.new_tensor(z), rest.new_tensor(u)).numpy(),
        lambda z, u: frozen.output(rest.new_tensor(z), rest.new_tensor(u)).numpy(),
    )


def _discrete(model: ReducedODE, dt: float | None) -> tuple[np.ndarray, Function, Function]:
    equations = Equations(model, _Numbers(), dt)
    return equations.rest, lambda z, u: equations.step(z, u)[0], lambda z, u: equations.step(z, u)[1]


class _Numbers:
    sqrt, exp, sin, maximum, minimum = np.sqrt, np.exp, np.sin, np.maximum, np.minimum

    def row(self, values: np.ndarray) -> np.ndarray:
        return values

    def product(self, rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        return rows @ matrix

    def columns(self, rows: np.ndarray, places: Sequence[int]) -> np.ndarray:
        return rows[list(places)]

    def joined(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(parts)
