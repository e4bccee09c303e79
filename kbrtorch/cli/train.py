"""`kbrtorch train`: from a config to a folder of results."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jsonargparse import Namespace

from kbrtorch.cli import results, sources
from kbrtorch.cli.config import FieldsConfig, InputsConfig, RecordingsConfig, SystemConfig
from kbrtorch.data.drive import Input
from kbrtorch.errors import SimulationError
from kbrtorch.fine_tuning import fine_tune
from kbrtorch.reduction import reduce
from kbrtorch.report import page
from kbrtorch.runtime.ode import ReducedODE, load
from kbrtorch.runtime.scoring import errors_on
from kbrtorch.settings import Settings
from kbrtorch.sources.simulated import TOLERANCE
from kbrtorch.support.arrays import resolve_device
from kbrtorch.support.files import write_atomically
from kbrtorch.support.monitor import percent
from kbrtorch.systems import catalogue
from kbrtorch.systems.adapters import Source
from kbrtorch.trajectories import Runs

_RESULTS = ("model.safetensors", "config.yaml", "metrics.json", "report.html")


@dataclass(frozen=True)
class _Problem:
    arguments: dict[str, Any]  # of `reduce`
    runs: Callable[[], Runs]  # what to fine-tune an earlier model on
    test: Runs | None
    system: Source | None = None


def run(flags: Namespace) -> int:
    config = flags.as_dict()
    if (name := str(flags.system.source).lower()) in catalogue.EXAMPLES:
        config["system"]["source"] = name
    source, choices = config["system"]["source"], config["reduce"]
    if sum(map(bool, (source, config["recordings"]["files"], config["fields"]["files"]))) != 1:
        raise ValueError("Set either system.source or recordings.files or fields.files.")
    resolve_device(flags.device)
    earlier = None if flags.resume is None else load(flags.resume)
    if choices["tol"]:
        choices["order"] = None
    elif choices["order"] is None and (usual := earlier or catalogue.EXAMPLES.get(source)):
        choices["order"] = usual.order
    settings = Settings(**choices)
    name = source or ("fields" if flags.fields.files else "recordings")
    name = Path(name.rpartition(":")[0] if ".py:" in name else name).stem
    with results.folder(flags.out, flags.overwrite, name, _RESULTS) as out:
        return _train(flags, config, settings, earlier, out)


def _train(
    flags: Namespace, config: dict[str, Any], settings: Settings, earlier: ReducedODE | None, out: Path
) -> int:
    source, choices = config["system"]["source"], config["reduce"]
    events = out / "tensorboard"
    old_events = list(events.glob("events.out.tfevents.*"))

    with sources.executor_for(flags.workers, flags.scheduler) as executor:
        problem = _from_system(config, executor, earlier) if source else _from_files(config, executor)
        if earlier is None:
            options = {"test": problem.test, "device": flags.device, "log_dir": events, "progress": True}
            model = reduce(**problem.arguments, **options, **choices)
            before, made = model.info.get("least_squares_test_error"), model.info["settings"]
            # The clock may have limited these, and the saved config must repeat the model.
            choices |= {name: made.get(name) for name in ("extra_runs", "varied_runs")}
        else:
            model, before = earlier, _resume(earlier, problem, settings, events)
    _write_results(model, problem, config, out)
    for file in old_events:
        file.unlink()

    print(model)
    if (after := model.info.get("test_error")) is not None:
        change = (
            percent(after)
            if before is None
            else f"{percent(before)} before fine-tuning, {percent(after)} after"
        )
        print(f"Error on unseen input: {change}.")
    print(f"Results are in {out}: open report.html, or run: tensorboard --logdir {out}")
    return 130 if "interrupted" in model.info else 0


def _from_system(config: dict[str, Any], executor: Executor | None, earlier: ReducedODE | None) -> _Problem:
    """Also fills in what `config` left open of the inputs."""
    named, inputs = SystemConfig(**config["system"]), InputsConfig(**config["inputs"])
    system = sources.load_system(named)
    t, u, u_test = sources.design_inputs(system, named.source or "", inputs, config["reduce"]["seed"])
    config["inputs"] = vars(inputs)
    spread = {"executor": executor, "cache": config["cache"]}
    is_field = bool(config["reduce"]["field"]) or (earlier is not None and earlier.has_field)

    def simulate(drive: Input) -> Runs:
        try:
            return system.simulate(t, drive, states=is_field, tolerance=TOLERANCE, **spread)
        except SimulationError as error:
            if error.finished is None:
                raise
            warnings.warn(f"{error} The other runs are used.", stacklevel=2)
            return error.finished

    arguments = {"source": system, "t": t, "u": u, **spread}
    return _Problem(arguments, lambda: simulate(u), simulate(u_test), system)


def _from_files(config: dict[str, Any], executor: Executor | None) -> _Problem:
    if config["fields"]["files"]:
        training, test = sources.load_fields(FieldsConfig(**config["fields"]))
    else:
        training, test = sources.load_recordings(RecordingsConfig(**config["recordings"]))
    return _Problem({"source": training, "executor": executor}, lambda: training, test)


def _resume(model: ReducedODE, problem: _Problem, settings: Settings, events: Path) -> float | None:
    """Fine-tune `model` further. Returns the test error that it had before."""
    test = problem.test
    before = None if test is None else errors_on(model, test)["test_error"]
    fine_tune(
        model,
        problem.runs(),
        iterations=settings.budget.iterations,
        time_budget=settings.time_budget,
        sensitivities=settings.sensitivities,
        objective=settings.objective,
        seed=settings.seed,
        log_dir=events,
        progress=True,
    )
    if test is not None:
        model.info |= errors_on(model, test)
    return before


def _write_results(model: ReducedODE, problem: _Problem, config: dict[str, Any], out: Path) -> None:
    model.save(out / "model.safetensors")  # first, as it is what the time was spent on
    results.write_config(config, out)
    pngs = page.pictures(model, problem.test)
    page.write_page(model, out / "report.html", pngs, problem.test, problem.system)
    write_atomically(out / "metrics.json", json.dumps(_metrics(model), indent=1))
    for name, png in pngs.items():
        write_atomically(out / f"{name}.png", png)


def _metrics(model: ReducedODE) -> dict[str, Any]:
    def strict(value: Any) -> Any:
        """JSON has no infinity, so the error of a diverged candidate becomes null."""
        if isinstance(value, dict):
            return {key: strict(each) for key, each in value.items()}
        if isinstance(value, list):
            return list(map(strict, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    errors = {key: value for key, value in model.info.items() if key.endswith("_error")}
    return strict(
        {"order": model.order} | errors | {k: v for k, v in model.info.items() if k != "kernel_matrices"}
    )
