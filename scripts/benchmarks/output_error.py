"""The linear peer of the logs: subspace starts, trained to the least error in free run, by SciPy alone."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import least_squares
from scipy.signal import lfilter

_HORIZONS = (5, 10, 20, 40)
_RIDGE = 1e-10


def _responses(poles: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Of each mode, to each input and to its own start, (T, modes, m + 1)."""
    causes = np.column_stack([np.vstack([0 * u[:1], u[:-1]]), np.arange(len(u)) == 0])
    return np.stack([lfilter([1], [1, -pole], causes, 0) for pole in poles], 1)


@dataclass(frozen=True)
class Modal:
    """x⁺ = poles · x + B u and y = Re(C x) + D (u, 1), in signals of unit spread."""

    poles: np.ndarray
    C: np.ndarray
    weights: np.ndarray  # the real parts of (B, x₀), the imaginary ones, and D

    @staticmethod
    def design(poles: np.ndarray, C: np.ndarray, u: np.ndarray) -> np.ndarray:
        """(T, p, weights): y is linear in the weights."""
        modal = (C[None, :, :, None] * _responses(poles, u)[:, None]).reshape(len(u), len(C), -1)
        direct = np.einsum("tm,pq->tpqm", np.column_stack([u, np.ones(len(u))]), np.eye(len(C)))
        paired = np.repeat(poles.imag != 0, u.shape[1] + 1)
        return np.concatenate([modal.real, modal.imag[..., paired], direct.reshape(len(u), len(C), -1)], 2)

    def run(self, u: np.ndarray, y_start: np.ndarray) -> np.ndarray:
        design, m = self.design(self.poles, self.C, u), u.shape[1]
        count = len(self.poles) + int((self.poles.imag != 0).sum())
        starts = np.arange(count) * (m + 1) + m
        forced = np.delete(design, starts, 2) @ np.delete(self.weights, starts)
        early = design[: len(y_start), :, starts].reshape(-1, count)
        deviations = (y_start - forced[: len(y_start)]).ravel()
        return forced + design[..., starts] @ np.linalg.lstsq(early, deviations, rcond=1e-3)[0]


def _subspace(u: np.ndarray, y: np.ndarray, order: int, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """A and C, by PO-MOESP."""
    inputs, outputs = (sliding_window_view(each, 2 * horizon, 0).transpose(0, 2, 1) for each in (u, y))
    blocks = [inputs[:, horizon:], inputs[:, :horizon], outputs[:, :horizon], outputs[:, horizon:]]
    L = np.linalg.qr(np.hstack([each.reshape(len(each), -1) for each in blocks]), mode="r").T
    m, p = u.shape[1], y.shape[1]
    seen = np.linalg.svd(L[-horizon * p :, horizon * m : horizon * (2 * m + p)])[0][:, :order]
    return np.linalg.lstsq(seen[:-p], seen[p:], rcond=None)[0], seen[:p]


def _trained(A: np.ndarray, C: np.ndarray, u: np.ndarray, y: np.ndarray) -> tuple[float, Modal]:
    """By variable projection. Modes may meet and part, since each two share a real quadratic."""
    poles, shapes = np.linalg.eig(A)
    poles = poles / np.maximum(abs(poles), 1) ** 2  # mirrored, since clipped ones would coincide
    order = np.lexsort((poles.imag, poles.real, poles.imag == 0))
    poles, C = poles[order], (C @ shapes)[:, order]
    pairs = len(poles) // 2
    first, second = poles[: 2 * pairs : 2], poles[1 : 2 * pairs : 2]
    lean = (C[:, : 2 * pairs : 2] - C[:, 1 : 2 * pairs : 2]) / (first - second)
    rows = [-(first + second), first * second, poles[2 * pairs :]]
    rows += [(C[:, : 2 * pairs : 2] - lean * first).ravel(), lean.ravel(), C[:, 2 * pairs :].ravel()]
    guess, cuts = np.concatenate(rows).real, np.cumsum([len(each) for each in rows])[:-1]

    def model(point: np.ndarray) -> tuple[Modal, np.ndarray]:
        b, c, lone, level, lean, last = np.split(point, cuts)
        roots = ((-b + np.outer([1, -1], np.sqrt(b * b - 4 * c + 0j))) / 2).ravel()
        level, lean = (np.tile(each.reshape(len(C), -1), 2) for each in (level, lean))
        shapes, roots = np.hstack([level + lean * roots, last.reshape(len(C), -1)]), np.append(roots, lone)
        kept = roots.imag >= 0
        roots = roots[kept] / abs(roots[kept]).clip(1)
        design = Modal.design(roots, shapes[:, kept], u).reshape(y.size, -1)
        gram = design.T @ design
        weights = np.linalg.solve(gram + np.diag(_RIDGE * gram.diagonal() + 1e-12), design.T @ y.ravel())
        return Modal(roots, shapes[:, kept], weights), design @ weights - y.ravel()

    found = least_squares(lambda point: model(point)[1], guess, ftol=1e-5, max_nfev=40)
    return found.cost, model(found.x)[0]


def fitted(u: np.ndarray, y: np.ndarray, order: int) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The model of least training error. It gives its free run, from the inputs and the first outputs."""
    (u_mean, u_std), (y_mean, y_std) = ((each.mean(0), each.std(0)) for each in (u, y))
    u, y = (u - u_mean) / u_std, (y - y_mean) / y_std
    horizons = {max(each, order + 1) for each in _HORIZONS if 3 * each * (u.shape[1] + y.shape[1]) < len(u)}
    fits = [_trained(*_subspace(u, y, order, each), u, y) for each in sorted(horizons)]
    best = min(fits, key=lambda each: each[0])[1]
    return lambda inputs, y_start: (
        y_mean + y_std * best.run((inputs - u_mean) / u_std, (y_start - y_mean) / y_std)
    )
