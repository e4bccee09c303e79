"""The unstable modes of a system at its rest point, and the gains of least effort that make them decay."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.linalg
import scipy.sparse

from kbrtorch.data.dataset import Dataset
from kbrtorch.solvers.equations import step_scale
from kbrtorch.solvers.sparse import column_differences
from kbrtorch.sources.instability import GROWTH
from kbrtorch.support.arrays import to_numpy
from kbrtorch.systems.system import System

_MOST_STATES = 2000  # since the matrices are dense
_MARGIN = 0.1  # of the fastest growth. Modes that decay more slowly than this are regulated too
_STILL_GROWING = 0.7  # the share of the linear rate of growth, that a run keeps up to its end
_LEAST_GROWTH = 1.5  # over the last quarter of the runs. With less, the poles are not looked at
_MOST_GROWTH = 20  # e-folds over that quarter, which leave no doubt
_HIDDEN = 1e-9  # the relative size of an input's or an output's share in a mode, that counts as none


@dataclass(frozen=True)
class GrowingModes:
    """The linearisation δẋ = A δx + B δu, δy = C δx, whose fastest mode grows at that `rate`."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    rate: float

    @classmethod
    def of(cls, system: System, horizon: float) -> GrowingModes | None:
        """Returns None unless a mode grows by over `GROWTH` e-folds in that time, and can be held."""
        equations, x, u = system.equations, system.x_rest, system.u_rest
        if not (system.can_rest and system.n_inputs) or equations.is_algebraic or len(x) > _MOST_STATES:
            return None
        slopes = x.new_tensor(equations.jacobian(x, u).toarray())
        A = to_numpy(slopes if equations.mass is None else equations.mass.solve(slopes.T.contiguous()).T)
        rate = float(np.linalg.eigvals(A).real.max())
        if rate * horizon <= GROWTH:
            return None
        B = to_numpy(equations.input_directions(x, u, step_scale(u))).T
        C = column_differences(partial(equations.output, u=u), x, equations.difference_steps(x, 0 * x))
        modes = cls(A, B, scipy.sparse.csr_array(C).toarray(), rate)
        reached, seen = modes._regulated, modes._observed
        return modes if _reaches_all(*reached[1:], B) and _reaches_all(*seen[1:], modes.C) else None

    def explain(self, runs: Dataset) -> bool:
        """Whether the `runs` still grow at their end as these modes do, and have met no limit cycle."""
        return _late_growth(runs) > math.exp(min(_STILL_GROWING * self.rate * runs.horizon / 4, _MOST_GROWTH))

    def regulator(self, step: float, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
        """Returns W, F, G and K, for inputs of these `sizes` (m,) that are held for a `step`.

        The regulated modes ξ = W δx obey ξ⁺ = F ξ + G δu, and the feedback is δu = −K ξ.
        """
        W, A, B = self._regulated
        joint = scipy.linalg.expm(step * np.pad(np.hstack([A, B]), ((0, len(sizes)), (0, 0))))
        (F, G), faster = np.hsplit(joint[: len(A)], [len(A)]), math.exp(_MARGIN * self.rate * step)
        effort = np.diag(1 / sizes**2) / faster**2
        cost = scipy.linalg.solve_discrete_are(faster * F, G, np.zeros_like(F), effort)
        return W, F, G, np.linalg.solve(effort + G.T @ cost @ G, G.T @ cost @ F)

    def observability(self, sizes: np.ndarray, horizon: float) -> np.ndarray:
        """Returns a factor (n, n) of the Gramian of an observer's error, for outputs of these `sizes` (p,).

        An observer of least gain only mirrors the unstable poles, so this is the Gramian of Zhou, Salomon and
        Wu (1999). What lies beyond the `horizon` is discounted.
        """
        V, A, reads = self._observed
        C, reads = self.C / sizes[:, None], reads / sizes
        shifted = A + _MARGIN * self.rate * np.eye(len(A))
        gain = V.T @ scipy.linalg.solve_continuous_are(shifted, reads, 0 * A, np.eye(len(C))) @ reads
        errors = self.A - gain @ C - np.eye(len(self.A)) / horizon
        values, vectors = np.linalg.eigh(scipy.linalg.solve_continuous_lyapunov(errors.T, -C.T @ C))
        return np.sqrt(values.clip(0))[:, None] * vectors.T

    @cached_property
    def _regulated(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._slow_part(self.A, self.B)

    @cached_property
    def _observed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._slow_part(self.A.T, self.C.T)

    def _slow_part(self, A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the rows W that pick out the modes within the margin, and their own A and B."""
        T, vectors, count = scipy.linalg.schur(A.T, sort=lambda real, _: real > -_MARGIN * self.rate)
        return vectors[:, :count].T, T[:count, :count].T, vectors[:, :count].T @ B


def seem_to_grow(runs: Dataset) -> bool:
    return _late_growth(runs) > _LEAST_GROWTH


def _reaches_all(A: np.ndarray, B: np.ndarray, whole: np.ndarray) -> bool:
    """The Hautus test of (A, B), where B is a part of the matrix `whole`."""
    A, B = A / np.linalg.norm(A), B / (np.linalg.norm(whole) + 1e-300)
    pencils = (np.hstack([A - pole * np.eye(len(A)), B]) for pole in np.linalg.eigvals(A))
    return all(np.linalg.svd(each, compute_uv=False)[-1] > _HIDDEN for each in pencils)


def _late_growth(runs: Dataset) -> float:
    """Returns the factor by which the largest excursion grows in the last quarter of a typical run."""
    excursions = (runs.y - runs.y[:, :1]).abs().cummax(1).values
    ratios = excursions[:, -1] / excursions[:, 3 * runs.intervals // 4]
    return float(ratios.nan_to_num(1, 1).amax(1).median())
