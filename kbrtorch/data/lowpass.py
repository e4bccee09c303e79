"""First-order lags of sampled signals, exact on any time grid."""

import numpy as np
from scipy.linalg.lapack import dtbtrs


def lagged(
    durations: np.ndarray, values: np.ndarray, constant: float, start: np.ndarray | None = None
) -> np.ndarray:
    """x (runs, K + 1, c), where constant · ẋ = v − x for the held `values` v, from `start` (runs, c) or v.

    `durations` are (K,) or (runs, K). The recursion is one bidiagonal system, which LAPACK solves at once.
    """
    runs, times, channels = values.shape
    if not channels:
        return values
    kept = np.exp(-durations / constant)
    band, right = np.zeros((runs, times, 2)), np.empty((channels, runs, times))
    band[:, :-1, 1] = -kept
    right[:, :, 0] = (values[:, 0] if start is None else start).T
    right[:, :, 1:] = (1 - kept) * values[:, :-1].transpose(2, 0, 1)
    solved, _ = dtbtrs(band.reshape(-1, 2).T, right.reshape(channels, -1).T, "L", diag="U", overwrite_b=True)
    return solved.reshape(runs, times, channels)
