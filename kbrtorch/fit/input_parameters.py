"""Training the parameters of an input transform together with the model behind it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kbrtorch.backends.jacobian import Jacobian
from kbrtorch.backends.simulation import RepeatedRuns
from kbrtorch.data.dataset import Dataset
from kbrtorch.fit.objective import Objective, Unknowns
from kbrtorch.fit.output_error import OutputError
from kbrtorch.fit.priors import Ridges
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.support.arrays import to_numpy
from kbrtorch.support.marquardt import LevenbergMarquardt

_NUDGE = 1e-5
_SETTLED = 0.003  # of the error. Two iterations in a row that gain less are the last
_FIRST_DAMPING = 0.1


class TransformedOutputError(OutputError):
    """The output error, where the core's inputs depend on `parameters` too. These follow θ as unknowns.

    Args:
        model: which is changed in place.
        runs_for: gives the runs for any such parameters, which should be of unit size.
        parameters: (n,), the first values.
    """

    def __init__(
        self, model: Dynamics, runs_for: Callable[[np.ndarray], Dataset], parameters: np.ndarray, seed: int
    ) -> None:
        self.parameters, self._runs_for = model.envelope.z_rest.new_tensor(parameters), runs_for
        self._applied = parameters.copy()
        super().__init__(model, self._as_seen(model, runs_for(parameters)), seed)

    def train(self, iterations: int) -> None:
        model = self.model
        of_observer = [model.observer.gain] if model.observer else []
        unknowns = Unknowns(model, [*of_observer, self.parameters])
        objective = Objective(unknowns, self, Ridges(model.functions, n_others=unknowns.n_others))
        optimiser, errors = LevenbergMarquardt(_FIRST_DAMPING), [np.inf, np.inf]
        while len(errors) < 2 + iterations and self.error < (1 - _SETTLED) * errors[-2]:
            errors.append(self.error)
            local = objective.linearise()
            if local is None:
                return
            local.descend(optimiser, longer_steps=1)

    def residuals_from(self, starts: np.ndarray) -> np.ndarray:
        if not np.array_equal(self._applied, to_numpy(self.parameters)):
            self._applied = to_numpy(self.parameters).copy()
            self.data = self._as_seen(self.model, self._runs_for(self._applied))
            self._runs = RepeatedRuns(self.model, *self.data.inputs, self._fed_back)
        return super().residuals_from(starts)

    def slopes_towards(self, others: list[Dataset], step: float) -> np.ndarray:
        """Returns those (runs, K, p, n) of the residuals, where the `others` are runs one `step` away."""
        here = self.residuals_from(self.starts)
        runs = (RepeatedRuns(self.model, *each.inputs, self._fed_back).run(self.starts)[0] for each in others)
        return np.nan_to_num(
            np.stack([self._residuals_of(y) - here for y in runs], -1) / step, posinf=0, neginf=0
        )

    def jacobian(self, residuals: np.ndarray, counted: np.ndarray) -> Jacobian:
        moved = to_numpy(self.parameters) + _NUDGE * np.eye(len(self.parameters))
        slopes = counted[..., None] * self.slopes_towards(list(map(self._runs_for, moved)), _NUDGE)
        own = super().jacobian(residuals, counted)
        rows = own.to_parameters(own.rows.reshape(-1, own.rows.shape[2])).reshape(*own.rows.shape[:2], -1)
        return replace(
            own,
            rows=np.concatenate([rows, own.sketch(slopes)], 2),
            chain_rule=None,
            gradient=np.append(own.gradient, np.tensordot(residuals, slopes, 3)),
        )

    def _may_use_float32(self) -> bool:
        return False

    @staticmethod
    def _as_seen(model: Dynamics, runs: Dataset) -> Dataset:
        return runs if model.observer is None else runs.by_one_step
