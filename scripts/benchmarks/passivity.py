"""Passive models beside unconstrained ones: their errors, and their stability under random passive loads."""

import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

import kbrtorch as kbr
from benchmarks.harness import TEST_RUNS, TRAINING_RUNS, Bench, percent, protocol, table
from kbrtorch.errors import import_extra

_SEEDS, _LOADS, _OPERATING_POINTS = range(3), 1000, 5
_CASES = (("ladder", 3), ("building", 10), ("spring chain", 6), ("spring chain", 10), ("radiating rod", 3))
_RESISTANCE = 1e-6  # in series with the building, since positive-real balancing needs a feedthrough


def spring_chain(masses: int = 10) -> kbr.System:
    """From the force on the first mass to its velocity. Each spring's force is 4 (d + d³)."""

    def rates(x: Tensor, u: Tensor) -> Tensor:
        stretches, velocities = x.chunk(2, -1)
        closing = velocities - pad(velocities[..., 1:], (0, 1))
        forces = 4 * (stretches + stretches**3) + 0.4 * closing
        return torch.cat([closing, torch.cat([u, forces[..., :-1]], -1) - forces - 0.3 * velocities], -1)

    return kbr.System(rates, lambda x: x[..., masses : masses + 1], 2 * masses, 1)


def radiating_rod(cells: int = 20) -> kbr.System:
    """From the heat into one end to its temperature above the surroundings', in units of theirs."""

    def rates(x: Tensor, u: Tensor) -> Tensor:
        onward = 20 * (x[..., :-1] - x[..., 1:])
        return torch.cat([5 * u, onward], -1) - pad(onward, (0, 1)) - 0.1 * ((1 + x) ** 4 - 1)

    return kbr.System(rates, lambda x: x[..., :1], cells, 1)


def _problem(name: str, data: Path, seed: int) -> tuple[kbr.System, Tensor, Tensor, Tensor]:
    if name == "ladder":
        return kbr.systems.catalogue.ladder(), *protocol(name, seed)
    if name == "building":
        system, steps, limits = kbr.read_system(data / "slicot" / "building.mat"), 1000, (-1, 1)
    else:
        system, limits = (spring_chain(), (-3, 3)) if name == "spring chain" else (radiating_rod(), (0, 3))
        steps = 500
    t = torch.linspace(0, 20, steps + 1, dtype=torch.float64)
    counts = enumerate((TRAINING_RUNS, TEST_RUNS))
    return system, t, *(kbr.random_inputs(t, *limits, runs, seed=2 * seed + k) for k, runs in counts)


def _count_unstable(model: kbr.ReducedODE, seed: int) -> int:
    """Each load has a spring, a resonance and a damper, of 0.001 to 1,000 times the model's own size.

    The loop is linearised at one of a few equilibria, which span the trained inputs.
    """
    random, count = np.random.default_rng(seed), 0
    levels = np.linspace(*model.envelope.u_range[:, 0].tolist(), _OPERATING_POINTS)
    linear = [[each.numpy() for each in model.linearize(*model.steady_state(u=[level]))] for level in levels]
    gain = float(model.envelope.u_scale / model.envelope.y_scale)
    for k in range(_LOADS):
        A, B, C, _ = linear[k % len(linear)]
        rate = np.exp(np.log(abs(np.linalg.eigvals(A))).mean())
        spring, mode, damper = gain * 10 ** random.uniform([-3, -3, -6], [3, 3, 0])
        frequency = rate * 10 ** random.uniform(-2, 2)
        own = frequency * np.array([[0, 0, 0], [0, -(10 ** random.uniform(-4, 0)), 1], [0, -1, 0]])
        port = np.sqrt(rate * np.array([[spring], [mode], [0]]))
        poles = np.linalg.eigvals(np.block([[A - damper * B @ C, -B @ port.T], [port @ C, own]]))
        count += bool(poles.real.max() > 1e-9 * abs(poles).max())
    return count


def reduced(name: str, order: int, passive: bool, seed: int, data: Path) -> dict[str, float]:
    system, t, u, u_test = _problem(name, data, seed)
    began = time.perf_counter()
    model = kbr.reduce(system, t, u, order=order, passive=passive, seed=seed)
    seconds, true = time.perf_counter() - began, system.simulate(t, u_test, states=False).y
    error = kbr.relative_error(model.simulate(t, u_test).y, true)
    return {"error": error, "seconds": seconds, "unstable": _count_unstable(model, seed)}


def by_pymor(order: int, seed: int, data: Path) -> float:
    system, t, _, u_test = _problem("building", data, seed)
    import_extra("pymor.core.logger", "benchmark").set_log_levels({"pymor": "ERROR"})
    matrices = *(each.toarray() for each in (system.A, system.B, system.C)), np.full((1, 1), _RESISTANCE)
    full = import_extra("pymor.basic", "benchmark").LTIModel.from_matrices(*matrices)
    small = import_extra("pymor.reductors.bt", "benchmark").PRBTReductor(full).reduce(order)
    found = kbr.systems.from_matrices(*small.to_matrices()[:5]).simulate(t, u_test).y
    return kbr.relative_error(found, system.simulate(t, u_test, states=False).y)


def _span(values: list[float]) -> str:
    return f"{percent(float(np.median(values)))} ({100 * min(values):.3g} to {100 * max(values):.3g})"


def run(bench: Bench) -> dict[str, str]:
    of_pymor = bench.measure([(by_pymor, 10, seed, bench.data) for seed in _SEEDS])
    calls = [
        (reduced, *case, passive, seed, bench.data)
        for case in _CASES
        for seed in _SEEDS
        for passive in (True, False)
    ]
    results, rows = iter(bench.measure(calls)), []
    for name, order in _CASES:
        both = passive, free = list(zip(*((next(results), next(results)) for _ in _SEEDS), strict=True))
        ratio = max(one["error"] / other["error"] for one, other in zip(passive, free, strict=True))
        errors = (_span([each["error"] for each in kind]) for kind in both)
        unstable = " / ".join(str(sum(each["unstable"] for each in kind)) for kind in both)
        seconds = " / ".join(f"{np.median([each['seconds'] for each in kind]):.0f}" for kind in both)
        rows.append([f"{name}, order {order}", *errors, f"{ratio:.2f}", unstable, f"{seconds} s"])
    rows.append(
        ["building, order 10, by pyMOR's positive-real balanced truncation", _span(of_pymor), *[""] * 4]
    )
    header = ["System", "Passive", "Unconstrained", "Largest ratio", "Unstable loops of 3,000", "Time"]
    return {"passivity": table(header, rows)}
