"""The time to simulate the ladder for 500 steps, by every means, with outputs on the same grid."""

import tempfile
import timeit
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from matplotlib.figure import Figure
from scipy.integrate import odeint, solve_ivp
from threadpoolctl import threadpool_limits

import kbrtorch as kbr
from benchmarks import peers
from benchmarks.compiled_opinf import compile_model
from benchmarks.harness import Bench, percent, protocol, table
from benchmarks.scale import numpy_ladder
from kbrtorch.systems.catalogue import EXAMPLES, ladder

DEFAULT = "`simulate`"
VARIANTS = {
    DEFAULT: (100, {"order": 3}),
    "`simulate`, model reduced from 1,000 states": (1000, {"order": 3, "extra_runs": 0}),
    "`simulate`, `centres=16`": (100, {"order": 3, "centres": 16}),
}
ORDERS, OPINF_ORDERS = (1, 2, 3, 4, 5), (2, 3, 5, 7, 9, 12)
TOLERANCES = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5)


def saved_model(folder: str, n_states: int, settings: dict[str, Any]) -> Path:
    path = Path(folder, f"{n_states}-{'-'.join(map(str, settings.values()))}.safetensors")
    kbr.reduce(ladder(n_states), *protocol("ladder", 0)[:2], **settings).save(path)
    return path


def opinf_models() -> list[peers.OperatorInference]:
    system = ladder()
    runs = system.simulate(*protocol("ladder", 0)[:2], tolerance=1e-5)
    return [peers.operator_inference(system, runs, order) for order in OPINF_ORDERS]


def seconds(call: Callable[[], Any]) -> float:
    """The least time that a call takes, over about a second of them."""
    once = timeit.timeit(call, number=1)
    return min(timeit.repeat(call, number=1, repeat=min(max(int(1 / once), 3), 2000)))


def fastest(
    solvers: dict[str, Callable[..., np.ndarray]], u: np.ndarray, y: np.ndarray, error: float
) -> list[Any]:
    """The quickest solver, each at its loosest tolerance that reaches `error`: name, error, time."""
    found = []
    for name, solve in solvers.items():
        for tolerance in TOLERANCES:
            outputs = [solve(run, tolerance) for run in u]
            whole = all(each.shape == y[0].shape and np.isfinite(each).all() for each in outputs)
            if whole and (reached := kbr.relative_error(np.stack(outputs), y)) <= error:
                calls = (lambda run=run, solve=solve, tolerance=tolerance: solve(run, tolerance) for run in u)
                found.append([f"{name}, rtol {tolerance:g}", reached, np.mean(list(map(seconds, calls)))])
                break
    return min(found, key=lambda each: each[2])


def held(t: np.ndarray, u: np.ndarray) -> Callable[[float], np.ndarray]:
    return lambda time: u[min(int(time / t[1]), len(u) - 1)]


def full_solvers(t: np.ndarray, n: int) -> dict[str, Callable[..., np.ndarray]]:
    def rate(time: float, x: np.ndarray, u: Callable[[float], np.ndarray]) -> np.ndarray:
        return numpy_ladder(time, x, u(time))

    def by_odeint(u: np.ndarray, rtol: float) -> np.ndarray:
        return odeint(
            rate, np.zeros(n), t, (held(t, u),), ml=1, mu=1, rtol=rtol, atol=rtol / 100, tfirst=True
        )[:, :1]

    def by(method: str, **options: Any) -> Callable[..., np.ndarray]:
        return lambda u, rtol: (
            solve_ivp(
                rate,
                t[[0, -1]],
                np.zeros(n),
                method,
                t,
                args=(held(t, u),),
                rtol=rtol,
                atol=rtol / 100,
                **options,
            )
            .y[:1]
            .T
        )

    sparsity = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    return {
        "banded odeint": by_odeint,
        "banded LSODA": by("LSODA", lband=1, uband=1),
        "RK23": by("RK23"),
        "BDF": by("BDF", jac_sparsity=sparsity),
    }


def opinf_solvers(t: np.ndarray, peer: peers.OperatorInference) -> dict[str, Callable[..., np.ndarray]]:
    def solve(method: str, u: np.ndarray, rtol: float) -> np.ndarray:
        z = peer.model.predict(np.zeros(3), t, held(t, u), method=method, rtol=rtol, atol=rtol / 100)
        return peer.monomials(z.T) @ peer.readout

    return {
        method: lambda u, rtol, method=method: solve(method, u, rtol)
        for method in ("LSODA", "RK23", "RK45", "BDF")
    }


def arithmetic(model: kbr.ReducedODE, steps: int, dt: float) -> float:
    """Floating-point operations in one run's kernel sums. An exponential is 25 of them."""
    calls = 4 * steps * np.ceil(dt / float(model.envelope.max_step)), steps
    return sum(
        count
        * len(part.centres)
        * (2 * part.centres.shape[1] + 1 + 25 + 2 * part.n_copies * part.weight.shape[1])
        for count, part in zip(calls, (model.closure.regression, model.output_map), strict=True)
    )


def plot(curves: dict[str, dict[int, list[float]]], path: Path) -> None:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        finite = {
            order: (1e3 * time, 100 * error) for order, (error, time, *_) in points.items() if error < 1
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
    many, truth = (
        EXAMPLES["ladder"].inputs(1000, 2)[1],
        ladder(1000).simulate(t, u, states=False, tolerance=1e-6).y,
    )
    cases = [*VARIANTS.values(), *((100, {"order": order, "effort": "quick"}) for order in ORDERS)]
    with tempfile.TemporaryDirectory() as folder:
        opinfs, *paths = bench.measure([(opinf_models,), *((saved_model, folder, *case) for case in cases)])
        models = list(map(kbr.load, paths))

    def measured(simulate: Callable[..., Any], inputs: Any, batch: Any, first: Any) -> list[float]:
        y = torch.as_tensor(simulate(inputs))
        error = kbr.relative_error(y, truth) if y.isfinite().all() else np.inf
        return [error, seconds(lambda: simulate(first)), seconds(lambda: simulate(batch)) / len(batch)]

    ours = [measured(lambda v, model=model: model.simulate(t, v).y, u, many, u[0]) for model in models]
    compiled = [
        measured(compile_model(peer, float(t[1])), u.numpy(), many.numpy(), u[:1].numpy()) for peer in opinfs
    ]
    rows = dict(zip(VARIANTS, ours, strict=False))
    with torch.no_grad():
        rows["`rollout`, without gradients"] = measured(lambda v: models[0].rollout(t, v).y, u, many, u[0])
    rows |= {
        f"opinf with numba, order {order}": each for order, each in zip(OPINF_ORDERS, compiled, strict=True)
    }

    pair, third = (
        (u[:2].numpy(), truth[:2].numpy()),
        opinfs[OPINF_ORDERS.index(3)],
    )  # one run steps, one ramps
    error = 1.1 * kbr.relative_error(third(t, u[:2]), truth[:2])
    solver, *result = fastest(opinf_solvers(t.numpy(), third), *pair, error)
    rows[f"opinf, order 3 ({solver})"] = result
    solver, *result = fastest(full_solvers(t.numpy(), 1000), *pair, rows[DEFAULT][0])
    rows[f"the full system, 1,000 states ({solver})"] = result

    quick = dict(zip(ORDERS, ours[len(VARIANTS) :], strict=True))
    plot(
        {"kbrtorch, quick": quick, "opinf with numba": dict(zip(OPINF_ORDERS, compiled, strict=True))},
        bench.docs / "speed.png",
    )
    with threadpool_limits(1):
        matrix = np.ones((1500, 1500))
        peak = 2 * 1500**3 / seconds(lambda: matrix @ matrix[::-1].copy())
    work, (_, single, batched) = arithmetic(models[0], len(t) - 1, float(t[1])), rows[DEFAULT]
    shares = [f"{100 * work / time / peak:.0f} %" for time in (single, batched * torch.get_num_threads())]
    lines = [
        [
            name,
            percent(error),
            *(f"{1e3 * time:.3g} ms" for time in times),
            *[""] * (2 - len(times)),
            f"{times[0] / single:,.1f}",
        ]
        for name, (error, *times) in rows.items()
    ]
    return {
        "speed": table(["", "Error", "One run", "Each of 1,000", "One run ÷ ours"], lines),
        "peak": table(["One core's peak", "One run", "1,000 runs"], [[f"{peak / 1e9:.0f} GFLOP/s", *shares]]),
    }
