"""Observer gains from the Riccati equation of a model's mean slopes."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.observer import Observer
from kbrtorch.runtime.disturbances import guessed_levels
from kbrtorch.support.arrays import are_similar_steps, to_numpy

_DOUBLINGS = 16  # of the number of samples that the Riccati recursion has run for
_LEAST_VARIANCE = 1e-12


@np.errstate(all="ignore")
def kalman_observer(model: Dynamics, step: float, disturbances: np.ndarray, sensors: np.ndarray) -> Observer:
    """Returns the steady Kalman filter for samples that are `step` apart.

    Args:
        model: whose envelope gives the slopes.
        step: the time between samples.
        disturbances: (q, q), the covariance that is added to the states in a step.
        sensors: (p,), the variances of the scaled outputs' noise.
    """
    envelope = model.envelope
    A, C = (to_numpy(each).astype(float) for each in (envelope.dynamics_slope, envelope.output_slope))
    P = _steady_covariance(scipy.linalg.expm(step * A), C.T / sensors @ C, disturbances)
    gain = np.linalg.lstsq(C @ P @ C.T + np.diag(sensors), C @ P, rcond=1e-14)[0].T
    return Observer(envelope.z_rest.new_tensor(gain), step)


def with_observer_for(model: Dynamics, step: float) -> Dynamics:
    """Returns the model, if its observer suits that step. Otherwise a copy gets one from its noise levels."""
    observer = model.observer
    is_in_training = model.noise is None
    if observer is not None and (is_in_training or are_similar_steps(step, observer.step)):
        return model
    levels = model.noise or guessed_levels(model)
    variances, rates = to_numpy(levels.states).astype(float)
    sizes = np.sqrt(-variances * np.expm1(-2 * rates * step))
    disturbances = np.outer(sizes, sizes) * to_numpy(levels.correlation)
    sensors = to_numpy(levels.sensors + levels.mismatch).astype(float) + _LEAST_VARIANCE
    return model.with_parts(observer=kalman_observer(model, step, disturbances, sensors))


def _steady_covariance(F: np.ndarray, information: np.ndarray, disturbances: np.ndarray) -> np.ndarray:
    """Solves P = F (P⁻¹ + information)⁻¹ Fᵀ + disturbances by doubling.

    Unlike a direct solver, this gives a usable answer for a model with a mode that no output shows.
    """
    A, G, P = F.T, information, disturbances
    for _ in range(_DOUBLINGS):
        try:
            left, right = np.hsplit(np.linalg.solve(np.eye(len(A)) + G @ P, np.hstack([A, G])), 2)
        except np.linalg.LinAlgError:
            break
        following = A @ left, G + A @ right @ A.T, P + A.T @ P @ left
        if not np.abs(following).max() < 1e30:
            break
        A, G, P = following
    return P
