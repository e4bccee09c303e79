"""An opinf model as a numba-compiled RK4 loop over explicit monomials."""

import itertools
import math
from collections.abc import Callable

import numba
import numpy as np
from scipy.linalg import eigvals

from benchmarks.peers import OperatorInference

_PRIMES = np.array([1, 2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53], dtype=float)


def compile_model(peer: OperatorInference, dt: float) -> Callable[[np.ndarray], np.ndarray]:
    """u (runs, T, 1) → y (runs, T, 1), with the fewest substeps that keep RK4 stable."""
    q, operators = peer.model.state_dimension, peer.model.operators
    # With primes for [1, z, u], each monomial's value tells which three entries it multiplies.
    triples = itertools.combinations_with_replacement(range(q + 2), 3)
    factors = {_PRIMES[list(triple)].prod(): triple for triple in triples}
    z, u = _PRIMES[1 : q + 1, None], _PRIMES[q + 1 : q + 2, None]
    terms = np.array([factors[value] for each in operators for value in each.datablock(z, u).ravel()])
    weights = np.hstack([each.entries.reshape(q, -1) for each in operators])
    readout_terms = np.array([factors[value] for value in peer.monomials(z[:, 0])])
    readout = np.ascontiguousarray(peer.readout.T)
    substeps = math.ceil(dt * abs(eigvals(peer.model.A_.entries)).max() / 1.8)
    h = dt / substeps

    @numba.njit(fastmath=True, inline="always")
    def polynomial(
        v: np.ndarray, terms: np.ndarray, weights: np.ndarray, work: np.ndarray, out: np.ndarray
    ) -> None:
        for j in range(len(terms)):
            work[j] = v[terms[j, 0]] * v[terms[j, 1]] * v[terms[j, 2]]
        for i in range(len(weights)):
            total = 0.0
            for j in range(len(terms)):
                total += weights[i, j] * work[j]
            out[i] = total

    @numba.njit(fastmath=True)
    def simulate(u: np.ndarray) -> np.ndarray:
        y, v, k = np.empty_like(u), np.ones(q + 2), np.empty(q)
        z, change, work = np.empty(q), np.empty(q), np.empty(len(terms) + len(readout_terms))
        for run in range(len(u)):
            z[:], v[1 : q + 1] = 0.0, 0.0
            for n in range(u.shape[1]):
                polynomial(v, readout_terms, readout, work, y[run, n])
                v[q + 1] = u[run, n, 0]
                for _ in range(substeps):
                    change[:] = 0.0
                    for weight, ahead in ((1.0, 0.5), (2.0, 0.5), (2.0, 1.0), (1.0, 0.0)):
                        polynomial(v, terms, weights, work, k)
                        for i in range(q):
                            change[i] += weight * k[i]
                            v[1 + i] = z[i] + ahead * h * k[i]
                    for i in range(q):
                        z[i] += h / 6 * change[i]
                        v[1 + i] = z[i]
        return y

    return simulate
