"""The time to simulate the ladder for 500 steps, by every means, with outputs on the same grid."""

import os
import tempfile
import timeit
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from matplotlib.figure import Figure
from scipy.integrate import odeint, solve_ivp

import kbrtorch as kbr
from benchmarks import peers
from benchmarks.compiled_opinf import compile_model
from benchmarks.harness import ROUNDS, Bench, Timer, percent, protocol, saved_model, table
from benchmarks.scale import numpy_ladder
from kbrtorch.backends.c.binding import LANES
from kbrtorch.backends.jacobian import linearise, row_length
from kbrtorch.data.dataset import Dataset
from kbrtorch.model.blocks import Directions
from kbrtorch.model.expansion import Expansion
from kbrtorch.runtime.scoring import starts_of
from kbrtorch.support.compiler import load_library
from kbrtorch.systems.catalogue import EXAMPLES, ladder

ORDERS, OPINF_ORDERS = (1, 2, 3, 4, 5, 6, 8), (2, 3, 4, 5, 6, 7, 8, 9)
DEFAULT = "`simulate`, order 3"
TOLERANCES = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5)
PROFILED = (3, 6)
# Twelve independent chains of multiply-adds on whole vectors, which is all that a core can do.
PEAK_SOURCE = (
    f"typedef double pack __attribute__((vector_size({8 * LANES})));"
    + """
int spin(int rounds) {
    pack x[12] = {{0}}, total = {0};
    for (int i = 0; i < 12; i++) x[i] += i + rounds;
    while (rounds--) for (int i = 0; i < 12; i++) x[i] = x[i] * 0.999 + 0.001;
    for (int i = 0; i < 12; i++) total += x[i];
    return total[0] + total[1];
}"""
)
PEAK_ROUNDS = 100_000

Solver = Callable[[np.ndarray, float], np.ndarray]  # u (T, 1), relative tolerance → y (T, 1)


@dataclass
class Entry:
    error: float
    single: Timer
    batch: Timer | None = None


def opinf_model(order: int) -> peers.OperatorInference:
    system = ladder()
    return peers.operator_inference(
        system, system.simulate(*protocol("ladder", 0)[:2], tolerance=1e-5), order
    )


def first_run(path: Path) -> str:
    """The wait for the compiler, on a machine that has none of its work yet."""
    model, (t, u, _) = kbr.load(path), protocol("ladder", 0)
    with tempfile.TemporaryDirectory() as os.environ["KBRTORCH_CACHE"]:
        return f"{timeit.timeit(partial(model.simulate, t, u[0]), number=1):.2f} s"


def fastest(solvers: dict[str, Solver], u: np.ndarray, y: np.ndarray, error: float) -> tuple[str, Entry]:
    """The quickest solver, each at its loosest tolerance that reaches `error` on the runs u."""

    def solve_all(solve: Solver, tolerance: float) -> list[np.ndarray]:
        return [solve(run, tolerance) for run in u]

    found = {}
    for name, solve in solvers.items():
        for tolerance in TOLERANCES:
            outputs = solve_all(solve, tolerance)
            whole = all(each.shape == y[0].shape and np.isfinite(each).all() for each in outputs)
            if whole and (reached := kbr.relative_error(np.stack(outputs), y)) <= error:
                timer = Timer(partial(solve_all, solve, tolerance), len(u))
                found[f"{name}, rtol {tolerance:g}"] = Entry(reached, timer)
                break
    return min(found.items(), key=lambda each: each[1].single.measure())


def held(t: np.ndarray, u: np.ndarray) -> Callable[[float], np.ndarray]:
    return lambda time: u[min(int(time / t[1]), len(u) - 1)]


def full_solvers(t: np.ndarray, n: int) -> dict[str, Solver]:
    def rate(time: float, x: np.ndarray, u: Callable[[float], np.ndarray]) -> np.ndarray:
        return numpy_ladder(time, x, u(time))

    def solve(method: str, u: np.ndarray, rtol: float, **options: Any) -> np.ndarray:
        options |= {"args": (held(t, u),), "rtol": rtol, "atol": rtol / 100}
        if method == "odeint":
            return odeint(rate, np.zeros(n), t, tfirst=True, **options)[:, :1]
        return solve_ivp(rate, t[[0, -1]], np.zeros(n), method, t, **options).y[:1].T

    sparsity = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    return {
        "banded odeint": partial(solve, "odeint", ml=1, mu=1),
        "banded LSODA": partial(solve, "LSODA", lband=1, uband=1),
        "RK23": partial(solve, "RK23"),
        "BDF": partial(solve, "BDF", jac_sparsity=sparsity),
    }


def opinf_solvers(t: np.ndarray, peer: peers.OperatorInference) -> dict[str, Solver]:
    def solve(method: str, u: np.ndarray, rtol: float) -> np.ndarray:
        z = peer.model.predict(np.zeros(3), t, held(t, u), method=method, rtol=rtol, atol=rtol / 100)
        return peer.monomials(z.T) @ peer.readout

    return {method: partial(solve, method) for method in ("LSODA", "RK23", "RK45", "BDF")}


def arithmetic(model: kbr.ReducedODE, data: Dataset) -> tuple[float, float]:
    """Floating-point operations of one run, and of the sensitivities and normal matrix of all `data`."""
    q, p, envelope = model.order, model.n_outputs, model.envelope
    field, output = model.closure.regression, model.output_map
    steps = float((data.durations[0] / envelope.max_step).ceil().sum())
    stages = steps * int(envelope.stages)
    tableau = (1 + int(envelope.stages)) / 2 * (q * q if envelope.stiff else q)

    def n_directions(part: Expansion) -> int:
        return getattr(part.block(Directions), "count", 0)

    def multiply_adds(part: Expansion) -> float:
        return part.weight.numel() + n_directions(part) * (part.n_columns + 10)

    run = stages * (multiply_adds(field) + tableau) + data.intervals * multiply_adds(output)
    size, of_field = (
        sum(each.numel() for each in parts)
        for parts in (model.trained_parameters(), field.trained_parameters())
    )
    swept = stages * (of_field + q * q + tableau + q * n_directions(field)) + steps / 8 * q * of_field
    taped = 2 * run + (q + p + 1) * swept + (p + 1) * data.intervals * (size - of_field)
    return 2 * run, len(data) * (2 * taped + p * data.intervals / row_length(model, data) * size**2)


def training_step(model: kbr.ReducedODE, data: Dataset) -> Callable[[], Any]:
    starts, ones = starts_of(model, data).numpy(), np.ones(data.y[:, 1:].shape)
    return lambda: linearise(model, data, starts, ones, ones, np.random.default_rng(0)).normal_matrix()


def plot(curves: dict[str, dict[int, Entry]], path: Path) -> None:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        finite = {
            q: (1e3 * each.single.seconds, 100 * each.error) for q, each in points.items() if each.error < 1
        }
        axes.loglog(*zip(*finite.values(), strict=True), "o-", label=name)
        for order, point in finite.items():
            axes.annotate(str(order), point, xytext=(4, 4), textcoords="offset points")
    axes.set(xlabel="time for one run, ms", ylabel="test error, %", title="The ladder, by order")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def run(bench: Bench) -> dict[str, str]:
    warnings.simplefilter("ignore")
    t, _, u = protocol("ladder", 0)
    many = EXAMPLES["ladder"].inputs(1000, 2)[1]
    truth = ladder(1000).simulate(t, u, states=False, tolerance=1e-7).y
    with tempfile.TemporaryDirectory() as folder:
        calls = [(saved_model, folder, order) for order in ORDERS]
        found = bench.measure([*calls, *((opinf_model, order) for order in OPINF_ORDERS)])
        models, opinfs = dict(zip(ORDERS, map(kbr.load, found), strict=False)), found[len(ORDERS) :]
        waits = bench.measure([(first_run, path) for path in found[: len(ORDERS)]], alone=True)
    torch.set_num_threads(1)

    def entry(simulate: Callable[..., Any], inputs: Any, batch: Any, first: Any) -> Entry:
        y = torch.as_tensor(simulate(inputs))
        error = kbr.relative_error(y, truth) if y.isfinite().all() else np.inf
        return Entry(error, Timer(partial(simulate, first)), Timer(partial(simulate, batch), len(batch)))

    ours = {
        q: entry(lambda v, model=model: model.simulate(t, v).y, u, many, u[0]) for q, model in models.items()
    }
    rows = {f"`simulate`, order {order}": each for order, each in ours.items()}
    rollout = torch.no_grad()(lambda v: models[3].rollout(t, v).y)
    rows["`rollout`, order 3, without gradients"] = entry(rollout, u, many, u[0])
    compiled = {
        order: entry(compile_model(peer, float(t[1])), u.numpy(), many.numpy(), u[:1].numpy())
        for order, peer in zip(OPINF_ORDERS, opinfs, strict=True)
    }
    rows |= {f"opinf with numba, order {order}": each for order, each in compiled.items()}

    pair, third = (u[:2].numpy(), truth[:2].numpy()), opinfs[OPINF_ORDERS.index(3)]  # one steps, one ramps
    error = 1.1 * kbr.relative_error(third(t, u[:2]), truth[:2])
    solver, best = fastest(opinf_solvers(t.numpy(), third), *pair, error)
    rows[f"opinf, order 3 ({solver})"] = best
    solver, best = fastest(full_solvers(t.numpy(), 1000), *pair, rows[DEFAULT].error)
    rows[f"the full system, 1,000 states ({solver})"] = best

    spin = Timer(partial(load_library(PEAK_SOURCE).spin, PEAK_ROUNDS))
    data = Dataset.of(kbr.Trajectories(t, many[:256], many[:256]))
    steps = {order: Timer(training_step(models[order], data)) for order in PROFILED}
    timers = [
        spin,
        *steps.values(),
        *(timer for each in rows.values() for timer in (each.single, each.batch) if timer),
    ]
    for timer in ROUNDS * timers:  # in turns, so that a slow spell of the machine hits all alike
        timer.measure()
    plot({"kbrtorch": ours, "opinf with numba": compiled}, bench.docs / "speed.png")
    peak, shares = 2 * LANES * 12 * PEAK_ROUNDS / spin.seconds, []
    for order, step in steps.items():
        run, training = arithmetic(models[order], data)
        rates = run / ours[order].single.seconds, run / ours[order].batch.seconds, training / step.seconds
        shares.append([order, *(f"{100 * rate / peak:.0f} %" for rate in rates)])
    header = [f"Order; of {peak / 1e9:.0f} GFLOP/s", "One run", "1,000 runs", "Training step"]
    first = table(["Order", *map(str, ORDERS)], [["First `simulate`", *waits]])
    return {"speed": times(rows), "peak": table(header, shares), "first run": first}


def times(rows: dict[str, Entry]) -> str:
    ours = rows[DEFAULT]
    lines = [
        [
            name,
            percent(each.error),
            *(f"{1e3 * timer.seconds:.3g} ms" if timer else "" for timer in (each.single, each.batch)),
            f"{each.single.seconds / ours.single.seconds:,.1f}",
        ]
        for name, each in rows.items()
    ]
    return table(["", "Error", "One run", "Each of 1,000", "One run ÷ our order 3"], lines)
