"""The account of a reduction that the model carries, and its copy in TensorBoard."""

from __future__ import annotations

from typing import Any

from kbrtorch.arrays import evenly_spaced
from kbrtorch.evidence.dataset import Dataset
from kbrtorch.gramians import Samples
from kbrtorch.kernels import Kernel
from kbrtorch.monitor import Monitor
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.selection.search import Search

_SINGULAR_VALUES = 40
_PICTURE_SIZE = 48


def describe_training(winner: Search, searches: list[Search]) -> dict[str, Any]:
    """Plain data for `model.info`."""
    candidate, tuner = winner.candidates[winner.leader], winner.tuners.get(winner.leader)
    balancing = winner.evidence.balancings[candidate.recipe.balancing]
    settings = {name: each for name, each in vars(winner.settings).items() if each is not None}
    return {
        "settings": {
            name: each if isinstance(each, int | float) else str(each) for name, each in settings.items()
        },
        "choices": candidate.recipe.describe() | {"centres": len(candidate.model.closure.regression.centres)},
        "runs": {"training": len(winner.evidence.training), "validation": len(winner.evidence.validation)},
        "validated_on": winner.evidence.validation.kind,
        "least_squares_error": candidate.error,
        "search": [row for search in searches for row in search.table()],
        "history": [] if tuner is None else tuner.history,
        "singular_values": balancing.singular_values[: max(_SINGULAR_VALUES, 2 * winner.order)].tolist(),
        "leave_one_out": {
            name: {"ridges": fit.ridges.tolist(), "errors": fit.leave_one_out.mean(1).tolist()}
            for name, fit in candidate.fits.items()
        },
        "kernel_matrices": {
            "K_c": _picture(balancing.controllability, balancing.kernel),
            "K_o": _picture(balancing.observability, balancing.kernel),
        },
    }


def _picture(samples: Samples, kernel: Kernel) -> list[list[float]]:
    points = samples.points[evenly_spaced(len(samples.points), _PICTURE_SIZE, samples.points.device)]
    return [[float(f"{value:.3g}") for value in row] for row in kernel(points, points).tolist()]


def log_result(model: ReducedODE, unseen: Dataset, monitor: Monitor) -> None:
    if monitor.log_dir is None:
        return
    from kbrtorch import plots  # matplotlib is slow to import

    for name, curve in model.info["leave_one_out"].items():
        for step, error in enumerate(curve["errors"]):
            monitor.scalar(f"leave_one_out/{name}", error, step)
    figures = {"outputs": plots.compare(model, *unseen.first_run(model))} | plots.training_figures(model)
    for name, figure in figures.items():
        monitor.figure(f"figures/{name}", figure)
    rows = model.info["search"]
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([str(row.get(name, "")) for name in names] for row in rows)]
    monitor.text("search", "\n".join("| " + " | ".join(line) + " |" for line in lines))
    errors = {f"result/{name}": model.info[name] for name in model.info if name.endswith("_error")}
    monitor.hyperparameters(model.info["settings"] | model.info["choices"] | {"order": model.order}, errors)
