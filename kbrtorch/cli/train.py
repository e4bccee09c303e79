"""`kbrtorch train`: from a config to a folder of results."""

from __future__ import annotations

import itertools
import json
import math
import os
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import Namespace

from kbrtorch import report
from kbrtorch.arrays import resolve_device
from kbrtorch.cli import sources
from kbrtorch.cli.config import InputsConfig, RecordingsConfig, SystemConfig
from kbrtorch.files import write_atomically
from kbrtorch.reduced.ode import ReducedODE, load
from kbrtorch.reduced.summary import percent
from kbrtorch.settings import Settings
from kbrtorch.systems import catalogue
from kbrtorch.training.dataset import as_dataset, score
from kbrtorch.training.reduction import reduce
from kbrtorch.training.simulated import TOLERANCE
from kbrtorch.training.tuning import fine_tune

_RESULTS = ("model.safetensors", "config.yaml", "metrics.json", "report.html")


def run(flags: Namespace) -> int:
    config = flags.as_dict()
    del config["config"]
    source, settings = config["system"]["source"], config["reduce"]
    if bool(source) == bool(config["recordings"]["files"]):
        raise ValueError("Set either system.source or recordings.files.")
    resolve_device(flags.device)
    earlier = None if flags.resume is None else load(flags.resume).to(flags.device)
    usual = earlier or catalogue.EXAMPLES.get(source)
    settings["order"] = (
        None if settings["tol"] else usual.order if usual and settings["order"] is None else settings["order"]
    )
    budget = Settings(**settings).budget
    out = _results_folder(flags.out, flags.overwrite, source or "recordings")
    old_events = list(out.glob("tensorboard/events.out.tfevents.*"))
    shown: dict[str, Any] = {"log_dir": out / "tensorboard", "progress": True}

    with sources.executor_for(flags.workers, flags.scheduler) as executor:
        if source:
            system, inputs = (
                sources.load_system(SystemConfig(**config["system"]), flags.device),
                InputsConfig(**config["inputs"]),
            )
            t, u, u_test = sources.design_inputs(system, source, inputs, settings["seed"])
            config["inputs"], spread = vars(inputs), {"executor": executor, "cache": flags.cache}
            test: Any = system.simulate(t, u_test, states=False, tolerance=TOLERANCE, **spread)
            data: Any = (system.simulate(t, u, tolerance=TOLERANCE, **spread),) if earlier else (system, t, u)
        else:
            training, test = sources.load_recordings(RecordingsConfig(**config["recordings"]))
            system, data, spread = None, (training,), {}
        if earlier is None:
            model = reduce(*data, test=test, **spread, **shown, **settings)
            before = model.info.get("least_squares_test_error")
        else:
            before = test and score(earlier, as_dataset(earlier, test))
            limits = {
                "iterations": budget.iterations,
                "time_budget": budget.seconds,
                "seed": settings["seed"],
            }
            model = fine_tune(earlier, *data, **limits, **shown)
            if test is not None:
                model.info["test_error"] = score(model, as_dataset(model, test))

    model.save(out / "model.safetensors")  # first, as it is what the time was spent on
    write_atomically(
        out / "config.yaml",
        yaml.safe_dump(json.loads(json.dumps(config)) | {"out": None, "overwrite": False}, sort_keys=False),
    )
    report.to_html(model, out / "report.html", test, system)
    write_atomically(out / "metrics.json", json.dumps(_metrics(model), indent=1))
    for name, figure in report.figures(model, test).items():
        write_atomically(out / f"{name}.png", figure.png())
    for events in old_events:
        events.unlink()

    print(model)
    if before is not None:
        after = model.info["test_error"]
        print(f"Error on unseen input: {percent(before)} before fine-tuning, {percent(after)} after.")
    print(f"Results are in {out}: open report.html, or run: tensorboard --logdir {out}")
    return 130 if "interrupted" in model.info else 0


def _results_folder(out: str | None, overwrite: bool, source: str) -> Path:
    if out is None:
        name = Path(source.rpartition(":")[0] if ".py:" in source else source).stem
        numbered = (Path("runs", name + (f"-{k}" if k > 1 else "")) for k in itertools.count(1))
        return next(folder for folder in numbered if not folder.exists())
    folder = Path(out)
    if not overwrite and (found := [name for name in _RESULTS if (folder / name).exists()]):
        raise FileExistsError(
            f"{folder} already holds {found[0]}. Choose another --out, or pass --overwrite."
        )
    existing = next(each for each in (folder, *folder.resolve().parents) if each.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise PermissionError(f"Cannot write results in {existing}. Choose another --out.")
    return folder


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
