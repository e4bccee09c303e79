"""The errors on the runs that only report: under inputs of other kinds, and in the parameters' corners."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from kbrtorch.data.dataset import Dataset
from kbrtorch.selection.training_data import TrainingData
from kbrtorch.support.arrays import to_numpy


def varied_errors(
    data: TrainingData, runs: Dataset, error_on: Callable[[np.ndarray], float]
) -> dict[str, Any]:
    """Returns them for `model.info`. `error_on` takes the numbers of some of the `runs`."""
    parameters, found = data.parameters, dict[str, Any]()
    by_run = np.array([error_on(each) for each in np.arange(len(runs))[:, None]])
    at_corner = np.zeros(len(runs), bool)
    if parameters is not None:
        at_corner = to_numpy(parameters.are_at_a_corner(runs.nodes))
    if not at_corner.all():
        found["varied_error"] = error_on(np.flatnonzero(~at_corner))
        found["worst_varied_error"] = float(by_run[~at_corner].max())
    if parameters is not None and at_corner.any():
        worst = int(np.where(at_corner, by_run, -1).argmax())
        values = {data.channels.input_names[k]: float(runs.nodes[worst, 0, k]) for k in parameters.places}
        found["worst_corner"] = {"error": float(by_run[worst]), "at": values, "tried": int(at_corner.sum())}
    return found
