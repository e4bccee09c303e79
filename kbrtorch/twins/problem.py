"""The unknowns of one attempt at a correction, and the residuals of the logs as a function of them."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.special import expit, logit
from torch import Tensor

from kbrtorch.backends.simulation import run_model
from kbrtorch.fit.budget import Prices
from kbrtorch.fit.objective import Unknowns
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.support.arrays import to_numpy
from kbrtorch.twins.differences import RATES, differences
from kbrtorch.twins.features import add_features, n_new_weights
from kbrtorch.twins.initial_states import Starts
from kbrtorch.twins.lags import FASTEST
from kbrtorch.twins.passive_differences import passive_differences
from kbrtorch.twins.records import Records
from kbrtorch.twins.substitution import rests

MOST_UNKNOWNS = 6000  # a function gets no new features past this, since the matrices are its size squared

_STALE = 4  # iterations that share the Jacobian by the starts, which takes a run for each state


class CorrectionProblem(Unknowns):
    """The unknowns are the sizes of the `differences`, and then those of the starts.

    Args:
        model: of which it changes its own copy.
        records: the logs.
        starts: (runs, q), a first guess at their initial states.
        n_fixed: how many of the first states begin as in the model.
        nonlinear: whether the dynamics get new features.
        n_lags: how many of the model's last states are `lags`.

    Attributes:
        names: of the kinds of difference.
        groups: (n,), the kind of each unknown. Those of the differences count from `Starts.N_GROUPS`.
        origin: (n,), the unknowns of the uncorrected model.
    """

    def __init__(
        self, model: ReducedODE, records: Records, starts: Tensor, n_fixed: int, nonlinear: bool, n_lags: int
    ) -> None:
        data, own = records.data, model.equations_only()
        z, u = run_model(model, *data.inputs, starts)[1][data.observed], data.nodes[data.observed]
        self._own: Unknowns
        if own.passive_form is not None:
            self._own, kinds = passive_differences(own, z, u, nonlinear)
        else:
            keeps_rest = n_fixed == own.order and rests(own)
            has_room = own.size + n_new_weights(own.output_map) <= MOST_UNKNOWNS
            n_axes = add_features(own, z, u, nonlinear, has_room)
            self._own, kinds = Unknowns(own), differences(own, n_axes, keeps_rest, n_lags)
        super().__init__(own)
        self.records, self.starts, self._n_jacobians = records, Starts(model, records, n_fixed), 0
        self.names, self._moves = list(kinds), sparse.vstack(list(kinds.values()), "csr")
        counts = [each.shape[0] for each in kinds.values()]
        of_moves = np.repeat(Starts.N_GROUPS + np.arange(len(kinds)), counts)
        self.groups = np.concatenate([of_moves, self.starts.groups])
        self.is_move, self._uncorrected = self.groups >= Starts.N_GROUPS, self._own.read()
        self.origin = self._x = np.concatenate([np.zeros(len(of_moves)), self.starts.unknowns(starts)])
        self._rates = np.flatnonzero(self.of_kind(RATES))
        first_rates = to_numpy(own.closure.regression.scale[own.order - n_lags :])
        self._first_shares = first_rates * float(own.envelope.max_step) / FASTEST

    def of_kind(self, beginning: str) -> np.ndarray:
        """Returns a mask (n,) of the differences whose names begin like that."""
        kinds = [k for k, name in enumerate(self.names, Starts.N_GROUPS) if name.startswith(beginning)]
        return np.isin(self.groups, kinds)

    def rates(self) -> np.ndarray:
        """Returns those of the lags, at the unknowns that have been written."""
        return self._rate_shares() * FASTEST / float(self.model.envelope.max_step)

    def read(self) -> np.ndarray:
        return self._x

    def write(self, x: np.ndarray) -> None:
        self._x, sizes = x, x[self.is_move]
        sizes[self._rates] = self._rate_shares() / self._first_shares - 1
        self._own.write(self._uncorrected + sizes @ self._moves)

    def linearise(self) -> None:
        self._own.linearise()

    def to_parameters(self, steps: np.ndarray) -> np.ndarray:
        return self._own.to_parameters((steps[:, self.is_move] * self._slopes()) @ self._moves)

    def chain(self, by_parameters: np.ndarray) -> np.ndarray:
        by_moves = (self._moves @ self._own.chain(by_parameters).T).T * self._slopes()
        return np.pad(by_moves, ((0, 0), (0, len(self.starts.groups))))

    def price(self) -> float:
        """Returns the work of an iteration."""
        prices, count = Prices.of(self.model, self.records.data, compiled=True), len(self.groups)
        dense = len(self.records.runs) * (20 * self.model.size + 0.05 * count**2) + 0.15 * count**3
        return (prices.sensitivities + (3 + self.model.order / _STALE) * prices.run + dense) / 2

    def starts_at(self, x: np.ndarray) -> Tensor:
        return self.starts.at(x[~self.is_move])

    def outputs_at(self, x: np.ndarray) -> Tensor:
        self.write(x)
        return self._outputs()

    def residuals(self) -> np.ndarray:
        return self.records.residuals(self._outputs())

    def jacobian(self) -> np.ndarray:
        starts = self.starts_at(self._x)
        if self._n_jacobians % _STALE == 0:
            self._by_starts = self.starts.jacobian(self.model, self.records.data, starts)
        self._n_jacobians += 1
        found = self.chain(self.records.jacobian(self.model, starts))
        found[:, ~self.is_move] = self._by_starts
        return found

    def _outputs(self) -> Tensor:
        return self.records.outputs_of(self.model, self.starts_at(self._x))

    def _rate_shares(self) -> np.ndarray:
        """Returns each lag's rate over the fastest that is allowed. Its unknown shifts the logit of that."""
        return expit(logit(self._first_shares) + self._x[self._rates])

    def _slopes(self) -> np.ndarray:
        """Returns the derivatives of the moves' sizes by their unknowns."""
        slopes, shares = np.ones(self._moves.shape[0]), self._rate_shares()
        slopes[self._rates] = shares * (1 - shares) / self._first_shares
        return slopes
