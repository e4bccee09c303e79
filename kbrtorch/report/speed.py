"""How much faster a model is than its original, with the original given every advantage."""

from __future__ import annotations

import contextlib
import itertools
import math
import time
import timeit
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

from kbrtorch.data.dataset import as_recordings
from kbrtorch.data.drive import Drive, evaluate
from kbrtorch.errors import SimulationError
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.support.arrays import to_numpy
from kbrtorch.systems.adapters import Source
from kbrtorch.systems.system import System
from kbrtorch.trajectories import Runs

_BATCH_NUMBERS, _MOST_RUNS = 20_000, 256
_SLOW = 5  # seconds: an original that takes longer is timed only once
_SCIPY_STATES = 200


def measure_speed_up(model: ReducedODE, system: Source, test: Runs) -> float:
    """For the first test run, with the original solved no more exactly than the model follows it."""
    drive = as_recordings(test)[0].drive.select(slice(1))
    reduced = partial(model.simulate, drive.t, drive)
    with warnings.catch_warnings(action="ignore"):
        first = timeit.timeit(reduced, number=1)  # which may have to compile
        least = min([first, *timeit.repeat(reduced, number=1, repeat=5 if first < _SLOW else 0)])
        return min(_times(system, drive, min(max(model.validation_error / 3, 1e-8), 1e-3))) / least


def _times(system: Source, drive: Drive, tolerance: float) -> Iterator[float]:
    """The seconds that a run takes in each way of solving it."""

    def batched(runs: int) -> float:
        simulate = partial(system.simulate, drive.t, drive.repeated(runs), states=False, tolerance=tolerance)
        return timeit.timeit(simulate, number=1) / runs

    alone = batched(1)
    yield alone
    if not isinstance(system, System) or alone > _SLOW:
        return
    equations = system.equations
    if equations.differentiable and (runs := min(_BATCH_NUMBERS // system.n_states, _MOST_RUNS)) > 1:
        with contextlib.suppress(SimulationError):
            yield batched(runs)  # in which torch's cost for each call all but vanishes
    if system.n_states <= _SCIPY_STATES and equations.mass is None and system.device.type == "cpu":
        yield from (_with_scipy(system, drive, method, tolerance, alone) for method in ("LSODA", "RK45"))


@torch.no_grad()
def _with_scipy(system: System, drive: Drive, method: str, tolerance: float, most: float) -> float:
    """Restarted at each jump of the input. Infinite if it fails, or needs more than `most` seconds."""
    grid, pieces, began = to_numpy(drive.grid), drive.pieces[0], time.perf_counter()
    jumps = to_numpy(~evaluate(pieces[:-1], 1).isclose(pieces[1:, 0]).all(1))
    edges, x = grid[[0, *(1 + np.flatnonzero(jumps)), -1]], to_numpy(system.x_start)

    def rates(t: float, x: np.ndarray, last: int) -> Tensor:
        if time.perf_counter() - began > most:
            raise TimeoutError
        k = min(int(grid.searchsorted(t, "right")) - 1, last)
        u = evaluate(pieces[k], (t - grid[k]) / (grid[k + 1] - grid[k]))
        return system.equations.velocity(torch.from_numpy(x)[None], u[None])[0]

    try:
        for span in itertools.pairwise(edges):
            last = int(grid.searchsorted(span[1])) - 1
            solved = solve_ivp(rates, span, x, method, args=(last,), rtol=tolerance, atol=1e-3 * tolerance)
            if not solved.success:
                return math.inf
            x = solved.y[:, -1]
    except TimeoutError:
        return math.inf
    return time.perf_counter() - began
