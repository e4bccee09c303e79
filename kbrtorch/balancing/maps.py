"""The reduction map Π(x) = Tᵀ (k(x) − k(x_rest)), for three kinds of sections k."""

from __future__ import annotations

import copy
from typing import Self

import torch
from torch import Tensor, nn

from kbrtorch.kernels import Kernel


class BalancingMap(nn.Module):
    """Maps x (..., n) to z (..., q), and the rest point to zero. Here the sections are x − x_rest."""

    weights: Tensor  # T, (sections, q)
    x_rest: Tensor

    def __init__(self, weights: Tensor, x_rest: Tensor) -> None:
        super().__init__()
        self.register_buffer("weights", weights)
        self.register_buffer("x_rest", x_rest)

    def sections(self, offset: Tensor) -> Tensor:
        return offset

    def forward(self, x: Tensor) -> Tensor:
        return (self.sections(x - self.x_rest) - self.sections(torch.zeros_like(self.x_rest))) @ self.weights

    def pushforward(self, x: Tensor, velocity: Tensor) -> Tensor:
        """J_Π(x) · velocity, by autograd.

        The pull-back is linear, and its transpose is the push-forward. Reverse mode alone is quicker here.
        """
        x, velocity = torch.broadcast_tensors(x, velocity)
        if not torch.is_grad_enabled() and not torch.is_inference_mode_enabled():
            # torch.func takes seconds to import, and plain autograd does here.
            with torch.enable_grad():
                x, covector = x.detach().requires_grad_(), x.new_zeros(*x.shape[:-1], self.weights.shape[1])
                (pulled,) = torch.autograd.grad(
                    (self(x) * covector.requires_grad_()).sum(), x, create_graph=True
                )
                return torch.autograd.grad((pulled * velocity.detach()).sum(), covector)[0]
        z, pull_back, *_ = torch.func.vjp(self.forward, x)
        _, push, *_ = torch.func.vjp(lambda covector: pull_back(covector)[0], torch.zeros_like(z))
        return push(velocity)[0]

    def jacobian(self, x: Tensor) -> Tensor:
        """J_Π(x), (..., q, n), by autograd."""
        order = self.weights.shape[1]
        return torch.func.jacrev(lambda at: self(at).reshape(-1, order).sum(0))(x).movedim(0, -2)

    def with_weights(self, weights: Tensor) -> Self:
        changed = copy.deepcopy(self)
        changed.weights = weights.clone(memory_format=torch.contiguous_format)
        return changed


class KernelMap(BalancingMap):
    """Sections K(x − x_rest, point_i)."""

    points: Tensor

    def __init__(self, weights: Tensor, x_rest: Tensor, kernel: Kernel, points: Tensor) -> None:
        super().__init__(weights, x_rest)
        self.kernel = copy.deepcopy(kernel).to(points).requires_grad_(False)
        self.register_buffer("points", points)

    def sections(self, offset: Tensor) -> Tensor:
        return self.kernel(offset, self.points)


class CompressedMap(BalancingMap):
    """`then` of the coordinates Tᵀ (x − x_rest) of a field, or of a black box's start."""

    def __init__(self, weights: Tensor, x_rest: Tensor, then: nn.Module) -> None:
        super().__init__(weights, x_rest)
        self.then = then

    def forward(self, x: Tensor) -> Tensor:
        return self.then(super().forward(x))


class GradientMap(KernelMap):
    """Sections g_i · (v − point_i) K(v, point_i), where v = (x − x_rest) · relevance."""

    gradients: Tensor
    relevance: Tensor

    def __init__(
        self,
        weights: Tensor,
        x_rest: Tensor,
        kernel: Kernel,
        points: Tensor,
        gradients: Tensor,
        relevance: Tensor,
    ) -> None:
        super().__init__(weights, x_rest, kernel, points)
        self.register_buffer("gradients", gradients)
        self.register_buffer("relevance", relevance)

    def sections(self, offset: Tensor) -> Tensor:
        v = offset * self.relevance
        return (v @ self.gradients.T - (self.gradients * self.points).sum(-1)) * self.kernel(v, self.points)
