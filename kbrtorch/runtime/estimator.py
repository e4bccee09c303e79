"""State estimation a sample at a time, for control loops."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import torch

from kbrtorch.backends.c.binding import NOT_FINITE
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.transforms import Held
from kbrtorch.runtime.kalman import Filter
from kbrtorch.runtime.stepper import check_flags, checked_step
from kbrtorch.support.arrays import CPU, ArrayLike, as_vector, to_numpy


class Estimator:
    """An unscented Kalman filter on a copy of a model as it is now. It takes and gives NumPy arrays.

    A call that fails changes nothing.

    Attributes:
        t: the time since the last reset.
        z: the estimate of the state, (q,).
        covariance: that of its error, (q, q).
        u, u_std: the latest inputs (m,) with the estimates of the unknown ones, and how far off each may be.
        y: the estimate of the outputs, (p,).
        std: the standard deviation of its error, (p,).
    """

    def __init__(self, model: Dynamics, dt: float, noise: ArrayLike | None, unknown: Any = ()) -> None:
        self._model, self.dt = copy.deepcopy(model).to(CPU, torch.float64), dt
        self._filter = Filter(self._model, noise, unknown)
        self.reset()

    def reset(self, *, z0: ArrayLike | None = None) -> None:
        """Forget everything, or begin at a state z0 (q,) that is known."""
        self.t, self._u = 0.0, to_numpy(self._model.envelope.u_rest)
        self._line = self._model.input_transform.online("other", self._model.envelope.u_rest)
        self._is_blind, self._is_fresh, q = z0 is None, True, self._model.order
        self._covariance = self._filter.covariance.copy()
        if z0 is not None:
            self.z = to_numpy(as_vector(z0, "z0", q, CPU)).copy()
            self._covariance[:q] = self._covariance[:, :q] = 0
        self._x = np.zeros(0)
        self._follow([], self._u, None)
        self._is_blind, self._is_fresh = z0 is None, True  # the first input tells something of the estimates

    @property
    def covariance(self) -> np.ndarray:
        return self._covariance[: self._model.order, : self._model.order]

    @covariance.setter
    def covariance(self, values: ArrayLike) -> None:
        q = self._model.order
        self._covariance[:q] = self._covariance[:, :q] = 0
        self._covariance[:q, :q] = values

    def predict(self, u: ArrayLike = (), dt: float | None = None) -> np.ndarray:
        """Hold u (m,) for dt, by default the estimator's. Returns z."""
        return self.step(u, None, dt)

    def correct(self, y: ArrayLike, u: ArrayLike | None = None) -> np.ndarray:
        """Take in the outputs y (p,) measured now, with NaN for any that are missing. Returns z.

        u matters if the outputs depend on it directly. By default it is the one that was held last.
        """
        now = self._u if u is None else checked_step(u, self.dt, self._model.n_inputs)
        if u is not None:
            now = self._line.now(self.t, now, self.dt)
        if u is None and self._is_fresh and len(self._filter.constants.places):
            raise ValueError("The first call needs u, which holds the first guesses of the unknown inputs.")
        self._follow([], now, y)
        return self.z

    def step(self, u: ArrayLike, y: ArrayLike | None, dt: float | None = None) -> np.ndarray:
        """`predict`, and then `correct` with the outputs at the end of the step."""
        duration = self.dt if dt is None else dt
        inputs = checked_step(u, duration, self._model.n_inputs)
        held, line = self._line.send(self.t, inputs, duration)
        self._follow(held, held[-1][0], y)
        self.t, self._u, self._line = self.t + duration, held[-1][0].copy(), line
        return self.z

    @property
    def outside(self) -> bool:
        """Whether the estimate now lies outside the trained region."""
        return bool(
            self._model.envelope.leaves_region(*(torch.tensor(each)[None, None] for each in (self.z, self.u)))
        )

    def _follow(self, held: Held, last: np.ndarray, y: ArrayLike | None) -> None:
        measured = np.full((1, len(held) + 1, self._model.n_outputs), np.nan)
        if y is not None:
            values = np.asarray(y, dtype=float).ravel()
            if len(values) != measured.shape[2] or np.isinf(values).any():
                raise ValueError(
                    f"Expected {measured.shape[2]} outputs, each finite or NaN if missing, got {y}."
                )
            measured[0, -1] = values
        nodes = torch.from_numpy(np.array([[*(u for u, _ in held), last]]))
        durations = torch.from_numpy(np.array([length for _, length in held], float))
        covariances = self._covariance[None].copy()
        start = self._filter.start(nodes[:, 0].numpy()) if self._is_fresh else self._x[None].copy()
        if not self._is_blind:
            start[0, : self._model.order] = self.z
        found = self._filter.follow(durations, nodes[:, :-1, None], nodes, start, covariances, measured)
        is_finite = np.isfinite(found.x.sum() + found.y.sum() + covariances.sum())
        check_flags(0 if is_finite else NOT_FINITE, self._model, self.t)
        self.y, self.std, self.u, self.u_std, self._x = (each[0, -1] for each in found)
        self.z, self._covariance = self._x[: self._model.order], covariances[0]
        self._is_blind = self._is_fresh = False
