"""The result of a reduction in TensorBoard: its figures, its table of candidates and its settings."""

from __future__ import annotations

from kbrtorch.data.dataset import Dataset
from kbrtorch.report import field, plots
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.runtime.scoring import first_run
from kbrtorch.support.monitor import Monitor


def log_result(model: ReducedODE, unseen: Dataset | None, monitor: Monitor) -> None:
    """The first of the `unseen` runs is plotted beside the model's."""
    for name, curve in model.info["leave_one_out"].items():
        for step, error in enumerate(curve["errors"]):
            monitor.scalar(f"leave_one_out/{name}", error, step)
    figures = plots.training_figures(model)
    of_field = field.field_figure(model)
    if of_field is not None:
        figures["field"] = of_field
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
