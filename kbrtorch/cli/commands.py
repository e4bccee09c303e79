"""The commands that work on a saved model."""

from __future__ import annotations

import csv
import io
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jsonargparse import Namespace

from kbrtorch.data.dataset import START_SAMPLES
from kbrtorch.export import to_c, to_casadi, to_fmu, to_mesh, to_onnx
from kbrtorch.export.c import identifier
from kbrtorch.readers.delimited import Spelling
from kbrtorch.readers.labels import Column, without_unit
from kbrtorch.readers.recordings import Columns, read_signals
from kbrtorch.readers.tables import open_table
from kbrtorch.reduced.ode import ReducedODE, load
from kbrtorch.support.files import write_atomically
from kbrtorch.support.monitor import percent
from kbrtorch.trajectories import Trajectories, channel_names, check_unit


def info(flags: Namespace) -> None:
    model = load(flags.model)
    print(model)
    if "test_error" in model.info:
        print(f"Error on unseen input: {percent(model.info['test_error'])}")


def simulate(flags: Namespace) -> None:
    model = load(flags.model)
    _check_free(Path(flags.output), flags.overwrite)
    spelling = Spelling(flags.delimiter, flags.decimal, flags.encoding, flags.time_format)
    time, step, inputs = _choose_columns(model, flags, spelling)
    if flags.time is flags.time_format is None:  # without it, the same numbers would be other times
        spelling = replace(spelling, time_format=model.info.get("columns", {}).get("time_format"))
    groups = {"u": inputs} | ({} if flags.outputs is None else {"y": flags.outputs})
    found = read_signals(flags.input, groups, time, step, spelling, flags.interpolation)
    for kind, units in model.info.get("columns", {}).get("units", {}).items():
        for pair in zip(units, found.columns["units"][kind], strict=False):
            check_unit(pair, f"the {kind.rstrip('s')} of the model and of {flags.input}")
    t, signals = found.t, found.values
    if signals["u"].ndim != 2:
        raise ValueError(f"{flags.input} holds {len(signals['u'])} runs. Put one in each file.")
    start = signals["y"][:START_SAMPLES] if "y" in signals else None
    known = Trajectories(t, signals["u"], np.zeros(len(t)), interpolation=flags.interpolation)
    if known.unbroken() != [known]:
        raise ValueError(f"An input in {flags.input} has a long gap. Fill it in, or split the file there.")
    result = model.simulate(
        t, known.u, y_start=start, interpolation=flags.interpolation, uncertainty=flags.uncertainty
    )
    if Path(flags.output).suffix.lower() == ".pvd":
        print(f"Wrote {len(t)} frames to {to_mesh(model, result, flags.output, mesh=flags.mesh)}")
        return
    names, bands = model.info["output_names"], [] if result.std is None else [result.std]
    names = names + [f"std of {name}" for name in names] * len(bands)
    table = io.StringIO()
    writer = csv.writer(table, lineterminator="\n")
    # A spreadsheet would run a label that begins like a formula.
    writer.writerow(["t", *(f"'{name}" if name[:1] in tuple("=+-@") else name for name in names)])
    writer.writerows(torch.cat([result.t[:, None], result.y, *bands], 1).tolist())
    print(f"Wrote {len(t)} rows to {write_atomically(flags.output, table.getvalue())}")


def _choose_columns(
    model: ReducedODE, flags: Namespace, spelling: Spelling
) -> tuple[Columns | None, float | None, Columns]:
    """The time or the step, and the inputs: as given, else as in training, else where nothing else fits."""
    trained = model.info.get("columns", {})
    names = trained.get("inputs", model.info["input_names"])
    table = open_table(flags.input, spelling, [each for each in names if isinstance(each, str)], None)
    time, step = flags.time, flags.step

    def as_here(column: Column | None) -> Any:
        """A label may have come with another unit, or none."""
        return without_unit(column) if isinstance(column, str) and not table.has(column) else column

    names, trained_time = list(map(as_here, names)), as_here(trained.get("time"))
    if time is step is None and isinstance(trained_time, list):
        time = list(map(as_here, trained_time))
    if time is step is None:
        usual = [each for each in (trained_time, "t", "time") if isinstance(each, str) and table.has(each)]
        step = None if usual else trained.get("step")
        if not usual and table.header and isinstance(trained_time, str):
            raise ValueError(f"{flags.input} has no column {trained_time!r} of times. Pass --time or --step.")
        time = usual[0] if usual else None if step else trained_time if isinstance(trained_time, int) else 0
    if flags.inputs is not None:
        return time, step, flags.inputs
    if all(isinstance(each, str) and table.has(each) for each in names):
        return time, step, names
    if table.has("u"):
        return time, step, "u"
    others = table.positions_besides([] if time is None else time if isinstance(time, list) else [time])
    were_named = names != channel_names(None, "u", len(names)) and all(
        isinstance(each, str) for each in names
    )
    if len(others) == len(names) and not (table.header and were_named):
        return time, step, others
    if names and not table.header and all(isinstance(each, int) for each in names):
        return time, step, names
    raise ValueError(f"{flags.input} has no columns called {names}. Name the inputs with --inputs.")


def export(flags: Namespace) -> None:
    model, output = load(flags.model), Path(flags.output)
    if (kind := output.suffix.lower()) in (".fmu", ".onnx", ".casadi"):
        _check_free(output, flags.overwrite)
        if flags.unknown is not None:
            raise ValueError(
                "Only the C export has a filter. Give a folder as the output, or leave --unknown out."
            )
    unknown = () if flags.unknown is None else flags.unknown
    model = model if flags.at is None else model.observing(flags.at)
    if kind == ".fmu":
        if flags.field:
            raise ValueError("An FMU cannot hold a whole field. Choose some of its entries with --at.")
        written = [to_fmu(model, output, fmi_version=flags.fmi_version, platforms=flags.platforms)]
    elif kind == ".onnx":
        written = [to_onnx(model, output, flags.dt, precision=flags.precision, field=flags.field)]
    elif kind == ".casadi":
        with tempfile.TemporaryDirectory() as folder:
            to_casadi(model, flags.dt, field=flags.field).save(str(draft := Path(folder, "model.casadi")))
            written = [write_atomically(output, draft.read_bytes())]
    else:
        for suffix in (".c", ".h"):
            _check_free(output / (identifier(flags.name) + suffix), flags.overwrite)
        written = to_c(
            model, output, name=flags.name, precision=flags.precision, field=flags.field, unknown=unknown
        )
    print("Wrote", " and ".join(map(str, written)))


def _check_free(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass --overwrite.")
