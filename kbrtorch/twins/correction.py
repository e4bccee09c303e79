"""Learning what the logs show and the simulator lacks, as far as held-out parts of them gain by it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from kbrtorch.reduced.march import march
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.support.arrays import assign, flattened
from kbrtorch.support.monitor import Monitor
from kbrtorch.tuning.budget import SECOND, Prices
from kbrtorch.twins.elsewhere import Elsewhere
from kbrtorch.twins.inference import Posterior, precisions_of
from kbrtorch.twins.prior import add_sections, differences
from kbrtorch.twins.records import Records
from kbrtorch.twins.starts import Starts, begin_wrongly, states_as_in_the_model
from kbrtorch.twins.substitution import rests, settled

_USUAL = 0.5  # the size of a difference before the evidence has its say, beside the simulator's misfit
_FEWEST, _ITERATIONS = 8, 40
_WORK = 25 * SECOND
# Whether the dynamics may bend, and the eagerness. Each has led to poor minima where the others did not.
_ATTEMPTS = ((False, 40), (True, 40), (True, 4))
_BEYOND_REACH = 0.01  # the share of the simulator's misfit that is taken to need states which it lacks
_WORTHWHILE = 0.98  # the ratio of held-out errors that a correction must reach
_RESOLVED = 2  # times the model's own error. What is left of the logs then may be its fault alone
_ROUNDING = 1e-9
_DRAWS = 10
_STALE = 4  # iterations that share the slopes by the starts, each of which takes a run


class Correction(NamedTuple):
    starts: Tensor  # (runs, q), of the logs
    misses: Tensor  # (runs, K + 1, p) in units of y_scale, each of a correction that did not see it, or NaN
    plain_misses: Tensor  # likewise with no correction
    draws: Tensor  # (S, size), from the posterior of the model's unknowns about their values
    sizes: dict[str, float]  # of each kind of difference, as the evidence has them
    scatter: float  # of the draws' outputs all over the trained range, in units of y_scale


class _Simulator:
    """What all attempts need of the uncorrected model, from the first guess of the `starts`."""

    def __init__(self, model: ReducedODE, records: Records, starts: Tensor) -> None:
        self.model, self.records, self.starts, data = model, records, starts, records.data
        self.elsewhere = Elsewhere(model, records, starts)
        y, z, _ = march(model, *data.inputs, starts)
        self.logged_points = z[data.observed], data.nodes[data.observed]
        self.least_noise = _BEYOND_REACH**2 / precisions_of(records, records.residuals(y))


class _Problem:
    """On a copy of the model that has more sections. The dynamics get some only if they may have `bends`.

    The unknowns are the sizes of the `differences`, and then the starts, of which some are `fixed`. The
    residuals are those of the logs, and then those `elsewhere`.
    """

    bounds: Tensor | None = None

    def __init__(self, simulator: _Simulator, fixed: int, bends: bool) -> None:
        model, self.records, self.elsewhere = simulator.model, simulator.records, simulator.elsewhere
        self.model, self.starts = model.bare(), Starts(model, self.records, fixed)
        self.model.info, self._floor, self._jacobians = model.info, simulator.least_noise, 0
        axes = add_sections(self.model, *simulator.logged_points, bends)
        groups = differences(self.model, axes, keeps_rest=fixed == model.order and rests(model))
        self._weights = flattened(self.model.unknowns())
        self.names, self.moves = list(groups), torch.cat(list(groups.values())).to_sparse()
        numbers = [Starts.KINDS + k for k, each in enumerate(groups.values()) for _ in each]
        self.groups = torch.cat([self.starts.groups.new_tensor(numbers), self.starts.groups])
        self.is_move = self.groups >= Starts.KINDS
        self.origin = pad(self.starts.unknowns(simulator.starts), (len(self.moves), 0))

    def price(self) -> float:
        """The work of an iteration."""
        prices, count = Prices.of(self.model, self.records.data, compiled=True), len(self.groups)
        dense = len(self.records.runs) * (20 * self.model.size + 0.05 * count**2) + 0.15 * count**3
        return (prices.sensitivities + (3 + self.model.order / _STALE) * prices.run + dense) / 2

    def assign(self, point: Tensor) -> Tensor:
        """Give the model those weights. Returns the starts."""
        assign(self.model.unknowns(), self._weights + self.moves.T @ point[self.is_move])
        return self.starts.at(point[~self.is_move])

    def outputs(self, point: Tensor) -> Tensor:
        starts = self.assign(point)
        return march(self.model, *self.records.data.inputs, starts)[0]

    def residuals(self, point: Tensor) -> Tensor:
        return torch.cat([self.records.residuals(self.outputs(point)), self.elsewhere.residuals(self.model)])

    def precisions(self, residuals: Tensor, eagerness: float) -> Tensor:
        logged = precisions_of(self.records, residuals[: len(self.records.runs)], self._floor)
        return torch.cat([eagerness * logged, self.elsewhere.precisions])

    def jacobian(self, point: Tensor) -> Tensor:
        starts = self.assign(point)
        by_weights = torch.cat([self.records.slopes(self.model, starts), self.elsewhere.slopes(self.model)])
        if self._jacobians % _STALE == 0:
            self._by_starts = self.starts.slopes(self.model, self.records.data, starts)
        self._jacobians, by_starts = self._jacobians + 1, self._by_starts
        return torch.cat(
            [(self.moves @ by_weights.T).T, pad(by_starts, (0, 0, 0, len(by_weights) - len(by_starts)))], 1
        )


class _Attempt(NamedTuple):
    problem: _Problem
    fit: Posterior
    misses: Tensor  # of its like, on parts of the logs that were held out


def correct(model: ReducedODE, records: Records, starts: Tensor, seed: int, monitor: Monitor) -> Correction:
    """Changes the model in place. `starts` (runs, q) are a first guess."""
    was_resting, fixed = rests(model), states_as_in_the_model(model, records)
    attempts = _attempts(simulator := _Simulator(model, records, starts), fixed, monitor)
    if fixed and begin_wrongly(records, attempts[0].problem.outputs(attempts[0].fit.point)):
        attempts = _attempts(simulator, 0, monitor)
    problem, fit, misses = attempts[0]
    if not len(problem.starts.groups):  # the plain model must begin there too
        starts = problem.assign(problem.origin)
    plain = records.misses(march(model, *records.data.inputs, starts)[0])
    plain = plain.where(records.held_out_by >= 0, torch.nan)
    if helps := _size(misses) + _ROUNDING < _WORTHWHILE * _size(plain):
        starts = problem.assign(fit.point)
    else:
        problem, fit, _ = min(attempts, key=lambda each: each.problem.model.size)
        problem.assign(problem.origin)
    model.closure, model.output_map = problem.model.closure, problem.model.output_map
    if was_resting and helps:
        model.envelope.z_rest.copy_(settled(model))
    draws, scatter = _doubts(problem, fit, _size(misses) / (_size(plain) + _ROUNDING), seed)
    kinds = enumerate(problem.names if helps else (), Starts.KINDS)
    sizes = {name: float(fit.point[problem.groups == k].square().mean().sqrt()) for k, name in kinds}
    return Correction(starts, misses if helps else plain, plain, draws, sizes, scatter)


def _doubts(problem: _Problem, fit: Posterior, left: float, seed: int) -> tuple[Tensor, float]:
    """The draws and their scatter, if that share of the simulator's misfit is `left`."""
    # What the logs cannot show may differ as much as what they do.
    unseen = (_USUAL * problem.elsewhere.misfit) ** 2 * max(1 - left**2, 0)
    fit.variances = fit.variances.maximum(unseen * problem.is_move)
    draws = fit.draws(_DRAWS, np.random.default_rng(seed))[:, problem.is_move] @ problem.moves.to_dense()
    changes = problem.elsewhere.slopes_of_runs(problem.model) @ draws.T
    return draws, float(changes.square().mean().sqrt().nan_to_num(0).clamp_max(1))


def _attempts(simulator: _Simulator, fixed: int, monitor: Monitor) -> list[_Attempt]:
    """The best first. The dynamics bend only if they must, as no log tells what that does elsewhere."""
    # The larger problem's price shares out the work, whether or not it is tried.
    problems = {bends: _Problem(simulator, fixed, bends) for bends in (False, True)}
    affordable = int(_WORK / problems[True].price())
    tried = _ATTEMPTS[: 2 + (affordable > _ITERATIONS)]
    iterations, attempts = min(max(affordable // len(tried), _FEWEST), _ITERATIONS), []
    for number, (bends, eagerness) in enumerate(tried, 1):
        fit = _fitted(problem := problems[bends], iterations, eagerness, monitor, number)
        left = _size(problem.records.misses(problem.outputs(fit.point)))
        attempts.append(_Attempt(problem, fit, _held_out(problem, fit)))
        if left < _RESOLVED * simulator.model.validation_error:
            break
    return sorted(attempts, key=lambda each: _size(each.misses))


def _fitted(problem: _Problem, iterations: int, eagerness: float, monitor: Monitor, number: int) -> Posterior:
    origin, done, usual = problem.origin, 0, _USUAL * problem.elsewhere.misfit
    fit = Posterior(problem, origin, torch.ones_like(origin).masked_fill(problem.is_move, usual**2))
    monitor.stage(f"Learning correction {number}", lambda: done / iterations)
    for done, _ in enumerate(fit.iterate(iterations, eagerness), 1):
        error = float(fit.residuals[: len(problem.records.runs)].square().mean().sqrt())
        monitor.advance(f"correction_{number}/", done, training=error)
    return fit


def _held_out(problem: _Problem, fit: Posterior) -> Tensor:
    records = problem.records
    folds = pad(records.folds, (0, len(fit.residuals) - len(records.folds)), value=-1)
    misses = torch.full_like(records.data.y, torch.nan)
    for k in (k for k in folds.unique().tolist() if k >= 0):
        found = records.misses(problem.outputs(fit.without(folds == k)))
        misses = found.where(records.held_out_by == k, misses)
    return misses


def _size(misses: Tensor) -> float:
    """The geometric mean over the logged outputs."""
    return float(misses.square().nanmean((0, 1)).log().nanmean().div(2).exp())
