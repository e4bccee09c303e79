"""Public models from model reduction: a power grid, a plate, and two for the suite `parametric`."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse as sp
import torch
from torch import Tensor

import kbrtorch as kbr
from benchmarks.harness import Bench, percent, table, timed_reduction

RUNS, TEST_RUNS = 24, 6


def times(horizon: float, steps: int) -> Tensor:
    return torch.linspace(0, horizon, steps + 1, dtype=torch.float64)


def product(matrix: Any, x: Tensor) -> Tensor:
    return torch.from_numpy((matrix @ x.numpy().reshape(-1, x.shape[-1]).T).T).reshape(*x.shape[:-1], -1)


def grid(folder: Path) -> dict[str, float]:
    """Against balanced truncation of the same system with its algebraic variables eliminated."""
    data = scipy.io.loadmat(folder / "bips98_606.mat")
    A, E, B, C = (
        sp.csc_array(each) for each in (data["A"] - 0.05 * data["E"], data["E"], data["b"], data["c"])
    )
    system, t = kbr.systems.from_matrices(A, B, C, E=E), times(20, 500)
    u, u_test = (kbr.random_inputs(t, [-1] * 4, [1] * 4, runs, seed=k) for k, runs in enumerate((48, 16)))
    result = timed_reduction(system, t, u, u_test, order=30)

    moving = E.diagonal() != 0
    whole = sp.csr_array(sp.block_array([[A, B], [C, None]]))
    kept, solved = np.append(moving, [True] * 4), np.append(~moving, [False] * 4)
    inner = sp.linalg.splu(whole[solved][:, solved].tocsc()).solve(whole[solved][:, kept].toarray())
    small = whole[kept][:, kept].toarray() - whole[kept][:, solved] @ inner
    small[:-4] /= E.diagonal()[moving, None]
    a, b, c, d = small[:-4, :-4], small[:-4, -4:], small[-4:, :-4], small[-4:, -4:]
    gramians = (scipy.linalg.solve_continuous_lyapunov(x, -y @ y.T) for x, y in ((a, b), (a.T, c.T)))
    right, left = (vectors * values.clip(0) ** 0.5 for values, vectors in map(np.linalg.eigh, gramians))
    U, S, Vh = np.linalg.svd(left.T @ right)
    test, trial = left @ U[:, :30] / S[:30] ** 0.5, right @ Vh[:30].T / S[:30] ** 0.5
    truncated = kbr.systems.from_matrices(test.T @ a @ trial, test.T @ b, c @ trial, d)
    truth = kbr.systems.from_matrices(a, b, c, d).simulate(t, u_test).y
    return result | {"truncation": kbr.relative_error(truncated.simulate(t, u_test).y, truth)}


def make_plate(folder: Path) -> kbr.System:
    data = scipy.io.loadmat(folder / "plate.mat")
    n, terms = data["M"].shape[0], []
    for name in ("T2", "T3"):  # each distinct product of displacements is formed once
        index = data[f"{name}_index"].astype(int)
        factors, column = np.unique(np.sort(index[:, 1:]), axis=0, return_inverse=True)
        terms.append(
            (
                factors.T,
                sp.csr_array((data[f"{name}_value"].ravel(), (index[:, 0], column)), (n, len(factors))),
            )
        )

    def membrane(q: Tensor, speed: Tensor, u: Tensor) -> Tensor:
        columns = q.numpy().reshape(-1, n).T.copy()
        force = sum(matrix @ columns[factors].prod(0) for factors, matrix in terms)
        return -torch.from_numpy(force.T).reshape(q.shape)

    centre = np.eye(n)[302]
    return kbr.systems.from_second_order(data["M"], data["C"], data["K"], centre, centre, nonlinear=membrane)


def plate(folder: Path) -> dict[str, float]:
    t = times(0.1, 500)
    u, u_test = (kbr.random_inputs(t, -3e3, 3e3, runs, seed=k) for k, runs in enumerate((RUNS, TEST_RUNS)))
    return timed_reduction(make_plate(folder), t, u, u_test, order=8, tolerance=1e-5)


def with_parameters(system: kbr.System, t: Tensor, draw: Any, order: int, seed: int) -> dict[str, float]:
    """The first input steps and ramps from 0 to 1. The others keep a value from `draw` in each run."""

    def inputs(runs: int, seed: int) -> Tensor:
        values = torch.from_numpy(draw(np.random.default_rng(seed), (runs, 1, system.n_inputs - 1)))
        return torch.cat([kbr.random_inputs(t, 0, 1, runs, seed=seed), values.expand(-1, len(t), -1)], 2)

    u, u_test = inputs(RUNS, 2 * seed), inputs(TEST_RUNS, 2 * seed + 1)
    return timed_reduction(system, t, u, u_test, order=order, tolerance=1e-5, seed=seed)


def thruster(folder: Path, seed: int) -> dict[str, float]:
    data = scipy.io.loadmat(folder / "thruster.mat")
    films = torch.from_numpy(np.stack([data[name].diagonal() for name in ("Atop", "Abottom", "Aside")]))
    B = sp.hstack([data["B"], sp.csr_array((len(films.T), 3))])
    system = kbr.systems.from_matrices(
        data["A"],
        B,
        data["C"],
        E=data["E"],
        nonlinear=lambda x, u: -(u[..., 1:] @ films) * x,
        u_rest=[0, 100, 100, 100],
    )
    return with_parameters(
        system, times(10, 200), lambda random, shape: 10 ** random.uniform(0, 4, shape), 10, seed
    )


def anemometer(folder: Path, seed: int) -> dict[str, float]:
    data = scipy.io.loadmat(folder / "anemometer.mat")
    flow = sp.csr_array(data["A2"] - data["A1"])
    B = np.column_stack([data["B"], 0 * data["B"]])
    system = kbr.systems.from_matrices(
        data["A1"],
        B,
        data["C"],
        E=data["E"],
        nonlinear=lambda x, u: u[..., 1:] * product(flow, x),
        sparsity=data["A2"],
    )
    return with_parameters(
        system, times(0.05, 100), lambda random, shape: random.uniform(0, 1, shape), 8, seed
    )


CASES = {
    "power grid, 7,135 unknowns to 30": grid,
    "plate, 1,212 states to 8": plate,
}


def run(bench: Bench) -> dict[str, str]:
    results = bench.measure((case, bench.data / "mor") for case in CASES.values())
    rows = [
        [
            name,
            percent(each["error"]),
            percent(each["truncation"]) if "truncation" in each else "",
            f"{each['seconds']:.0f} s",
            f"{each['GB']:.2f} GB",
        ]
        for name, each in zip(CASES, results, strict=True)
    ]
    return {"large": table(["System", "Test error", "Balanced truncation", "Time", "Peak memory"], rows)}
