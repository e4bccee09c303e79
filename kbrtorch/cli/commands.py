"""The commands that work on a saved model."""

from __future__ import annotations

import csv
import io
from pathlib import Path

import torch
from jsonargparse import Namespace

from kbrtorch.evidence.scoring import START_SAMPLES
from kbrtorch.export import to_c, to_fmu
from kbrtorch.export.c import identifier
from kbrtorch.files import write_atomically
from kbrtorch.readers.delimited import Spelling
from kbrtorch.readers.recordings import find_inputs, read_signals
from kbrtorch.reduced.ode import load
from kbrtorch.reduced.summary import percent


def info(flags: Namespace) -> None:
    model = load(flags.model)
    print(model)
    if "test_error" in model.info:
        print(f"Error on unseen input: {percent(model.info['test_error'])}")


def simulate(flags: Namespace) -> None:
    model = load(flags.model)
    _check_free(Path(flags.output), flags.overwrite)
    spelling = Spelling(flags.delimiter, flags.decimal, flags.encoding, flags.time_format)
    names = model.info["input_names"]
    time, inputs = find_inputs(flags.input, names, flags.time, flags.step is None, flags.inputs, spelling)
    groups = {"u": inputs} | ({} if flags.outputs is None else {"y": flags.outputs})
    t, signals, _ = read_signals(flags.input, groups, time, flags.step, spelling)
    if signals["u"].ndim != 2:
        raise ValueError(f"{flags.input} holds {len(signals['u'])} runs. Put one in each file.")
    start = signals["y"][:START_SAMPLES] if "y" in signals else None
    result = model.simulate(t, signals["u"], y_start=start, interpolation=flags.interpolation)
    table = io.StringIO()
    writer = csv.writer(table, lineterminator="\n")
    # A spreadsheet would run a label that begins like a formula.
    writer.writerow(
        ["t", *(f"'{name}" if name[:1] in tuple("=+-@") else name for name in model.info["output_names"])]
    )
    writer.writerows(torch.cat([result.t[:, None], result.y], 1).tolist())
    print(f"Wrote {len(t)} rows to {write_atomically(flags.output, table.getvalue())}")


def export(flags: Namespace) -> None:
    model, output = load(flags.model), Path(flags.output)
    if output.suffix.lower() == ".fmu":
        _check_free(output, flags.overwrite)
        written = [to_fmu(model, output)]
    else:
        for suffix in (".c", ".h"):
            _check_free(output / (identifier(flags.name) + suffix), flags.overwrite)
        written = to_c(model, output, name=flags.name, precision=flags.precision)
    print("Wrote", " and ".join(map(str, written)))


def _check_free(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass --overwrite.")
