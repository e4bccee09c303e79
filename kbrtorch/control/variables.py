"""Where the states, inputs and outputs of a plan lie in one vector V, for the sake of its gradients."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from kbrtorch.control.compiled import Solutions
from kbrtorch.control.design import Design
from kbrtorch.model.transforms import Array


class Variables:
    """V begins with a zero. Each attribute but `size` and `reference_rows` holds places in V.

    Attributes:
        states: (intervals + 1, q).
        given: (past + 1, m), the earlier inputs, and the present ones that the controller does not set.
        decisions: (N, manipulated).
        planned: (N, p), the outputs after each of the first N steps.
        arguments, results, columns: (intervals, ...), as `Predictor` defines them.
        reference_rows: (N,), the row of the reference that each step after the dead time is held to.
    """

    def __init__(self, design: Design) -> None:
        model, timing, self._limits = design.predictor.model, design.specification.timing, design.limits
        self.size, self._delay = 1, timing.delay
        self.states = self._next_places(timing.intervals + 1, model.order)
        self._outputs = self._next_places(timing.intervals, model.n_outputs)
        inputs = self._next_places(timing.past + timing.horizon, model.n_inputs)
        self.given, own = inputs[: timing.past + 1], inputs[:, timing.manipulated]
        self.decisions, self.planned = own[timing.past :], self._outputs[: timing.horizon]
        self.reference_rows = np.arange(timing.delay, timing.intervals).clip(max=timing.horizon - 1)

        steps, channels = np.arange(timing.intervals), np.arange(model.n_inputs)
        times = steps[:, None, None] - timing.lags
        times = np.where(np.isin(channels, timing.manipulated), times, times.clip(max=0))
        arriving = inputs[timing.past + times, channels].reshape(len(steps), -1)
        sources = [own[timing.past + steps - timing.delay - lag, j] for j, lag in timing.sources]
        self.arguments = np.hstack([self.states[:-1], arriving])
        self.columns = np.column_stack([self.states[:-1], *sources])
        self.results = np.hstack([self.states[1:], self._outputs])

        # Each quantity of the cost, and each terminal variable, is the difference of two entries.
        self._before = own[timing.past - 1 : -1]
        levels = np.hstack([self._outputs[timing.delay :], self.states[timing.delay : -1], self.decisions])
        held_back = [(-1 - lag, j) for j, length in enumerate(timing.extra_lags) for lag in range(length)]
        rows, places = np.array(held_back, int).reshape(-1, 2).T
        plus = np.hstack([levels, self.decisions]), self.states[-1], levels[-1, : model.n_outputs]
        minus = np.hstack([0 * levels, self._before]), self.states[-2], 0 * self._outputs[-1]
        self._plus = np.concatenate([*plus, self.decisions[rows, places]], None)
        self._minus = np.concatenate([*minus, self._before[rows, places]], None)

    def of(self, solutions: Solutions, given: np.ndarray) -> np.ndarray:
        """Returns V (problems, size), with the inputs clipped to their limits."""
        V, n_manipulated = np.zeros((len(given), self.size)), self.decisions.shape[1]
        ends = np.cumsum([self._outputs.shape[1], self.states.shape[1], n_manipulated])
        outputs, states, inputs, _ = np.split(solutions.values, ends, 2)
        V[:, self.given], V[:, self.states], V[:, self._outputs] = given, states, outputs[:, :-1]
        V[:, self.decisions] = inputs[:, self._delay : -1]
        return V

    def active_sides(self, solutions: Solutions, V: np.ndarray) -> np.ndarray:
        """Returns (problems, N, quantities). A first input that no allowed move reaches is at its limit."""
        sides, n = solutions.sides[:, self._delay : -1].copy(), self.decisions.shape[1]
        low, high, last = self._limits.low, self._limits.high, V[:, self._before[0]]
        is_above, is_below = last + low[-n:] > high[-2 * n : -n], last + high[-n:] < low[-2 * n : -n]
        sides[:, 0, -2 * n : -n][is_above | is_below] = 1
        sides[:, 0, -n:][is_above | is_below] = 0
        return sides

    def differences(self, V: Array) -> Array:
        """Returns the quantities of each step of the horizon, and then the terminal variables."""
        return V[:, self._plus] - V[:, self._minus]

    def split(self, differences: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the two as (problems, N, quantities) and (problems, ξ)."""
        shape = len(self.decisions), len(self._limits.low)
        quantities, last = differences.tensor_split([shape[0] * shape[1]], 1)
        return quantities.unflatten(1, shape), last

    def selection(self, places: np.ndarray, count: int) -> sp.csr_array:
        """Returns the matrix that picks those places from each of `count` vectors V, which are joined."""
        every = (self.size * np.arange(count)[:, None] + places.ravel()).ravel()
        entries = np.ones(len(every)), every, np.arange(len(every) + 1)
        return sp.csr_array(entries, shape=(len(every), count * self.size))

    def difference_matrix(self, count: int) -> sp.csr_array:
        """Returns the matrix of `differences`, likewise."""
        return self.selection(self._plus, count) - self.selection(self._minus, count)

    def _next_places(self, rows: int, columns: int) -> np.ndarray:
        first, self.size = self.size, self.size + rows * columns
        return np.arange(first, self.size).reshape(rows, columns)
