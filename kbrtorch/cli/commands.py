"""The commands that work on a saved model."""

from __future__ import annotations

import csv
import io
import re
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jsonargparse import Namespace

from kbrtorch.cli.columns import Layout
from kbrtorch.data.dataset import START_SAMPLES, as_recordings
from kbrtorch.export import to_c, to_casadi, to_fmu, to_mesh, to_onnx, to_spice
from kbrtorch.export.templates import identifier
from kbrtorch.readers.fields import files_of
from kbrtorch.readers.recordings import as_columns, read_signals, read_trajectories
from kbrtorch.runtime.ode import ReducedODE, load
from kbrtorch.support.channels import places_of
from kbrtorch.support.files import write_atomically
from kbrtorch.support.monitor import percent
from kbrtorch.trajectories import Trajectories, check_unit
from kbrtorch.twins import calibration

_SPICE_SUFFIXES = (".cir", ".sub", ".subckt", ".sp", ".spice")


def info(flags: Namespace) -> None:
    _describe(load(flags.model))


def _describe(model: ReducedODE) -> None:
    print(model)
    if "test_error" in model.info:
        print(f"Error on unseen input: {percent(model.info['test_error'])}")


def simulate(flags: Namespace) -> None:
    model = load(flags.model)
    _check_free(Path(flags.output), flags.overwrite)
    layout = Layout(model, flags.input, flags)
    groups = {"u": layout.inputs()} | ({} if flags.outputs is None else {"y": flags.outputs})
    found = read_signals(flags.input, groups, layout.time, layout.step, layout.spelling, flags.interpolation)
    for kind, units in model.channels.columns.get("units", {}).items():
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
    names, bands = model.channels.output_names, [] if result.std is None else [result.std]
    names = names + [f"std of {name}" for name in names] * len(bands)
    table = io.StringIO()
    writer = csv.writer(table, lineterminator="\n")
    writer.writerow(["t", *map(_as_plain_text, names)])
    writer.writerows(torch.cat([result.t[:, None], result.y, *bands], 1).tolist())
    print(f"Wrote {len(t)} rows to {write_atomically(flags.output, table.getvalue())}")


def _as_plain_text(label: str) -> str:
    """A spreadsheet would run a cell that begins like a formula. It may cut cells at a tab or a semicolon."""
    return re.sub(r"(^|[;\t\r\n])(?=[\s\0-\x1f\"]*[-+=@＝＋－＠])", r"\1'", label)


def calibrate(flags: Namespace) -> None:
    model, output = load(flags.model), Path(flags.output)
    if output.suffix.lower() != ".safetensors":  # or else a forgotten name would cost the last log
        raise ValueError(f"The last name is the twin's, and must end in .safetensors. Got {output}.")
    _check_free(output, flags.overwrite)
    parameters = [each for part in flags.parameters for each in as_columns(part)]
    absent = places_of(parameters, model.channels.input_names, "--parameters")

    def read(path: Path) -> list[Trajectories]:
        layout = Layout(model, str(path), flags, absent)
        outputs, clock = layout.outputs(), {"time": layout.time, "step": layout.step}
        options: dict[str, Any] = clock | asdict(layout.spelling) | {"interpolation": flags.interpolation}
        return as_recordings(
            read_trajectories(path, inputs=layout.inputs(outputs), outputs=outputs, **options)
        )

    logs, test = (
        [run for name in names for path in files_of(name) for run in read(path)]
        for names in (flags.logs, flags.test)
    )
    twin = calibration.calibrate(
        model,
        logs,
        parameters=parameters,
        dead_time=flags.dead_time,
        extra_states=flags.extra_states,
        test=test or None,
        seed=flags.seed,
        log_dir=flags.log_dir,
        progress=True,
    )
    twin.save(output)
    _describe(twin)
    print(f"Wrote {output}")


def export(flags: Namespace) -> None:
    model, output = load(flags.model), Path(flags.output)
    if (kind := output.suffix.lower()) in (".fmu", ".onnx", ".casadi", *_SPICE_SUFFIXES):
        _check_free(output, flags.overwrite)
        if flags.unknown is not None:
            raise ValueError(
                "Only the C export has a filter. Give a folder as the output, or leave --unknown out."
            )
    if flags.ports and kind not in _SPICE_SUFFIXES:
        raise ValueError("Only a SPICE subcircuit has ports. End the output in .cir, or leave --ports out.")
    if flags.field and kind in (".fmu", *_SPICE_SUFFIXES):
        raise ValueError(
            "An FMU or a subcircuit cannot hold a whole field. Choose some of its entries with --at."
        )
    unknown = () if flags.unknown is None else flags.unknown
    model = model if flags.at is None else model.observing(flags.at)
    if kind == ".fmu":
        written = [to_fmu(model, output, fmi_version=flags.fmi_version, platforms=flags.platforms)]
    elif kind in _SPICE_SUFFIXES:
        ports = [None if each == "signal" else each for each in flags.ports or ["signal"]]
        ports_of_inputs = ports[0] if len(ports) == 1 else ports
        from_rest = not flags.from_operating_point
        written = [
            to_spice(model, output, name=flags.name or "rom", ports=ports_of_inputs, from_rest=from_rest)
        ]
    elif kind == ".onnx":
        written = [to_onnx(model, output, flags.dt, precision=flags.precision, field=flags.field)]
    elif kind == ".casadi":
        with tempfile.TemporaryDirectory() as folder:
            draft = Path(folder, "model.casadi")
            to_casadi(model, flags.dt, field=flags.field).save(str(draft))
            written = [write_atomically(output, draft.read_bytes())]
    else:
        name = flags.name or "model"
        for suffix in (".c", ".h"):
            _check_free(output / (identifier(name) + suffix), flags.overwrite)
        written = to_c(
            model, output, name=name, precision=flags.precision, field=flags.field, unknown=unknown
        )
    print("Wrote", " and ".join(map(str, written)))


def _check_free(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass --overwrite.")
