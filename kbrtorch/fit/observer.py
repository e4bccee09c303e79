"""A first observer for a model that is to be trained by its prediction error."""

from __future__ import annotations

import itertools

import numpy as np

from kbrtorch.data.dataset import Dataset
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.runtime.observer_gain import kalman_observer
from kbrtorch.runtime.scoring import error_of, starts_of
from kbrtorch.support.arrays import to_numpy

_RATIOS = (1e-4, 1e-2, 1.0, 1e2, 1e5)  # of the disturbances to the sensors' noise, in variance
_LEAST_RATIO = 1e-7


def guess_observer(model: Dynamics, runs: Dataset) -> None:
    """Gives the model the best on `runs` of some Kalman filters.

    Their disturbances act on all states alike, or else as the inputs do.
    """
    starts, sensors, trials = starts_of(model, runs), np.ones(model.n_outputs), []
    B = to_numpy(model.envelope.dynamics_input_slope)
    shapes = [np.eye(model.order), *([B @ B.T / np.square(B).sum()] if B.any() else [])]
    for shape, ratio in itertools.product(shapes, _RATIOS):
        model.observer = kalman_observer(model, runs.usual_step, ratio * shape, sensors)
        trials.append((error_of(model, runs.by_one_step, starts), model.observer))
    model.observer = min(trials, key=lambda each: each[0])[1]


def give_least_observer(model: Dynamics, runs: Dataset) -> None:
    """Gives the model a fixed observer that does no more than mirror its unstable poles.

    That suits runs with no disturbances. The innovations are then the errors in free run, passed through an
    all-pass filter, and so count every frequency as those errors do.
    """
    disturbances = _LEAST_RATIO * np.eye(model.order)
    model.observer = kalman_observer(model, runs.usual_step, disturbances, np.ones(model.n_outputs))
    model.observer.is_trained = False
