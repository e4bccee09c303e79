"""The interface of a feature block.

A block computes some terms of a learned function from the affine terms a = (1, z, u), whose entries are
called the columns. A new block needs only `size` and `forward`. The other methods have cautious defaults.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from torch import Tensor, nn

from kbrtorch.model.algebra import Algebra, Rows, UnsupportedModelError


class Dependence(NamedTuple):
    """How each feature depends on each column. Both arrays are boolean, of shape (features, columns)."""

    reads: np.ndarray  # the feature changes with the column
    factors: np.ndarray  # the feature is zero wherever the column is


@dataclass(frozen=True)
class ColumnChange:
    """A change of a function's arguments: states or inputs are added, or inputs are replaced by constants.

    Attributes:
        places: for each old column, its position among the new ones, or None if it becomes a constant.
        n_states, n_inputs: the new numbers of arguments.
        constants: (old columns,), the value of each column that becomes a constant, and zero for the others.
        affine_in_new_inputs: whether the function must stay affine in the inputs that are added.
    """

    places: list[int | None]
    n_states: int
    n_inputs: int
    constants: Tensor | None = None
    affine_in_new_inputs: bool = False

    @property
    def n_columns(self) -> int:
        return 1 + self.n_states + self.n_inputs

    @property
    def kept(self) -> list[int]:
        """The old columns that remain."""
        return [old for old, new in enumerate(self.places) if new is not None]


class Rebuilt(NamedTuple):
    """A changed block, and where its weights come from."""

    block: FeatureBlock
    origins: list[int | None]  # for each feature, the old one that has the same values, if there is one


class Removable(NamedTuple):
    """Some features that pruning may remove together."""

    key: Hashable  # identifies them within their block
    features: list[int]
    n_inner: int = 0  # the inner parameters that go with them
    requires: frozenset[Hashable] = frozenset()  # the keys that must stay for as long as this one does


class FeatureBlock(nn.Module):
    """Some features of a learned function. Each has one weight for each output.

    Attributes:
        name: the attribute under which a function holds the block.
        terms_cancel: whether the coefficients are large and cancel, so that the sum needs float64.
    """

    name: ClassVar[str]
    terms_cancel: ClassVar[bool] = False

    @property
    def size(self) -> int:
        """The number of features."""
        raise NotImplementedError

    @property
    def n_terms(self) -> int:
        """The number of terms that `forward` returns, which is usually the number of features."""
        return self.size

    def forward(self, affine: Tensor) -> Tensor:
        """Returns the terms (..., n_terms) at the affine terms (..., columns)."""
        raise NotImplementedError

    def bind(self) -> Callable[[Tensor], Tensor]:
        """Returns `forward`, with its constants worked out once for many calls."""
        return self.forward

    def coefficients(self, weights: Tensor) -> Tensor:
        """Returns the terms' coefficients (n_terms, outputs), a linear function of weights (size, outputs).

        The sum of the squared weights should be the squared norm of the function, since ridges act on that.
        """
        return weights

    def symbolic(self, algebra: Algebra, arguments: Rows) -> Rows:
        """Returns the terms for an export, as expressions in `arguments` = (z, u)."""
        raise UnsupportedModelError(f"{type(self).__name__} cannot be exported. Give it a `symbolic` method.")

    # What training needs.

    def ridge_groups(self) -> list[Hashable | None]:
        """Labels each feature. Those with one label share a ridge, and those with None have no ridge."""
        return [self.name] * self.size

    def cost(self, n_columns: int) -> float:
        """Returns the multiply-adds that one evaluation of the terms takes."""
        return self.size * n_columns

    def dependence(self, n_columns: int) -> Dependence:
        """State groups decide by this which features the dynamics may use."""
        reads = np.ones((self.size, n_columns), bool)
        return Dependence(reads, ~reads)

    def inner_parameters(self) -> list[nn.Parameter]:
        """Returns the parameters inside the terms that are trained together with the weights."""
        return []

    def inner_gradient(self, affine: Tensor, coefficients: Tensor, adjoints: Tensor) -> Tensor:
        """Returns the gradient of Σ adjoints · (terms · coefficients) by the flattened inner parameters.

        Args:
            affine: (N, evaluations, columns).
            coefficients: (n_terms, outputs).
            adjoints: (N, rows, outputs, evaluations). The result is (N, rows, inner parameters).
        """
        return adjoints.new_zeros(*adjoints.shape[:2], 0)

    def inner_damping(self) -> list[np.ndarray]:
        """Returns how strongly Levenberg–Marquardt damps each inner parameter, relative to a weight."""
        return [np.ones(each.numel()) for each in self.inner_parameters()]

    # What a change of the model's structure needs.

    @property
    def accepts_new_columns(self) -> bool:
        """Whether `with_columns` can add states or inputs and leave the terms as they are."""
        return False

    def with_columns(self, change: ColumnChange) -> Rebuilt | None:
        """Returns the block for the new arguments, or None if no feature is left."""
        raise ValueError(
            f"{type(self).__name__} cannot follow a change of its arguments. Give it a `with_columns` method."
        )

    def removable(self) -> list[Removable]:
        """Returns what pruning may remove."""
        return []

    def keeping(self, keys: Collection[Hashable]) -> Rebuilt | None:
        """Returns the block with only these of its `removable` parts, or None if no feature is left."""
        return Rebuilt(self, list(range(self.size)))

    # What the summary and the model file need.

    def describe(self) -> str:
        return f"{self.size} {self.name}"

    def fault(self, n_columns: int) -> str | None:
        """Says what is wrong with a block that was read from a file, if anything is."""
        return None
