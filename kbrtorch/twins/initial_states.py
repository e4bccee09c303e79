"""The initial states of the logs, as more unknowns. Their prior tells whether they lie at the model's own."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from kbrtorch.backends.simulation import run_model
from kbrtorch.data.dataset import Dataset
from kbrtorch.fit.output_error import start_jacobian
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.runtime.scoring import starts_of
from kbrtorch.support.arrays import to_numpy
from kbrtorch.twins.records import Records

_FIRST, _STANDS_OUT = 10, 3  # samples, and the ratio of their errors to all
_NEAR, _FAIRLY_NEAR = 0.03, 0.15  # in units of an output's size
_BY_CHANCE = 3  # in units of its noise


class Starts:
    """Each is the model's own start, plus unknowns for all but the first `n_fixed` states.

    There are no unknowns if the logs hold their states.

    Attributes:
        groups: (unknowns,). A state that does not return to rest may be anywhere, and has its own variance.
    """

    N_GROUPS = 2

    def __init__(self, model: Dynamics, records: Records, n_fixed: int = 0) -> None:
        self._records, data = records, records.data
        usual = (
            starts_of(model, data) if records.knows_starts else model.envelope.z_rest.expand(len(data), -1)
        )
        self._usual, self._free = (
            to_numpy(usual).copy(),
            slice(model.order if records.knows_starts else n_fixed, None),
        )
        is_leading = np.arange(model.order) < model.states.n_leading
        self.groups = np.tile(np.where(is_leading, 1, 0)[self._free], len(data))

    def at(self, unknowns: np.ndarray) -> Tensor:
        """Returns the initial states (runs, q)."""
        starts = self._usual.copy()
        starts[:, self._free] += unknowns.reshape(starts[:, self._free].shape)
        return self._records.data.y.new_tensor(starts)

    def unknowns(self, starts: Tensor) -> np.ndarray:
        return (to_numpy(starts) - self._usual)[:, self._free].ravel()

    def jacobian(self, model: Dynamics, data: Dataset, starts: Tensor) -> np.ndarray:
        """Returns that of the residuals, (N, unknowns)."""
        records, here = self._records, to_numpy(starts)
        if not len(self.groups):
            return np.zeros((len(records.runs), 0))

        def residuals(starts: np.ndarray) -> np.ndarray:
            return records.residuals(run_model(model, *data.inputs, data.y.new_tensor(starts))[0])

        by_own_start = start_jacobian(residuals, here, residuals(here), self._free)
        found = np.zeros((len(by_own_start), len(here), by_own_start.shape[1]))
        found[np.arange(len(found)), records.runs] = by_own_start
        return found.reshape(len(found), -1)


def states_as_in_the_model(model: Dynamics, records: Records) -> int:
    """Returns how many of the first states to take as the model has them, if all logs begin at its outputs.

    Free ones would take up part of what the correction must learn, and the twin would lack it later. One
    log alone may begin so by chance, in the middle of a run. That says little, but for the states that never
    return to rest.
    """
    y = run_model(model, *records.data.inputs, model.envelope.z_rest)[0]
    errors, early = records.errors(y), _early_errors(records, y)
    earliest = (~early.isnan()).byte().argmax(1, keepdim=True)  # a first reading is often missing
    first, noise = early.gather(1, earliest)[:, 0].square(), errors.diff(dim=1).square().nanmedian(1).values
    near, count = (_FAIRLY_NEAR, model.order) if len(errors) > 1 else (_NEAR, model.states.n_leading)
    is_far = first.isnan().all(1).any() or (first > near**2 + _BY_CHANCE**2 * noise).any()
    return 0 if records.knows_starts or is_far else count


def begin_wrongly(records: Records, y: Tensor) -> bool:
    """Whether these outputs (runs, K + 1, p) miss a log by far more at first than later."""
    allowed = _NEAR**2 + _STANDS_OUT**2 * records.errors(y).square().nanmean((1, 2))
    return bool((_early_errors(records, y).square().nanmean((1, 2)) > allowed).any())


def _early_errors(records: Records, y: Tensor) -> Tensor:
    """Returns those of the first samples, (runs, _FIRST, p).

    Where outputs are steep, as a full battery's voltage is, a start that is nearly right can be far off. So
    several logs count only by how far they lie outside all the first outputs. One might lie within by chance.
    """
    if len(y) == 1:
        return records.errors(y)[:, :_FIRST]
    low, high = y[:, :_FIRST].aminmax(dim=1, keepdim=True)
    return records.errors(records.data.y.clamp(low, high))[:, :_FIRST]
