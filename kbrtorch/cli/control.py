"""`kbrtorch control`: from a model and a config to a tested and exported controller."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
from jsonargparse import Namespace

from kbrtorch.cli import results, scenario, sources
from kbrtorch.cli.config import ExportConfig, SystemConfig, TestConfig
from kbrtorch.control.closed_loop import ClosedLoop, closed_loop
from kbrtorch.control.mpc import MPC
from kbrtorch.export import to_c, to_fmu
from kbrtorch.export.templates import identifier
from kbrtorch.report import loop, page
from kbrtorch.runtime.ode import load
from kbrtorch.support.files import write_atomically


def run(flags: Namespace) -> int:
    config = flags.as_dict()
    if flags.model is None or flags.controller.dt is None:
        raise ValueError("Set model to the file that kbrtorch train wrote, and controller.dt to a time.")
    test, export = TestConfig(**config["test"]), ExportConfig(**config["export"])
    name = identifier(export.name or ExportConfig.name)
    files = ["config.yaml", "metrics.json", "report.html", *(name + each for each in (".c", ".h", ".fmu"))]
    with results.folder(flags.out, flags.overwrite, "controller", files) as out:
        controller = MPC(load(flags.model), **config["controller"])
        system = SystemConfig(**config["system"])
        plant = sources.load_system(system) if system.source else controller.model
        t, reference, disturbances = scenario.signals_of(test, controller)
        options: dict[str, Any] = {"preview": test.preview, "noise": test.noise, "seed": test.seed}
        tested = closed_loop(plant, controller, t, reference, disturbances=disturbances, **options)
        written = to_c(controller, out, name=name, precision=export.precision)
        if export.fmu:
            path, version = out / f"{name}.fmu", str(export.fmi_version)
            written += [to_fmu(controller, path, fmi_version=version, platforms=export.platforms)]
        _write_results(controller, tested, out)
        results.write_config(config | {"model": str(Path(flags.model).resolve())}, out)
    print(controller)
    print(f"Tested against {system.source or 'the model itself'}. {loop.account_of_flags(tested)}")
    print("\n".join(f"  {meaning}: {value}" for meaning, value in loop.verdict(tested).items()))
    print(f"Results are in {out}: report.html, {', '.join(each.name for each in written)}.")
    return 0


def _write_results(controller: MPC, tested: ClosedLoop, out: Path) -> None:
    pngs = page.pictures(controller, tested)
    page.write_page(controller, out / "report.html", pngs, tested, None)
    write_atomically(out / "closed_loop.png", pngs["closed_loop"])
    metrics: dict[str, Any] = {
        "cost": tested.cost,
        "last_errors": loop.last_errors(tested),
        "steps": len(tested.status),
        "flagged": {flag.name: count for flag, count in loop.counts_of_flags(tested).items()},
        "median_seconds": float(np.median(tested.seconds)),
        "longest_seconds": float(tested.seconds.max()),
    }
    write_atomically(out / "metrics.json", json.dumps(metrics, indent=1))
