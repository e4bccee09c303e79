"""Learning what the logs show and the simulator lacks, as far as held-out parts of them gain by it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kbrtorch.fit.budget import SECOND
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.penalty import Penalty, penalty_factor
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.support.monitor import Monitor
from kbrtorch.twins.attempts import Attempt, Scope, Uncorrected
from kbrtorch.twins.features import n_new_weights
from kbrtorch.twins.initial_states import begin_wrongly, states_as_in_the_model
from kbrtorch.twins.lags import can_gain_states
from kbrtorch.twins.problem import MOST_UNKNOWNS
from kbrtorch.twins.records import Records
from kbrtorch.twins.substitution import rests, settled

_FEWEST, _ITERATIONS = 8, 40
_WORK = 8 * SECOND  # of an attempt
_FIRST_DATA_WEIGHT = 40
_WORTHWHILE = 0.98  # the ratio of held-out errors that a correction must reach, and then each new state
_RESOLVED = 2  # times the model's own error. What is left of the logs then may be its fault alone
_ROUNDING = 1e-9


class Correction(NamedTuple):
    twin: ReducedODE
    starts: Tensor  # (runs, q), of the logs
    errors: Tensor  # (runs, K + 1, p) in units of y_scale, each of a correction that did not see it, or NaN
    uncorrected_errors: Tensor  # at the same samples
    draws: Tensor  # (S, size), from the posterior of θ about its value
    spread: float  # of the draws' outputs all over the trained range, in units of y_scale
    sizes: dict[str, float]  # of each kind of difference
    new_states: list[dict[str, Any]]  # the channel that each lags behind, and its time constant


class CorrectionSearch:
    """Makes ever larger attempts at a correction of `model`. It is usable after an interruption.

    Args:
        model: the simulator's, with any constants in place. It stays as it is.
        records: the logs.
        starts: (runs, q), a first guess at their initial states.
        penalties: the user's.
        extra_states: how many the twin may gain.
        monitor: shows the progress.
    """

    def __init__(
        self,
        model: ReducedODE,
        records: Records,
        starts: Tensor,
        penalties: Sequence[Penalty],
        extra_states: int,
        monitor: Monitor,
    ) -> None:
        self._plain = Uncorrected(model, records, starts, states_as_in_the_model(model, records), penalties)
        self._records, self._monitor, self._attempts = records, monitor, list[Attempt]()
        self._extra_states = extra_states if can_gain_states(model) else 0

    def run(self) -> None:
        plain = self._plain
        self._try_each_scope(plain)
        if plain.n_fixed and begin_wrongly(self._records, self._best().outputs):
            self._plain = Uncorrected(plain.model, plain.records, plain.starts, 0, plain.users_penalties)
            self._attempts = []
            self._try_each_scope(self._plain)
        self._add_states()

    def result(self, seed: int) -> Correction:
        """Returns the best attempt so far, or no correction if that does as well on held-out parts."""
        if not self._fitted:
            self._attempt(self._plain, Scope.LINEAR_DYNAMICS, iterations=1)
        best, uncorrected, model = self._best(), self._uncorrected_errors(), self._plain.model
        left = _size(best.held_out_errors) / (_size(uncorrected) + _ROUNDING)
        to_beat = _WORTHWHILE * self._score_of(uncorrected, model)
        if self._does_harm(best) or not self._score(best) + _ROUNDING < to_beat:
            simplest = self._fitted[0]
            twin, starts = simplest.model_at(simplest.problem.origin), self._uncorrected_starts()
            return Correction(
                twin, starts, uncorrected, uncorrected, *simplest.uncertainty(left, seed), {}, []
            )
        twin, starts = best.model_at(best.fit.point), best.problem.starts_at(best.fit.point)
        if rests(model):
            twin.envelope.z_rest.copy_(settled(twin))
        errors = best.held_out_errors, uncorrected
        return Correction(
            twin, starts, *errors, *best.uncertainty(left, seed), best.sizes(), best.new_states()
        )

    def _try_each_scope(self, uncorrected: Uncorrected) -> None:
        model, scopes = uncorrected.model, list(Scope)
        if model.passive_form is not None:  # its outputs follow from its dynamics
            scopes.remove(Scope.OUTPUTS)
        if model.size + sum(map(n_new_weights, model.functions)) > MOST_UNKNOWNS:
            scopes.remove(Scope.NONLINEAR_DYNAMICS)
        for scope in scopes:
            if self._explains_the_logs(self._attempt(uncorrected, scope)):
                return

    def _add_states(self) -> None:
        for _ in range(self._extra_states):
            best = self._best()
            lag = None if self._explains_the_logs(best) else best.likeliest_lag()
            if lag is None:
                return
            self._attempt(best.uncorrected.with_lag(lag), best.scope)
            if self._best() is best:
                return

    def _attempt(self, uncorrected: Uncorrected, scope: Scope, iterations: int | None = None) -> Attempt:
        attempt, done = Attempt(uncorrected, scope), 0
        most = iterations or min(max(int(_WORK / attempt.problem.price()), _FEWEST), _ITERATIONS)
        self._attempts.append(attempt)
        number = len(self._attempts)
        self._monitor.stage(f"Learning correction {number}", lambda: done / most)
        for done, _ in enumerate(attempt.fit.iterate(most, _FIRST_DATA_WEIGHT if most > 1 else 1), 1):
            error = math.sqrt(np.square(attempt.problem.residuals()).mean())
            self._monitor.advance(f"correction_{number}/", done, training=error)
        return attempt

    def _explains_the_logs(self, attempt: Attempt) -> bool:
        return (
            bool(attempt.fit.terms) and self._score(attempt) < _RESOLVED * self._plain.model.validation_error
        )

    @property
    def _fitted(self) -> list[Attempt]:
        return [each for each in self._attempts if each.fit.terms]

    def _best(self) -> Attempt:
        if not self._fitted:
            raise ValueError(
                "The model diverges under the logs' inputs. Check their units, and those of time."
            )
        return min(self._fitted, key=lambda each: (self._does_harm(each), self._score(each)))

    def _uncorrected_starts(self) -> Tensor:
        """Returns the first guess, unless the attempts have no freedom in where they begin."""
        problem = self._fitted[0].problem
        return self._plain.starts if len(problem.starts.groups) else problem.starts_at(problem.origin)

    def _uncorrected_errors(self) -> Tensor:
        records = self._records
        errors = records.errors(records.outputs_of(self._plain.model, self._uncorrected_starts()))
        return errors.where(records.held_out_by >= 0, torch.nan)

    def _does_harm(self, attempt: Attempt) -> bool:
        """Whether it raises the error of all folds together. A user's penalty may be worth that."""
        is_worse = not _size(attempt.held_out_errors) <= _size(self._uncorrected_errors())
        return is_worse and not self._plain.users_penalties

    def _score(self, attempt: Attempt) -> float:
        errors = attempt.held_out_errors
        attempt.problem.write(attempt.fit.point)
        return self._score_of(errors, attempt.problem.model) / _WORTHWHILE ** len(attempt.uncorrected.lags)

    def _score_of(self, errors: Tensor, model: Dynamics) -> float:
        """It is the geometric mean of the folds' errors, so that the hardest fold does not decide alone."""
        numbers = self._records.held_out_by
        sizes = [_size(errors.where(numbers == k, torch.nan)) for k in numbers[numbers >= 0].unique()]
        mean = float(np.exp(np.nanmean(np.log(np.add(sizes, _ROUNDING**2)))))
        return mean * penalty_factor(self._plain.users_penalties, model)


def _size(errors: Tensor) -> float:
    """Returns the geometric mean, over the logged outputs, of their root mean squares."""
    return float(errors.square().nanmean((0, 1)).log().nanmean().div(2).exp())
