"""The few operations that a model's parts need, to write themselves as a CasADi, ONNX or C expression."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

Rows = Any  # a batch of symbolic row vectors, on which + − * / act entry by entry


class UnsupportedModelError(ValueError):
    """The model has a part that a back end cannot compute."""


class Algebra(Protocol):
    """The operations on `Rows`. Each export supplies its own."""

    def row(self, values: np.ndarray) -> Rows: ...
    def product(self, rows: Rows, matrix: np.ndarray) -> Rows: ...
    def columns(self, rows: Rows, places: Sequence[int]) -> Rows: ...
    def joined(self, parts: Sequence[Rows]) -> Rows: ...

    sqrt: Any
    exp: Any
    sin: Any
    maximum: Any
    minimum: Any


def affine_map(algebra: Algebra, rows: Rows, matrix: np.ndarray) -> Rows:
    """Returns (1, rows) · matrix, so the first row of `matrix` is the offset."""
    return algebra.product(rows, matrix[1:]) + algebra.row(matrix[0])
