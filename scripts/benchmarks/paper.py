"""The paper's experiment, with each map and each closure."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch
import yaml

import kbrtorch as kbr
from benchmarks.harness import Bench, percent, table

ROOT = Path(__file__).parents[2]
CLOSURES = {
    "`projected`": {"closure": "projected"},
    "`taylor`": {"closure": "taylor"},
    "`taylor`, refreshed": {"closure": "taylor", "refreshes": 1},
    "`kernel`": {"closure": "kernel"},
}


def least_squares(method: str, closure: str) -> str:
    config = yaml.safe_load((ROOT / "configs" / "default.yaml").read_text(encoding="utf-8"))
    system, t = kbr.systems.catalogue.seven(), torch.linspace(0, 5, 1001, dtype=torch.float64)
    u, u_test = (kbr.signals.parse(config["inputs"][key]) for key in ("signal", "test_signal"))
    settings = config["reduce"] | CLOSURES[closure] | {"method": method, "iterations": 0}
    if method == "gradient":
        settings["kernel"] = "linear"
    try:
        return percent(
            kbr.reduce(system, t, u, test=system.simulate(t, u_test), **settings).info["test_error"]
        )
    except ValueError:
        return "not defined"
    except RuntimeError:
        return "diverges"


def script(config: str) -> list[str]:
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        command = [
            sys.executable,
            ROOT / "scripts" / "train_reduced.py",
            "--config",
            ROOT / "configs" / config,
        ]
        subprocess.run([*command, "--out", out], check=True, capture_output=True)
        seconds, info = time.perf_counter() - began, kbr.load(Path(out, "model.safetensors")).info
    return [
        f"`{config}`",
        percent(info["least_squares_test_error"]),
        percent(info["test_error"]),
        f"{seconds:.0f} s",
    ]


def run(bench: Bench) -> dict[str, str]:
    methods = ("paper", "hankel", "gradient")
    calls = [(least_squares, method, closure) for method in methods for closure in CLOSURES]
    results = bench.measure([(script, "default.yaml"), (script, "paper.yaml"), *calls])
    cells = iter(results[2:])
    return {
        "script": table(["Config", "Before fine-tuning", "After", "Whole run"], results[:2]),
        "closures": table(
            ["Map", *CLOSURES], [[f"`{method}`", *(next(cells) for _ in CLOSURES)] for method in methods]
        ),
    }
