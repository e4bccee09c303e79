"""From derivatives by C's padded coefficients and directions to those by a model's weights."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from kbrtorch.native.layout import Build, term_places
from kbrtorch.support.arrays import identity

if TYPE_CHECKING:
    from kbrtorch.reduced.dynamics import Dynamics

_USES, _MOST_COLUMNS = 5, 800


class Columns:
    """The field's coefficients by output and its directions, and then the same of the output map.

    The conversion holds for the model's present weights.
    """

    @torch.no_grad()
    def __init__(self, model: Dynamics, build: Build) -> None:
        self._functions = model.closure.regression, model.output_map
        self._affine, self._bases, self._widths = 1 + model.order + model.n_inputs, [], list[int]()
        for function in self._functions:
            places, terms = term_places(function, self._affine, build)
            basis = function.basis().double()
            self._bases.append(basis.new_zeros(terms, len(function.weight)))
            self._bases[-1][places] = basis
            self._widths += [len(function.scale) * terms, build.whole(function.n_directions) * self._affine]
        self._at_rest = [function.gains_at_rest().double() for function in self._functions]
        self.count, self._uses = sum(self._widths), 0
        self._matrix: np.ndarray | None = None

    def convert(self, rows: Tensor) -> Tensor:
        """From (N, count), the derivatives (N, size) by the model's `unknowns`."""
        parts, found = rows.split(self._widths, 1), []
        for k, (function, basis) in enumerate(zip(self._functions, self._bases, strict=True)):
            by_coefficients = parts[2 * k].unflatten(1, (-1, len(basis)))
            by_directions = parts[2 * k + 1].unflatten(1, (-1, self._affine))[:, : function.n_directions]
            found += function.to_unknowns(by_coefficients, by_directions, basis, self._at_rest[k])
        return torch.cat(found, 1)

    def convert_one(self, row: np.ndarray) -> np.ndarray:
        """Likewise. Weights that serve again and again, as in a closed loop, are worth a matrix."""
        self._uses += 1
        if self._uses == _USES and self.count <= _MOST_COLUMNS:
            self._matrix = self.convert(identity(self.count, self._bases[0])).numpy()
        return (
            self.convert(torch.from_numpy(row)[None])[0].numpy()
            if self._matrix is None
            else row @ self._matrix
        )
