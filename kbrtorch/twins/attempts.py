"""One attempt at a correction: what it may change, its fit, and its errors on held-out parts of the logs."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.fit.priors import GroupVariances, posterior_draws
from kbrtorch.fit.uncertainty import N_DRAWS
from kbrtorch.model.penalty import Penalty
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.support.arrays import to_numpy
from kbrtorch.twins.differences import LAGS, OUTPUTS, RATES, TURNS
from kbrtorch.twins.inference import ChiSquared, Posterior
from kbrtorch.twins.initial_states import Starts
from kbrtorch.twins.lags import Lag, effects_of, possible_lags, settled_starts, with_lag
from kbrtorch.twins.penalties import ChangeElsewhere, NoWorseThanBefore
from kbrtorch.twins.problem import CorrectionProblem
from kbrtorch.twins.records import Records

_USUAL = 0.5  # the first guess at the size of a difference, relative to the simulator's error
_LARGEST = 10  # times that guess. Precise logs would otherwise be fitted by huge differences that cancel
_BESIDE_A_DECODER = 0.03  # likewise for the outputs, if their change could hide one of the states' meaning
_HELD = 1e-14  # the share of that variance for a difference that an attempt may not use
_TURN_VARIANCE = 0.1  # the first guess at that, relative to a sigmoid's sharpness
_SIGNIFICANT = 10.0  # a fall of χ², which chance seldom gives the best of the lags
_BEYOND_REACH = 0.01  # the share of the simulator's error that no correction is expected to remove


class Scope(IntEnum):
    """What an attempt may change. Each includes those before it."""

    OUTPUTS = 0
    LINEAR_DYNAMICS = 1
    NONLINEAR_DYNAMICS = 2


class Uncorrected:
    """The simulator's model, perhaps with `lags` that nothing reads, and all that its corrections share.

    Args:
        starts: (runs, q), a first guess at the logs' initial states.
        n_fixed: how many of the first states begin as in the model.
        penalties: the user's.
    """

    def __init__(
        self,
        model: ReducedODE,
        records: Records,
        starts: Tensor,
        n_fixed: int,
        penalties: Sequence[Penalty],
        lags: Sequence[Lag] = (),
    ) -> None:
        self.model, self.records, self.starts, self.n_fixed, self.lags = model, records, starts, n_fixed, lags
        self.users_penalties, self.elsewhere = penalties, ChangeElsewhere(model, records, starts, penalties)
        of_states = (NoWorseThanBefore(each, model) for each in model.states.penalties())
        self.penalties = [self.elsewhere, *of_states, *penalties]
        self.least_noise = _BEYOND_REACH**2 * records.noise(
            records.residuals(records.outputs_of(model, starts))
        )
        self._problems: dict[bool, CorrectionProblem] = {}

    def problem(self, scope: Scope) -> CorrectionProblem:
        nonlinear = scope == Scope.NONLINEAR_DYNAMICS
        if nonlinear not in self._problems:
            arguments = self.model, self.records, self.starts, self.n_fixed, nonlinear, len(self.lags)
            self._problems[nonlinear] = CorrectionProblem(*arguments)
        return self._problems[nonlinear]

    def with_lag(self, lag: Lag) -> Uncorrected:
        model, starts = with_lag(self.model, lag), settled_starts(lag, self.model, self.starts)
        n_fixed = model.order if self.n_fixed == self.model.order else self.n_fixed
        return Uncorrected(model, self.records, starts, n_fixed, self.users_penalties, [*self.lags, lag])


class Attempt:
    """A fit of the differences within one scope."""

    def __init__(self, uncorrected: Uncorrected, scope: Scope) -> None:
        self.uncorrected, self.scope, self.problem = uncorrected, scope, uncorrected.problem(scope)
        problem, self._usual_variance = self.problem, (_USUAL * uncorrected.elsewhere.expected) ** 2
        variances = np.where(problem.is_move & ~problem.of_kind(LAGS), self._usual_variance, 1)
        variances[problem.of_kind(TURNS)] = _TURN_VARIANCE
        is_rate = problem.of_kind(RATES)
        self._is_held = is_held = (
            problem.is_move & ~(problem.of_kind(OUTPUTS) | is_rate) & (scope == Scope.OUTPUTS)
        )
        variances[is_held] *= _HELD
        largest = np.where(problem.is_move, _LARGEST**2 * variances, np.inf)
        if uncorrected.model.decoder is not None and scope > Scope.OUTPUTS:
            of_outputs = problem.of_kind(OUTPUTS)
            largest[of_outputs] = variances[of_outputs] = _BESIDE_A_DECODER**2 * self._usual_variance
        prior = GroupVariances(np.where(is_held | is_rate, -1, problem.groups), variances, largest)
        problem.write(problem.origin)
        self.fit = Posterior(
            problem, ChiSquared(problem, uncorrected.least_noise), prior, uncorrected.penalties
        )

    @property
    def outputs(self) -> Tensor:
        """(runs, K + 1, p), of the fit on the logs."""
        return self.problem.outputs_at(self.fit.point)

    @cached_property
    def held_out_errors(self) -> Tensor:
        """For each sample (runs, K + 1, p), the error that the fit would have without that sample's fold."""
        records = self.problem.records
        errors = torch.full_like(records.data.y, torch.nan)
        for k in np.unique(records.folds[records.folds >= 0]).tolist():
            rows = records.folds == k
            outputs = self.problem.outputs_at(self.fit.mode_without(rows))
            found = records.errors(outputs) * self.fit.shortfall_without(rows, records.residuals(outputs))
            errors = found.where(records.held_out_by == k, errors)
        return errors

    def model_at(self, point: np.ndarray) -> ReducedODE:
        """Returns the whole model, with the equations at those unknowns."""
        self.problem.write(point)
        whole, own = copy.deepcopy((self.uncorrected.model, self.problem.model))
        whole.closure, whole.output_map = own.closure, own.output_map
        whole.states, whole.passive_form = own.states, own.passive_form
        return whole

    def sizes(self) -> dict[str, float]:
        """Returns the root mean square of each kind of difference that it may use."""
        problem, point = self.problem, self.fit.point
        kinds = ((name, problem.groups == k) for k, name in enumerate(problem.names, Starts.N_GROUPS))
        return {
            name: math.sqrt(np.square(point[own]).mean())
            for name, own in kinds
            if not self._is_held[own].any()
        }

    def new_states(self) -> list[dict[str, Any]]:
        self.problem.write(self.fit.point)
        lags = zip(self.uncorrected.lags, self.problem.rates().tolist(), strict=True)
        return [{"follows": lag.name, "time_constant": 1 / rate} for lag, rate in lags]

    def likeliest_lag(self) -> Lag | None:
        """Returns the one that would lower χ² most, if a score test finds that significant."""
        problem, records = self.problem, self.problem.records
        best, largest_gain = None, _SIGNIFICANT
        problem.write(self.fit.point)
        starts, on_inputs = problem.starts_at(self.fit.point), self.scope > Scope.OUTPUTS
        for lag in possible_lags(self.uncorrected.model, records.data):
            effects = effects_of(lag, problem.model, records.data, starts, on_inputs)
            columns = np.column_stack([records.in_units(each) for each in effects])
            gain = self.fit.gain_from(np.nan_to_num(columns, posinf=0, neginf=0))
            if gain > largest_gain:
                best, largest_gain = lag, gain
        return best

    def uncertainty(self, left: float, seed: int) -> tuple[Tensor, float]:
        """Returns draws of θ and their outputs' spread, if that share of the simulator's error is `left`."""
        problem, prior = self.problem, copy.copy(self.fit.prior)
        # What the logs cannot show may differ as much as what they do.
        unseen = self._usual_variance * max(1 - left**2, 0)
        prior.variances = np.where(problem.is_move, np.maximum(prior.variances, unseen), prior.variances)
        draws = posterior_draws(
            prior.posterior_factor(self.fit.hessian), N_DRAWS, np.random.default_rng(seed)
        )
        draws = np.ascontiguousarray(problem.to_parameters(draws))
        changes = to_numpy(self.uncorrected.elsewhere.jacobian_of_changes(problem.model)) @ draws.T
        spread = min(math.sqrt(np.square(changes).sum() / max(changes.size, 1)), 1)
        return self.uncorrected.starts.new_tensor(draws), spread
