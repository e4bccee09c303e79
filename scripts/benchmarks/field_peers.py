"""Other ways to a field from snapshots, all on its leading POD modes."""

from collections.abc import Callable, Iterator

import numpy as np
import opinf
from pydmd import DMDc
from scipy.sparse.linalg import svds

from benchmarks.peers import OperatorInference

NAMES = ("POD projection", "opinf", "opinf, quadratic decoder", "PyDMD")

_RIDGES = 10.0 ** np.arange(-6, 3)

Step = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of columns z and u


def forecasts(u: np.ndarray, x: np.ndarray, order: int, training: int) -> Iterator[np.ndarray]:
    """Of the runs after the `training` ones, in the order of `NAMES`."""
    rest = x[0, 0] if u.size else x[:training].mean((0, 1))
    known = (x[:training] - rest).reshape(-1, x.shape[2])
    size = np.linalg.norm(known) / len(known) ** 0.5
    modes = svds(known / size, order, random_state=0)[2]
    z, u = (x - rest) @ modes.T / size, u / (u.std() if u.size else 1)
    monomials = OperatorInference.monomials(z[:training].reshape(-1, order))
    decoder = np.linalg.lstsq(monomials, known, rcond=1e-8)[0]
    inferred, linear = (
        _free_run(learn(z[:training], u[:training]), z[training:, 0], u[training:])
        for learn in (_opinf, _dmd)
    )
    yield from (rest + size * each @ modes for each in (z[training:], inferred))
    yield rest + OperatorInference.monomials(inferred) @ decoder
    yield rest + size * linear @ modes


def _free_run(step: Step, starts: np.ndarray, u: np.ndarray) -> np.ndarray:
    path = [starts.T]
    with np.errstate(all="ignore"):
        for held in u.transpose(1, 2, 0)[:-1]:
            path.append(step(path[-1], held))
    return np.transpose(path, (2, 0, 1))


def _opinf(z: np.ndarray, u: np.ndarray) -> Step:
    """Quadratic and in discrete time, with the ridge whose free run is best in training."""
    now, later, held = (np.vstack(each).T for each in (z[:, :-1], z[:, 1:], u[:, :-1]))

    def fitted(ridge: float) -> Step:
        model = opinf.models.DiscreteModel("cAHB" if u.size else "cAH", solver=opinf.lstsq.L2Solver(ridge))
        terms = model.fit(now, later, held if u.size else None).operators
        return lambda z, u: sum(each.entries.reshape(len(z), -1) @ each.datablock(z, u) for each in terms)

    def error(step: Step) -> float:
        return np.nan_to_num(np.linalg.norm(_free_run(step, z[:, 0], u) - z), nan=np.inf)

    return min(map(fitted, _RIDGES), key=error)


def _dmd(z: np.ndarray, u: np.ndarray) -> Step:
    """DMDc takes one run. So the runs are joined, and an extra input takes up each jump between them."""
    jumps = np.zeros((*z.shape[:2], len(z) - 1))
    jumps[:-1, -1] = np.eye(len(z) - 1)
    dmd = DMDc(svd_rank=-1, svd_rank_omega=-1).fit(
        np.vstack(z).T, np.vstack(np.concatenate([u, jumps], 2))[:-1].T
    )
    A, B = dmd.basis @ dmd.operator.as_numpy_array @ dmd.basis.T, dmd.B[:, : u.shape[2]]
    return lambda z, u: A @ z + B @ u
