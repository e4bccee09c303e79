"""Measuring the bias that feedback gives a model, by how much it lowers the error in free run.

Under feedback the inputs answer the disturbances, so a wrong model can explain some of those by the inputs.
An ARX model of its errors r is not misled in that way. It splits them into a part g that the inputs cause,
and the disturbances r − g. In open loop the two would be uncorrelated, and the squared error ‖g‖² + ‖r − g‖².
"""

from __future__ import annotations

import math

import numpy as np
import scipy

from kbrtorch.data.dataset import Dataset
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.regression.arx import KernelARX
from kbrtorch.runtime.scoring import free_run, output_weights
from kbrtorch.support.arrays import evenly_spaced, spread, standardised, to_numpy

_LAGS, _FEWEST_LAGS = 32, 4
_STEPS = 8000
_REGRESSORS = 160
_CONTROLLER_LAGS, _SIGNIFICANCE = 2, 0.05
LARGEST_BIAS = 2  # more comes only from an ARX model that drifts, and tells nothing


@np.errstate(all="ignore")
def bias_ratio_of(model: Dynamics, runs: Dataset) -> float:
    """Returns the ratio of that error in open loop to the one in `runs`. Without a bias it is about 1."""
    runs = runs.select(evenly_spaced(len(runs), max(_STEPS // runs.intervals, 1), runs.y.device)).filled()
    errors = (runs.y - free_run(model, runs)[0]) / model.envelope.y_scale
    n_lags, seen = min(_LAGS, runs.intervals // 5), to_numpy(runs.observed)
    if n_lags < _FEWEST_LAGS or not errors.isfinite().all():
        return 1.0
    u, r = (standardised(each, runs.observed)[0] for each in (runs.nodes, errors))
    arx, at_rest = KernelARX(u, r, seen, n_lags, _REGRESSORS).fitted(direct=False), 0 * r[:, :1]
    caused = (arx.simulate(u, at_rest) - arx.simulate(0 * u, at_rest))[seen]
    weights = np.square(output_weights(model) * to_numpy(spread(errors[seen])))
    in_open_loop, in_runs = (caused.var(0) + (r[seen] - caused).var(0)) @ weights, r[seen].var(0) @ weights
    is_credible = in_runs < in_open_loop < LARGEST_BIAS**2 * in_runs
    return math.sqrt(in_open_loop / in_runs) if is_credible else 1.0


def inputs_follow_outputs(runs: Dataset) -> bool:
    """Granger's test: whether the latest outputs help the inputs' own past to predict any input.

    In open loop they do not, and an apparent bias is only chance, or the model's own nonlinear error.
    """
    # The few windows that span two runs only weaken the test a little.
    samples = (each[runs.observed] for each in (runs.nodes, runs.filled().y))
    u, y = (to_numpy((each / spread(each)).unfold(0, _CONTROLLER_LAGS + 1, 1)) for each in samples)
    own = np.hstack([u[..., :-1].reshape(len(u), -1), np.ones((len(u), 1))])
    both, latest = np.hstack([own, y.reshape(len(y), -1)]), u[..., -1]

    def squared_errors(causes: np.ndarray) -> np.ndarray:
        return np.square(latest - causes @ np.linalg.lstsq(causes, latest)[0]).sum(0)

    without, within = squared_errors(own), squared_errors(both)
    n_added, n_free = both.shape[1] - own.shape[1], max(len(both) - both.shape[1], 1)
    threshold = scipy.stats.f.isf(_SIGNIFICANCE / latest.shape[1], n_added, n_free)
    return bool(((without - within) * n_free > threshold * n_added * within).any())
