"""How many runs the clock allowed a source, which a model must record if it is to be repeated."""

from __future__ import annotations

import math
from dataclasses import dataclass

from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.runtime.scoring import error_of
from kbrtorch.sources.maps import SourceMap, Training


@dataclass(frozen=True)
class RunCounts(SourceMap):
    """The numbers of runs that were tried, and of the extra runs that were `wanted`."""

    given: int
    varied: int
    extra: int
    wanted: int

    def restore(self, model: ReducedODE, training: Training) -> ReducedODE:
        model.info["settings"] |= {"extra_runs": self.extra, "varied_runs": self.varied}
        if self.extra < self.wanted:
            ratio = self._error_ratio(training)
            model.info["cut_short"] = {"made": self.extra, "wanted": self.wanted, "error_ratio": ratio}
        return model

    def _error_ratio(self, training: Training) -> float:
        """Returns the error that all the runs might give, over the present one.

        The squared error on held-out runs exceeds that in training by a variance, which falls as 1/runs.
        """
        candidate = training.selection.candidate
        trained, held_out = (error_of(candidate.model, each) for each in candidate.folds[0])
        bias_share = min(trained / held_out, 1) ** 2 if 0 < held_out < math.inf else 1
        runs_share = (self.given + self.extra) / (self.given + self.wanted)
        return math.sqrt(bias_share + (1 - bias_share) * runs_share)
