"""The ensemble of the best candidates. Its prediction is the weighted median of all their models."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset
from kbrtorch.data.lowpass import lagged
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.runtime.scoring import HeldOut, free_run, scaled_errors
from kbrtorch.selection.candidates import Candidate, best_first
from kbrtorch.selection.resampling import ResampledInputs
from kbrtorch.support.arrays import to_numpy

_SHARPNESS = 2  # a candidate's weight falls with its score to this power, for each fold that speaks for it
_NEGLIGIBLE = 0.03  # of the largest weight
_MIDDLE = 0.2  # the share of the weight, about the median, that is averaged so that the prediction is smooth
_SMOOTHING = 20  # samples, over which a disagreement is averaged
_SIGMAS_PER_MEDIAN = 1.5  # a standard deviation, over the median of the absolute deviations
_BEYOND_EMPHASIS = 0.5


class Ensemble:
    """The candidates that come near the best, each weighted by its score. The best comes first."""

    def __init__(self, candidates: Sequence[Candidate]) -> None:
        best, *others = best_first(candidates)
        power = _SHARPNESS * len(best.folds)
        weights = [(best.score / each.score) ** power if each.score else 1 for each in others]
        self.weights = [1.0, *(each for each in weights if each > _NEGLIGIBLE)]
        self.candidates = [best, *others][: len(self.weights)]
        self._models = [model for each in self.candidates for model in each.models]

    def held_out(self) -> list[HeldOut]:
        """Returns, for each fold, the errors of the median of those models that did not train on it."""
        found = []
        for k, fold in enumerate(self.candidates[0].folds):
            errors = torch.stack([scaled_errors(each.models[k], fold.validation) for each in self.candidates])
            combined = weighted_median(errors, self.weights).where(~errors[0].isnan(), torch.nan)
            found.append(HeldOut(combined, fold.validation))
        return found

    def spread(self) -> float:
        """Returns how far all its models differ under new inputs, which shows what a log leaves open."""
        resampled = self.candidates[0].resampled
        return 0 if resampled is None else min(resampled.spread(self._models), 1)

    def distillation_targets(
        self, runs: Dataset, beyond: ResampledInputs | None, linear: Dynamics
    ) -> Dataset:
        """Returns its predictions under the inputs of `runs`, resampled ones, and those `beyond` the log."""
        best, models, parts = self.candidates[0], self._models, [runs]
        if len(best.trainers) > 1:  # otherwise the log is so long that it needs no help
            y = self._median(torch.stack([free_run(each, runs)[0] for each in models]))
            parts = [replace(runs, y=y.where(runs.known, torch.nan))]
        if best.resampled is not None:
            parts.append(best.resampled.as_runs(self._median(best.resampled.predictions(models))))
        if beyond is not None:
            parts.append(self._faded(beyond, linear))
        return Dataset.joined([each.with_emphasis() for each in parts])

    def _median(self, values: Tensor) -> Tensor:
        """Returns the weighted median of `values` (models, ...), which hold a row for each fold's model."""
        return weighted_median(values, [each for each in self.weights for _ in self.candidates[0].trainers])

    def _faded(self, inputs: ResampledInputs, linear: Dynamics) -> Dataset:
        """Returns its predictions, drawn to the `linear` model's as far as its models disagree.

        With d the difference of the two, and s the spread, the share d²/(d² + s²) of d is kept. The samples
        also count less where s is large, so that they cost no accuracy where the log has something to tell.
        """
        best, durations = self.candidates[0], to_numpy(inputs.inputs[0])
        every, of_linear = inputs.predictions(self._models), inputs.predictions([linear])[0]
        median, scale = self._median(every), best.model.envelope.y_scale

        def local_square(values: Tensor) -> Tensor:
            squares = to_numpy((values / scale).square().mean(2, keepdim=True).nan_to_num(1e6).clamp_max(1e6))
            return values.new_tensor(lagged(durations, squares, _SMOOTHING * float(np.median(durations))))

        variance = local_square(_SIGMAS_PER_MEDIAN * self._median((every - median).abs()))
        difference = local_square(median - of_linear)
        y = of_linear + (median - of_linear) * difference / (difference + variance + 1e-300)
        # Where the target has faded, it is about as good as the linear model, however large s is.
        target_variance = variance[..., 0].clamp_max(linear.validation_error**2)
        emphasis = (1 + target_variance / (best.error**2 + 1e-300)).rsqrt() * _BEYOND_EMPHASIS
        return inputs.as_runs(y, emphasis)


def weighted_median(values: Tensor, weights: Sequence[float]) -> Tensor:
    """Reduces the first axis. Precisely, it is the mean of the values that hold the middle of the weight."""
    ordered, places = values.nan_to_num(math.inf, math.inf, -math.inf).sort(0)
    own = (values.new_tensor(weights) / sum(weights))[places]
    upper = own.cumsum(0)
    overlap = upper.clamp_max(0.5 + _MIDDLE / 2) - (upper - own).clamp_min(0.5 - _MIDDLE / 2)
    shares = overlap.relu() / _MIDDLE
    return (ordered * shares).where(shares > 0, 0).sum(0)
