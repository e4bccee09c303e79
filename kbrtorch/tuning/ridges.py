"""The regularisation of fine-tuning: one ridge for each kind of unknown, set by the evidence."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from kbrtorch.regression.expansion import MOST_CANCELLATION, KernelExpansion

_CANCELLATION_COST = 0.02  # the share of the loss that it adds, at the limit


class Ridges:
    """For the `unknowns` of `functions`, in one vector. Affine parts have none.

    Args:
        functions: the field and the output map.
        fixed: the ridge of every weight, if the user chose one.
        floor: the least that the evidence may choose for a weight.
    """

    def __init__(self, functions: list[KernelExpansion], fixed: float | None, floor: float) -> None:
        self._fixed, self._floor = fixed, floor
        numbers, kinds, cancellations, are_weights = itertools.count(1), [], [], []
        for function in functions:
            degrees = [] if function.monomials is None else list(map(len, function.monomials.factors))
            labels = ["centre"] * function.n_sections + degrees + ["direction"] * 2 * function.n_directions
            number = {label: next(numbers) for label in dict.fromkeys(labels)}
            outputs, vectors = len(function.scale), sum(each.numel() for each in function.unknowns()[1:])
            kinds += outputs * ([0] * function.n_unpenalised + [number[label] for label in labels])
            kinds += [next(numbers)] * vectors
            sizes = function.basis().detach().square().sum(0)
            cancellations += [sizes.repeat(outputs), sizes.new_zeros(vectors)]
            are_weights += [True] * function.weight.numel() + [False] * vectors
        self._cancellation = torch.cat(cancellations)  # how much each unknown adds to its square
        self._kinds = torch.tensor(kinds, device=self._cancellation.device)
        self._are_weights = torch.tensor(are_weights, device=self._kinds.device) & (self._kinds > 0)
        self.values = torch.zeros_like(self._cancellation)

    def update(self, normal: Tensor, point: Tensor, noise: float) -> None:
        """MacKay's rule for each kind: ridge = noise · (unknowns that the data fix) / ‖unknowns‖²."""
        if self._fixed is not None:
            self.values = self._fixed * self._are_weights.to(point.dtype)
            return
        ridge = self.values.maximum(1e-11 * normal.diagonal() + 1e-9 * noise)
        factor, failed = torch.linalg.cholesky_ex(normal + ridge.diag())
        if failed:
            return
        determined = 1 - ridge * torch.cholesky_inverse(factor).diagonal()
        members = torch.nn.functional.one_hot(self._kinds).to(point.dtype)
        counts, sizes = (members @ (each @ members) for each in (determined, point.square()))
        wanted = (noise * counts.clamp_min(1e-3) / sizes).maximum(self._floor * self._are_weights)
        # A kind that is held at zero would otherwise be held ever harder, and could never come back.
        wanted = wanted.minimum((members * normal.diagonal()[:, None]).amax(0)[self._kinds] + self._floor)
        self.values = wanted.where((sizes > 0) & (self._kinds > 0), self.values)

    def against_rounding(self, loss: float) -> Tensor:
        """`values`, and what it takes to keep the terms of a wide kernel from cancelling."""
        return (
            self.values
            + _CANCELLATION_COST * loss / MOST_CANCELLATION**2 * self._cancellation * self._are_weights
        )


def correlation_length(residuals: Tensor) -> float:
    """How many successive residuals (runs, K, p) are worth one independent one."""
    length = residuals.shape[1]
    spectrum = torch.view_as_real(torch.fft.rfft(residuals.mT, 1 << (2 * length - 1).bit_length()))
    correlation = torch.fft.irfft(spectrum.square().sum((0, 1)).sum(1))[:length]
    return float(2 * (correlation / correlation[0]).square().sum() - 1)
