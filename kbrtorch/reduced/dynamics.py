"""The reduced equations ż = F(z, u), y = H(z, u), apart from any solver."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from kbrtorch.closures import Closure
from kbrtorch.expansion import Function, KernelExpansion
from kbrtorch.reduced.envelope import Envelope


class Dynamics(nn.Module):
    """A closure and an output map inside an envelope. Inputs and outputs are in the user's units."""

    def __init__(self, closure: Closure, output_map: KernelExpansion, envelope: Envelope) -> None:
        super().__init__()
        self.closure, self.output_map, self.envelope = closure, output_map, envelope
        self.order = len(envelope.z_rest)
        self.n_inputs, self.n_outputs = len(envelope.u_shift), len(envelope.y_shift)

    def vector_field(self) -> Function:
        """F(z, u), with its constants worked out once for many calls."""
        envelope, closure = self.envelope, self.closure.bind()

        def field(z: Tensor, u: Tensor) -> Tensor:
            inside = envelope.within_limits(z)
            return closure(inside, envelope.scaled_input(u)) + (z - inside) @ envelope.dynamics_slope.T

        return field

    def forward(self, t: Tensor | float, z: Tensor, u: Tensor | None = None) -> Tensor:
        """ż (..., q) at z (..., q) and u (..., m), which is the rest input by default. t has no effect."""
        return self.vector_field()(*self._paired(z, u))

    def output(self, z: Tensor, u: Tensor | None = None) -> Tensor:
        """y (..., p) at z (..., q). It depends on u only if the original's output does."""
        envelope = self.envelope
        z, u = self._paired(z, u)
        inside = envelope.within_limits(z)
        scaled = self.output_map(inside, envelope.scaled_input(u)) + (z - inside) @ envelope.output_slope.T
        return envelope.y_shift + envelope.y_scale * scaled

    def _paired(self, z: Tensor, u: Tensor | None) -> tuple[Tensor, Tensor]:
        rest = self.envelope.u_rest
        u = rest if u is None else u
        z, u = (torch.as_tensor(values, dtype=rest.dtype, device=rest.device) for values in (z, u))
        if z.shape[-1:] != (self.order,) or u.shape[-1:] != (self.n_inputs,):
            raise ValueError(
                f"Expected z (..., {self.order}) and u (..., {self.n_inputs}), "
                f"got {tuple(z.shape)} and {tuple(u.shape)}."
            )
        if z.shape[:-1] == u.shape[:-1]:
            return z, u
        batch = torch.broadcast_shapes(z.shape[:-1], u.shape[:-1])
        return z.expand(*batch, -1), u.expand(*batch, -1)
