"""Budgets of work, so that a result does not depend on how busy the machine is.

Work is counted from the sizes of what is computed. Its unit is about a nanosecond of one modern core.
"""

from __future__ import annotations

import time
from dataclasses import dataclass

from kbrtorch.backends.jacobian import row_length
from kbrtorch.data.dataset import Dataset
from kbrtorch.model.blocks import Directions
from kbrtorch.model.dynamics import Dynamics

SECOND = 1e9

_MULTIPLY_ADD = 0.08  # in a matrix product
_CALL = 8e5  # Python's share of a run of all the data
_ITERATION = 6e6  # and of an iteration
_STAGE_IN_TORCH = 1e5  # and of each evaluation of the field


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

    def extra(self, fraction: float) -> Budget:
        """As much as a `share`, but in addition to this budget, unless this one runs by the clock."""
        return Budget(fraction * max(self.left, 0), self._by_clock)

    def beyond(self, multiple: float) -> Budget:
        """That multiple of all its work, in addition to it. The clock allows only a third of what is left."""
        return self.share(1 / 3) if self._by_clock else Budget(multiple * self._work)

    def refund(self) -> None:
        """Gives back the work that has been counted."""
        self.spend(-self._counted)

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
        envelope, q, p, size = model.envelope, model.order, model.n_outputs, model.size
        dynamics, output = model.functions
        steps = float((data.durations[0] / envelope.max_step).ceil().clamp_min(1).sum())
        stages = steps * int(envelope.stages)
        tableau = 2.5 * q * q if envelope.stiff else 0  # the matrix products of an exponential stage
        run = stages * (dynamics.cost() + tableau) + data.intervals * (output.cost() + 100)
        # The Jacobian of one run is a recorded run, and a backward sweep for each of q + p + 1 adjoints.
        length, of_dynamics = row_length(model, data), sum(e.numel() for e in dynamics.trained_parameters())
        blocks, directions = max(steps / 8, data.intervals / length), dynamics.block(Directions)
        per_stage = of_dynamics + q * q + tableau + (0 if directions is None else q * directions.count)
        sweep = stages * per_stage + blocks * q * of_dynamics
        taped = 3 * run + (q + p + 1) * sweep + (p + 1) * data.intervals * (size - of_dynamics)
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
