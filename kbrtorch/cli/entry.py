"""Reading the command line, and turning failures into one-line messages."""

from __future__ import annotations

import argparse
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import yaml
from jsonargparse import ArgumentParser, Namespace

from kbrtorch import __version__
from kbrtorch.cli.config import (
    Columns,
    ControlConfig,
    ControllerConfig,
    ExportConfig,
    FieldsConfig,
    FormatConfig,
    InputsConfig,
    RecordingsConfig,
    RunConfig,
    SystemConfig,
    TestConfig,
)
from kbrtorch.cli.yamlfile import read_config
from kbrtorch.settings import Settings

DEFAULT_CONFIG = Path(__file__).with_name("default.yaml")
_COMMANDS = {
    "train": "Reduce a system, logs or fields. With no arguments, reduce the paper's system.",
    "simulate": "Run a saved model on the inputs in a file, and write its outputs or its field.",
    "calibrate": "Correct a saved model by logs of the real plant, and write the twin.",
    "control": "Design a predictive controller on a saved model, test it in closed loop, and export it.",
    "info": "Describe a saved model.",
    "export": "Write a saved model as C source, an FMU, a SPICE subcircuit, or an ONNX or CasADi function.",
}

# The commands that take a config: the keys at its top, and its sections.
_CONFIGS: dict[str, tuple[type, dict[str, type]]] = {
    "train": (
        RunConfig,
        {
            "system": SystemConfig,
            "inputs": InputsConfig,
            "recordings": RecordingsConfig,
            "fields": FieldsConfig,
            "reduce": Settings,
        },
    ),
    "control": (
        ControlConfig,
        {"controller": ControllerConfig, "system": SystemConfig, "test": TestConfig, "export": ExportConfig},
    ),
}
_SWITCHES = (
    "--overwrite",
    "--reduce.decoder",
    "--reduce.field",
    "--reduce.passive",
    "--test.preview",
    "--export.fmu",
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status. Set KBRTORCH_DEBUG=1 to see tracebacks."""
    for stream in (sys.stdout, sys.stderr):  # a console in a legacy code page lacks some letters of the help
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    top = argparse.ArgumentParser(
        prog="kbrtorch",
        description="Small, fast, differentiable models of nonlinear control systems.",
        epilog="commands:\n" + "\n".join(f"  {name:11}{text}" for name, text in _COMMANDS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=__version__)
    top.add_argument("command", choices=_COMMANDS)
    top.add_argument("options", nargs=argparse.REMAINDER, help="see kbrtorch COMMAND --help")
    chosen = top.parse_args(arguments)
    try:
        with warnings.catch_warnings(), _termination_as_interrupt():
            warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
            return _dispatch(chosen.command, chosen.options)
    except KeyboardInterrupt:
        print("Interrupted before there was anything to keep.", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, RuntimeError, MemoryError, ImportError) as error:
        if os.environ.get("KBRTORCH_DEBUG"):
            raise
        print(f"error: {error}", file=sys.stderr)
        return 1


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """A job scheduler ends a command by SIGTERM, which should keep the best model so far as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    process = os.getpid()

    def interrupt(*_: object) -> None:
        if os.getpid() != process:  # a forked worker must end as usual
            os._exit(128 + signal.SIGTERM)
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _dispatch(command: str, options: list[str]) -> int:
    parser = make_parser(command)
    config = _with_config(command, parser, options) if command in _CONFIGS else parser.parse_args(options)
    # torch is imported only now, so that --help and mistakes in the flags are answered at once.
    from kbrtorch.cli import commands, control, train

    if command in _CONFIGS:
        return (train if command == "train" else control).run(config)
    getattr(commands, command)(config)
    return 0


class _Parser(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> None:  # type: ignore[override]
        raise ValueError(f"{message} (see {self.prog} --help)")


def make_parser(command: str) -> ArgumentParser:
    parser = _Parser(prog=f"kbrtorch {command}", description=_COMMANDS[command], usage="%(prog)s [options]")
    if command in _CONFIGS:
        top, sections = _CONFIGS[command]
        parser.add_argument("--config", type=str | None, help="A YAML file. Flags override its keys.")
        if command == "control":
            parser.add_argument("--model", type=str | None, help="The model.safetensors file.")
        parser.add_class_arguments(top)
        for name, section in sections.items():
            parser.add_class_arguments(section, name)
        return parser
    parser.usage = None
    parser.add_argument("model", help="The model.safetensors file.")
    if command == "simulate":
        parser.add_argument(
            "input", help="A file that read_trajectories takes, with the times and the inputs."
        )
        parser.add_argument(
            "output", help="The CSV file to write, or for the field a file that ends in .pvd."
        )
        parser.add_argument(
            "--inputs", type=Columns | None, help="The input columns, if their names do not tell."
        )
        parser.add_argument(
            "--outputs", type=Columns | None, help="Measured outputs, whose first 50 fix the start."
        )
        parser.add_argument(
            "--uncertainty", action="store_true", help="Add a column of standard deviations for each output."
        )
        parser.add_argument(
            "--mesh", type=str | None, help="A mesh file for the field, if the model has none."
        )
        parser.add_class_arguments(FormatConfig)
    if command == "calibrate":
        _add_calibration(parser)
    if command == "export":
        parser.add_argument(
            "output",
            help="A file that ends in .fmu, .onnx, .casadi or .cir, or else a folder for the C files.",
        )
        parser.add_argument("--name", help="Of the C files and functions (model), or of a subcircuit (rom).")
        parser.add_argument(
            "--ports",
            nargs="+",
            choices=["current", "voltage", "signal"],
            help="What a subcircuit's inputs are: one word for all, or one for each.",
        )
        parser.add_argument(
            "--from_operating_point", action="store_true", help="Start a subcircuit there, and not at rest."
        )
        parser.add_argument(
            "--precision",
            choices=["double", "float"],
            default="double",
            help="Of the C code or the ONNX graph.",
        )
        parser.add_argument("--field", action="store_true", default=None, help="Also export the whole field.")
        parser.add_argument("--unknown", type=Columns | None, help="Inputs that the C filter is to estimate.")
        parser.add_argument("--at", nargs="+", type=int, help="Entries of the field, to be the outputs.")
        parser.add_argument(
            "--dt", type=float | None, help="The length of a step, for ONNX and optionally CasADi."
        )
        parser.add_argument(
            "--fmi_version",
            "--fmi-version",
            choices=["2.0", "3.0", "2", "3"],
            default="2.0",
            help="Of the FMU.",
        )
        parser.add_argument(
            "--platforms",
            nargs="+",
            default=[],
            help="More binaries for the FMU: windows, macos, linux or arm.",
        )
    if command != "info":
        parser.add_argument("--overwrite", action="store_true", help="Replace the output if it exists.")
    return parser


def _add_calibration(parser: ArgumentParser) -> None:
    parser.add_argument("logs", nargs="+", help="Files that read_trajectories takes, or patterns of them.")
    parser.add_argument("output", help="The twin's file, which ends in .safetensors.")
    parser.add_argument(
        "--parameters", nargs="+", type=Columns, default=[], help="Inputs that are constants to be fitted."
    )
    for kind in ("inputs", "outputs"):
        parser.add_argument(f"--{kind}", type=Columns | None, help="Their columns, if the names do not tell.")
    parser.add_argument("--test", nargs="+", default=[], help="Other logs, only to report the error on.")
    parser.add_argument(
        "--dead_time",
        type=float | list[float] | dict[str, float] | None,
        help="The plant's, if it is not the model's.",
    )
    parser.add_argument("--extra_states", type=int | None, help="How many states the twin may gain (2).")
    parser.add_argument("--seed", type=int, default=0, help="Fixes every random choice.")
    parser.add_argument("--log_dir", type=str | None, help="A folder for TensorBoard events.")
    parser.add_class_arguments(FormatConfig)


def _with_config(command: str, parser: ArgumentParser, options: list[str]) -> Namespace:
    if command == "control" and options and not options[0].startswith("-"):  # as the other commands have it
        options = ["--model", *options]
    # A switch may stand alone, without "true".
    pairs = zip(options, [*options[1:], "--"], strict=False)
    options = [
        f"{each}=true" if each in _SWITCHES and after.startswith("--") else each for each, after in pairs
    ]
    flags = parser.parse_args(options)
    has_source = command == "control" or flags.system.source or flags.recordings.files or flags.fields.files
    if flags.config is None and has_source:
        return flags
    known = [key for key in flags.as_flat().__dict__ if key != "config"]
    content = read_config(Path(flags.config or DEFAULT_CONFIG), known, command)
    return parser.parse_args(options, namespace=parser.parse_string(yaml.safe_dump(content)))
