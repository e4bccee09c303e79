"""The Jacobian J of a projected model's outputs with respect to its unknowns, in a sketch.

The residuals of a few successive samples are added with random signs into one row. That keeps JᵀJ right on
average at a fraction of the cost, while the gradient Jᵀr is exact.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.support.arrays import identity
from kbrtorch.support.threads import share_out
from kbrtorch.tuning import by_autograd, compiled

_FEWEST_ROWS, _AMPLE_ROWS = 8, 32  # for each unknown. With few, rare excursions get too few of them
_LONGEST_ROW = 64
_MOST_NUMBERS = 60_000_000
_PARTS, _MULTIPLY_ADDS = 4, 2e8  # of a normal matrix, and how many make it worth sharing out


@dataclass(frozen=True)
class Linearisation:
    """The sketch of J is `rows`, or what `convert` makes of them. Its columns then follow `unknowns`."""

    rows: Tensor  # (runs, rows of a run, columns)
    convert: Callable[[Tensor], Tensor]  # linear, from (N, columns) to (N, unknowns)
    gradient: Tensor  # (unknowns,): Jᵀ r
    signs: Tensor  # (runs, K, p), without the weights
    length: int  # samples in a row

    def normal_matrix(self) -> Tensor:
        return self.convert(self.convert(gram(self.rows.flatten(0, 1))).T)

    def times(self, step: Tensor) -> Tensor:
        return self.rows.flatten(0, 1) @ (self._conversion @ step)

    def transposed_times(self, values: Tensor) -> Tensor:
        return values @ self.rows.flatten(0, 1) @ self._conversion

    @cached_property
    def _conversion(self) -> Tensor:
        return self.convert(identity(self.rows.shape[2], self.rows))

    def sketch(self, values: Tensor) -> Tensor:
        """`values` (runs, K, p, c), combined as the rows of J were, (runs, rows of a run, c)."""
        blocks = by_autograd.in_blocks(values * self.signs[..., None], self.length)
        return blocks.sum(2).transpose(0, 1).flatten(1, 2)


def gram(rows: Tensor) -> Tensor:
    """rowsᵀ rows. NumPy hands it to BLAS's syrk, which does half the work of torch's general product."""
    if not rows.is_cpu:
        return rows.T @ rows
    parts = np.array_split(rows.numpy(), _PARTS if rows.numel() * rows.shape[1] > _MULTIPLY_ADDS else 1)

    def square(k: int) -> None:
        parts[k] = parts[k].T @ parts[k]

    share_out(square, range(len(parts)))
    return torch.from_numpy(sum(parts[1:], parts[0]))


def row_length(model: Dynamics, data: Dataset) -> int:
    size, samples = model.size, len(data) * data.intervals * model.n_outputs
    # The compiled code works in blocks of 8 steps, so shorter rows cost more.
    length = max(min(8, samples // (_FEWEST_ROWS * size)), samples // (_AMPLE_ROWS * size) // 8 * 8)
    # A run keeps rows to spare, since its start may take one for each state.
    longest = min(_LONGEST_ROW, data.intervals * model.n_outputs // (4 * model.order))
    return max(min(length, longest), math.ceil(samples * size / _MOST_NUMBERS))


@torch.no_grad()
def linearise(
    model: Dynamics,
    data: Dataset,
    starts: Tensor,
    residuals: Tensor,
    weights: Tensor,
    random: np.random.Generator,
    autograd: bool = False,
    length: int | None = None,
) -> Linearisation:
    """Linearise the runs from `starts` (runs, q), in compiled code unless `autograd` is asked for or needed.

    The `residuals` (runs, K, p) are the misfits in units of y_scale, times the `weights` of the same shape.
    A caller who sets the `length` of the rows picks some, and converts only those.
    """
    is_sketch, length = length is None, length or row_length(model, data)
    signs = (weights > 0) * starts.new_tensor(2 * random.integers(2, size=residuals.shape, dtype=np.int8) - 1)
    arguments = (
        model,
        data,
        starts,
        (residuals * weights).contiguous(),
        (signs * weights).contiguous(),
        length,
    )
    found = None if autograd else compiled.sensitivities(*arguments)
    rows, gradient, convert = found or (*by_autograd.sensitivities(*arguments), _unchanged)
    if not math.isfinite(rows.sum() + gradient.sum()):  # from where a run overflowed, which has no weight
        rows, gradient = rows.nan_to_num_(0, 0, 0), gradient.nan_to_num(0, 0, 0)
    gradient = convert(gradient[None])[0]
    if is_sketch and (len(model.closure.regression.centres) or len(model.output_map.centres)):
        # Sections at centres cancel, too much so to be squared first.
        rows, convert = convert(rows), _unchanged
    return Linearisation(rows.view(len(data), -1, rows.shape[1]), convert, gradient, signs, length)


def _unchanged(rows: Tensor) -> Tensor:
    return rows
