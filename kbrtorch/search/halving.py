"""The one rule of selection: give every entrant equal work, keep the better half, and repeat."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import torch

from kbrtorch.data.dataset import Dataset
from kbrtorch.evidence.evidence import Evidence
from kbrtorch.search.candidates import Candidate
from kbrtorch.settings import Settings
from kbrtorch.support.monitor import Monitor
from kbrtorch.tuning.budget import Budget
from kbrtorch.tuning.tuner import GOOD_ENOUGH, Method, Tuner, default_optimiser

_ITERATIONS_IN_A_ROUND = 6  # a round takes as many of the runs as leave room for this many
_FEWEST_RUNS = 16
_POOR_START = 0.3


class Entrant:
    """A candidate, and the copy of its model that is trained."""

    def __init__(self, candidate: Candidate, evidence: Evidence, settings: Settings, series: str) -> None:
        self.candidate, self.series, self.model = candidate, series, copy.deepcopy(candidate.model)
        method = Method(
            default_optimiser(self.model),
            settings.seed,
            settings.ridge,
            settings.sensitivities == "autograd",
            draft=True,
        )
        self.tuner = Tuner(self.model, evidence.validation, method, evidence.stress)
        self._evidence, self._iterations = evidence, settings.budget.iterations

    @property
    def error(self) -> float:
        return self.tuner.best_error

    def train(
        self, data: Dataset, budget: Budget, monitor: Monitor, series: str | None = None, spare: int = 0
    ) -> None:
        """Until all but `spare` of the iterations are used, at the most."""
        if (
            self._iterations
            and not self.tuner.history
            and self.candidate.parent is None
            and self.error > _POOR_START
        ):
            pilot = self._evidence.pilot  # only it has the states that windows start from
            self.tuner.warm_up(
                pilot.select(slice(len(data))) if data.x0 is not None else data, budget.share(0.5)
            )
        self.tuner.train(data, self._iterations - spare, budget, monitor, series or self.series)


def halve(entrants: Sequence[Entrant], evidence: Evidence, budget: Budget, monitor: Monitor) -> Entrant:
    """The last one left, when the whole `budget` has been offered."""
    field = sorted(entrants, key=lambda each: each.error)
    slower = 1 if evidence.uncut is None else 4  # models of logs start far worse
    for rounds_left in range(math.ceil(math.log2(len(field))), 0, -1):
        this_round = budget.share(1 / rounds_left)
        data = affordable_runs(field, evidence, this_round.left, _ITERATIONS_IN_A_ROUND * slower)
        for done, entrant in enumerate(field):
            if min(each.error for each in field) > GOOD_ENOUGH:
                entrant.train(data, this_round.share(1 / (len(field) - done)), monitor)
        field = sorted(field, key=lambda each: each.error)[: math.ceil(len(field) / 2)]
    return field[0]


def affordable_runs(
    field: Sequence[Entrant], evidence: Evidence, work: float, iterations: int = _ITERATIONS_IN_A_ROUND
) -> Dataset:
    """Some training runs. A third are the largest, so that no entrant has to extrapolate."""
    training = evidence.training
    prices = [each.tuner.prices(training) for each in field]
    fixed, varying = sum(each.fixed for each in prices), sum(each.iteration - each.fixed for each in prices)
    share = (work / iterations - fixed) / varying
    count = max(_FEWEST_RUNS, int(share * len(training)) // 8 * 8)  # whole packs of runs
    if count > 0.8 * len(training):
        return training
    size = (
        ((training.y - evidence.y_shift) / field[0].model.envelope.y_scale).nan_to_num(0).abs().amax((1, 2))
    )
    # Steps of the golden ratio spread any number of runs evenly, which stretches of one record need.
    priority = (0.618034 * torch.arange(len(training), device=size.device)).frac()
    priority[size.argsort(descending=True, stable=True)[: count // 3]] = -1
    return training.select(priority.argsort(stable=True)[:count].sort().values)
