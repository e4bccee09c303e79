"""Fitting the inputs that are constants of the plant, and saying how well the logs fix them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.ndimage
from scipy.sparse.csgraph import connected_components
from scipy.stats import qmc
from torch import Tensor

from kbrtorch.backends.simulation import run_model
from kbrtorch.data.dataset import Dataset
from kbrtorch.fit.objective import LocalResiduals, Unknowns
from kbrtorch.fit.priors import GroupVariances
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.runtime.scoring import starts_of
from kbrtorch.support.arrays import to_numpy
from kbrtorch.support.marquardt import solve
from kbrtorch.twins.inference import ChiSquared, Posterior
from kbrtorch.twins.initial_states import Starts
from kbrtorch.twins.records import Records

_TRIED, _REFINED = 32, 3  # first guesses: for each constant, and in all
_ITERATIONS, _FIRST_DATA_WEIGHT = 25, 40
_DIFFERENCE_STEP = 1e-5
_ALIGNED = 0.1  # the share of the model's own squared error that may look like a change of one constant
_NEIGHBOURS = 8  # frequencies on each side
_DOUBT = 1.3  # a spectrum from so few is uncertain, which widens an interval as Student's t does
_LOOSE = 0.1  # a standard deviation, as a share of the trained range
_ALIKE = 0.9  # a correlation


@dataclass(frozen=True)
class Constants:
    values: np.ndarray  # (k,)
    covariance: np.ndarray  # (k, k)
    ranges: np.ndarray  # (2, k): that the model was trained on
    starts: Tensor  # (runs, q): of the logs, under these values

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(self.covariance.diagonal())

    def account(self, names: list[str], earlier: dict[str, Any]) -> dict[str, Any]:
        """Returns entries for `model.info`. A twin of a twin keeps the `earlier` parameters."""
        rows = zip(names, self.values.tolist(), self.std.tolist(), strict=True)
        return {
            "parameters": earlier | {name: {"value": value, "std": std} for name, value, std in rows},
            "undetermined": [[names[k] for k in group] for group in self._loose_groups()],
        }

    def cautions(self, names: list[str]) -> list[str]:
        found = []
        for group in self._loose_groups():
            listed = " and ".join(names[k] for k in group)
            found.append(
                f"The logs cannot tell {listed} apart. The twin holds, but not their single values. Fix "
                "one of them, or log more outputs or other inputs."
                if len(group) > 1
                else f"The logs hardly show {listed}. Log an output that it affects, or for longer."
            )
        at_end = (abs(self.values - self.ranges) < 1e-6 * np.ptp(self.ranges, axis=0)).any(0)
        return found + [
            f"{names[k]} is {self.values[k]:.4g}, at an end of the range that the model was "
            "trained on, and may lie beyond. Reduce again with a wider one."
            for k in np.flatnonzero(at_end)
        ]

    def _loose_groups(self) -> list[list[int]]:
        """Returns the constants that the logs do not fix. Those in one group can stand in for each other."""
        if not len(self.values):
            return []
        is_loose = self.std > _LOOSE * np.ptp(self.ranges, axis=0)
        # By partial correlations, as three can be tied together though no two of them are.
        precision = np.linalg.pinv(self.covariance / np.outer(self.std, self.std), hermitian=True)
        is_tied, sizes = precision.diagonal() > 1 / (1 - _ALIKE**2), np.sqrt(precision.diagonal())
        labels = connected_components(
            (abs(precision) > 0.5 * np.outer(sizes, sizes)) & np.outer(is_tied, is_tied)
        )[1]
        groups = (np.flatnonzero(labels == each).tolist() for each in np.unique(labels))
        return [each for each in groups if is_loose[each].any()]


class _Problem(Unknowns):
    """The unknowns are each constant's place within its range, from −½ to ½, and then those of the starts."""

    def __init__(self, model: Dynamics, records: Records, places: Sequence[int], guess: np.ndarray) -> None:
        super().__init__(model)
        self.records, self._places, self._starts = records, list(places), Starts(model, records)
        self.ranges = to_numpy(model.envelope.u_region[:, self._places])
        self.groups = np.concatenate([np.full(len(places), -1), self._starts.groups])
        self.bounds = np.outer([-1, 1], np.where(self.groups < 0, 0.5, math.inf))
        self._x = np.concatenate([guess, self._starts.unknowns(starts_of(model, self._data(guess)))])

    def read(self) -> np.ndarray:
        return self._x

    def write(self, x: np.ndarray) -> None:
        self._x = x

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.ranges[0] + (x[: len(self._places)] + 0.5) * np.ptp(self.ranges, axis=0)

    def starts(self) -> Tensor:
        return self._starts.at(self._x[len(self._places) :])

    def residuals(self, change: np.ndarray | float = 0) -> np.ndarray:
        return self.records.residuals(
            run_model(self.model, *self._data(self._x + change).inputs, self.starts())[0]
        )

    def jacobian(self) -> np.ndarray:
        here, steps = self.residuals(), _DIFFERENCE_STEP * np.eye(len(self._places), len(self._x))
        by_constants = [(self.residuals(each) - here) / _DIFFERENCE_STEP for each in steps]
        return np.column_stack(
            [*by_constants, self._starts.jacobian(self.model, self._data(self._x), self.starts())]
        )

    @np.errstate(all="ignore")
    def misfit(self) -> float:
        """Returns minus the log-likelihood, where each output has its own unknown noise."""
        outputs = self.records.outputs
        found = np.bincount(outputs) @ np.log(np.bincount(outputs, self.residuals() ** 2) + 1e-300)
        return float(found) if math.isfinite(found) else math.inf

    def _data(self, x: np.ndarray) -> Dataset:
        return with_constants(self.records.data, self._places, self.values(x))


def with_constants(data: Dataset, places: Sequence[int], values: np.ndarray) -> Dataset:
    """Returns the runs with more inputs, which then lie at those `places` and keep those `values`."""
    count = data.nodes.shape[2] + len(places)
    kept = [k for k in range(count) if k not in places]
    pieces, nodes = (each.new_zeros(*each.shape[:-1], count) for each in (data.pieces, data.nodes))
    pieces[..., kept], nodes[..., kept] = data.pieces, data.nodes
    return replace(data, pieces=pieces, nodes=nodes).holding(places, nodes.new_tensor(values))


def fit_constants(
    model: Dynamics, records: Records, places: Sequence[int], seed: int, in_haste: bool
) -> Constants:
    """Fits them within the trained ranges, from the best few of many guesses, or `in_haste` from the best."""
    count = len(places)
    guesses = qmc.Halton(count, seed=seed).random(_TRIED * min(count, 4)) - 0.5 if count else np.zeros((1, 0))
    problems = sorted((_Problem(model, records, places, each) for each in guesses), key=_Problem.misfit)
    if not math.isfinite(problems[0].misfit()):
        raise ValueError("The model diverges under the logs' inputs. Check their units, and those of time.")
    fits = {each: _fitted(each) for each in problems[: 1 if in_haste else _REFINED]}
    best = min(fits, key=_Problem.misfit)
    widths = np.ptp(best.ranges, axis=0)
    covariance = _covariance(best, fits[best], count) if count else np.zeros((0, 0))
    return Constants(
        best.values(best.read()), covariance * np.outer(widths, widths), best.ranges, best.starts()
    )


def _fitted(problem: _Problem) -> Posterior:
    fit = Posterior(
        problem, ChiSquared(problem), GroupVariances(problem.groups, np.ones(len(problem.groups)))
    )
    if len(problem.groups):
        list(fit.iterate(_ITERATIONS, _FIRST_DATA_WEIGHT))
    return fit


def _covariance(problem: _Problem, fit: Posterior, count: int) -> np.ndarray:
    """Returns what errors of the outputs do to the estimates, plus what the prior leaves open.

    Those errors are the ones that the residuals show, with their spectrum, and the model's own.
    """
    records, residuals, (loss,) = problem.records, problem.residuals(), fit.terms
    assert isinstance(loss, LocalResiduals)
    inverse = solve(fit.prior.posterior_factor(loss.hessian), np.eye(len(fit.point), count))
    gains = loss.weights[:, None] * loss.jacobian @ inverse  # from the residuals to the constants
    variances = np.where(problem.groups >= 0, fit.prior.variances, 12)  # a range of 1 has a variance of 1/12
    found = inverse.T @ (inverse / variances[:, None])
    for output in np.unique(records.outputs):
        own = records.outputs == output
        series = records.series(np.column_stack([residuals, gains]), output)
        spectra = np.fft.fft(series, 2 * series.shape[1], 1)
        power = np.square(abs(spectra[..., 0])).sum(0) / own.sum()
        # The fit has taken from the residuals just what matters. Neighbouring frequencies still show it.
        smoothed = scipy.ndimage.uniform_filter1d(power, 2 * _NEIGHBOURS + 1, mode="wrap")
        power = _DOUBT * np.maximum(smoothed, np.square(residuals[own]).mean())
        found += np.einsum(
            "f,rfi,rfj->ij", power / len(power), spectra[..., 1:], spectra[..., 1:].conj()
        ).real
        found += _ALIGNED * problem.model.validation_error**2 * own.sum() * gains[own].T @ gains[own]
    return found
