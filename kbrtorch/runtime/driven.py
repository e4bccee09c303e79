"""A model under a given input, as torchdiffeq's solvers take it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from kbrtorch.model.dynamics import Dynamics
from kbrtorch.signals import Signal
from kbrtorch.support.arrays import as_tensor


class DrivenODE(nn.Module):
    """A model under a given input: (t, z) → ż."""

    def __init__(self, model: Dynamics, signal: Callable[[Tensor], Any]) -> None:
        super().__init__()
        self.model, self.signal = model, signal

    def forward(self, t: Tensor, z: Tensor) -> Tensor:
        def at(time: Tensor) -> Tensor:
            return torch.atleast_1d(as_tensor(self.signal(time), "u(t)", z.device, dtype=z.dtype))

        return self.model(t, z, self.model.input_transform.at(at, t))

    def parameters(self, recurse: bool = True) -> Iterator[nn.Parameter]:
        """Also any plain tensor of the signal's that wants a gradient, so that `odeint_adjoint` finds it."""
        yield from super().parameters(recurse)
        yield from (each for each in self.buffers(recurse) if each.requires_grad)  # type: ignore[misc]

    def options(self, t: Tensor) -> dict[str, Tensor]:
        """The `options=` that make an adaptive torchdiffeq solver stop at each jump of the signal."""
        if not isinstance(self.signal, Signal):
            return {"jump_t": t[:0]}
        jumps = self.model.input_transform.jumps(self.signal.jumps, float(t[0]), float(t[-1]))
        return {"jump_t": jumps.unique().to(t.device)}
