"""The interface of a penalty, which training adds to its loss."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from kbrtorch.support.arrays import CPU, identity
from kbrtorch.support.devices import Bridge, copy_on

if TYPE_CHECKING:
    from kbrtorch.model.dynamics import Dynamics


class Penalty:
    """A sum of squares ‖r‖², where the residuals r depend on the model's parameters.

    A new penalty needs only `residuals`.

    Attributes:
        one_sided: whether only positive residuals count, as for a constraint r ≤ 0.
        weight: the factor of ‖r‖² in the objective. By default it is the present loss, so that a residual of
            1 doubles the objective, whatever the units and the amount of data.
    """

    one_sided = False
    weight: float | None = None

    def residuals(self, model: Dynamics) -> Tensor:
        """Returns r, (N,), computed in torch from the model's parameters."""
        raise NotImplementedError

    def fixed_at(self, model: Dynamics) -> Penalty:
        """Returns the penalty for one iteration. It may choose here what must not move during a step."""
        return self

    def jacobian(self, model: Dynamics, rows: Tensor) -> Tensor:
        """Returns the derivatives of the residuals at `rows`, a mask (N,), by the `trained_parameters`."""
        if not rows.any():
            return model.envelope.z_rest.new_zeros(0, model.size)
        leaves = [each for function in model.functions for each in function.parameters()]
        were_trained = [each.requires_grad for each in leaves]
        try:
            with torch.enable_grad():
                return self._by_autograd(model, rows)
        finally:
            for each, was_trained in zip(leaves, were_trained, strict=True):
                each.requires_grad_(was_trained)

    def value(self, model: Dynamics) -> Tensor:
        """Returns ‖r‖²."""
        residuals = self.residuals(model)
        return (residuals.relu() if self.one_sided else residuals).square().sum()

    def _by_autograd(self, model: Dynamics, rows: Tensor) -> Tensor:
        leaves = [
            each.requires_grad_()
            for function in model.functions
            for each in (function.weight, *function.trained_parameters()[1:])
        ]
        values = self.residuals(model)[rows]
        if not values.requires_grad:
            raise ValueError(
                "A penalty has no gradient. Compute it in torch from model(t, z, u) or model.output(z, u)."
            )
        seeds = identity(len(values), values)
        found: tuple[Tensor | None, ...]
        gradients = partial(torch.autograd.grad, values, leaves, retain_graph=True, allow_unused=True)
        try:
            found = gradients(seeds, is_grads_batched=True)
        except RuntimeError:  # compiled gradients cannot be batched
            by_row = zip(*map(gradients, seeds), strict=True)
            found = tuple(None if each[0] is None else torch.stack(each) for each in by_row)
        weights, columns = [function.weight for function in model.functions], []
        for leaf, gradient in zip(leaves, found, strict=True):
            gradient = leaf.new_zeros(len(values), *leaf.shape) if gradient is None else gradient
            is_weight = any(leaf is each for each in weights)  # those are ordered output by output
            columns.append((gradient.mT if is_weight else gradient).flatten(1))
        return torch.cat(columns, 1).nan_to_num(0, 0, 0)


class _FunctionPenalty(Penalty):
    def __init__(self, function: Callable[[Dynamics], Tensor]) -> None:
        self._function = function

    def residuals(self, model: Dynamics) -> Tensor:
        values = self._function(model)
        if not isinstance(values, Tensor):
            raise TypeError(f"A penalty must return a tensor of residuals, got {type(values).__name__}.")
        return values.flatten()


class _PenaltyOnDevice(Penalty):
    """One that holds tensors on a GPU, and so must see a copy of the model there."""

    def __init__(self, penalty: Penalty, device: torch.device) -> None:
        self._penalty, self._device = penalty, device
        self.one_sided, self.weight = penalty.one_sided, penalty.weight

    def residuals(self, model: Dynamics) -> Tensor:
        return Bridge(self._penalty.residuals, self._device)(model)

    def fixed_at(self, model: Dynamics) -> Penalty:
        return _PenaltyOnDevice(self._penalty.fixed_at(copy_on(model, self._device)), self._device)


def penalty_factor(penalties: Iterable[Penalty], model: Dynamics) -> float:
    """Returns the factor by which they raise an error, if each is weighted by the loss."""
    return math.sqrt(1 + sum(float(each.value(model)) for each in penalties))


def as_penalties(given: object, model: Dynamics, device: torch.device = CPU) -> list[Penalty]:
    """Accepts a list of `Penalty` objects, or of functions from a model to its residuals, and tries each.

    `device` is where the user had the model, which is now on the CPU.
    """
    if not isinstance(given, list | tuple) or not all(isinstance(e, Penalty) or callable(e) for e in given):
        raise TypeError("penalties must be a list of functions, each from a model to a tensor of residuals.")
    penalties = [each if isinstance(each, Penalty) else _FunctionPenalty(each) for each in given]
    for number, each in enumerate(penalties):
        try:
            value = each.value(model)
        except RuntimeError:
            if device == CPU:
                raise
            penalties[number] = _PenaltyOnDevice(each, device)
            value = penalties[number].value(model)
        if not value.isfinite():
            raise ValueError(f"Penalty {number} is not finite for this model. Check its formula.")
    return penalties
