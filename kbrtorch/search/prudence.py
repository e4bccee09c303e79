"""Keeping luck from deciding. A model of logs must earn what makes it riskier than a linear one."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from kbrtorch.data.dataset import Dataset
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.scoring import counted_samples, free_run, score
from kbrtorch.search.halving import Entrant

_BLOCKS = 12
_STANDARD_ERRORS = 1.5
_DRIFTS = 2  # a model does if its error over the uncut runs is this many times that on held-out stretches


def most_credible(entrants: Sequence[Entrant], validation: Dataset, uncut: Dataset) -> Entrant:
    """The best that beats the simpler kinds of model by more than chance, and holds over the uncut runs.

    The simplest kind is linear. In the next, only the output map bends.
    """
    ranked, simpler = sorted(entrants, key=lambda each: each.error), list[Entrant]()
    for is_of_kind in (lambda each: each.model.is_linear, lambda each: each.candidate.recipe.form.static):
        best = next(filter(is_of_kind, ranked), None)
        if best is not None and all(beats(best.model, each.model, validation) for each in simpler):
            simpler.insert(0, best)
    if not simpler:
        return ranked[0]
    ahead = ranked[: ranked.index(simpler[0])]
    contenders = [each for each in ahead if beats(each.model, simpler[0].model, validation)]
    lasting = {}
    for each in [*contenders, *simpler]:
        lasting[each] = max(each.error, score(each.model, uncut) / _DRIFTS)
        if lasting[each] == each.error:
            break
    return min(lasting, key=lasting.__getitem__)


def beats(model: Dynamics, rival: Dynamics, data: Dataset) -> bool:
    """Whether the ratio of their errors is further from 1 than its scatter along `data` explains."""
    counted = counted_samples(model, data)

    def by_block(each: Dynamics) -> torch.Tensor:
        misses = ((free_run(each, data)[0] - data.y) / model.envelope.y_scale).where(counted, 0)
        squares = misses.square().sum(2)[counted.any(2)]
        return torch.stack([part.sum() for part in squares.tensor_split(min(_BLOCKS, len(squares)))])

    own, other = by_block(model), by_block(rival)
    if not other.isfinite().all() or len(own) < 2:
        return bool(own.isfinite().all())
    chance = (other / own).log().std() / math.sqrt(len(own))
    needed = _STANDARD_ERRORS * (1 if rival.is_linear else 0.5)  # a rival that bends has risks too
    return bool((other.sum() / own.sum()).log() > needed * chance)
