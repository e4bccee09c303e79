"""The report: one HTML file that needs nothing else."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Mapping
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

from kbrtorch.control.closed_loop import ClosedLoop
from kbrtorch.control.mpc import MPC
from kbrtorch.report import loop, plots
from kbrtorch.report.field import field_figure
from kbrtorch.report.speed import measure_speed_up
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.runtime.scoring import as_dataset, errors_on, first_run
from kbrtorch.runtime.summary import facts, horizon_of
from kbrtorch.support.files import PathLike, write_atomically
from kbrtorch.support.monitor import percent
from kbrtorch.systems.adapters import Source
from kbrtorch.trajectories import Runs


def figures(model: ReducedODE | MPC, test: Runs | None = None) -> dict[str, plots.Plot]:
    """Matplotlib figures by name. With `test` runs, "outputs" compares the model with the first of them.

    A `test` from `closed_loop` adds "closed_loop", which is a controller's only figure.
    """
    drawn = {"closed_loop": loop.figure(test)} if isinstance(test, ClosedLoop) else {}
    if isinstance(model, MPC):
        if not drawn:
            raise TypeError("A controller's report shows a run. Pass the result of kbr.closed_loop too.")
        return drawn
    drawn |= plots.training_figures(model)
    if (field := field_figure(model)) is not None:
        drawn = {"field": field} | drawn
    if test is None:
        return drawn
    return {"outputs": plots.compare(model, *first_run(model, as_dataset(model, test)))} | drawn


def to_html(
    model: ReducedODE | MPC, path: PathLike, test: Runs | None = None, system: Source | None = None
) -> Path:
    """Write the report. `test` adds the error on unseen runs, and `system` with it the measured speed-up.

    For a controller, `test` is the result of `closed_loop`.
    """
    return write_page(model, path, pictures(model, test), test, system)


def pictures(model: ReducedODE | MPC, test: Runs | None) -> dict[str, bytes]:
    """The `figures` as PNG, which is the slow part of a report."""
    return {name: figure.png() for name, figure in figures(model, test).items()}


def write_page(
    model: ReducedODE | MPC, path: PathLike, pngs: dict[str, bytes], test: Runs | None, system: Source | None
) -> Path:
    drawn = {name: _image(name, png) for name, png in pngs.items()}
    if isinstance(model, MPC):
        assert isinstance(test, ClosedLoop)
        content = _of_controller(model, drawn, test)
    else:
        content = _of_model(model, drawn, test, system)
    page = Template(files("kbrtorch.report").joinpath("page.html").read_text(encoding="utf-8")).substitute(
        title=escape(content.title),
        verdict="".join(
            f"<div><b>{escape(value)}</b>{escape(name)}</div>" for name, value in content.verdict.items()
        ),
        validity=escape(content.validity),
        sections="\n".join(f"<h2>{name}</h2>\n{html}" for name, html in content.sections.items() if html),
    )
    return write_atomically(path, page)


class _Content(NamedTuple):
    title: str
    verdict: dict[str, str]
    validity: str
    sections: dict[str, str]  # HTML by heading


def _of_controller(controller: MPC, drawn: dict[str, str], run: ClosedLoop) -> _Content:
    sections = {
        "Closed loop": drawn["closed_loop"],
        "Controller": f"<pre>{escape(repr(controller))}</pre>",
        "Model": _pairs(facts(controller.model)),
    }
    title = f"Controller on a model of order {controller.model.order}"
    return _Content(title, loop.verdict(run), loop.account_of_flags(run), sections)


def _of_model(model: ReducedODE, drawn: dict[str, str], test: Runs | None, system: Source | None) -> _Content:
    summary = facts(model)
    verdict = {
        "order": str(model.order),
        f"error{horizon_of(model)} on {model.info['validated_on']}": percent(model.validation_error),
    }
    if "best linear model" in summary and "projection_error" not in model.info:
        verdict["error of the best linear model"] = summary["best linear model"]
    if "projection_error" in model.info:
        projection, worst = (percent(model.info[f"{name}_error"]) for name in ("projection", "worst_entry"))
        verdict[f"error of the field; the POD projection's is {projection}"] = percent(
            model.info["field_error"]
        )
        verdict["error of its worst entry, at the worst moment"] = worst
    errors = model.info.get("output_errors", ())
    if len(errors) > 1 and "projection_error" not in model.info:
        error, name = max(zip([each or 0 for each in errors], model.channels.output_names, strict=True))
        verdict[f"error of its worst output, {name}"] = percent(error)
    if "varied_error" in model.info:
        worst = percent(model.info["worst_varied_error"])
        verdict[f"error on varied inputs, and {worst} at worst"] = percent(model.info["varied_error"])
    if "worst_corner" in model.info:
        verdict["error in the parameters' worst corner"] = percent(model.info["worst_corner"]["error"])
    if test is not None:
        verdict["error on unseen inputs"] = percent(errors_on(model, test)["test_error"])
        if system is not None:
            model.info["speed_up"] = measure_speed_up(model, system, test)
    if "speed_up" in model.info:
        verdict["faster than the original's best solver"] = f"{model.info['speed_up']:,.0f}×"
    validity = (
        f"Valid for {summary['valid for']}. Runs that leave this range, the states reached within it, or "
        "their usual combinations are flagged."
    )
    validity = " ".join([*model.info.get("cautions", []), validity])
    if "interrupted" in model.info:
        validity = f"Training was interrupted, and this is the best model up to then. {validity}"
    search = f"<summary>Every candidate, with its validation error</summary>{_table(model.info['search'])}"
    sections = {
        "The field": drawn.get("field", ""),
        "Closed loop": drawn.get("closed_loop", ""),
        "Outputs and errors": drawn.get("outputs", "<p>No test runs were given.</p>"),
        "Balancing": drawn["singular_values"] + drawn["kernel_matrices"],
        "Training": drawn.get("training", "") + drawn["leave_one_out"],
        "Model": _pairs(summary),
        "Settings": f"{_pairs(model.info['settings'] | model.info['choices'])}\n<details>{search}</details>",
    }
    return _Content(f"Reduced model of order {summary['order']}", verdict, validity, sections)


def _image(name: str, png: bytes) -> str:
    data = base64.b64encode(png).decode()
    return f'<img class="{name}" alt="{name.replace("_", " ")}" src="data:image/png;base64,{data}">'


def _pairs(values: Mapping[str, Any]) -> str:
    return _rows(f"<th>{escape(name)}</th><td>{escape(str(value))}</td>" for name, value in values.items())


def _table(rows: list[dict[str, Any]]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = ["".join(f"<th>{escape(name.replace('_', ' '))}</th>" for name in names)]
    for row in rows:
        cells = (
            percent(row[name]) if name in row and name.endswith("error") else row.get(name, "")
            for name in names
        )
        lines.append("".join(f"<td>{escape(str(cell))}</td>" for cell in cells))
    return _rows(lines)


def _rows(lines: Iterable[str]) -> str:
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"
