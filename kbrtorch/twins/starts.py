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


class Starts:
    """Each is the model's own start, plus q unknowns. There are none if the logs hold their states.

    Attributes:
        groups: (unknowns,). An integrator may be anywhere, and so has a variance of its own.
    """

    KINDS = 2

    def __init__(self, model: Dynamics, records: Records) -> None:
        self._records, data = records, records.data
        known = records.knows_starts
        self._usual = starts_of(model, data) if known else model.envelope.z_rest.expand(len(data), -1)
        self._each = 0 if known else model.order
        places = torch.arange(self._each, device=self._usual.device)
        self.groups = (places < model.closure.regression.hidden).long().repeat(len(data))

    def at(self, unknowns: Tensor) -> Tensor:
        """(runs, q)."""
        return self._usual + unknowns.view_as(self._usual) if self._each else self._usual

    def unknowns(self, starts: Tensor) -> Tensor:
        return (starts - self._usual)[:, : self._each].flatten()

    def slopes(self, model: Dynamics, data: Dataset, starts: Tensor) -> Tensor:
        """Of the residuals, (N, unknowns)."""
        records, nudges = self._records, NUDGE * identity(model.order, starts)[: self._each]
        found = starts.new_zeros(len(records.runs), len(starts), self._each)
        if self._each:
            here, *moved = (
                records.residuals(march(model, *data.inputs, starts + each)[0]) for each in (0, *nudges)
            )
            rows = torch.arange(len(here), device=here.device)
            found[rows, records.runs] = (torch.stack(moved) - here).T / NUDGE
        return found.flatten(1)
