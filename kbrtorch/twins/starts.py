"""The starts of the logs, as more unknowns. The evidence tells whether they lie at the model's own."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.march import march
from kbrtorch.reduced.scoring import starts_of
from kbrtorch.support.arrays import identity
from kbrtorch.twins.records import Records

NUDGE = 1e-5

_FIRST = 10  # samples
_ALIKE, _STANDS_OUT = 1.5, 3  # ratios of misses


class Starts:
    """Each is the model's own start, plus q unknowns. There are none if the logs hold their states.

    Args:
        model: whose start that is.
        records: the logs.
        own: (runs,), those that begin just at the model's own start, wherever that comes to lie.

    Attributes:
        groups: (unknowns,). An integrator may be anywhere, and so has a variance of its own.
    """

    KINDS = 2

    def __init__(self, model: Dynamics, records: Records, own: Tensor | None = None) -> None:
        self._records, data, rest = records, records.data, model.envelope.z_rest
        known = records.knows_starts
        self._usual = starts_of(model, data) if known else rest.expand(len(data), -1)
        self.own = rest.new_zeros(len(data), dtype=torch.bool) if own is None else own
        self._free = ~self.own & (not known)
        places = torch.arange(model.order, device=rest.device)
        self.groups = (places < model.closure.regression.hidden).long().repeat(int(self._free.sum()))

    def at(self, unknowns: Tensor, own: Tensor | None = None) -> Tensor:
        """(runs, q), if the model's `own` start now lies there."""
        starts = self._usual.clone()
        starts[self._free] += unknowns.view(-1, starts.shape[1])
        return starts if own is None else own.where(self.own[:, None], starts)

    def unknowns(self, starts: Tensor) -> Tensor:
        return (starts - self._usual)[self._free].flatten()

    def slopes(self, model: Dynamics, data: Dataset, starts: Tensor) -> tuple[Tensor, Tensor]:
        """Of the residuals by the unknowns, (N, unknowns), and by the model's own start, (N, q)."""
        records, nudges = self._records, NUDGE * identity(model.order, starts)
        found = starts.new_zeros(len(records.runs), *starts.shape)
        if not records.knows_starts:
            here, *moved = (
                records.residuals(march(model, *data.inputs, starts + each)[0]) for each in (0, *nudges)
            )
            rows = torch.arange(len(here), device=here.device)
            found[rows, records.runs] = (torch.stack(moved) - here).T / NUDGE
        return found[:, self._free].flatten(1), found[:, self.own].sum(1)


def may_begin_as_the_model(model: Dynamics, records: Records, fitted: Tensor) -> Tensor:
    """(runs,): the logs that it follows from its own start nearly as well as from the `fitted` ones.

    A free start would take up part of what the correction must learn, and the twin would lack it later.
    """
    own, free = (
        march(model, *records.data.inputs, each)[0]
        for each in (model.envelope.z_rest.expand_as(fitted), fitted)
    )
    alike = _sizes(records, own)[1] < _ALIKE * _sizes(records, free)[1]
    return alike & (not records.knows_starts)


def begin_wrongly(records: Records, y: Tensor) -> Tensor:
    """(runs,): the logs that these outputs (runs, K + 1, p) miss far more at first than later."""
    first, overall = _sizes(records, y)
    return first > _STANDS_OUT * overall


def _sizes(records: Records, y: Tensor) -> tuple[Tensor, Tensor]:
    """Of the misses in each run's first samples, and in all of them, (runs,) each."""
    data = records.data
    squares = (y.nan_to_num(math.inf) - data.y).square().where(data.known, torch.nan)[:, 1:]
    squares = squares / records.y_scale.square()
    return squares[:, :_FIRST].nanmean((1, 2)).sqrt(), squares.nanmean((1, 2)).sqrt()
