"""Peers that identify a model from inputs and outputs: a subspace method, and jax-sysid."""

import contextlib
import io
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import kbrtorch as kbr
from benchmarks.harness import Bench, table
from benchmarks.rigs import RIGS, Rig, listed

MOST_SAMPLES = 25_000
_UNITS, _STARTS, _FEW_SAMPLES = 5, 3, 7000

Predict = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from all of u and the first of y, to all of y
Records = list[tuple[np.ndarray, np.ndarray]]


def errors(rig: Rig, fit: Callable[[Records, int], Predict]) -> list[float]:
    """On the tests. `fit` sees signals of no mean and unit spread."""
    u, y = (np.concatenate([getattr(run, name) for run in rig.training]) for name in "uy")

    def scaled(run: kbr.Trajectories) -> tuple[np.ndarray, np.ndarray]:
        return (run.u.numpy() - u.mean(0)) / u.std(0), (run.y.numpy() - y.mean(0)) / y.std(0)

    predict = fit([scaled(run.between(0, MOST_SAMPLES)) for run in rig.training], rig.order)
    found = [predict(inputs, outputs[: rig.start]) for inputs, outputs in map(scaled, rig.tests)]
    return [rig.error(y.mean(0) + y.std(0) * each, test) for each, test in zip(found, rig.tests, strict=True)]


def subspace(records: Records, order: int) -> Predict:
    """N4SID on the first record, with the number of block rows that fits it best in free run."""
    from nfoursid.nfoursid import NFourSID
    from scipy.signal import dlsim

    u, y = (each[:_FEW_SAMPLES] for each in records[0])  # its memory grows with the square of their number
    frame, m = pd.DataFrame(np.hstack([u, y])), u.shape[1]

    def identified(rows: int) -> Predict:
        method = NFourSID(frame, list(frame)[m:], list(frame)[:m], num_block_rows=rows)
        method.subspace_identification()
        model, _ = method.system_identification(rank=order)
        system = model.a, model.b, model.c, model.d, 1

        def predict(u: np.ndarray, first: np.ndarray) -> np.ndarray:
            seen = np.vstack([model.c @ np.linalg.matrix_power(model.a, k) for k in range(len(first))])
            start = np.linalg.lstsq(seen, (first - dlsim(system, u[: len(first)])[1]).ravel(), rcond=1e-6)[0]
            return dlsim(system, u, x0=start)[1]

        return predict

    fits = [identified(rows) for rows in (10, 20, 40)]
    return min(fits, key=lambda predict: np.nan_to_num(np.square(predict(u, y[:50]) - y).sum(), nan=np.inf))


def jax_sysid(records: Records, order: int) -> Predict:
    """A linear model plus a few sigmoid units in the dynamics and the output, of the best of a few starts."""
    import jax
    from jax_sysid.models import Model
    from scipy.optimize import least_squares

    jax.config.update("jax_enable_x64", True)
    (u, y), m, p = map(list, zip(*records, strict=True)), records[0][0].shape[1], records[0][1].shape[1]

    def layer(x: jax.Array, u: jax.Array, weights: list[jax.Array]) -> jax.Array:
        by_state, by_input, outer, inner_state, inner_input, bias, offset = weights
        return (
            by_state @ x
            + by_input @ u
            + outer @ jax.nn.sigmoid(inner_state @ x + inner_input @ u + bias)
            + offset
        )

    def trained(seed: int) -> tuple[float, Model]:
        normal = np.random.default_rng(seed).standard_normal
        weights = [
            0.1 * normal(shape)
            for rows in (order, p)
            for shape in (
                (rows, order),
                (rows, m),
                (rows, _UNITS),
                (_UNITS, order),
                (_UNITS, m),
                _UNITS,
                rows,
            )
        ]
        weights[0] = 0.5 * np.eye(order)
        model = Model(order, p, m, lambda x, u, w: layer(x, u, w[:7]), lambda x, u, w: layer(x, u, w[7:]))
        model.init(params=weights)
        model.loss(rho_x0=1e-4, rho_th=1e-4)
        model.optimization(adam_epochs=500, lbfgs_epochs=1000, iprint=-1)
        with contextlib.redirect_stdout(io.StringIO()):
            model.fit(y, u)
        start = model.x0[0] if isinstance(model.x0, list) else model.x0
        return float(np.nan_to_num(np.square(model.predict(start, u[0])[0] - y[0]).sum(), nan=np.inf)), model

    starts = _STARTS if sum(map(len, u)) < _FEW_SAMPLES else 1
    _, model = min(map(trained, range(starts)), key=lambda each: each[0])

    def predict(u: np.ndarray, first: np.ndarray) -> np.ndarray:
        def deviations(start: np.ndarray) -> np.ndarray:
            return np.append(model.predict(start, u[: len(first)])[0] - first, 0.01 * start)

        return np.asarray(model.predict(least_squares(deviations, np.zeros(order), max_nfev=15).x, u)[0])

    return predict


def theirs(name: str, folder: Path) -> list[str]:
    rig = RIGS[name](folder)
    return [f"{rig.title}; {rig.order}", *(listed(errors(rig, fit)) for fit in (subspace, jax_sysid))]


def run(bench: Bench) -> dict[str, str]:
    rows = bench.measure([(theirs, name, bench.data / "measured") for name in RIGS])
    return {"identifiers": table(["Set; order", "N4SID", "jax-sysid"], rows)}
