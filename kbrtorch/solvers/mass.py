"""The constant matrix E of E ẋ = f(x, u), which may be singular."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from torch import Tensor

from kbrtorch.solvers.matrices import is_singular, on_rows

_LARGEST_BLOCK = 3000  # of coupled rows of a singular E, whose null space takes a dense SVD


class Mass:
    """E, with its null spaces: `constraints`ᵀ f = 0 are the algebraic equations, in the unknowns `slack` · a.

    `solve` gives the ẋ that has no part along `slack`, which is all that anything differential needs.
    """

    def __init__(self, matrix: sp.csr_array) -> None:
        self.matrix = matrix = sp.csr_array(matrix, copy=True)
        matrix.eliminate_zeros()
        if not matrix.nnz:
            raise ValueError("The mass matrix E is zero, so nothing moves. Keep a differential equation.")
        self.constraints = self.slack = sp.csc_array((matrix.shape[0], 0))
        if is_singular(matrix, 1e-14):
            self.constraints, self.slack = _null_spaces(matrix)

    @property
    def is_singular(self) -> bool:
        return self.slack.shape[1] > 0

    @cached_property
    def _factors(self) -> tuple[Any, np.ndarray]:
        regular = self.matrix + abs(self.matrix).max() * self.constraints @ self.slack.T
        sizes = abs(regular).sum(axis=1)
        return splu(sp.csc_array(sp.diags_array(1 / sizes) @ regular)), sizes[:, None]

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: each for name, each in vars(self).items() if name != "_factors"
        }  # SuperLU has no pickle

    def times(self, vectors: Tensor) -> Tensor:
        return on_rows(self.matrix.dot, vectors)

    def solve(self, vectors: Tensor) -> Tensor:
        factors, sizes = self._factors
        if not self.is_singular:
            return on_rows(lambda columns: factors.solve(columns / sizes), vectors)

        def differential(columns: np.ndarray) -> np.ndarray:
            return factors.solve((columns - self.constraints @ (self.constraints.T @ columns)) / sizes)

        return on_rows(differential, vectors)

    def transposed(self) -> Mass:
        other = object.__new__(Mass)
        other.matrix, other.constraints, other.slack = (
            sp.csr_array(self.matrix.T),
            self.slack,
            self.constraints,
        )
        return other

    def differential_basis(self) -> np.ndarray:
        """An orthonormal basis (n, rank) of what `slack` leaves."""
        touched = np.flatnonzero(abs(self.matrix).sum(axis=0))
        slack = self.slack[touched]
        slack = slack[:, np.flatnonzero(abs(slack).sum(axis=0))].toarray()
        basis = np.zeros((self.matrix.shape[0], len(touched) - slack.shape[1]))
        basis[touched] = np.linalg.qr(slack, mode="complete").Q[:, slack.shape[1] :]
        return basis


def _null_spaces(matrix: sp.csr_array) -> tuple[sp.csc_array, sp.csc_array]:
    """Orthonormal left and right ones, found for each block of rows and columns that hang together."""
    n = matrix.shape[0]
    _, labels = connected_components(sp.block_array([[None, matrix], [matrix.T, None]]), directed=False)
    order = np.argsort(labels, kind="stable")
    sides: list[list[tuple[np.ndarray, np.ndarray]]] = [[], []]
    for members in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        places = members[members < n], members[members >= n] - n
        if len(members) == 1:  # an empty row or column
            sides[int(members[0] >= n)].append((members % n, np.ones(1)))
        elif len(members) > 2:
            for side, where, vectors in zip(
                sides, places, _dense_null_spaces(matrix[places[0]][:, places[1]]), strict=True
            ):
                side += [(where, vector) for vector in vectors.T]
    found = []
    for side in sides:
        rows, values = (np.concatenate([each[k] for each in side] or [np.zeros(0)]) for k in (0, 1))
        starts = np.cumsum([0, *(len(where) for where, _ in side)])
        found.append(sp.csc_array((values, rows.astype(int), starts), shape=(n, len(side))))
    return found[0], found[1]


def _dense_null_spaces(block: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    if block.shape[0] == block.shape[1] and not is_singular(block, 1e-14):
        return np.zeros((0, 0)), np.zeros((0, 0))
    if max(block.shape) > _LARGEST_BLOCK:
        raise ValueError(
            f"E is singular within {max(block.shape)} coupled rows, past the limit of {_LARGEST_BLOCK}. "
            "Write the algebraic equations as rows of zeros in E."
        )
    sizes = abs(block).sum(axis=1)[:, None]  # rows of equal size, so that units do not pass for singularity
    U, S, Vh = np.linalg.svd(block.toarray() / sizes)
    rank = int((1e-13 * S[0] < S).sum())
    return np.linalg.qr(U[:, rank:] / sizes).Q, Vh[rank:].T
