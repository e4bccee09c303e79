"""The features of a polynomial kernel, which are known explicitly and so need no centres."""

from __future__ import annotations

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from kbrtorch.model.algebra import Algebra, Rows
from kbrtorch.model.blocks.block import ColumnChange, Dependence, FeatureBlock, Rebuilt, Removable
from kbrtorch.model.storage import storable

Factors = tuple[int, ...]


@storable
class Monomials(FeatureBlock):
    """Products of two or more columns.

    Args:
        factors: for each monomial, its columns in rising order. Lower degrees come first, and every divisor
            of a monomial is there too, since C computes each from an earlier one.
        norms: (count,), the scales that make them orthonormal in the kernel's norm.
    """

    name = "monomials"
    norms: Tensor
    _columns: Tensor

    def __init__(self, factors: Sequence[Sequence[int]], norms: Tensor) -> None:
        super().__init__()
        self.factors: tuple[Factors, ...] = tuple(map(tuple, factors))
        self.degree = len(factors[-1])
        self.register_buffer("norms", norms)
        table = [each + (0,) * (self.degree - len(each)) for each in self.factors]  # column 0 holds ones
        self.register_buffer("_columns", torch.tensor(table, device=norms.device).T.contiguous(), False)

    @classmethod
    def leading(
        cls, degree: int, length_scales: Tensor, costs: Sequence[float], most: int, affine_in: int = 0
    ) -> Monomials | None:
        """Returns the monomials of (1 + v·v′/ℓ²)^degree for v = (z, u), or those of least total cost.

        Args:
            degree: of the kernel.
            length_scales: ℓ, one for each entry of v that the kernel reads.
            costs: a positive number for each entry of v. An infinite cost leaves its entry out.
            most: the largest number of monomials.
            affine_in: how many of the last entries of v enter only through a factor 1 + u·u′.
        """
        n_nonlinear = len(costs) - affine_in
        waiting: list[tuple[float, Factors]] = [(cost, (column,)) for column, cost in enumerate(costs, 1)]
        heapq.heapify(waiting)
        chosen: list[Factors] = []
        while waiting and waiting[0][0] < math.inf and len(chosen) < most:
            cost, factors = heapq.heappop(waiting)
            if len(factors) > 1:
                chosen.append(factors)
            if factors[-1] > n_nonlinear:
                continue
            for column in range(factors[-1], len(costs) + 1):
                if len(factors) < degree or column > n_nonlinear:
                    heapq.heappush(waiting, (cost + costs[column - 1], (*factors, column)))
        chosen.sort(key=lambda factors: (len(factors), factors))
        scales = [1.0, *length_scales.tolist()]

        def norm(factors: Factors) -> float:
            nonlinear = [column for column in factors if column <= n_nonlinear]
            repeats = math.prod(map(math.factorial, Counter(nonlinear).values()))
            multinomial = math.perm(degree, len(nonlinear)) / repeats
            return math.sqrt(multinomial) / math.prod(scales[column] for column in nonlinear)

        return cls(chosen, length_scales.new_tensor(list(map(norm, chosen)))) if chosen else None

    @classmethod
    def of_parameters(cls, degree: int, columns: Sequence[int], n_columns: int, like: Tensor) -> Monomials:
        """Returns the monomials up to that degree in those `columns`, alone and times each other column."""
        powers = [
            each for k in range(1, degree + 1) for each in itertools.combinations_with_replacement(columns, k)
        ]
        others = [each for each in range(1, n_columns) if each not in columns]
        chosen = [tuple(sorted((other, *each))) for other in others for each in powers]
        chosen += [each for each in powers if len(each) > 1]
        chosen.sort(key=lambda factors: (len(factors), factors))
        return cls(chosen, like.new_ones(len(chosen)))

    @property
    def size(self) -> int:
        return len(self.factors)

    def forward(self, affine: Tensor) -> Tensor:
        return reduce(torch.mul, (affine.index_select(-1, column) for column in self._columns))

    def coefficients(self, weights: Tensor) -> Tensor:
        return weights * self.norms[:, None]

    def symbolic(self, algebra: Algebra, arguments: Rows) -> Rows:
        by_degree = []
        for _, monomials in itertools.groupby(self.factors, len):
            places = np.array(list(monomials)).T - 1
            first, *others = (algebra.columns(arguments, each.tolist()) for each in places)
            by_degree.append(math.prod(others, start=first))
        return algebra.joined(by_degree)

    def ridge_groups(self) -> list[Hashable | None]:
        return [len(each) for each in self.factors]

    def cost(self, n_columns: int) -> float:
        return 0  # one product each, which the cost of a weight includes

    def dependence(self, n_columns: int) -> Dependence:
        factors = np.zeros((self.size, n_columns), bool)
        for row, each in zip(factors, self.factors, strict=True):
            row[list(each)] = True
        return Dependence(factors, factors)

    @property
    def accepts_new_columns(self) -> bool:
        return True

    def with_columns(self, change: ColumnChange) -> Rebuilt | None:
        """A monomial with a constant factor is a multiple of one of its divisors, and is dropped."""
        new_column = {old: new for old, new in enumerate(change.places) if new is not None}
        kept = [k for k, each in enumerate(self.factors) if set(each) <= new_column.keys()]
        return self._rebuilt([[new_column[old] for old in self.factors[k]] for k in kept], kept)

    def removable(self) -> list[Removable]:
        return [Removable(each, [k], requires=_divisors(each)) for k, each in enumerate(self.factors)]

    def keeping(self, keys: Collection[Hashable]) -> Rebuilt | None:
        kept = [k for k, each in enumerate(self.factors) if each in keys]
        return self._rebuilt([self.factors[k] for k in kept], kept)

    def describe(self) -> str:
        return f"{self.size} monomials up to degree {self.degree}"

    def fault(self, n_columns: int) -> str | None:
        if self.norms.shape != (self.size,):
            return f"have {tuple(self.norms.shape)} norms, and not {self.size}"
        known: set[Hashable] = {(column,) for column in range(1, n_columns)}
        for each in self.factors:
            is_new = len(each) > 1 and each not in known and list(each) == sorted(each)
            if not (is_new and _divisors(each) <= known):
                return f"have {list(each)} out of place"
            known.add(each)
        return None

    def _rebuilt(self, factors: Sequence[Sequence[int]], kept: list[int]) -> Rebuilt | None:
        return Rebuilt(Monomials(factors, self.norms[kept]), list(kept)) if kept else None


def _divisors(factors: Factors) -> frozenset[Hashable]:
    """Returns the monomials that lack one of the factors."""
    return frozenset(factors[:k] + factors[k + 1 :] for k in range(len(factors)))
