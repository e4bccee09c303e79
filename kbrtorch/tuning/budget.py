"""Budgets of work, so that a result does not depend on how busy the machine is.

Work is counted from the sizes of what is computed. Its unit is about a nanosecond of one modern core.
"""

from __future__ import annotations

import time
from dataclasses import dataclass

from kbrtorch.data.dataset import Dataset
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.regression.expansion import KernelExpansion
from kbrtorch.tuning.sensitivities import row_length

SECOND = 1e9

_MULTIPLY_ADD = 0.08  # in a matrix product
_CALL = 8e5  # Python's share of a run of all the data
_ITERATION = 6e6  # and of an iteration
_STAGE_IN_TORCH = 1e5  # likewise, of each evaluation of the field


class Budget:
    """An amount of work to spend. If `by_clock`, the time that passes is what counts instead."""

    def __init__(self, work: float, by_clock: bool = False, parent: Budget | None = None) -> None:
        self._work, self._by_clock, self._parent = work, by_clock, parent
        self._began, self._counted = time.monotonic(), 0.0

    @classmethod
    def of(cls, work: float, seconds: float | None) -> Budget:
        return cls(work) if seconds is None else cls(seconds * SECOND, by_clock=True)

    @property
    def left(self) -> float:
        return self._work - (SECOND * (time.monotonic() - self._began) if self._by_clock else self._counted)

    def progress(self) -> float:
        """From 0 to 1."""
        return min(1 - self.left / self._work, 1)

    def share(self, fraction: float) -> Budget:
        """That fraction of what is left. What it does not spend stays here."""
        return Budget(fraction * max(self.left, 0), self._by_clock, self)

    def on_top(self, fraction: float) -> Budget:
        """As much as a `share`, but only the clock takes it from this one."""
        return Budget(fraction * max(self.left, 0), self._by_clock)

    def spend(self, work: float) -> None:
        self._counted += work
        if self._parent is not None:
            self._parent.spend(work)


@dataclass(frozen=True)
class Prices:
    """The work of things that are done to one model on one dataset."""

    run: float
    sensitivities: float
    normal_matrix: float
    factorisation: float

    @classmethod
    def of(cls, model: Dynamics, data: Dataset, compiled: bool) -> Prices:
        envelope, q, p = model.envelope, model.order, model.n_outputs
        field, output = model.closure.regression, model.output_map
        steps = float((data.durations[0] / envelope.max_step).ceil().clamp_min(1).sum())
        stages, size = steps * int(envelope.stages), model.size
        tableau = 2.5 * q * q * bool(envelope.stiff)
        run = stages * (_evaluation(field) + tableau) + data.intervals * (_evaluation(output) + 100)
        length, of_field = row_length(model, data), sum(each.numel() for each in field.unknowns())
        blocks = max(steps / 8, data.intervals / length)
        swept = stages * (of_field + q * q + tableau + q * field.n_directions) + blocks * q * of_field
        taped = 3 * run + (q + p + 1) * swept + (p + 1) * data.intervals * (size - of_field)
        rows, lanes = len(data) * p * data.intervals / length, max(len(data), 4)
        slow = 0 if compiled else _STAGE_IN_TORCH * stages
        return cls(
            _CALL + slow + 1.5 * _MULTIPLY_ADD * lanes * run,
            4 * slow + (1.5 if compiled else 10) * _MULTIPLY_ADD * lanes * taped,
            rows * size * (8 + _MULTIPLY_ADD * size / 2) + 40 * size**2,
            _MULTIPLY_ADD * size**3 / 2 + 5 * size**2,
        )

    @property
    def fixed(self) -> float:
        """What fewer runs would hardly lower."""
        return _ITERATION + 4 * self.factorisation

    @property
    def linearisation(self) -> float:
        return _ITERATION + self.sensitivities + self.normal_matrix + self.factorisation

    @property
    def iteration(self) -> float:
        """Of Levenberg–Marquardt, with its usual number of trials."""
        return self.linearisation + 3 * (self.run + self.factorisation)


def _evaluation(function: KernelExpansion) -> float:
    """In multiply-adds."""
    arguments = len(function.centres) * (function.n_affine + 12) + function.n_directions * (
        function.n_affine + 10
    )
    return 20 + arguments + len(function.weight) * (len(function.scale) + 1.5)
