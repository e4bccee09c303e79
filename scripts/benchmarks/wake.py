"""The flow past a cylinder at Re = 100, from the matrices of Behr, Benner and Heiland."""

from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.io import loadmat
from scipy.sparse.linalg import splu

T = np.linspace(0, 6, 151)

_REYNOLDS, _STEPS = 100, 18  # in an interval; 10 are unstable


class Wake:
    """M v̇ = −K v − H (v ⊗ v) + Jᵀp + f + B u and J v = g. Runs start at its unstable steady flow."""

    def __init__(self, file: Path) -> None:
        self._given = given = loadmat(file)
        self._n, H = given["M"].shape[0], given["H"].tocoo()
        self._rows, self._values, (self._left, self._right) = H.row, H.data, np.divmod(H.col, self._n)
        # Each product of two velocities is formed once.
        pairs, places = np.unique(np.sort([self._left, self._right], 0), axis=1, return_inverse=True)
        self._pairs, self._sums = pairs.astype(np.intp), sparse.csr_matrix((H.data, (H.row, places.ravel())))
        self._B, self._g = (
            given["B"].toarray().reshape(-1, 2, 3).sum(2),
            (given["fp"] + given["fp_div"])[:, 0],
        )
        self.steady = given["v_ss_stokes"][:, 0]
        for reynolds in np.linspace(20, _REYNOLDS, 5).repeat(4):
            self.steady = self._newton(self.steady, reynolds)

    def run(self, t: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The velocities (T, n), by Crank–Nicolson with Adams–Bashforth convection."""
        (K, f), h, M = self._linear(_REYNOLDS), (t[1] - t[0]) / _STEPS, self._given["M"]
        solve, explicit = self._constrained(M / h + K / 2), (M / h - K / 2).tocsr()
        v = self.steady
        frames, before = [v], self._convection(self.steady)
        for held in u[:-1]:
            for _ in range(_STEPS):
                now = self._convection(v)
                v, before = solve(explicit @ v - 1.5 * now + 0.5 * before + f + self._B @ held), now
            frames.append(v)
        return np.array(frames)

    def _linear(self, reynolds: float) -> tuple[sparse.spmatrix, np.ndarray]:
        given = self._given
        forces = given["fv"] + given["fv_diff"] / reynolds + given["fv_conv"]
        return given["A"] / reynolds + given["L1"] + given["L2"], forces[:, 0]

    def _convection(self, v: np.ndarray) -> np.ndarray:
        return self._sums @ (v[self._pairs[0]] * v[self._pairs[1]])

    def _constrained(self, matrix: sparse.spmatrix):
        J = self._given["J"]
        factors = splu(sparse.bmat([[matrix, -J.T], [J, None]], "csc"))
        return lambda forces: factors.solve(np.concatenate([forces, self._g]))[: self._n]

    def _newton(self, v: np.ndarray, reynolds: float) -> np.ndarray:
        K, f = self._linear(reynolds)
        for one, other in ((self._left, self._right), (self._right, self._left)):
            K = K + sparse.csc_matrix((self._values * v[other], (self._rows, one)), K.shape)
        return self._constrained(K)(f + self._convection(v))
