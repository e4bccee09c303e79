"""The starts of the logs, as more unknowns. The evidence tells whether they lie at the model's own."""

from __future__ import annotations

import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.march import march
from kbrtorch.reduced.scoring import starts_of
from kbrtorch.support.arrays import identity
from kbrtorch.twins.records import Records

NUDGE = 1e-5

_FIRST, _STANDS_OUT = 10, 3  # samples, and the ratio of their misses to all
_NEAR, _FAIRLY_NEAR = 0.03, 0.15  # in units of an output's size
_BY_CHANCE = 3  # in units of its noise


class Starts:
    """Each is the model's own start, plus unknowns for all but the first `fixed` states.

    There are none if the logs hold their states.

    Attributes:
        groups: (unknowns,). An integrator may be anywhere, and so has a variance of its own.
    """

    KINDS = 2

    def __init__(self, model: Dynamics, records: Records, fixed: int = 0) -> None:
        self._records, data, rest = records, records.data, model.envelope.z_rest
        known = records.knows_starts
        self._usual = starts_of(model, data) if known else rest.expand(len(data), -1)
        self._axes = identity(model.order, rest)[model.order if known else fixed :]
        self.groups = self._axes[:, : model.closure.regression.hidden].sum(1).long().repeat(len(data))

    def at(self, unknowns: Tensor) -> Tensor:
        """(runs, q)."""
        return self._usual + unknowns.view(len(self._usual), len(self._axes)) @ self._axes

    def unknowns(self, starts: Tensor) -> Tensor:
        return ((starts - self._usual) @ self._axes.T).flatten()

    def slopes(self, model: Dynamics, data: Dataset, starts: Tensor) -> Tensor:
        """Of the residuals, (N, unknowns)."""
        records = self._records
        found = starts.new_zeros(len(records.runs), len(starts), len(self._axes))
        if len(self._axes):
            here, *moved = (
                records.residuals(march(model, *data.inputs, starts + NUDGE * each)[0])
                for each in (0, *self._axes)
            )
            rows = torch.arange(len(here), device=here.device)
            found[rows, records.runs] = (torch.stack(moved) - here).T / NUDGE
        return found.flatten(1)


def states_as_in_the_model(model: Dynamics, records: Records) -> int:
    """How many of the first states to take as the model has them, if all logs begin at its own outputs.

    Free ones would take up part of what the correction must learn, and the twin would lack it later. One
    log alone may begin so by chance, in the middle of a run. That says little but for the integrators.
    """
    misses = records.misses(march(model, *records.data.inputs, model.envelope.z_rest)[0])
    first, noise = misses[:, 0].square(), misses.diff(dim=1).square().nanmedian(1).values
    near, count = (_FAIRLY_NEAR, model.order) if len(misses) > 1 else (_NEAR, model.closure.regression.hidden)
    is_far = first.isnan().all(1).any() or (first > near**2 + _BY_CHANCE**2 * noise).any()
    return 0 if records.knows_starts or is_far else count


def begin_wrongly(records: Records, y: Tensor) -> bool:
    """Whether these outputs (runs, K + 1, p) miss a log far more at first than later."""
    squares = records.misses(y).square()
    allowed = _NEAR**2 + _STANDS_OUT**2 * squares.nanmean((1, 2))
    return bool((squares[:, :_FIRST].nanmean((1, 2)) > allowed).any())
