"""From a finite-element solver's result files to a live field in ParaView. It needs the `fem` extra."""

import sys
from pathlib import Path

import torch

import kbrtorch as kbr

sys.path.insert(0, str(Path(__file__).parents[1]))
from examples.plate_solver import MOST_POWER, Plate, T

TRAINING_RUNS, TEST_RUNS, SENSORS, NOISE = 16, 4, 6, 3.0


def solve(folder: Path, nodes: int) -> list[Path]:
    """Stands for your solver. It leaves a folder for each run."""
    plate, runs = Plate(nodes), []
    for k, power in enumerate(kbr.random_inputs(T, [0] * 3, [MOST_POWER] * 3, TRAINING_RUNS + TEST_RUNS)):
        runs.append(folder / f"run_{k}")
        plate.save(runs[-1], T, power.numpy())
    return runs


def main(folder: Path = Path("plate"), nodes: int = 72, **settings: object) -> dict[str, float]:
    runs = [kbr.read_fields(each / "plate.pvd", "T", each / "heaters.csv") for each in solve(folder, nodes)]
    training, tests = runs[:TRAINING_RUNS], runs[TRAINING_RUNS:]
    model = kbr.reduce(training, **{"order": 8} | settings, test=tests, progress=True)
    model.save(folder / "plate.safetensors")
    kbr.report.figures(model)["field"].savefig(folder / "plate.png", dpi=100)

    test = tests[0]
    kbr.export.to_mesh(model, model.simulate(test.t, test.u), folder / "reduced.pvd")

    sensors, later = model.best_sensors(SENSORS), test.between(len(T) // 3, None)
    readings = torch.normal(later.x[:, sensors], NOISE, generator=torch.Generator().manual_seed(0))
    estimate = model.observing(sensors).filter(later.t, later.u, readings, noise=NOISE)
    miss = float((model.decode(estimate.z, estimate.u) - later.x).square().mean().sqrt())
    print(f"{model}\nError on unseen runs: {model.info['test_field_error']:.2%}")
    print(f"From {SENSORS} sensors with {NOISE} K of noise, the field's RMS error is {miss:.1f} K.")
    return {"error": model.info["test_field_error"], "from sensors": miss}


if __name__ == "__main__":
    main()
