"""Telling from recorded runs that their common start is a point of rest."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from kbrtorch.selection.training_data import TrainingData
from kbrtorch.support.arrays import spread

_STILL = 0.03  # of the usual change over the first interval
_ROUNDING = 1e-3  # of the usual change over any


def pinned(data: TrainingData, u_rest: Tensor | None, output_error: float) -> TrainingData:
    """Returns the data with their start as an exact rest, if it is one. Near an unstable rest, drift matters.

    The first changes are regressed on the first inputs. Under the rest input, which is tried as `u_rest`,
    zero and their mean, no more may be left of them than the `output_error` that compression has caused.
    """
    runs, origin = data.runs, data.initialisations[0].balancing.full_map.x_rest
    if runs.x0 is None or not (runs.x0 == origin).all() or not runs.known[:, :2].all():
        return data
    u, changes = runs.nodes[:, 0], runs.y[:, 1] - runs.y[:, 0]
    usual = runs.y.diff(dim=1).norm(dim=2).nanmean()
    allowed = _STILL * changes.norm(dim=1).mean() + _ROUNDING * usual + output_error
    if (runs.y[:, 0] - data.y_shift).norm(dim=1).max() > allowed:
        return data
    for rest in [*([] if u_rest is None else [u_rest.to(u)]), torch.zeros_like(u[0]), u.mean(0)]:
        causes = torch.cat([(u - rest) / spread(runs.nodes.flatten(0, 1)), u.new_ones(len(u), 1)], 1)
        constant = torch.linalg.pinv(causes, rtol=1e-9)[-1]
        if constant @ causes[:, -1] > 0.999 and (constant @ changes).norm() <= allowed:
            return replace(data, pinned=True, u_shift=rest, x_start=origin)
    return data
