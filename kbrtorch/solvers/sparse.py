"""Sparse Jacobians: their pattern, their values by coloured differences, and solves with them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
import torch
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu
from torch import Tensor

from kbrtorch.solvers.mass import Mass
from kbrtorch.solvers.matrices import on_rows
from kbrtorch.support.arrays import to_numpy

Solve = Callable[[Tensor], Tensor]
RowSolve = Callable[[np.ndarray], np.ndarray]
Factor = Callable[[Tensor], Solve]

BLOCK_NUMBERS = 1_000_000  # perturbed states are made this many numbers at a time, never n × n
_WIDEST_BAND = 64
_MOST_BAND_WORK = 2_000_000  # past which a factor is worth keeping
_KEPT_NUMBERS = 40_000_000  # in the factors of one batch of runs
_MOST_ENTRIES = 20_000_000


def column_differences(function: Callable[[Tensor], Tensor], x: Tensor, steps: Tensor) -> sp.csr_array:
    """The Jacobian of a batched `function` at x (n,), by one forward difference for each state."""
    n, blocks, entries = len(x), [], 0
    for columns in torch.arange(n, device=x.device).split(max(1, BLOCK_NUMBERS // n)):
        points = x.repeat(len(columns), 1)
        # The same batch twice, so that rounding is the same wherever a state has no effect.
        base = function(points).clone()
        points[torch.arange(len(columns), device=x.device), columns] += steps[columns]
        change = ((function(points) - base) / steps[columns, None]).nan_to_num(1.0)
        blocks.append(sp.csr_array(to_numpy(change)))
        entries += blocks[-1].nnz
        if entries > _MOST_ENTRIES:
            raise MemoryError(
                f"The Jacobian has over {_MOST_ENTRIES:,} entries. Pass sparsity= with its main ones."
            )
    return sp.csr_array(sp.vstack(blocks).T)


class Pattern:
    """Where a Jacobian J can be nonzero. Its values at several states are an array (states, entries)."""

    def __init__(self, structure: sp.csr_array, mass: Mass | None) -> None:
        self.size = structure.shape[0]
        identity = sp.eye_array(self.size, format="csr")
        weights = identity if mass is None else mass.matrix
        self._structure = sp.csr_array((abs(structure) + abs(weights) + identity) != 0).astype(float)
        self.rows, self.columns = self._structure.nonzero()
        self.mass_values = self.pick(weights)

    def pick(self, matrix: sp.csr_array) -> np.ndarray:
        return np.asarray(matrix[self.rows, self.columns]).ravel()

    def matrix(self, values: np.ndarray) -> sp.csc_array:
        return sp.csc_array((values, (self.rows, self.columns)), shape=self._structure.shape)

    def block_diagonal(self, values: np.ndarray) -> sp.csr_array:
        """All the Jacobians in one matrix."""
        shift = self.size * np.arange(len(values))[:, None]
        where = (self.rows + shift).ravel(), (self.columns + shift).ravel()
        return sp.csr_array((values.ravel(), where), shape=(self.size * len(values),) * 2)

    @cached_property
    def colours(self) -> np.ndarray:
        """A group for each column. No two columns of a group share a row, so one difference serves all."""
        if np.diff(self._structure.indptr).max() > min(self.size / 2, 1000):
            return np.arange(self.size)
        conflicts = sp.csr_array(self._structure.T @ self._structure)
        colours = np.full(self.size, -1)
        for column, neighbours in enumerate(np.split(conflicts.indices, conflicts.indptr[1:-1])):
            taken = set(colours[neighbours].tolist())
            colours[column] = next(colour for colour in range(self.size) if colour not in taken)
        return colours

    def differences(self, function: Callable[[Tensor], Tensor], x: Tensor, steps: Tensor) -> np.ndarray:
        """The values at x (states, n), for a `function` that takes (..., states, n)."""
        colours = torch.from_numpy(self.colours).to(x.device)
        steps = (x + steps) - x  # the step that rounding really makes
        base, values = function(x), np.empty((len(x), len(self.rows)))
        colour_of_entry = self.colours[self.columns]
        groups = torch.arange(self.colours.max() + 1, device=x.device)
        for group in groups.split(max(1, BLOCK_NUMBERS // x.numel())):
            change = to_numpy(function(x + steps * (colours == group[:, None, None])) - base)
            local = colour_of_entry - int(group[0])
            found = np.flatnonzero((local >= 0) & (local < len(group)))
            values[:, found] = change[local[found], :, self.rows[found]].T
        return np.nan_to_num(values / to_numpy(steps)[:, self.columns])

    @cached_property
    def _band(self) -> tuple[np.ndarray, np.ndarray, int]:
        """An order of the states with a narrow band, each state's place in it, and the half-width."""
        order = reverse_cuthill_mckee(sp.csr_matrix(self._structure + self._structure.T), True)
        place = np.argsort(order)
        return order, place, int(abs(place[self.rows] - place[self.columns]).max())

    def factor(self, values: np.ndarray, shifts: Tensor, transpose: bool = False) -> Solve:
        """A solver for (shift · E − J) x = b, or its transpose, with a row of b for each row of `values`."""
        entries = to_numpy(shifts)[:, None] * self.mass_values - values
        if self.is_banded:
            return _on_tensors(self._factor_banded(entries, transpose))
        return _row_by_row([self.factor_one(row, transpose) for row in entries])

    @property
    def is_banded(self) -> bool:
        return self._band[2] <= _WIDEST_BAND and self.size * self._band[2] ** 2 <= _MOST_BAND_WORK

    def factor_shared(self, values: np.ndarray, shift: float) -> Solve:
        """A solver for (shift · E − J) x = b with one J for all rows of b."""
        solve = self.factor_one(shift * self.mass_values - values, False)
        return lambda b: on_rows(solve, b)

    def factor_one(self, entries: np.ndarray, transpose: bool) -> RowSolve:
        try:
            factors = splu(
                self.matrix(entries),
                "MMD_AT_PLUS_A",
                0.02,
                relax=1,
                panel_size=2,
                options={"SymmetricMode": True},
            )
        except RuntimeError:  # exactly singular: the caller sees NaN and takes a shorter step
            return lambda b: np.full_like(b, np.nan)
        return lambda b: factors.solve(b, "T" if transpose else "N")

    def _factor_banded(self, entries: np.ndarray, transpose: bool) -> RowSolve:
        """All runs as one long banded system, so that LAPACK is called once."""
        order, place, width = self._band
        rows, columns = place[self.rows], place[self.columns]
        if transpose:
            rows, columns = columns, rows
        storage = np.zeros((len(entries), self.size, 3 * width + 1))
        storage[:, columns, 2 * width + rows - columns] = entries
        band = storage.reshape(-1, 3 * width + 1).T
        tridiagonal = width == 1 and band.shape[1] > 2  # LAPACK's own routine is three times as fast
        if tridiagonal:
            *factors, _ = lapack.dgttrf(band[3, :-1], band[2], band[1, 1:])
        else:
            *factors, _ = lapack.dgbtrf(band, width, width, overwrite_ab=True)

        def solve(b: np.ndarray) -> np.ndarray:
            flat = b.take(order, 1).ravel()
            if tridiagonal:
                solution, _ = lapack.dgttrs(*factors, flat)
            else:
                solution, _ = lapack.dgbtrs(factors[0], width, width, flat, factors[1])
            return solution.reshape(b.shape).take(place, 1)

        return solve


class KeptFactors:
    """Each run's sparse factors, kept for as long as its Jacobian hardly changes."""

    def __init__(self, pattern: Pattern, transpose: bool = False) -> None:
        self._pattern, self._transpose = pattern, transpose
        self._values: dict[int, np.ndarray] = {}
        self._factors: dict[tuple[int, str], RowSolve] = {}  # the least recently used first

    def factor(self, values: np.ndarray, runs: Tensor) -> Factor:
        """As `Pattern.factor`, for the Jacobians `values` of `runs`."""
        pattern, numbers = self._pattern, runs.tolist()
        if pattern.is_banded:
            return partial(pattern.factor, values, transpose=self._transpose)
        for run, new in zip(numbers, values, strict=True):
            old = self._values.get(run)
            if old is None or (np.bincount(pattern.rows, abs(new - old) - 3e-4 * abs(old)) > 0).any():
                self._values[run] = new
                self._factors = {key: each for key, each in self._factors.items() if key[0] != run}
        return lambda shifts: _row_by_row(list(map(self._one, numbers, shifts.tolist())))

    def _one(self, run: int, shift: float) -> RowSolve:
        # Steps of an even grid differ in their last digits.
        key, pattern = (
            (run, f"{shift:.10e}"),
            self._pattern,
        )
        found = self._factors.pop(key, None)
        self._factors[key] = found or pattern.factor_one(
            shift * pattern.mass_values - self._values[run], self._transpose
        )
        if len(self._factors) > max(_KEPT_NUMBERS // (8 * len(pattern.rows)), 3 * len(self._values)):
            del self._factors[next(iter(self._factors))]
        return self._factors[key]


def _row_by_row(factors: list[RowSolve]) -> Solve:
    return _on_tensors(lambda rows: np.stack([each(row) for each, row in zip(factors, rows, strict=True)]))


def _on_tensors(solve: RowSolve) -> Solve:
    def solve_tensor(b: Tensor) -> Tensor:
        rows = to_numpy(b)
        broken = ~np.isfinite(rows.sum(1, keepdims=True))  # one run's NaN must not reach the next
        solution = np.where(broken, np.nan, solve(np.where(broken, 0, rows))) if broken.any() else solve(rows)
        return torch.from_numpy(solution).to(b.device)

    return solve_tensor
