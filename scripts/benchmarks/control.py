"""`kbr.MPC` on four plants: its cost and speed beside other solvers, its offset, and its limits."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np

import kbrtorch as kbr
from benchmarks import control_peers as peers
from benchmarks import cortex_m4
from benchmarks.control_plants import TASKS
from benchmarks.harness import ROUNDS, Bench, table
from kbrtorch.control.closed_loop import ClosedLoop

SEEDS = range(3)
_SET_POINTS, _HOLD, _NOISE = 5, 30, 0.01  # the noise is a share of the outputs' spread
_SAME_COST = 1.02
_SOLVERS, _SQP_ITERATIONS = ("IPOPT", "Fatrop", "SQP"), (1, 2, 5, 100)
_LOST_INPUT, _SETTLING_STEPS = 0.05, 400
_LIMIT_SHARE = 0.7  # of the way from rest to the furthest set point


class Trial:
    """One plant with its model and its set points, for one seed."""

    def __init__(self, name: str, seed: int, folder: str) -> None:
        self.task, self.seed, path = TASKS[name](), seed, Path(folder, f"{name}-{seed}")
        if not path.exists():
            self.task.reduce(seed).save(path)
        self.model = kbr.load(path)
        self.spread = self.model.envelope.y_scale.numpy()
        self.references = self.task.set_points(np.random.default_rng(seed), _SET_POINTS).repeat(_HOLD, 0)

    def controller(self, model: kbr.ReducedODE | None = None, kind: type = kbr.MPC, **settings: Any) -> Any:
        return kind(model or self.model, self.task.dt, noise=_NOISE * self.spread, **settings)

    def run(self, mpc: kbr.MPC) -> ClosedLoop:
        t, noise = mpc.dt * np.arange(len(self.references)), _NOISE * self.spread
        return kbr.closed_loop(self.task.plant, mpc, t, self.references, noise=noise, seed=self.seed)

    def cost(self, y: np.ndarray, u: np.ndarray) -> float:
        """An output is held to the reference of the step before it, since no controller sees ahead."""
        mpc, moves = self.controller(), np.diff(u, axis=0, prepend=self.task.plant.u_rest[None])
        w, v = (each.detach().numpy() for each in (mpc.output_weights, mpc.move_weights))
        return float(((y[1:] - self.references[:-1]) ** 2 @ w + moves[:-1] ** 2 @ v).sum())

    def cost_of(self, mpc: kbr.MPC) -> float:
        run = self.run(mpc)
        return self.cost(run.y.numpy(), run.u.numpy())

    def recorded(self, mpc: kbr.MPC) -> tuple[float, list[tuple[np.ndarray, np.ndarray]]]:
        """The cost, and the measurements and the reference of each step."""
        with patch.object(mpc, "step", wraps=mpc.step) as step:
            return self.cost_of(mpc), [each.args[:2] for each in step.call_args_list]

    def replayed(self, mpc: kbr.MPC, steps: list[tuple[np.ndarray, np.ndarray]]) -> list[float]:
        """The seconds of each step. A simulation of the plant between them would empty the caches."""
        mpc.reset(u=self.task.plant.u_rest.numpy())
        seconds = []
        for y, reference in steps:
            began = perf_counter()
            mpc.step(y, reference)
            seconds.append(perf_counter() - began)
        return getattr(mpc, "seconds", seconds)

    def offset(self) -> float:
        """Without noise, when each input loses a share of its range on the way to the plant."""
        mpc, low, high = self.controller(), *self.model.envelope.u_range.numpy()
        lost, t = dict(enumerate(-_LOST_INPUT * (high - low))), mpc.dt * np.arange(_SETTLING_STEPS)
        run = kbr.closed_loop(self.task.plant, mpc, t, np.median(self.references, 0), disturbances=lost)
        return float((abs(run.y - run.reference)[-1].numpy() / self.spread).max())

    def excess(self) -> float:
        """Beyond a limit on the first output, which keeps it from its furthest set point."""
        rest = float(self.task.plant.y_rest[0])
        way = max(self.references[:, 0] - rest, key=abs)
        limit = rest + _LIMIT_SHARE * way
        run = self.run(self.controller(output_limits={0: (None, limit) if way > 0 else (limit, None)}))
        return float((np.sign(way) * (run.y[:, 0] - limit)).max() / self.spread[0])


def costs(name: str, seed: int, folder: str) -> dict[str, float]:
    trial = Trial(name, seed, folder)
    linear, default = peers.linearised(trial.model, trial.references.mean(0)), trial.controller()
    found = {
        "plain": trial.cost_of(trial.controller(**peers.PLAIN)),
        "default": trial.cost_of(default),
        "linearised": trial.cost_of(trial.controller(linear, **peers.PLAIN)),
        "offset": trial.offset(),
        "excess": trial.excess(),
    }
    if seed:  # the original takes minutes
        return found | {"original": np.nan}
    run = peers.loop_on_the_original(trial.task.plant, default, trial.references)
    return found | {"original": trial.cost(*run)}


def speeds(name: str, seed: int, folder: str) -> dict[str, float]:
    trial, found = Trial(name, seed, folder), dict.fromkeys(_SOLVERS, np.nan)
    peers.silence_c_libraries()
    for solver in (
        ("IPOPT", "SQP") if seed else _SOLVERS
    ):  # Fatrop's second derivatives take minutes to compile
        for iterations in _SQP_ITERATIONS[0 if solver == "SQP" else -1 :]:
            peer = trial.controller(kind=peers.OnAnotherSolver, solver=solver, iterations=iterations)
            found[f"cost of {solver}"], steps = trial.recorded(peer)
            if found[f"cost of {solver}"] <= _SAME_COST * found["cost of IPOPT"]:
                found[solver] = np.median(trial.replayed(peer, steps[: 2 * _HOLD]))
                break
        else:
            found[solver] = np.inf
    own = trial.controller(**peers.PLAIN)
    steps = trial.recorded(own)[1]
    # Each replay does the same work, so a step's least time leaves out the system's interruptions.
    replays = [trial.replayed(own, steps) for _ in range(ROUNDS)]
    return found | {"median": np.median(replays), "longest": np.min(replays, 0).max()}


def on_a_microcontroller(name: str, seed: int, folder: str) -> dict[str, float]:
    trial = Trial(name, seed, folder)
    mpc = trial.controller()
    steps = trial.recorded(mpc)[1]
    found = cortex_m4.replay(mpc, *np.swapaxes(steps, 0, 1))
    mpc.reset()
    differences = (found.u - [mpc.step(*each) for each in steps]) / trial.model.envelope.u_scale.numpy()
    sizes = {"flash": found.flash, "ram": found.ram, "difference": abs(differences).max()}
    return sizes | {"instructions": np.median(found.instructions), "most": found.instructions.max()}


def _cells(result: dict[str, float]) -> dict[str, dict[str, tuple[float, Callable[[float], str]]]]:
    """For each table and each of its columns, the figure and how it is written."""
    of_costs = {
        "`MPC`": "plain",
        "With its defaults": "default",
        "On the linearised model": "linearised",
        "On the original": "original",
    }
    whole, three_digits, two_digits = "{:,.0f}".format, "{:.3f}".format, "{:.1f}".format
    return {
        "control": {
            **{
                title: (result[key] / result["cost of IPOPT"], three_digits)
                for title, key in of_costs.items()
            },
            "Offset": (result["offset"], "{:.2%}".format),
            "Beyond a limit": (result["excess"], "{:.1%}".format),
        },
        "control solvers": {
            "Median step, µs": (1e6 * result["median"], whole),
            "Longest, µs": (1e6 * result["longest"], whole),
            **{f"{each} ÷ `MPC`": (result[each] / result["median"], whole) for each in _SOLVERS},
        },
        "microcontroller": {
            "Flash, KiB": (result["flash"] / 1024, whole),
            "RAM, KiB": (result["ram"] / 1024, whole),
            "Median step, million instructions": (result["instructions"] / 1e6, two_digits),
            "Longest": (result["most"] / 1e6, two_digits),
            "Difference from Python": (result["difference"], "{:.2%}".format),
        },
    }


def _table(name: str, by_plant: dict[str, list[dict[str, float]]]) -> str:
    """Each cell gives the range over the seeds."""
    rows = []
    for plant, results in by_plant.items():
        cells = [_cells(each)[name] for each in results]
        ends = [
            [
                write(pick([each[title][0] for each in cells])).replace("%", " %")
                for pick in (np.nanmin, np.nanmax)
            ]
            for title, (_, write) in cells[0].items()
        ]
        rows.append([plant.capitalize(), *(" to ".join(dict.fromkeys(each)) for each in ends)])
    return table(["Plant", *cells[0]], rows)


def run(bench: Bench) -> dict[str, str]:
    with TemporaryDirectory() as folder:
        trials = [(name, seed, folder) for name in TASKS for seed in SEEDS]
        parts = [
            bench.measure([(function, *each) for each in trials])
            for function in (costs, speeds, on_a_microcontroller)
        ]
    results = (first | second | third for first, second, third in zip(*parts, strict=True))
    by_plant = {name: [next(results) for _ in SEEDS] for name in TASKS}
    return {name: _table(name, by_plant) for name in ("control", "control solvers", "microcontroller")}
