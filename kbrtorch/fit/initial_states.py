"""Training on runs whose initial states are not known."""

from __future__ import annotations

import numpy as np
import scipy.linalg.blas

from kbrtorch.backends.jacobian import Jacobian
from kbrtorch.model.envelope import Envelope
from kbrtorch.support.arrays import to_numpy


class FreeStarts:
    """Unknown initial states, eliminated by variable projection: each is always at its best value.

    What the outputs do not reveal of an initial state is drawn towards a typical state, as it will be in use.

    Args:
        jacobian: of the residuals by each run's initial state, (runs, K, p, q).
        envelope: tells which states are typical.
        noise: the variance of a residual, times their correlation length.
    """

    def __init__(self, jacobian: np.ndarray, envelope: Envelope, noise: float) -> None:
        runs, *_, order = jacobian.shape
        self._jacobian, self._flat = jacobian, jacobian.reshape(runs, -1, order)
        normal = self._flat.swapaxes(1, 2) @ self._flat
        low, high = to_numpy(envelope.z_region)
        self._typical = to_numpy(envelope.anchors).mean(0)
        self._precisions = noise / np.square((high - low).clip(1e-3) / 4)
        against_rounding = 1e-10 * normal.max((1, 2), keepdims=True) + 1e-300
        self._regulariser = np.diag(self._precisions) + against_rounding * np.eye(order)
        self._inverse = _inverse(normal + self._regulariser)

    def prior_cost(self, starts: np.ndarray) -> float:
        return float((self._precisions * np.square(starts - self._typical)).sum())

    def correction(self, residuals: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Returns the Gauss–Newton step (runs, q) of the `starts`, which have those `residuals`."""
        gradient = (residuals.reshape(len(starts), 1, -1) @ self._flat)[:, 0]
        gradient += self._precisions * (starts - self._typical)
        return -(self._inverse @ gradient[..., None])[..., 0]

    def effect(self, move: np.ndarray) -> np.ndarray:
        """Returns the change of the residuals under a `move` (runs, q) of the starts, to first order."""
        return (self._flat @ move[..., None]).reshape(self._jacobian.shape[:3])

    def project(self, jacobian: Jacobian) -> np.ndarray:
        """Removes from each run's rows, in place, what a move of its start can undo.

        Returns how the best starts follow the parameters, (runs, q, columns).
        """
        sketch = jacobian.sketch(self._jacobian)
        transposed = sketch.swapaxes(1, 2)
        follows = -(_inverse(transposed @ sketch + self._regulariser) @ transposed) @ jacobian.rows
        for rows, of_run, moves in zip(jacobian.rows, sketch, follows, strict=True):
            # This is rows += of_run @ moves, without a temporary array.
            scipy.linalg.blas.dgemm(1, moves.T, of_run.T, 1, rows.T, overwrite_c=True)
        return follows


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """Returns zeros for the matrix of a run that has overflowed."""
    is_finite = np.isfinite(matrices).all((1, 2), keepdims=True)
    return np.linalg.inv(np.where(is_finite, matrices, np.eye(matrices.shape[1]))) * is_finite
