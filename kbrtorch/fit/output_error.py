"""The loss of training: the sum of the squared output errors, in free run or through an observer."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from kbrtorch.backends.c import binding
from kbrtorch.backends.jacobian import Jacobian, linearise
from kbrtorch.backends.simulation import RepeatedRuns, observe_in_torch, run_in_torch
from kbrtorch.data.dataset import START_SAMPLES, Dataset
from kbrtorch.fit.initial_states import FreeStarts
from kbrtorch.fit.objective import LocalTerm
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.runtime.scoring import free_run, knows_starts, output_weights, starts_of
from kbrtorch.support.arrays import evenly_spaced, to_numpy

_LOST, _LOST_FACTOR = 0.5, 10  # a run is lost past that error, and that many times the usual one
_START_SHARE = 0.05  # of the loss, that the first samples of a run with an unknown start have at least
_CHECKED_RUNS, _ABOVE_ROUNDING = 8, 300  # a step's curvature magnifies rounding a hundredfold
_MOST_EMPHASIS = 30  # of an output whose innovations are far smaller than the others'
_NEGLIGIBLE_GAIN = 0.05  # of a trial's change of the cost. For less, its starts are not corrected again


class OutputError:
    """The residuals are (ŷ − y)/y_scale, times the weights of the outputs and of the samples.

    Args:
        model: which the optimiser changes in place.
        data: the runs. If they are predicted by one step, the errors are the innovations of the observer.
        seed: fixes the random signs of the Jacobian's sketch.
        autograd: whether the Jacobian must come from torchdiffeq.

    Attributes:
        starts: (runs, q). If they are not known, they are fitted together with the model. An observer
            instead gets the first samples to settle in. Fitted starts would let it grow unstable unpunished.
        residuals: (runs, K, p). The first sample of a run has none, since training cannot move it.
        error: their root mean square.
        count: the number of residuals.
    """

    def __init__(self, model: Dynamics, data: Dataset, seed: int = 0, autograd: bool = False) -> None:
        self.model, self.data, self.autograd = model, data, autograd
        self.is_compiled = not autograd and binding.is_available(model)
        self._settles = data.is_one_step and not knows_starts(model, data)
        self.has_free_starts = not (data.is_one_step or knows_starts(model, data))
        self.starts = to_numpy(starts_of(model, data)).astype(float)
        self._fed_back = data.measurements if data.is_one_step else None
        self.random, self._runs = (
            np.random.default_rng(seed),
            RepeatedRuns(model, *data.inputs, self._fed_back),
        )
        self.is_known = to_numpy(data.known[:, 1:]).copy()
        if self._settles:
            self.is_known[:, : data.start_samples] = False
        self.count = int(self.is_known.sum())
        self.weights = self._sample_weights()
        self._measured = np.where(self.is_known, to_numpy(data.y[:, 1:]), 0)
        self._gains = self.weights / to_numpy(model.envelope.y_scale)
        self._in_float32 = False
        self.measure()
        if data.is_one_step and math.isfinite(self.error):
            self._equalise_outputs()

    @np.errstate(all="ignore")
    def measure(self) -> None:
        """Runs the model again. Call it after any change to the model from outside."""
        if self._settles:
            self.starts = to_numpy(starts_of(self.model, self.data)).astype(float)
        self._in_float32 = self._may_use_float32()
        residuals = self.residuals_from(self.starts)
        if self._in_float32 and not self._dwarf_rounding(residuals):
            self._in_float32 = False
            residuals = self.residuals_from(self.starts)
        self.move_to(self.starts, residuals)

    def move_to(self, starts: np.ndarray, residuals: np.ndarray) -> None:
        self.starts, self.residuals, total = starts, residuals, _sum_of_squares(residuals)
        self.error = math.sqrt(total / self.count) if math.isfinite(total) else math.inf

    def residuals_from(self, starts: np.ndarray) -> np.ndarray:
        with binding.in_float32(self._in_float32):
            return self._residuals_of(self._runs.run(starts)[0])

    def differentiable_residuals(self) -> Tensor:
        """Returns the residuals through torchdiffeq."""
        run = self.model, *self.data.inputs, self.data.y.new_tensor(self.starts)
        y = (run_in_torch(*run) if self._fed_back is None else observe_in_torch(*run, self._fed_back))[0]
        errors = (y[:, 1:] - y.new_tensor(self._measured)).where(self.data.known[:, 1:], 0)
        return errors * y.new_tensor(self._gains)

    @np.errstate(all="ignore")
    def on_track(self) -> np.ndarray:
        """Returns a mask (runs, K) of all samples, but those after a run has lost the original for good.

        From there on its derivatives are huge and say nothing. Its earlier samples show how to keep it on.
        """
        if self.error * math.sqrt(self.count) < 3 * _LOST:  # no single sample can be that far off
            return np.ones(self.residuals.shape[:2], bool)
        sizes = np.abs(self.residuals).max(2)
        sizes[np.isnan(sizes)] = math.inf
        errors = np.sqrt(np.square(sizes).sum(1) / self.is_known.any(2).sum(1).clip(1))
        median = np.sort(errors)[(len(errors) - 1) // 2]
        limit = np.clip(_LOST_FACTOR * median, _LOST, 4 * _LOST)
        has_left = np.logical_or.accumulate(sizes > 3 * limit, axis=1)
        return ~((errors > limit)[:, None] & has_left)

    def linearise(self) -> LocalTerm | None:
        counted = self.is_known & self.on_track()[..., None]
        residuals = np.where(counted, self.residuals, 0)
        if not 0 < _sum_of_squares(residuals) < math.inf:
            return None
        with binding.in_float32(self._in_float32):
            return _LocalOutputError(self, counted, residuals)

    def jacobian(self, residuals: np.ndarray, counted: np.ndarray) -> Jacobian:
        """Returns the sketch for the `counted` samples, and the gradient for those `residuals`."""
        weights = counted * self.weights
        return linearise(self.model, self.data, self.starts, residuals, weights, self.random, self.autograd)

    def start_jacobian(self, counted: np.ndarray) -> np.ndarray:
        """Returns the derivatives (runs, K, p, q) of the `counted` residuals by the initial states."""
        return start_jacobian(self.residuals_from, self.starts, self.residuals, slice(None), counted)

    def _residuals_of(self, y: np.ndarray, runs: Any = slice(None)) -> np.ndarray:
        return np.where(self.is_known[runs], (y[:, 1:] - self._measured[runs]) * self._gains[runs], 0)

    def _sample_weights(self) -> np.ndarray:
        data, weights = self.data, self.is_known * output_weights(self.model)
        if data.emphasis is not None:
            weights *= to_numpy(data.emphasis[:, 1:, None])
        if self.has_free_starts:
            # Users fit a start to the first samples. A long run's own start would gladly sacrifice those.
            count = data.start_samples
            weights[:, :count] *= math.sqrt(max(1, _START_SHARE * data.intervals / count))
        return weights

    def _equalise_outputs(self) -> None:
        """Divides each output's innovations by their size, as maximum likelihood does."""
        sizes = np.sqrt(np.square(self.residuals).sum((0, 1)) / self.is_known.sum((0, 1)).clip(1))
        sizes = (sizes / output_weights(self.model).clip(1e-300)).clip(self.error / _MOST_EMPHASIS + 1e-300)
        factors = np.exp(np.log(sizes).mean()) / sizes
        self.weights, self._gains = self.weights * factors, self._gains * factors
        self.move_to(self.starts, self.residuals * factors)

    def _may_use_float32(self) -> bool:
        """Only many runs at once gain by it. Cancelling terms and finite differences need float64."""
        model, data = self.model, self.data
        if (
            not self.is_compiled
            or self.has_free_starts
            or data.is_one_step
            or any(each.terms_cancel for each in model.functions)
        ):
            return False
        return binding.build_for(model, len(data), data.intervals, data.inputs[0].ndim == 1).across_runs

    def _dwarf_rounding(self, in_float32: np.ndarray) -> bool:
        """Whether the residuals of a few runs are far larger than their errors of rounding."""
        some = to_numpy(evenly_spaced(len(self.data), _CHECKED_RUNS, "cpu"))
        y = free_run(self.model, self.data.select(some), self.data.y.new_tensor(self.starts[some]))[0]
        exact = self._residuals_of(to_numpy(y), some)
        return bool(_ABOVE_ROUNDING * np.linalg.norm(in_float32[some] - exact) < np.linalg.norm(exact))


class _LocalOutputError(LocalTerm):
    """The loss on the `counted` samples, with a sketched Jacobian and any free starts eliminated."""

    def __init__(self, loss: OutputError, counted: np.ndarray, residuals: np.ndarray) -> None:
        self._loss, self._counted, self._free = loss, counted, None
        self._starts = self._next_starts = loss.starts
        self.cost = self._misfit = _sum_of_squares(residuals)
        self._residuals = residuals
        if loss.has_free_starts:
            noise = min(self.noise, self._misfit / loss.count * START_SAMPLES)
            self._free = FreeStarts(loss.start_jacobian(counted), loss.model.envelope, noise)
            self._correction = self._free.correction(residuals, self._starts)
            self._residuals = residuals = residuals + self._free.effect(self._correction)
            self.cost += self._free.prior_cost(self._starts)
        self._jacobian = loss.jacobian(residuals, counted)
        if self._free is not None:
            self._starts_follow = self._free.project(self._jacobian)
        self.gradient, self.hessian = self._jacobian.gradient, self._jacobian.normal_matrix()

    @property
    def misfit(self) -> float:
        return self._misfit

    @cached_property
    def noise(self) -> float:
        return self._misfit / self._loss.count * correlation_length(self._residuals)

    def curvature(self, velocity: np.ndarray, share: float) -> np.ndarray:
        """It also predicts the best starts at the end of the step."""
        jacobian, free = self._jacobian, self._free
        direction = jacobian.from_parameters(velocity)
        if free is None:
            ahead = self._run(self._starts)[1]
        else:
            starts = self._starts + share * (self._starts_follow @ direction)
            ahead = self._run(starts)[1]
            correction = free.correction(ahead, starts)
            ahead += free.effect(correction)
            best_now = self._starts + self._correction
            self._next_starts = best_now + (starts + correction - best_now) / share
        change = jacobian.sketch((ahead - self._residuals)[..., None])[..., 0]
        return jacobian.transposed_times(change / share - jacobian.rows @ direction) / share

    def evaluate(self) -> tuple[float, Any]:
        free, starts = self._free, self._next_starts
        residuals, counted = self._run(starts)
        if free is None:
            return _sum_of_squares(counted), (starts, residuals)
        cost = _sum_of_squares(counted) + free.prior_cost(starts)
        correction = free.correction(counted, starts)
        corrected = starts + correction
        gain = cost - _sum_of_squares(counted + free.effect(correction)) - free.prior_cost(corrected)
        if gain > _NEGLIGIBLE_GAIN * abs(self.cost - cost):
            starts, (residuals, counted) = corrected, self._run(corrected)
            cost = _sum_of_squares(counted) + free.prior_cost(starts)
        return cost, (starts, residuals)

    def accept(self, outcome: Any) -> None:
        self._loss.move_to(*outcome)

    def _run(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns all residuals, and those that count."""
        residuals = self._loss.residuals_from(starts)
        return residuals, np.where(self._counted, residuals, 0)


def start_jacobian(
    function: Any, starts: np.ndarray, values: np.ndarray, states: slice, counted: np.ndarray | bool = True
) -> np.ndarray:
    """Returns the derivatives of `values` = `function(starts)` by those `states`, along a new last axis.

    Each value depends on the start of its own run alone, so one evaluation moves that state in all runs.
    """
    step, axes = 1e-6, np.eye(starts.shape[1])[states]
    changes = np.stack([function(starts + step * axis) - values for axis in axes], -1)
    return np.where(np.isfinite(changes) & np.asarray(counted)[..., None], changes / step, 0)


def correlation_length(residuals: np.ndarray) -> float:
    """Returns how many successive residuals (runs, K, p) are worth one independent one."""
    length = residuals.shape[1]
    spectrum = np.fft.rfft(residuals.swapaxes(1, 2), 1 << (2 * length - 1).bit_length())
    power = (np.square(spectrum.real) + np.square(spectrum.imag)).sum((0, 1))
    covariance = np.fft.irfft(power)[:length]
    return float(2 * np.square(covariance / covariance[0]).sum() - 1) if covariance[0] > 0 else 1.0


def _sum_of_squares(values: np.ndarray) -> float:
    return float(np.vdot(values, values))
