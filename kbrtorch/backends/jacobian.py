"""The Jacobian J of a projected model's runs by its parameter vector θ, as a random sketch.

The rows of J for a few successive samples are added into one, with random signs. That keeps JᵀJ right on
average at a fraction of the cost, while the gradient Jᵀr is exact.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kbrtorch.backends import torch_jacobian
from kbrtorch.backends.c import jacobian as c_jacobian
from kbrtorch.backends.c.parameters import ChainRule
from kbrtorch.data.dataset import Dataset
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.support.arrays import to_numpy
from kbrtorch.support.devices import offloaded
from kbrtorch.support.threads import share_out

_FEWEST_ROWS, _AMPLE_ROWS = 8, 32  # for each parameter. With few rows, rare excursions get too few of them
_LONGEST_ROW = 64
_MOST_NUMBERS = 60_000_000
_PARTS, _MULTIPLY_ADDS = 4, 2e8  # of a Gram matrix, and how many make it worth sharing out


@dataclass(frozen=True)
class Jacobian:
    """The sketch of J. Its columns belong to θ, or else to C's coefficients, which `chain_rule` converts."""

    rows: np.ndarray  # (runs, rows of a run, columns), contiguous
    chain_rule: ChainRule | None
    gradient: np.ndarray  # (size,): Jᵀ r
    signs: np.ndarray  # (runs, K, p)
    length: int  # the samples that one row sums

    def to_parameters(self, rows: np.ndarray) -> np.ndarray:
        """Converts (N, columns) to (N, size)."""
        return rows if self.chain_rule is None else self.chain_rule.to_parameters(rows)

    def from_parameters(self, step: np.ndarray) -> np.ndarray:
        """Converts a step (size,) of θ to one that `rows` can multiply."""
        return step if self.chain_rule is None else self.chain_rule.from_parameters(step)

    def normal_matrix(self) -> np.ndarray:
        """Returns the estimate of JᵀJ."""
        return self.to_parameters(self.to_parameters(gram(self.rows.reshape(-1, self.rows.shape[2]))).T)

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        """Returns (size,), for sketched `values` (runs, rows of a run)."""
        return self.to_parameters(values.reshape(1, -1) @ self.rows.reshape(values.size, -1))[0]

    def sketch(self, values: np.ndarray) -> np.ndarray:
        """Sums `values` (runs, K, p, c) as the rows of J were summed. Returns (runs, rows of a run, c)."""
        signed = values * self.signs[..., None]
        if self.length > 1:
            signed = np.add.reduceat(signed, np.arange(0, signed.shape[1], self.length), axis=1)
        return signed.reshape(len(signed), -1, signed.shape[3])


def gram(rows: np.ndarray) -> np.ndarray:
    """Returns rowsᵀ rows. NumPy hands it to BLAS's syrk, which does half the work of a general product."""
    if rows.size * rows.shape[1] <= _MULTIPLY_ADDS:
        return rows.T @ rows
    parts = np.array_split(rows, _PARTS)

    def square(k: int) -> None:
        with np.errstate(all="ignore"):
            parts[k] = parts[k].T @ parts[k]

    share_out(square, range(_PARTS))
    return sum(parts[1:], parts[0])


def row_length(model: Dynamics, data: Dataset) -> int:
    """Returns how many samples each row of the sketch sums."""
    size, samples = model.size, len(data) * data.intervals * model.n_outputs
    # The compiled code works in blocks of 8 steps, so shorter rows cost more.
    length = max(min(8, samples // (_FEWEST_ROWS * size)), samples // (_AMPLE_ROWS * size) // 8 * 8)
    # A run keeps rows to spare, since fitting its initial state takes one for each state.
    longest = min(_LONGEST_ROW, data.intervals * model.n_outputs // (4 * model.order))
    return max(min(length, longest), math.ceil(samples * size / _MOST_NUMBERS))


@np.errstate(all="ignore")
def linearise(
    model: Dynamics,
    data: Dataset,
    starts: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
    random: np.random.Generator,
    autograd: bool = False,
    length: int | None = None,
) -> Jacobian:
    """Linearises the runs from `starts` (runs, q), in C unless `autograd` is asked for or needed.

    The `residuals` (runs, K, p) are the output errors in units of y_scale, times the `weights`. If `data` are
    predicted by one step, θ is followed by the observer's gain.
    """
    picks_rows, length = length is not None, length or row_length(model, data)
    signs = np.where(weights > 0, 2.0 * random.integers(2, size=residuals.shape, dtype=np.int8) - 1, 0)
    arrays = starts, residuals * weights, signs * weights
    compiled = None if autograd else c_jacobian.sensitivities(model, data, *arrays, length)
    chain_rule: ChainRule | None = None
    if compiled is None:
        z0, by_samples, by_rows = (data.y.new_tensor(each) for each in arrays)
        in_torch = torch_jacobian.through_observer if data.is_one_step else torch_jacobian.sensitivities
        arguments = model, data, z0, by_samples, by_rows, length
        rows, gradient = map(
            to_numpy, offloaded(in_torch, *arguments, multiply_adds=signs.size * model.size**2)
        )
    else:
        rows, gradient, chain_rule = compiled
        gradient = chain_rule.to_parameters(gradient[None])[0]
        # Terms that cancel would lose too many digits if they were squared before the conversion.
        if not picks_rows and any(each.terms_cancel for each in model.functions):
            rows, chain_rule = chain_rule.to_parameters(rows), None
    total = (np.ones(len(rows)) @ rows).sum() + gradient.sum()
    if not math.isfinite(total):  # from where a run overflowed, which has no weight
        rows, gradient = (np.nan_to_num(each, copy=False, posinf=0, neginf=0) for each in (rows, gradient))
    rows = np.ascontiguousarray(rows, float).reshape(len(data), -1, rows.shape[1])
    return Jacobian(rows, chain_rule, gradient, signs, length)


def exact_rows(model: Dynamics, data: Dataset, starts: np.ndarray, at: np.ndarray, stride: int) -> np.ndarray:
    """Returns the rows (N, size) of J itself, at the samples where `at` (runs, K, p) is true.

    Each output may have at most one such sample in every `stride` intervals.
    """
    weights, (runs, times, outputs) = at.astype(float), at.nonzero()
    jacobian = linearise(model, data, starts, 0 * weights, weights, np.random.default_rng(0), length=stride)
    rows = jacobian.rows[runs, times // stride * model.n_outputs + outputs]
    return jacobian.to_parameters(rows * jacobian.signs[at][:, None])
