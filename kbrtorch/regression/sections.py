"""Two kernels whose features are known explicitly, and so need no centres.

Both take the affine terms a = (1, z, u), of shape (..., 1 + q + m).
"""

from __future__ import annotations

import heapq
import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np
import torch
from torch import Tensor, nn


class Monomials(nn.Module):
    """The features of a polynomial kernel beyond its affine ones.

    Args:
        factors: for each monomial, the places in `a` of its factors, in rising order. Lower degrees come
            first, and every divisor of a monomial is there.
        norms: (count,), which make them orthonormal in the kernel's norm. A norm of 0 leaves one out.
    """

    norms: Tensor
    _columns: Tensor

    def __init__(self, factors: Sequence[Sequence[int]], norms: Tensor) -> None:
        super().__init__()
        self.factors, self.degree = [list(each) for each in factors], len(factors[-1])
        self.register_buffer("norms", norms)
        self._key = tuple(map(tuple, factors))
        table = [each + [0] * (self.degree - len(each)) for each in self.factors]
        self.register_buffer("_columns", torch.tensor(table, device=norms.device).T.contiguous(), False)

    @classmethod
    def leading(
        cls, degree: int, length_scales: Tensor, costs: Sequence[float], most: int, affine_in: int = 0
    ) -> Monomials | None:
        """Those of (1 + v·v′/ℓ²)^degree, for v = (z, u). If too many, those of least total cost.

        Args:
            degree: of the kernel.
            length_scales: ℓ, one for each entry that the kernel sees.
            costs: one for each entry of v, and positive. An infinite one leaves its entry out.
            most: how many to take at most.
            affine_in: how many of the last entries of v enter only by a factor 1 + u·u′.
        """
        size, chosen = len(costs), list[tuple[int, ...]]()
        free = size - affine_in
        waiting: list[tuple[float, tuple[int, ...]]] = [
            (cost, (place,)) for place, cost in enumerate(costs, 1)
        ]
        heapq.heapify(waiting)
        while waiting and waiting[0][0] < math.inf and len(chosen) < most:
            cost, factors = heapq.heappop(waiting)
            chosen += [factors] * (len(factors) > 1)
            for place in range(factors[-1], size + 1) if factors[-1] <= free else ():
                if len(factors) < degree or place > free:
                    heapq.heappush(waiting, (cost + costs[place - 1], (*factors, place)))
        chosen.sort(key=lambda factors: (len(factors), factors))
        scales = [1.0, *length_scales.tolist()]

        def norm(factors: tuple[int, ...]) -> float:
            factors = tuple(place for place in factors if place <= free)
            repeats = math.prod(map(math.factorial, Counter(factors).values()))
            return math.sqrt(math.perm(degree, len(factors)) / repeats) / math.prod(
                scales[k] for k in factors
            )

        return cls(chosen, length_scales.new_tensor(list(map(norm, chosen)))) if chosen else None

    def forward(self, affine: Tensor) -> Tensor:
        return reduce(torch.mul, (affine.index_select(-1, column) for column in self._columns))

    def pairs(self, n_affine: int) -> list[int]:
        """For each monomial, an earlier entry of (a, monomials), and the entry of a that multiplies it."""
        return _tables(self._key, n_affine)[0]

    def derivatives(self, n_affine: int) -> np.ndarray:
        """Rows (k, j, n, i), which say that ∂ monomial k/∂a_j is n times entry i of (a, monomials)."""
        return _tables(self._key, n_affine)[1]


@lru_cache(64)
def _tables(monomials: tuple[tuple[int, ...], ...], n_affine: int) -> tuple[list[int], np.ndarray]:
    place: dict[tuple[int, ...], int] = {(j,): j for j in range(n_affine)}
    place |= {each: k for k, each in enumerate(monomials, n_affine)}
    pairs = [place[half] for each in monomials for half in (each[:-1], each[-1:])]
    derivatives = [
        (k, j, n, place[each[: each.index(j)] + each[each.index(j) + 1 :]])
        for k, each in enumerate(monomials)
        for j, n in Counter(each).items()
    ]
    return pairs, np.array(derivatives)


class Directions(nn.Module):
    """An additive kernel along learned directions w: bends √(1 + s²) − 1 and steps s/√(1 + s²) of s = w·a.

    They need no exponential, and grow at most linearly. The longer w is, the sharper they are.

    Args:
        vectors: (count, width). A width below that of `a` leaves out its last entries.
        hidden: how many of the first states they leave out.
    """

    def __init__(self, vectors: Tensor, hidden: int = 0) -> None:
        super().__init__()
        self.vectors, self.hidden = nn.Parameter(vectors), hidden

    def seen(self) -> Tensor:
        """The vectors, with zeros at the hidden states."""
        if not self.hidden:
            return self.vectors
        offsets, unseen, others = self.vectors.tensor_split([1, 1 + self.hidden], 1)
        return torch.cat([offsets, torch.zeros_like(unseen), others], 1)

    def forward(self, affine: Tensor) -> Tensor:
        """All the bends, and then all the steps."""
        along = self._along(affine)
        length = (1 + along * along).sqrt()
        return torch.cat([length - 1, along / length], -1)

    def gains(self, affine: Tensor, coefficients: Tensor) -> Tensor:
        """∂(features · coefficients)/∂s, (..., outputs, count), for coefficients (2 · count, outputs)."""
        along = self._along(affine)[..., None, :]
        inverse, (bends, steps) = (1 + along * along).rsqrt(), coefficients.T.chunk(2, 1)
        return bends * (along * inverse) + steps * inverse**3

    def _along(self, affine: Tensor) -> Tensor:
        return affine[..., : self.vectors.shape[1]] @ self.seen().to(affine.dtype).T
