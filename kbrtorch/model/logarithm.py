"""Positive outputs, of which the core gives the logarithm."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.model.algebra import Algebra, Rows
from kbrtorch.model.storage import storable
from kbrtorch.model.transforms import Array, OutputTransform


def logarithm_of(positive: Sequence[int]) -> OutputTransform:
    """Returns the transform for those positive outputs, which is the identity if there are none."""
    return Logarithm(list(positive)) if len(positive) else OutputTransform()


@storable
@dataclass
class Logarithm(OutputTransform):
    """y = exp(the core's y) for the outputs at the places `positive`."""

    positive: list[int]

    def to_user(self, y: Array) -> Array:
        if isinstance(y, Tensor):
            mask = self._mask_like(y)
            return torch.where(mask, y.where(mask, 0).exp(), y)  # the other outputs must not overflow
        result = y.copy()
        with np.errstate(over="ignore"):
            result[..., self.positive] = np.exp(y[..., self.positive])
        return result

    def to_core(self, y: Tensor) -> Tensor:
        logarithms = y.where(y > 0, 1).log().where(y > 0, torch.nan)
        return torch.where(self._mask_like(y), logarithms, y)

    def std_to_user(self, std: Array, y: Array) -> Array:
        result = 1 * std
        result[..., self.positive] *= self.to_user(y)[..., self.positive]
        return result

    def measurements_to_core(self, y: np.ndarray, noise: np.ndarray | None) -> tuple[np.ndarray, Any]:
        """A reading within the noise of zero says only that the output is that small."""
        least = 0 if noise is None else noise[self.positive]
        levels = np.maximum(y[..., self.positive], least)
        levels = np.where(levels > 0, levels, np.nan)
        converted = y.copy()
        converted[..., self.positive] = np.log(levels)
        if noise is None:
            return converted, None
        deviations = np.full(y.shape, noise)
        deviations[..., self.positive] /= np.nan_to_num(levels, nan=1)
        return converted, deviations

    def symbolic(self, algebra: Algebra, y: Rows, count: int) -> Rows:
        is_positive = self.mask(count).astype(float)
        chosen, others = algebra.row(is_positive), algebra.row(1 - is_positive)
        return algebra.exp(y * chosen) * chosen + y * others

    def for_outputs(self, kept: Sequence[int]) -> OutputTransform:
        return logarithm_of(np.flatnonzero(np.isin(kept, self.positive)).tolist())

    def describe(self, names: Sequence[str]) -> dict[str, list[str]]:
        return {"positive": [names[k] for k in self.positive]} if self.positive else {}

    def fault(self, n_outputs: int) -> str | None:
        are_outputs = all(type(each) is int and 0 <= each < n_outputs for each in self.positive)
        return None if are_outputs else "has positive channels that are no outputs"

    def mask(self, count: int) -> np.ndarray:
        """Returns which of `count` outputs are positive."""
        mask = np.zeros(count, bool)
        mask[self.positive] = True
        return mask

    def _mask_like(self, y: Tensor) -> Tensor:
        return torch.from_numpy(self.mask(y.shape[-1])).to(y.device)
