"""A model as a CasADi function."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from kbrtorch.errors import import_extra
from kbrtorch.export.symbolic import Equations, Rows
from kbrtorch.reduced.ode import ReducedODE


def to_casadi(model: ReducedODE, dt: float | None = None) -> Any:
    """A symbolic `Function` of columns, (z, u) → (z_dot, y), or with `dt` (z, u) → (z_next, y).

    y belongs to the given z and u. The step is that of `simulate`, with u held. With a dead time, z goes on
    with each input's earlier values, the latest first.
    """
    casadi = import_extra("casadi", "casadi")
    equations = Equations(model, _Symbols(casadi), dt)
    z, u = casadi.SX.sym("z", len(equations.rest)), casadi.SX.sym("u", model.n_inputs)
    if dt is None:
        name, results = "z_dot", (equations.field(z.T, u.T), equations.output(z.T, u.T))
    else:
        name, results = "z_next", equations.step(z.T, u.T)
    return casadi.Function(
        "model", [z, u], [casadi.densify(each.T) for each in results], ["z", "u"], [name, "y"]
    )


class _Symbols:
    def __init__(self, casadi: Any) -> None:
        self._casadi = casadi
        self.sqrt, self.exp, self.maximum, self.minimum = casadi.sqrt, casadi.exp, casadi.fmax, casadi.fmin

    def row(self, values: np.ndarray) -> Rows:
        return self._casadi.DM(values[None])

    def product(self, rows: Rows, matrix: np.ndarray) -> Rows:
        return rows @ self._casadi.DM(matrix)

    def columns(self, rows: Rows, places: Sequence[int]) -> Rows:
        return rows[:, list(places)]

    def joined(self, parts: Sequence[Rows]) -> Rows:
        return self._casadi.horzcat(*parts)
