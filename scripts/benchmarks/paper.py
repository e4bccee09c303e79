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
CONFIGS = ("default.yaml", "square.yaml", "paper.yaml")
CLOSURES = {
    "`projected`": {"closure": "projected"},
    "`taylor`": {"closure": "taylor"},
    "`taylor`, refreshed": {"closure": "taylor", "refreshes": 1},
    "`kernel`": {"closure": "kernel"},
}


def least_squares(method: str, closure: str) -> str:
    config = yaml.safe_load((ROOT / "configs" / "square.yaml").read_text(encoding="utf-8"))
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
        percent(info["varied_error"]),
        f"{seconds:.0f} s",
    ]


def run(bench: Bench) -> dict[str, str]:
    methods = ("paper", "hankel", "gradient")
    calls = [(least_squares, method, closure) for method in methods for closure in CLOSURES]
    results = bench.measure([*((script, each) for each in CONFIGS), *calls])
    cells = iter(results[len(CONFIGS) :])
    return {
        "script": table(
            ["Config", "Before fine-tuning", "After", "On varied inputs", "Whole run"],
            results[: len(CONFIGS)],
        ),
        "closures": table(
            ["Map", *CLOSURES], [[f"`{method}`", *(next(cells) for _ in CLOSURES)] for method in methods]
        ),
    }
