"""The account of a reduction that the model carries, and its copy in TensorBoard."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from kbrtorch.data.dataset import Dataset
from kbrtorch.gramians import Samples
from kbrtorch.kernels import Kernel
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.reduced.scoring import first_run
from kbrtorch.search.candidates import Candidate
from kbrtorch.search.search import Search
from kbrtorch.settings import Settings
from kbrtorch.support.arrays import evenly_spaced
from kbrtorch.support.monitor import Monitor

_SINGULAR_VALUES = 40
_PICTURE_SIZE = 48

Plain = str | int | float


@dataclass(frozen=True)
class Account:
    """How a model was chosen and trained. `model.info` holds its fields."""

    settings: dict[str, Plain]
    choices: dict[str, Plain]
    runs: dict[str, int]
    validated_on: str
    least_squares_error: float
    ridges: list[float]  # of least squares, for each state
    fixed_ridge: float | None  # the user's, which `fine_tune` keeps to
    search: list[dict[str, Any]]  # a row for each candidate
    history: list[dict[str, float]]  # the training and validation errors of each iteration
    singular_values: list[float]
    leave_one_out: dict[str, dict[str, list[float]]]
    kernel_matrices: dict[str, list[list[float]]]

    @classmethod
    def of(cls, model: ReducedODE, candidate: Candidate, search: Search, searches: list[Search]) -> Account:
        fit, fold, field = candidate.least_squares, search.folds[0], model.closure.regression
        balancing = candidate.recipe.origin.balancing
        sizes = {
            "centres": len(field.centres),
            "monomials": field.n_monomials,
            "directions": max(field.n_directions, model.output_map.n_directions),
            "working_order": model.order,
        }
        return cls(
            settings=plain_settings(search.settings),
            choices={**candidate.recipe.describe(), **sizes},
            runs={"training": len(fold.training), "validation": len(fold.validation)},
            validated_on=_validated_on(search),
            least_squares_error=fit.error,
            ridges=fit.ridges,
            fixed_ridge=search.settings.ridge,
            search=[row for each in searches for row in each.rows()],
            history=candidate.history,
            singular_values=balancing.singular_values[: max(_SINGULAR_VALUES, 2 * search.order)].tolist(),
            leave_one_out={
                name: {"ridges": each.ridges.tolist(), "errors": each.leave_one_out.mean(1).tolist()}
                for name, each in fit.fits.items()
            },
            kernel_matrices={
                "K_c": _picture(balancing.controllability, balancing.kernel),
                "K_o": _picture(balancing.observability, balancing.kernel),
            },
        )


def plain_settings(settings: Settings) -> dict[str, Plain]:
    given = {name: each for name, each in vars(settings).items() if each is not None}
    return {name: each if isinstance(each, int | float) else str(each) for name, each in given.items()}


def _validated_on(search: Search) -> str:
    kind = search.folds[0].validation.kind
    return f"{kind}, by cross-validation" if search.holds_runs_back else kind


def _picture(samples: Samples, kernel: Kernel) -> list[list[float]]:
    points = samples.points[evenly_spaced(len(samples.points), _PICTURE_SIZE, samples.points.device)]
    return [[float(f"{value:.3g}") for value in row] for row in kernel(points, points).tolist()]


def log_result(model: ReducedODE, unseen: Dataset | None, monitor: Monitor) -> None:
    if monitor.log_dir is None:
        return
    from kbrtorch.report import field, plots  # matplotlib is slow to import

    for name, curve in model.info["leave_one_out"].items():
        for step, error in enumerate(curve["errors"]):
            monitor.scalar(f"leave_one_out/{name}", error, step)
    figures = plots.training_figures(model)
    if (drawn := field.field_figure(model)) is not None:
        figures["field"] = drawn
    if unseen is not None:
        figures["outputs"] = plots.compare(model, *first_run(model, unseen))
    for name, figure in figures.items():
        monitor.figure(f"figures/{name}", figure)
    rows = model.info["search"]
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([str(row.get(name, "")) for name in names] for row in rows)]
    monitor.text("search", "\n".join("| " + " | ".join(line) + " |" for line in lines))
    errors = {f"result/{name}": model.info[name] for name in model.info if name.endswith("_error")}
    monitor.hyperparameters(model.info["settings"] | model.info["choices"] | {"order": model.order}, errors)
