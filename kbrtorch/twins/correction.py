"""Learning what the logs show and the simulator lacks, as far as held-out parts of them gain by it."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from kbrtorch.backends.simulation import run_model
from kbrtorch.fit.budget import SECOND, Prices
from kbrtorch.fit.objective import Unknowns
from kbrtorch.fit.priors import GroupVariances, posterior_draws
from kbrtorch.fit.uncertainty import N_DRAWS
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.penalty import Penalty
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.support.arrays import to_numpy
from kbrtorch.support.monitor import Monitor
from kbrtorch.twins.differences import add_features, differences, n_new_weights
from kbrtorch.twins.inference import ChiSquared, Posterior
from kbrtorch.twins.initial_states import Starts, begin_wrongly, states_as_in_the_model
from kbrtorch.twins.passive_differences import passive_differences
from kbrtorch.twins.penalties import ChangeElsewhere, NoWorseThanBefore
from kbrtorch.twins.records import Records
from kbrtorch.twins.substitution import rests, settled

_USUAL = 0.5  # the first guess at the size of a difference, relative to the simulator's error
_FEWEST, _ITERATIONS = 8, 40
_WORK = 25 * SECOND
_MOST_UNKNOWNS = 6000  # a function gets no new features past this, since the matrices are its size squared
# Whether the dynamics get new features, and the data's first weight. Each avoids poor minima of the others.
_ATTEMPTS = ((False, 40), (True, 40), (True, 4))
_BEYOND_REACH = 0.01  # the share of the simulator's error that is taken to need states which it lacks
_WORTHWHILE = 0.98  # the ratio of held-out errors that a correction must reach
_RESOLVED = 2  # times the model's own error. What is left of the logs then may be its fault alone
_ROUNDING = 1e-9
_STALE = 4  # iterations that share the Jacobian by the starts, which takes a run for each state


class Correction(NamedTuple):
    twin: ReducedODE
    starts: Tensor  # (runs, q), of the logs
    errors: Tensor  # (runs, K + 1, p) in units of y_scale, each of a correction that did not see it, or NaN
    uncorrected_errors: Tensor  # at the same samples
    draws: Tensor  # (S, size), from the posterior of θ about its value
    sizes: dict[str, float]  # of each kind of difference
    spread: float  # of the draws' outputs all over the trained range, in units of y_scale


def _differences(
    model: ReducedODE, z: Tensor, u: Tensor, nonlinear: bool, n_fixed: int
) -> tuple[Unknowns, dict[str, sparse.csr_array]]:
    """Adds features to the model, among the logged z and u. Returns its parameters, and moves of those."""
    if model.passive_form is not None:
        return passive_differences(model, z, u, nonlinear)
    keeps_rest = n_fixed == model.order and rests(model)
    n_axes = add_features(
        model, z, u, nonlinear, model.size + n_new_weights(model.output_map) <= _MOST_UNKNOWNS
    )
    return Unknowns(model), differences(model, n_axes, keeps_rest)


class _Problem(Unknowns):
    """The unknowns are the sizes of the `differences`, and then those of the starts.

    It changes its own copy of the `model`, which has new features in the dynamics only if it is `nonlinear`.
    """

    def __init__(
        self, model: ReducedODE, records: Records, starts: Tensor, n_fixed: int, nonlinear: bool
    ) -> None:
        data, own = records.data, model.equations_only()
        z = run_model(model, *data.inputs, starts)[1]
        self._own, kinds = _differences(own, z[data.observed], data.nodes[data.observed], nonlinear, n_fixed)
        super().__init__(own)
        self.records, self.starts, self._n_jacobians = records, Starts(model, records, n_fixed), 0
        self.names, self.moves = list(kinds), sparse.vstack(list(kinds.values()), "csr")
        of_moves = np.repeat(
            Starts.N_GROUPS + np.arange(len(kinds)), [each.shape[0] for each in kinds.values()]
        )
        self.groups = np.concatenate([of_moves, self.starts.groups])
        self.is_move, self._uncorrected = self.groups >= Starts.N_GROUPS, self._own.read()
        self.origin = self._x = np.concatenate([np.zeros(len(of_moves)), self.starts.unknowns(starts)])

    def read(self) -> np.ndarray:
        return self._x

    def write(self, x: np.ndarray) -> None:
        self._x = x
        self._own.write(self._uncorrected + x[self.is_move] @ self.moves)

    def linearise(self) -> None:
        self._own.linearise()

    def to_parameters(self, steps: np.ndarray) -> np.ndarray:
        return self._own.to_parameters(steps[:, self.is_move] @ self.moves)

    def chain(self, by_parameters: np.ndarray) -> np.ndarray:
        by_moves = (self.moves @ self._own.chain(by_parameters).T).T
        return np.pad(by_moves, ((0, 0), (0, len(self.starts.groups))))

    def price(self) -> float:
        """Returns the work of an iteration."""
        prices, count = Prices.of(self.model, self.records.data, compiled=True), len(self.groups)
        dense = len(self.records.runs) * (20 * self.model.size + 0.05 * count**2) + 0.15 * count**3
        return (prices.sensitivities + (3 + self.model.order / _STALE) * prices.run + dense) / 2

    def starts_at(self, x: np.ndarray) -> Tensor:
        return self.starts.at(x[~self.is_move])

    def outputs_at(self, x: np.ndarray) -> Tensor:
        self.write(x)
        return self._outputs()

    def residuals(self) -> np.ndarray:
        return self.records.residuals(self._outputs())

    def jacobian(self) -> np.ndarray:
        starts = self.starts_at(self._x)
        if self._n_jacobians % _STALE == 0:
            self._by_starts = self.starts.jacobian(self.model, self.records.data, starts)
        self._n_jacobians += 1
        found = self.chain(self.records.jacobian(self.model, starts))
        found[:, ~self.is_move] = self._by_starts
        return found

    def _outputs(self) -> Tensor:
        return run_model(self.model, *self.records.data.inputs, self.starts_at(self._x))[0]


class _Attempt:
    """One fit of one problem."""

    def __init__(self, problem: _Problem, fit: Posterior) -> None:
        self.problem, self.fit = problem, fit

    @cached_property
    def held_out_errors(self) -> Tensor:
        """For each sample (runs, K + 1, p), the error that the fit would have without that sample's fold."""
        records = self.problem.records
        errors = torch.full_like(records.data.y, torch.nan)
        for k in np.unique(records.folds[records.folds >= 0]).tolist():
            found = records.errors(self.problem.outputs_at(self.fit.mode_without(records.folds == k)))
            errors = found.where(records.held_out_by == k, errors)
        return errors


class CorrectionSearch:
    """Makes attempts at a correction of `model`, which stays as it is. It is usable after an interruption.

    Args:
        model: the simulator's, with any constants in place.
        records: the logs.
        starts: (runs, q), a first guess at their initial states.
        penalties: the user's.
        monitor: shows the progress.
    """

    def __init__(
        self,
        model: ReducedODE,
        records: Records,
        starts: Tensor,
        penalties: Sequence[Penalty],
        monitor: Monitor,
    ) -> None:
        self._model, self._records, self._starts, self._monitor = model, records, starts, monitor
        self._elsewhere, self._users_penalties = ChangeElsewhere(model, records, starts), penalties
        of_states = (NoWorseThanBefore(each, model) for each in model.states.penalties())
        self._penalties = [self._elsewhere, *of_states, *penalties]
        residuals = records.residuals(run_model(model, *records.data.inputs, starts)[0])
        self._least_noise = _BEYOND_REACH**2 * records.noise(residuals)
        self._n_fixed, self._attempts = states_as_in_the_model(model, records), list[_Attempt]()

    def run(self) -> None:
        self._make_attempts()
        best = self._best()
        if self._n_fixed and begin_wrongly(self._records, best.problem.outputs_at(best.fit.point)):
            self._n_fixed, self._attempts = 0, []
            self._make_attempts()

    def result(self, seed: int) -> Correction:
        """Returns the best attempt so far, or no correction if that does as well on held-out parts."""
        if not any(each.fit.terms for each in self._attempts):
            self._attempt(self._problem(nonlinear=False), 1, first_data_weight=1)
        best, records, starts = self._best(), self._records, self._starts
        if not len(best.problem.starts.groups):  # the uncorrected model must begin there too
            starts = best.problem.starts_at(best.problem.origin)
        uncorrected = records.errors(run_model(self._model, *records.data.inputs, starts)[0])
        uncorrected = errors = uncorrected.where(records.held_out_by >= 0, torch.nan)
        left = _size(best.held_out_errors) / (_size(uncorrected) + _ROUNDING)
        helps = self._score(best) + _ROUNDING < _WORTHWHILE * self._penalised(_size(uncorrected), self._model)
        if helps:
            point, starts, errors = (
                best.fit.point,
                best.problem.starts_at(best.fit.point),
                best.held_out_errors,
            )
        else:
            best = min(
                (each for each in self._attempts if each.fit.terms), key=lambda each: each.problem.model.size
            )
            point = best.problem.origin
        problem, twin = best.problem, copy.deepcopy(self._model)
        problem.write(point)
        twin.closure, twin.output_map = copy.deepcopy((problem.model.closure, problem.model.output_map))
        twin.states, twin.passive_form = problem.model.states, copy.deepcopy(problem.model.passive_form)
        if helps and rests(self._model):
            twin.envelope.z_rest.copy_(settled(twin))
        kinds = enumerate(problem.names if helps else (), Starts.N_GROUPS)
        sizes = {name: math.sqrt(np.square(point[problem.groups == k]).mean()) for k, name in kinds}
        draws, spread = self._uncertainty(best, left, seed)
        return Correction(twin, starts, errors, uncorrected, starts.new_tensor(draws), sizes, spread)

    def _make_attempts(self) -> None:
        """The dynamics get new features only if they must, as no log tells what those do elsewhere."""
        model, problems = self._model, {False: self._problem(nonlinear=False)}
        if model.size + sum(map(n_new_weights, model.functions)) <= _MOST_UNKNOWNS:
            problems[True] = self._problem(nonlinear=True)
        # The larger problem's price shares out the work, whether or not it is tried.
        affordable = int(_WORK / max(each.price() for each in problems.values()))
        plans = [each for each in _ATTEMPTS[: 3 if affordable > _ITERATIONS else 2] if each[0] in problems]
        iterations = min(max(affordable // len(plans), _FEWEST), _ITERATIONS)
        for nonlinear, first_data_weight in plans:
            attempt = self._attempt(problems[nonlinear], iterations, first_data_weight)
            left = _size(self._records.errors(attempt.problem.outputs_at(attempt.fit.point)))
            if self._penalised(left, attempt.problem.model) < _RESOLVED * model.validation_error:
                break

    def _problem(self, nonlinear: bool) -> _Problem:
        return _Problem(self._model, self._records, self._starts, self._n_fixed, nonlinear)

    def _attempt(self, problem: _Problem, iterations: int, first_data_weight: float) -> _Attempt:
        problem.write(problem.origin)
        prior = GroupVariances(
            problem.groups, np.where(problem.is_move, (_USUAL * self._elsewhere.expected) ** 2, 1)
        )
        attempt = _Attempt(
            problem, Posterior(problem, ChiSquared(problem, self._least_noise), prior, self._penalties)
        )
        self._attempts.append(attempt)
        number, done = len(self._attempts), 0
        self._monitor.stage(f"Learning correction {number}", lambda: done / iterations)
        for done, _ in enumerate(attempt.fit.iterate(iterations, first_data_weight), 1):
            self._monitor.advance(
                f"correction_{number}/", done, training=math.sqrt(np.square(problem.residuals()).mean())
            )
        return attempt

    def _best(self) -> _Attempt:
        fitted = [each for each in self._attempts if each.fit.terms]
        if not fitted:
            raise ValueError(
                "The model diverges under the logs' inputs. Check their units, and those of time."
            )
        return min(fitted, key=self._score)

    def _score(self, attempt: _Attempt) -> float:
        error = _size(attempt.held_out_errors)
        attempt.problem.write(attempt.fit.point)
        return self._penalised(error, attempt.problem.model)

    def _penalised(self, error: float, model: Dynamics) -> float:
        return error * math.sqrt(1 + sum(float(each.value(model)) for each in self._users_penalties))

    def _uncertainty(self, attempt: _Attempt, left: float, seed: int) -> tuple[np.ndarray, float]:
        """Returns the draws and their spread, if that share of the simulator's error is `left`."""
        problem, prior = attempt.problem, copy.copy(attempt.fit.prior)
        # What the logs cannot show may differ as much as what they do.
        unseen = (_USUAL * self._elsewhere.expected) ** 2 * max(1 - left**2, 0)
        prior.variances = np.where(problem.is_move, np.maximum(prior.variances, unseen), prior.variances)
        draws = posterior_draws(
            prior.posterior_factor(attempt.fit.hessian), N_DRAWS, np.random.default_rng(seed)
        )
        draws = np.ascontiguousarray(problem.to_parameters(draws))
        changes = to_numpy(self._elsewhere.jacobian(problem.model)) @ draws.T
        return draws, min(math.sqrt(np.square(changes).sum() / max(changes.size, 1)), 1)


def _size(errors: Tensor) -> float:
    """Returns the geometric mean, over the logged outputs, of their root mean squares."""
    return float(errors.square().nanmean((0, 1)).log().nanmean().div(2).exp())
