"""Ridge functions: features that each vary along one learned direction."""

from __future__ import annotations

from collections.abc import Collection, Hashable

import numpy as np
import torch
from torch import Tensor, nn

from kbrtorch.model.algebra import Algebra, Rows, affine_map
from kbrtorch.model.blocks.block import ColumnChange, Dependence, FeatureBlock, Rebuilt, Removable
from kbrtorch.model.storage import storable
from kbrtorch.support.arrays import pad, to_numpy


@storable
class Directions(FeatureBlock):
    """For each direction w, the hyperbola √(1 + s²) − 1 and the sigmoid s/√(1 + s²) of s = w · (1, z, u).

    All the hyperbolas come first. Both functions need no exponential, and grow at most linearly. The longer
    w is, the sharper they are. The directions are trained together with the weights.

    Args:
        vectors: (count, width). A width below the number of columns leaves out the last ones.
        n_unread: how many of the first states are left out, as integrators must be.
    """

    name = "directions"

    def __init__(self, vectors: Tensor, n_unread: int = 0) -> None:
        super().__init__()
        self.vectors, self.n_unread = nn.Parameter(vectors), n_unread

    @property
    def count(self) -> int:
        return len(self.vectors)

    @property
    def size(self) -> int:
        return 2 * self.count

    def masked_vectors(self) -> Tensor:
        """Returns the vectors, with zeros at the states that are left out."""
        if not self.n_unread:
            return self.vectors
        offsets, unread, others = self.vectors.tensor_split([1, 1 + self.n_unread], 1)
        return torch.cat([offsets, torch.zeros_like(unread), others], 1)

    def forward(self, affine: Tensor) -> Tensor:
        s = self._arguments(affine)
        root = (1 + s * s).sqrt()
        return torch.cat([root - 1, s / root], -1)

    def slopes(self, affine: Tensor, coefficients: Tensor) -> Tensor:
        """Returns ∂(terms · coefficients)/∂s, (..., outputs, count), for coefficients (size, outputs)."""
        s = self._arguments(affine)[..., None, :]
        inverse_root = (1 + s * s).rsqrt()
        of_hyperbolas, of_sigmoids = coefficients.T.chunk(2, 1)
        return of_hyperbolas * (s * inverse_root) + of_sigmoids * inverse_root**3

    def symbolic(self, algebra: Algebra, arguments: Rows) -> Rows:
        vectors = to_numpy(self.masked_vectors())
        s = affine_map(algebra, algebra.columns(arguments, range(vectors.shape[1] - 1)), vectors.T)
        root = algebra.sqrt(s * s + 1)
        return algebra.joined([root - 1, s / root])

    def cost(self, n_columns: int) -> float:
        return self.count * (n_columns + 10)

    def dependence(self, n_columns: int) -> Dependence:
        reads = np.zeros((self.size, n_columns), bool)
        reads[:, 1 + self.n_unread : self.vectors.shape[1]] = True
        return Dependence(reads, np.zeros_like(reads))

    def inner_parameters(self) -> list[nn.Parameter]:
        return [self.vectors]

    def inner_gradient(self, affine: Tensor, coefficients: Tensor, adjoints: Tensor) -> Tensor:
        by_argument = torch.einsum("nroe,neod->nrde", adjoints, self.slopes(affine, coefficients))
        by_vector = torch.einsum("nrde,nec->nrdc", by_argument, affine[..., : self.vectors.shape[1]])
        by_vector[..., 1 : 1 + self.n_unread] = 0
        return by_vector.flatten(2)

    def inner_damping(self) -> list[np.ndarray]:
        """A long direction may move further."""
        vectors = to_numpy(self.vectors)
        return [np.repeat(1 / (1 + np.square(vectors).sum(1)), vectors.shape[1])]

    @property
    def accepts_new_columns(self) -> bool:
        return True

    def with_columns(self, change: ColumnChange) -> Rebuilt:
        """A column that becomes a constant moves the offsets, so every feature keeps its values."""
        old = self.masked_vectors().detach()
        moves = {column: new for column, new in enumerate(change.places[: old.shape[1]]) if new is not None}
        reads_inputs = old.shape[1] == len(change.places) and not change.affine_in_new_inputs
        vectors = old.new_zeros(self.count, change.n_columns if reads_inputs else 1 + change.n_states)
        vectors[:, list(moves.values())] = old[:, list(moves)]
        if change.constants is not None:
            vectors[:, 0] += old @ change.constants[: old.shape[1]]
        return Rebuilt(Directions(vectors, self.n_unread), list(range(self.size)))

    def joined(self, more: Directions) -> Rebuilt:
        """Returns a block with these directions and then `more`, which is at least as wide."""
        own = self.masked_vectors().detach()
        own = pad(own, (0, more.vectors.shape[1] - own.shape[1]))
        block = Directions(torch.cat([own, more.vectors.detach()]), more.n_unread)
        new = [None] * more.count
        return Rebuilt(block, [*range(self.count), *new, *range(self.count, self.size), *new])

    def removable(self) -> list[Removable]:
        return [Removable(k, [k, self.count + k], self.vectors.shape[1]) for k in range(self.count)]

    def keeping(self, keys: Collection[Hashable]) -> Rebuilt | None:
        kept = [k for k in range(self.count) if k in keys]
        if not kept:
            return None
        block = Directions(self.vectors.detach()[kept], self.n_unread)
        return Rebuilt(block, [*kept, *(self.count + k for k in kept)])

    def describe(self) -> str:
        return f"{self.count} learned directions"

    def fault(self, n_columns: int) -> str | None:
        fits = self.vectors.ndim == 2 and 0 <= self.n_unread < self.vectors.shape[1] <= n_columns
        return None if fits else "do not fit the function's arguments"

    def _arguments(self, affine: Tensor) -> Tensor:
        return affine[..., : self.vectors.shape[1]] @ self.masked_vectors().to(affine.dtype).T
