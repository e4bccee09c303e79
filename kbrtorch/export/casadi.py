"""A model as a CasADi function."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from kbrtorch.backends.symbolic import Equations
from kbrtorch.errors import import_extra
from kbrtorch.export.checks import field_entries
from kbrtorch.model.algebra import Rows
from kbrtorch.runtime.ode import ReducedODE

_MOST_FIELD_NUMBERS = 2e6  # each is a node of the graph


def to_casadi(model: ReducedODE, dt: float | None = None, *, field: Any = None) -> Any:
    """A symbolic `Function` of columns, (z, u) → (z_dot, y), or with `dt` (z, u) → (z_next, y).

    y belongs to the given z and u. The step is that of `simulate`, with u held. z goes on with the memory of
    any hysteresis, and then with a dead time's earlier inputs, the latest first. `field` adds a third result,
    x: True for the whole field, or some entries as `at` in `decode`.
    """
    casadi = import_extra("casadi", "casadi")
    equations = Equations(model, _Symbols(casadi), dt)
    z, u = casadi.SX.sym("z", len(equations.rest)), casadi.SX.sym("u", model.n_inputs)
    if dt is None:
        results = {"z_dot": equations.field(z.T, u.T), "y": equations.output(z.T, u.T)}
    else:
        results = dict(zip(("z_next", "y"), equations.step(z.T, u.T), strict=True))
    if (entries := field_entries(model, field, _MOST_FIELD_NUMBERS)) is not None:
        results["x"] = equations.decoded(z.T, u.T, entries)
    columns = [casadi.densify(each.T) for each in results.values()]
    return casadi.Function("model", [z, u], columns, ["z", "u"], list(results))


class _Symbols:
    def __init__(self, casadi: Any) -> None:
        self._casadi = casadi
        self.sqrt, self.exp, self.sin = casadi.sqrt, casadi.exp, casadi.sin
        self.maximum, self.minimum = casadi.fmax, casadi.fmin

    def row(self, values: np.ndarray) -> Rows:
        return self._casadi.DM(values[None])

    def product(self, rows: Rows, matrix: np.ndarray) -> Rows:
        return rows @ self._casadi.DM(matrix)

    def columns(self, rows: Rows, places: Sequence[int]) -> Rows:
        return rows[:, list(places)]

    def joined(self, parts: Sequence[Rows]) -> Rows:
        return self._casadi.horzcat(*parts)
