"""Linear systems, against exact Hankel singular values and pyMOR's balanced truncation."""

from pathlib import Path

import numpy as np
import scipy.io
import torch

import kbrtorch as kbr
from benchmarks.harness import TEST_RUNS, TRAINING_RUNS, Bench, percent, table, timed_reduction
from kbrtorch.errors import import_extra


def singular_values(path: Path) -> float:
    exact = np.sort(scipy.io.loadmat(path)["hsv"].ravel())[::-1][:5]
    return float(abs(kbr.balance(kbr.read_system(path)).singular_values[:5].numpy() / exact - 1).max())


def against_truncation(path: Path, order: int, horizon: float | None) -> dict[str, float]:
    """With the training script's default inputs: 500 steps, and levels from −1 to 1."""
    system = kbr.read_system(path)
    horizon = horizon or float(kbr.gramians.settling_times(system, 2)[-1])
    t = torch.linspace(0, horizon, 501, dtype=torch.float64)
    ones = torch.ones(system.n_inputs)
    u, u_test = (
        kbr.random_inputs(t, -ones, ones, runs, seed=k) for k, runs in enumerate((TRAINING_RUNS, TEST_RUNS))
    )
    result = timed_reduction(system, t, u, u_test, order=order)

    import_extra("pymor.core.logger", "benchmark").set_log_levels({"pymor": "ERROR"})
    pymor, mass = import_extra("pymor.basic", "benchmark"), system.equations.mass
    full = pymor.LTIModel.from_matrices(
        system.A.tocsc(), system.B.toarray(), system.C.toarray(), E=mass and mass.matrix.tocsc()
    )
    truncated = kbr.systems.from_matrices(*pymor.BTReductor(full).reduce(order).to_matrices()[:5])
    truth = system.simulate(t, u_test, states=False, tolerance=1e-6)
    return result | {"truncation": kbr.relative_error(truncated.simulate(t, u_test).y, truth.y)}


def run(bench: Bench) -> dict[str, str]:
    names = ("building", "heat-cont", "CDplayer")
    cases = {
        "rail, 1,357 states to 20": (bench.data / "rail" / "rail_1357_c60", 20, 4500.0),
        "building, 48 states to 10": (bench.data / "slicot" / "building.mat", 10, None),
    }
    calls = [(against_truncation, *case) for case in cases.values()]
    results = bench.measure(
        [*calls, *((singular_values, bench.data / "slicot" / f"{name}.mat") for name in names)]
    )
    rows = [
        [
            name,
            percent(each["error"]),
            percent(each["truncation"]),
            f"{each['seconds']:.0f} s",
            f"{each['GB']:.2f} GB",
        ]
        for name, each in zip(cases, results, strict=False)
    ]
    return {
        "hankel": table(names, [[f"{error:.1e}" for error in results[len(cases) :]]]),
        "truncation": table(["System", "kbrtorch", "Balanced truncation", "Time", "Peak memory"], rows),
    }
