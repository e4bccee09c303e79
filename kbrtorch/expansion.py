"""The function that RLS learns: an affine part plus a weighted sum of kernel sections."""

from __future__ import annotations

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from kbrtorch.arrays import identity
from kbrtorch.kernels import Gaussian, Kernel

Function = Callable[[Tensor, Tensor], Tensor]


class KernelExpansion(nn.Module):
    """g(z, u) = a + A z + B u + Σ_j K(v, c_j) (α_j + β_j u), for z (..., q) and u (..., m).

    The control-affine form has v = z. The general form has v = (z, u) and no β. With m = 0, u is ignored.

    `weight` holds the coefficients in a basis that is orthonormal in the kernel's own norm, so that a ridge
    is its sum of squares and any optimiser can train it. That basis holds only for these centres and length
    scales, so they are frozen until `requires_grad_()` is called on them.

    Args:
        weight: (features, outputs).
        scale: (outputs,), the size of each output.
        centres: (M, dimensions of v). With M = 0 the function is affine.
        whitening: (M, M), with whiteningᵀ K(c, c) whitening = I.
        kernel: K.
        n_inputs: m.
        control_affine: which of the two forms.
        pinned: whether a is tied to make g(0, 0) = 0.
    """

    scale: Tensor
    whitening: Tensor

    def __init__(
        self,
        weight: Tensor,
        scale: Tensor,
        centres: Tensor,
        whitening: Tensor,
        kernel: Kernel,
        n_inputs: int,
        control_affine: bool,
        pinned: bool,
    ) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight)
        self.centres = nn.Parameter(centres, requires_grad=False)
        self.register_buffer("scale", scale)
        self.register_buffer("whitening", whitening)
        self.kernel = copy.deepcopy(kernel).to(centres).requires_grad_(False)
        self.n_inputs, self.control_affine, self.pinned = n_inputs, control_affine, pinned
        self.n_states = centres.shape[1] - (0 if control_affine else n_inputs)
        self.n_copies = 1 + n_inputs * control_affine  # of the sections: once plain, and once for each input
        self.n_affine = 1 + self.n_states + n_inputs
        self.n_unpenalised = self.n_affine - pinned

    def terms(self, z: Tensor, u: Tensor) -> Tensor:
        """[1, z, u, k, u₁k, u₂k, ...], which `coefficients` multiply."""
        u = u[..., : self.n_inputs]
        return self._join(z, u, self._sections(z, u))

    def coefficients(self) -> Tensor:
        """(terms, outputs)."""
        return self._unwhiten(self.weight * self.scale)

    def basis(self) -> Tensor:
        """(terms, features): `terms @ basis` are the features that `weight` multiplies."""
        return self._unwhiten(identity(len(self.weight), self.weight))

    def bind(self) -> Function:
        """g, with the coefficients worked out once for many calls."""
        coefficients = self.coefficients()
        return lambda z, u: self.terms(z, u) @ coefficients

    def forward(self, z: Tensor, u: Tensor | None = None) -> Tensor:
        if u is None and self.n_inputs:
            raise ValueError("This function depends on the input. Pass u.")
        return self.bind()(z, z if u is None else u)

    def linearise(self, z: Tensor, u: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """g (N, outputs), ∂g/∂z (N, outputs, q) and the terms, at z (N, q), with no gradients kept."""
        u, q = u[:, : self.n_inputs], self.n_states
        if len(self.centres) and not isinstance(self.kernel, Gaussian):
            with torch.enable_grad():
                z = z.detach().requires_grad_()
                terms = self.terms(z, u)
                value = terms @ coefficients
                rows = [torch.autograd.grad(each.sum(), z, retain_graph=True)[0] for each in value.unbind(1)]
            return value.detach(), torch.stack(rows, 1), terms.detach()
        terms = self.terms(z, u)
        slope = coefficients[1 : 1 + q].T.expand(len(z), -1, -1)
        if not isinstance(self.kernel, Gaussian) or not len(self.centres):
            return terms @ coefficients, slope, terms
        # ∂k_j/∂z = k_j (c_j − z)/ℓ², so one product gives the value and every slope.
        affine, weights = coefficients[: self.n_affine], coefficients[self.n_affine :]
        moments = torch.cat([torch.ones_like(self.centres[:, :1]), self.centres[:, :q]], 1)
        moments = weights[:, :, None] * moments.repeat(self.n_copies, 1)[:, None]
        sums = (terms[:, self.n_affine :] @ moments.flatten(1)).view(len(z), -1, 1 + q)
        curvature = (self.kernel.length_scale**-2).expand(self.centres.shape[1])[:q]
        slope = slope + (sums[..., 1:] - sums[..., :1] * z[:, None]) * curvature
        return terms[:, : self.n_affine] @ affine + sums[..., 0], slope, terms

    def _sections(self, z: Tensor, u: Tensor) -> Tensor:
        if not len(self.centres):
            return z[..., :0]
        return self.kernel(z if self.control_affine else torch.cat([z, u], -1), self.centres)

    def _join(self, z: Tensor, u: Tensor, sections: Tensor) -> Tensor:
        driven = [sections * u[..., i : i + 1] for i in range(self.n_copies - 1)]
        return torch.cat([torch.ones_like(z[..., :1]), z, u, sections, *driven], -1)

    def _unwhiten(self, weight: Tensor) -> Tensor:
        affine, whitened = weight[: self.n_unpenalised], weight[self.n_unpenalised :]
        blocks = self.whitening @ whitened.reshape(self.n_copies, len(self.centres), weight.shape[1])
        if self.pinned:
            at_rest = self._sections(weight.new_zeros(1, self.n_states), weight.new_zeros(1, self.n_inputs))
            affine = torch.cat([-at_rest @ blocks[0], affine])
        return torch.cat([affine, blocks.flatten(0, 1)])
