"""The account of a search, which the model carries in its `info`."""

from __future__ import annotations

import math
from typing import Any

from kbrtorch.gramians import Samples
from kbrtorch.kernels import Kernel
from kbrtorch.model.blocks import Directions, Monomials
from kbrtorch.selection.distillation import Selection
from kbrtorch.selection.search import Search
from kbrtorch.support.arrays import evenly_spaced

_SINGULAR_VALUES = 40
_PICTURE_SIZE = 48


def account_of(selection: Selection, search: Search, searches: list[Search]) -> dict[str, Any]:
    """Returns plain data on how the model was chosen and trained. `search` is the one that it came from."""
    candidate, fold = selection.candidate, selection.candidate.folds[0]
    linear_error = min((each.error for each in search.candidates if each.model.is_linear), default=math.inf)
    fit, balancing = candidate.least_squares, candidate.recipe.initialisation.balancing
    validated_on = fold.validation.kind + (", by cross-validation" if search.holds_runs_back else "")
    return {
        "choices": candidate.recipe.describe() | _sizes(selection),
        "runs": {"training": len(fold.training), "validation": len(fold.validation)},
        "validated_on": validated_on,
        "least_squares_error": fit.error,
        **({"linear_error": linear_error} if math.isfinite(linear_error) else {}),
        "ridges": fit.ridges,  # of least squares, for each state
        "fixed_ridge": search.settings.ridge,
        "search": [row for each in searches for row in each.rows()],
        "history": candidate.history,
        "singular_values": balancing.singular_values[: max(_SINGULAR_VALUES, 2 * search.order)].tolist(),
        "leave_one_out": {
            name: {"ridges": each.ridges.tolist(), "errors": each.leave_one_out.mean(1).tolist()}
            for name, each in fit.fits.items()
        },
        "kernel_matrices": {
            "K_c": _picture(balancing.controllability, balancing.kernel),
            "K_o": _picture(balancing.observability, balancing.kernel),
        },
    }


def _sizes(selection: Selection) -> dict[str, str | int | bool]:
    model = selection.model
    monomials = model.closure.regression.block(Monomials)
    directions = [each.block(Directions) for each in model.functions]
    return {
        "centres": len(model.closure.regression.centres),
        "monomials": 0 if monomials is None else monomials.size,
        "directions": max((each.count for each in directions if each is not None), default=0),
        "working_order": model.order,
    }


def _picture(samples: Samples, kernel: Kernel) -> list[list[float]]:
    """Returns the kernel matrix of a few of the samples, to three digits."""
    points = samples.points[evenly_spaced(len(samples.points), _PICTURE_SIZE, samples.points.device)]
    return [[float(f"{value:.3g}") for value in row] for row in kernel(points, points).tolist()]
