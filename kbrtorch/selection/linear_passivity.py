"""Linear passivity: how far a transfer matrix lacks it, and the coordinates in which it shows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg

_FREQUENCIES, _BEYOND_THE_POLES = 200, 100
_MARGIN = 1e-3  # of the largest gain, as a resistance that is added to make the system strictly passive


def frequencies_for(A: np.ndarray) -> np.ndarray:
    """Returns angular frequencies that span the poles, and that resolve each resonance."""
    poles = np.linalg.eigvals(A)
    sizes = abs(poles).clip(1e-9 * abs(poles).max() + 1e-300)
    grid = np.geomspace(sizes.min() / _BEYOND_THE_POLES, sizes.max() * _BEYOND_THE_POLES, _FREQUENCIES)
    near = poles.imag[:, None] + poles.real[:, None] * np.array([-8, -4, -2, -1, -0.5, 0.1, 0.5, 1, 2, 4, 8])
    return np.unique(np.append(grid, near[near > grid[0]]))


def responses(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Returns G(iω), (frequencies, outputs, inputs)."""
    return np.stack([C @ np.linalg.solve(1j * each * np.eye(len(A)) - A, B) + D for each in at])


def least_resistance(G: np.ndarray) -> np.ndarray:
    """Returns the least eigenvalue of (G + Gᴴ)/2 at each frequency. A passive system has none below zero."""
    return np.linalg.eigvalsh(G + G.conj().swapaxes(-1, -2))[..., 0] / 2


def energy_coordinates(system: Sequence[np.ndarray], n_integrators: int, least_decay: float) -> np.ndarray:
    """Returns T, such that ½ ‖T z‖² is a storage function of (A, B, C, D), or nearly one if there is none.

    The first `n_integrators` columns of A are zero. Those states are decoupled from the others, and stay
    first. The others become those of positive-real balancing, whose storage lies midway between the least
    and the greatest.
    """
    (A, B, C, D), k = system, n_integrators
    decoupling = np.eye(len(A))
    if k == len(A):
        return _of_integrators(B, C)
    excess = np.linalg.eigvals(A[k:, k:]).real.max()
    stable = A[k:, k:] - (excess + least_decay) * np.eye(len(A) - k) if excess >= 0 else A[k:, k:]
    decoupling[:k, k:] = -A[:k, k:] @ np.linalg.inv(stable)
    B, C = decoupling @ B, C @ np.linalg.inv(decoupling)
    parts = _of_integrators(B[:k], C[:, :k]), _of_stable_states(stable, B[k:], C[:, k:], D)
    return scipy.linalg.block_diag(*parts) @ decoupling


def _of_integrators(B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """Their storage P must obey P B = Cᵀ."""
    P = C.T @ np.linalg.pinv(B)
    return _root(P + P.T).T / 2**0.5 if len(P) else P


def _of_stable_states(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> np.ndarray:
    G = responses(A, B, C, D, frequencies_for(A))
    resistance = _MARGIN * abs(G).max() + 1.1 * max(-least_resistance(G).min(), 0)
    R, zeros = D + D.T + 2 * resistance * np.eye(len(D)), np.zeros_like(A)
    try:
        least = scipy.linalg.solve_continuous_are(A, B, zeros, -R, s=-C.T)
        inverse_of_greatest = scipy.linalg.solve_continuous_are(A.T, C.T, zeros, -R, s=-B)
    except (np.linalg.LinAlgError, ValueError):  # the Gramians are their limit for a large resistance
        least = scipy.linalg.solve_continuous_lyapunov(A.T, -C.T @ C)
        inverse_of_greatest = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    left, right = _root(least), _root(inverse_of_greatest)
    vectors, values, _ = np.linalg.svd(left.T @ right)
    return (left @ vectors / np.sqrt(values)).T


def _root(symmetric: np.ndarray) -> np.ndarray:
    """Returns a regular L, with L Lᵀ near that matrix."""
    values, vectors = np.linalg.eigh((symmetric + symmetric.T) / 2)
    return vectors * np.sqrt(abs(values) + 1e-12 * abs(values).max() + 1e-300)
