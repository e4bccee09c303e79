"""Whole fields from snapshots alone, beside operator inference, DMD and the POD projection."""

import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from examples import plate_solver
from scipy.interpolate import CubicSpline
from scipy.io import loadmat

import kbrtorch as kbr
from benchmarks import field_peers, wake
from benchmarks.harness import Bench, peak_gigabytes, percent, processor_seconds, table
from benchmarks.media import MEDIA
from kbrtorch.runtime.field_runs import field_error
from kbrtorch.runtime.ode import Prediction

KEPT = Path(tempfile.gettempdir(), "kbrtorch-fields")  # the solvers' runs, which take minutes
NAMES = ("plate", "wake", "vortex", *MEDIA)
SIDES = (316, 1000)
WAKE_SEEDS = (1, 2)  # besides the seed 0, which every field gets

_TRAINING, _TEST, _SENSORS, _NOISE = 16, 4, 6, 0.02


class Case(NamedTuple):
    t: np.ndarray
    u: np.ndarray
    x: np.ndarray
    order: int
    training: int = _TRAINING

    def error(self, guess: np.ndarray) -> float:
        """With no inputs, the published measure: the mean distance over the largest norm."""
        true = self.x[self.training :]
        if not self.u.size:
            return float(np.linalg.norm(guess - true, axis=2).mean() / np.linalg.norm(true, axis=2).max())
        return float(np.linalg.norm(guess - true) / np.linalg.norm(true - self.x[0, 0]))


def case(name: str, data: Path) -> Case:
    if name in MEDIA:
        medium = MEDIA[name]()
        return Case(*medium.runs(_TRAINING + 2 * _TEST, 0), medium.order)
    if name == "vortex":
        t, x = loadmat(data / "vortex.mat", squeeze_me=True)["PODTraj"].T
        return Case(t[0], np.zeros((len(t), len(t[0]), 0)), np.stack([each.T for each in x]), 2, len(t) - 1)
    file = KEPT / f"{name}.npz"
    if not file.exists():
        if name == "plate":
            t, solver, inputs = plate_solver.T, plate_solver.Plate(), {"low": [0] * 3, "high": [80] * 3}
        else:
            t, solver = wake.T, wake.Wake(data / "cylinder.mat")
            inputs = {"low": [-1.5] * 2, "high": [1.5] * 2, "hold": (0.15, 1.2)}
        u = kbr.random_inputs(t, runs=_TRAINING + _TEST, **inputs).numpy()
        KEPT.mkdir(exist_ok=True)
        np.savez(file, t=t, u=u, x=np.array([solver.run(t, each) for each in u]))
    return Case(**np.load(file), order={"plate": 8, "wake": 12}[name])


def theirs(name: str, data: Path) -> list[float]:
    own = case(name, data)
    return [own.error(each) for each in field_peers.forecasts(own.u, own.x, own.order, own.training)]


def ours(name: str, data: Path, seed: int = 0) -> dict[str, float]:
    t, u, x, order, count = own = case(name, data)
    began = processor_seconds()
    model = kbr.reduce(
        kbr.Trajectories(t, u[:count] if u.size else None, x=x[:count]), order=order, seed=seed
    )
    cost = {"seconds": processor_seconds() - began, "GB": peak_gigabytes()}
    if not seed:
        KEPT.mkdir(exist_ok=True)
        model.save(KEPT / f"{name}.safetensors")
    run = model.simulate(t, u[count:]) if u.size else model.simulate(t, x0=x[count:, 0])
    return cost | {
        "error": own.error(model.decode(run.z, run.u).numpy()),
        "reported": model.info["field_error"],
    }


def in_use(name: str, data: Path) -> list[str]:
    """Of the model that `ours` left."""
    (t, u, x, _, count), model = case(name, data), kbr.load(KEPT / f"{name}.safetensors")
    u, x, start, settled = u[count:], x[count:], len(t) // 3, len(t) // 3 + 10
    noise, sensors = _NOISE * np.sqrt(np.mean((x - x[0, 0]) ** 2)), model.best_sensors(_SENSORS)
    readings = np.random.default_rng(0).normal(x[:, start:, sensors], noise)
    tracked = model.observing(sensors).filter(t[start:], u[:, start:], readings, noise=noise)

    def miss(run: Prediction, first: int) -> float:
        return np.linalg.norm(model.decode(run.z, run.u).numpy()[:, first - len(t) :] - x[:, first:])

    def with_field() -> torch.Tensor:
        run = model.simulate(t, u[0])
        return model.decode(run.z, run.u)

    one, modes = model.simulate(t, u[0]), model.decoder.modes
    left, free = torch.randn(len(t), len(modes), dtype=modes.dtype), model.simulate(t, u)
    solver = plate_solver.Plate() if name == "plate" else wake.Wake(data / "cylinder.mat")
    solving, running = timeit.timeit(lambda: solver.run(t, u[0]), number=1), _least(with_field)
    return [
        f"{_least(lambda: model.decode(one.z, one.u)) / _least(lambda: left @ modes):.1f}",
        f"{solving / running:,.0f} ({1e3 * running:.1f} ms against {solving:.1f} s)",
        "; ".join(f"{miss(tracked, first) / miss(free, first):.2f}" for first in (start, settled)),
    ]


def _least(call: Callable[[], object]) -> float:
    return min(timeit.repeat(call, number=1, repeat=100))


def enlarge(side: int, data: Path, file: Path) -> None:
    """The plate's first 100 snapshots of each run, interpolated to side × side nodes."""
    x = case("plate", data).x[:, :100]
    nodes = round(x.shape[2] ** 0.5)
    spread = CubicSpline(np.linspace(0, 1, nodes), np.eye(nodes))(np.linspace(0, 1, side))
    large = np.lib.format.open_memmap(file, "w+", np.float32, (*x.shape[:2], side**2))
    for place in np.ndindex(x.shape[:2]):
        large[place] = (spread @ x[place].reshape(nodes, nodes) @ spread.T).ravel()


def from_disk(data: Path, file: Path) -> list[str]:
    (t, u), x = case("plate", data)[:2], np.load(file, "r")
    training, test = (
        kbr.Trajectories(t[:100], u[each, :100], x=x[each]) for each in np.s_[:_TRAINING, _TRAINING:]
    )
    began = processor_seconds()
    model = kbr.reduce(training, order=8)
    cost = [f"{processor_seconds() - began:.0f} s", f"{peak_gigabytes():.2f} GB"]
    return [
        f"{x.shape[2]:,}",
        f"{x[:_TRAINING].nbytes / 1e9:.2f} GB",
        *cost,
        percent(field_error(model, test)),
    ]


def growth(bench: Bench, data: Path) -> str:
    rows = []
    for side in SIDES:
        file = KEPT / f"plate-{side}.npy"
        try:
            bench.measure([(enlarge, side, data, file)])
            rows += bench.measure([(from_disk, data, file)])
        finally:
            file.unlink(missing_ok=True)
    return table(["States", "On disk", "Time", "Peak memory", "Test error"], rows)


def run(bench: Bench) -> dict[str, str]:
    data = bench.data / "fields"
    peers, own = (bench.measure([(each, name, data) for name in NAMES]) for each in (theirs, ours))
    rows = [
        [
            f"{name}, {kbr.load(KEPT / f'{name}.safetensors').order}",
            f"**{percent(one['error'])}**",
            *map(percent, [one["reported"], *others]),
            f"{one['seconds']:.0f} s, {one['GB']:.2f} GB",
        ]
        for name, one, others in zip(NAMES, own, peers, strict=True)
    ]
    used = zip(NAMES, bench.measure([(in_use, name, data) for name in NAMES[:2]]), strict=False)
    wakes = [own[NAMES.index("wake")], *bench.measure([(ours, "wake", data, seed) for seed in WAKE_SEEDS])]
    by_seed = [
        [seed, percent(each["error"]), percent(each["reported"]), f"{each['seconds']:.0f} s"]
        for seed, each in zip((0, *WAKE_SEEDS), wakes, strict=True)
    ]
    return {
        "wake seeds": table(["Seed", "Test error", "Reported", "Time"], by_seed),
        "fields": table(["Field, order", "kbrtorch", "Reported", *field_peers.NAMES, "Time, memory"], rows),
        "fields-in-use": table(
            [
                "Field",
                "`decode` ÷ a bare product",
                "Times faster than its solver",
                "Six sensors ÷ a free run",
            ],
            [[name, *cells] for name, cells in used],
        ),
        "field-growth": growth(bench, data),
    }
