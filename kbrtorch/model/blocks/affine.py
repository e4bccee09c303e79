"""The affine part of a learned function."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from torch import Tensor

from kbrtorch.model.algebra import Algebra, Rows
from kbrtorch.model.blocks.block import ColumnChange, Dependence, FeatureBlock, Rebuilt
from kbrtorch.model.storage import storable
from kbrtorch.support.arrays import pad


@storable
class Affine(FeatureBlock):
    """The terms (1, z, u) themselves. They are the first block of every function, and have no ridge.

    Args:
        n_states, n_inputs: the sizes of z and u.
        pinned: whether the function is zero at z = u = 0. The constant term then has no weight of its own.
    """

    name = "affine"

    def __init__(self, n_states: int, n_inputs: int, pinned: bool) -> None:
        super().__init__()
        self.n_states, self.n_inputs, self.pinned = n_states, n_inputs, pinned

    @property
    def n_terms(self) -> int:
        return 1 + self.n_states + self.n_inputs

    @property
    def size(self) -> int:
        return self.n_terms - self._first_column

    @property
    def state_features(self) -> slice:
        """The features that are the states."""
        return slice(1 - self._first_column, self.size - self.n_inputs)

    @property
    def input_features(self) -> slice:
        """The features that are the inputs."""
        return slice(self.size - self.n_inputs, self.size)

    @property
    def _first_column(self) -> int:
        return 1 if self.pinned else 0

    def forward(self, affine: Tensor) -> Tensor:
        return affine

    def coefficients(self, weights: Tensor) -> Tensor:
        return pad(weights, (0, 0, 1, 0)) if self.pinned else weights

    def symbolic(self, algebra: Algebra, arguments: Rows) -> Rows:
        return arguments  # the function adds the constant as an offset

    def ridge_groups(self) -> list[Hashable | None]:
        return [None] * self.size

    def cost(self, n_columns: int) -> float:
        return 0

    def dependence(self, n_columns: int) -> Dependence:
        own_column = np.eye(n_columns, dtype=bool)[self._first_column :]
        return Dependence(own_column, own_column)

    @property
    def accepts_new_columns(self) -> bool:
        return True

    def with_columns(self, change: ColumnChange) -> Rebuilt:
        # Once inputs are replaced by constants, the origin need no longer be a zero of the function.
        block = Affine(change.n_states, change.n_inputs, self.pinned and change.constants is None)
        features = {new: k for k, new in enumerate(change.places[self._first_column :])}
        return Rebuilt(block, [features.get(new) for new in range(block._first_column, block.n_terms)])
