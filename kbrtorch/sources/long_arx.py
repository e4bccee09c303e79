"""What a long ARX model tells of a log: whether the plant is unstable, and coordinates for its state."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce

import numpy as np
import torch

from kbrtorch import gramians
from kbrtorch.balancing.methods import gradient
from kbrtorch.data.dataset import Dataset
from kbrtorch.kernels import Linear
from kbrtorch.regression.arx import KernelARX, past_samples
from kbrtorch.selection.training_data import Initialisation, Sampling
from kbrtorch.settings import Settings
from kbrtorch.sources.instability import Instability
from kbrtorch.sources.integrators import Integrators
from kbrtorch.support.arrays import CPU, standardised, to_numpy

_USUAL_LAGS, _MOST_LAGS, _LAGS_PER_STATE = 64, 160, 8
_LAGS_OF_ALL_OUTPUTS = 400  # at most, since the poles are the eigenvalues of a matrix of that size
_FEWEST_LAGS = 4
_REGRESSORS = 320
_FUTURE_SAMPLES = 32
_USELESS = 0.7  # the relative error of a free run that tells nothing


class LongARX:
    """The kernel-regularised ARX model of some `runs`, whose outputs have no gaps."""

    def __init__(self, runs: Dataset, n_lags: int, settings: Settings) -> None:
        self._runs, self._settings, self._n_lags = runs, settings, n_lags
        (self._u, _, _), (self._y, self._y_mean, self._y_unit) = (
            standardised(each, runs.observed) for each in (runs.nodes, runs.y)
        )
        self._seen = to_numpy(runs.observed)
        self._regression = regression = KernelARX(self._u, self._y, self._seen, n_lags, _REGRESSORS)
        # Under feedback, a weight on the present input would describe the controller.
        self._predictor = regression.fitted(direct=bool(settings.feedthrough))
        models = [self._predictor]
        if settings.feedthrough is None:
            models.append(regression.fitted(direct=True))
        y_start = self._y[:, : min(n_lags, runs.start_samples)]
        free_runs = [each.simulate(self._u, y_start) for each in models]
        errors = list(map(self._error_of, free_runs))
        best = int(np.argmin(errors))
        self._simulator, self._free_run = models[best], free_runs[best]
        self._can_run_free = errors[best] < _USELESS

    @classmethod
    def of(cls, runs: Dataset, settings: Settings) -> LongARX | None:
        """Returns None if the runs are too short for one, or have too many outputs."""
        length, p = int(runs.observed.sum(1).median()), runs.y.shape[2]
        wanted = max(_USUAL_LAGS, _LAGS_PER_STATE * (settings.order or 0) // p)
        n_lags = min(wanted, _MOST_LAGS, _LAGS_OF_ALL_OUTPUTS // p, length // 5)
        return cls(runs, n_lags, settings) if n_lags >= _FEWEST_LAGS else None

    def growth(self) -> float:
        """Returns the e-folds by which the plant's fastest mode grows in a sample.

        A plant with feedthrough may seem unstable to the predictor. So a model that can follow the log in
        free run overrules it.
        """
        model = self._simulator if self._can_run_free else self._predictor
        return math.log(np.abs(model.poles()).max(initial=1e-300))

    def by_prediction(self, hypothesis: Instability | Integrators | None) -> list[Initialisation]:
        """Returns the states of predictor-based subspace identification, which feedback does not bias.

        They are the principal components of what the past adds to the predictor's next equations.
        The directions of any integrators are given as moves (k, p) of the outputs.
        """
        steps = min(self._n_lags, self._n_future)
        weights = self._predictor.carried_forward(steps)
        if isinstance(hypothesis, Integrators):
            of_levels = weights[:, :, self._u.shape[2] :].sum(3).reshape(-1, len(self._y_unit)) / self._y_unit
            moves = hypothesis.directions
            hypothesis = replace(hypothesis, directions=moves @ moves.new_tensor(of_levels.T))
        states = self._applied(weights, self._y)
        found = self._initialisation("predictor-based subspace", states, self._runs, hypothesis)
        return [replace(each, is_unbiased=True) for each in found]

    def by_simulation(self) -> list[Initialisation]:
        """Returns the balanced states of the model's own free run, which has no noise."""
        if not self._can_run_free:
            return []
        longest = min(4 * self._n_lags, self._runs.intervals // 2)
        lags = gramians.graded_lags(longest, self._n_future, CPU)
        shares = to_numpy(gramians.quadrature(lags.double()).sqrt())
        weights = self._simulator.free_response(longest + 1)[to_numpy(lags)] * shares[:, None, None, None]
        present = self._free_run - self._u @ self._simulator.direct
        states = np.concatenate([present, self._applied(weights, self._free_run)], 2)
        found = self._initialisation(f"ARX model of {self._n_lags} lags", states, self._denoised(None), None)
        return [replace(each, denoised=self._denoised) for each in found]

    def _denoised(self, fold: int | None) -> Dataset:
        """Returns the runs with the free run of a model that has not seen what `fold` holds out."""
        y, runs = self._free_run, self._runs
        if fold is not None and runs.fold is not None:
            model = self._regression.fitted(
                to_numpy(runs.fold == fold), direct=bool(self._simulator.direct.any())
            )
            own = model.simulate(self._u, self._y[:, : min(self._n_lags, runs.start_samples)])
            y = own if self._error_of(own) < 1 else y
        return replace(runs, y=runs.y.new_tensor(self._y_mean + self._y_unit * y))

    @property
    def _n_future(self) -> int:
        return max(_FUTURE_SAMPLES, 3 * (self._settings.order or 0) // len(self._y_unit))

    @np.errstate(all="ignore")
    def _error_of(self, free_run: np.ndarray) -> float:
        error = np.sqrt(np.square(free_run - self._y)[self._seen].mean(0)).mean()
        return float(np.nan_to_num(error, nan=math.inf))

    def _applied(self, weights: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Returns (runs, T, steps · p): `weights` (steps, p, m + p, L) times the window up to each sample."""
        weights = weights.reshape(-1, *weights.shape[2:]).copy()
        weights[:, : self._u.shape[2], -1] = 0  # the present input has not acted yet
        signals = np.pad(np.concatenate([self._u, y], 2), ((0, 0), (0, 1), (0, 0)))
        windows = (past_samples(signals[..., k], self._n_lags)[:, 1:] for k in range(signals.shape[2]))
        return reduce(np.add, (each.copy() @ weights[:, k].T for k, each in enumerate(windows)))

    def _initialisation(
        self,
        name: str,
        states: np.ndarray,
        runs: Dataset,
        hypothesis: Instability | Integrators | None,
    ) -> list[Initialisation]:
        x = runs.y.new_tensor(states)
        runs = replace(runs, x=x, x0=x[:, 0]).between(self._n_lags // 4, runs.intervals)
        assert runs.x is not None
        samples = runs.x[runs.observed]
        if not (samples.isfinite().all() and samples.std(0).any()):
            return []
        importance = samples.new_tensor(self._settings.output_weights or [1.0] * len(self._y_unit))
        importance = importance.repeat(samples.shape[1] // len(importance))
        seen, centre = gramians.Samples(importance.diag(), torch.ones_like(importance)), samples.mean(0)
        balancing = gradient(gramians.states(samples, centre), seen, Linear(), centre)
        return [Initialisation(name, balancing, runs, [Sampling(1)], hypothesis)]
