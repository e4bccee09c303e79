"""Large and stiff systems, and systems that are not written in torch."""

import tempfile
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import kbrtorch as kbr
from benchmarks.harness import Bench, percent, protocol, table, timed_reduction
from kbrtorch.sources.simulated import TOLERANCE
from kbrtorch.systems.catalogue import EXAMPLES


def numpy_ladder(t: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    drop = np.empty_like(x)
    drop[0], drop[1:] = x[0], x[:-1] - x[1:]
    rate = np.exp(40 * drop) + drop - 1
    rate[0] = u[0] - rate[0]
    rate[:-1] -= rate[1:].copy()
    return rate


def numpy_burgers(t: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    v = np.concatenate([u, x, x[-2:-1]])
    return 0.02 * len(x) ** 2 * (v[:-2] + v[2:] - 2 * x) + len(x) / 4 * (v[:-2] ** 2 - v[2:] ** 2)


def in_torch(name: str, n_states: int) -> dict[str, float]:
    return timed_reduction(EXAMPLES[name].make(n_states), *protocol(name, 0), order=EXAMPLES[name].order)


def in_numpy() -> dict[str, float]:
    system = kbr.systems.from_numpy(numpy_ladder, lambda x: x[:1], 100, 1)
    return timed_reduction(system, *protocol("ladder", 0), order=3)


def twin(as_fmu: bool) -> dict[str, float]:
    """A nonlinear FMU of 5 states, made by exporting a model of Burgers' equation, or that model in torch."""
    t, u, u_test = protocol("burgers", 0)
    source = kbr.reduce(EXAMPLES["burgers"].make(30), t, u[:16], order=5, effort="quick", time_budget=1000)
    source.requires_grad_(False)
    system = kbr.System(source.vector_field(), source.output, 5, 1)
    if as_fmu:
        with tempfile.TemporaryDirectory() as folder:
            system = kbr.systems.from_fmu(kbr.export.to_fmu(source, Path(folder, "plant.fmu")))
    return timed_reduction(system, t, u, u_test, order=3, extra_runs=0)


def stiff_solvers() -> dict[str, float]:
    """Seconds for each run of Burgers' equation with 1,000 states, on the first 100 intervals of 8 runs."""
    t, u, _ = protocol("burgers", 0)
    t, u = t[:101].numpy(), u[:8, :101].numpy()
    band = {"jac_sparsity": sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(1000, 1000))}
    seconds = {}
    for method, options in {"LSODA": {"lband": 1, "uband": 1}, "BDF": band, "Radau": band}.items():
        began = time.perf_counter()
        for run in u:
            x, changes = np.zeros(1000), [0, *np.flatnonzero(np.diff(run[:-1, 0])) + 1, 100]
            for first, last in pairwise(changes):
                span = t[first], t[last]
                x = solve_ivp(
                    numpy_burgers, span, x, method, args=(run[first],), rtol=TOLERANCE, atol=1e-6, **options
                ).y[:, -1]
        seconds[f"SciPy {method}"] = (time.perf_counter() - began) / len(u)
    system, began = EXAMPLES["burgers"].make(1000), time.perf_counter()
    system.simulate(t, u, tolerance=TOLERANCE)
    return seconds | {"kbrtorch": (time.perf_counter() - began) / len(u)}


def run(bench: Bench) -> dict[str, str]:
    cases = {
        "ladder, 10,000 states": (in_torch, "ladder", 10_000),
        "burgers, 1,000 states (stiff)": (in_torch, "burgers", 1000),
        "ladder, 1,000 states": (in_torch, "ladder", 1000),
        "ladder, 100 states": (in_torch, "ladder", 100),
        "ladder, 100 states, as a NumPy function": (in_numpy,),
        "a nonlinear FMU, 5 states to 3": (twin, True),
        "its twin in torch": (twin, False),
    }
    *results, solvers = bench.measure([*cases.values(), (stiff_solvers,)])
    rows = [
        [name, percent(each["error"]), f"{each['seconds']:.0f} s", f"{each['GB']:.2f} GB"]
        for name, each in zip(cases, results, strict=True)
    ]
    return {
        "scale": table(["System", "Test error", "Time", "Peak memory"], rows),
        "solvers": table(list(solvers), [[f"{seconds:.2f} s" for seconds in solvers.values()]]),
    }
