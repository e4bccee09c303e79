"""The reduced equations ż = F(z, u), y = H(z, u), apart from any solver."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from kbrtorch.balancing.maps import BalancingMap
from kbrtorch.closures import Closure, ProjectedClosure
from kbrtorch.reduced.decoder import Decoder
from kbrtorch.reduced.encoder import RefinedMap, StartMap
from kbrtorch.reduced.envelope import Envelope
from kbrtorch.reduced.uncertainty import Bands, NoiseLevels
from kbrtorch.regression.expansion import Function, KernelExpansion
from kbrtorch.support.arrays import ArrayLike, as_tensor


class Dynamics(nn.Module):
    """A closure and an output map inside an envelope. Inputs and outputs are in the user's units.

    Attributes:
        order: the size q of z.
        encoder: Π, from original states to z. None if only inputs and outputs were recorded.
        decoder: from z to the original's states or its field, if asked for.
        info: plain data on how the model was made: names, settings, errors and training history.
        delays: the dead time of each input, or nothing if there is none. F and H see the inputs after it.
        bands, noise: what error bands and the filter need. A file of format 1 has neither.
        positive: the outputs of which H gives the logarithm. Training, errors and bands see only that.
    """

    def __init__(
        self,
        closure: Closure,
        output_map: KernelExpansion,
        envelope: Envelope,
        encoder: BalancingMap | RefinedMap | StartMap | None,
        decoder: Decoder | None,
        info: dict[str, Any],
        delays: Sequence[float] = (),
        bands: Bands | None = None,
        noise: NoiseLevels | None = None,
        positive: Sequence[int] = (),
    ) -> None:
        super().__init__()
        self.closure, self.output_map, self.envelope = closure, output_map, envelope
        self.order = len(envelope.z_rest)
        self.n_inputs, self.n_outputs = len(envelope.u_shift), len(envelope.y_shift)
        self.encoder, self.decoder, self.info = encoder, decoder, info
        self.delays, self.bands, self.noise = list(delays), bands, noise
        self.positive = list(positive)

    @property
    def validation_error(self) -> float:
        """The relative L2 error in free run, on runs that were held out of the latest training."""
        return self.info["validation_error"]

    @property
    def usual_step(self) -> float:
        """The time between the samples that it was trained on."""
        return float(self.envelope.max_step) if self.bands is None else self.bands.time_constants[0]

    @property
    def is_linear(self) -> bool:
        functions = self.closure.regression, self.output_map
        return isinstance(self.closure, ProjectedClosure) and all(each.is_affine for each in functions)

    @property
    def size(self) -> int:
        """How many `unknowns` it has."""
        return sum(each.numel() for each in self.unknowns())

    def unknowns(self) -> list[Tensor]:
        """What fine-tuning changes."""
        return [*self.closure.regression.unknowns(), *self.output_map.unknowns()]

    def bare(self) -> Dynamics:
        """A copy of the equations alone, in float64."""
        parts = copy.deepcopy((self.closure, self.output_map, self.envelope))
        return Dynamics(*parts, None, None, {}, positive=self.positive).double()

    @property
    def encoded_sizes(self) -> list[int]:
        """Of what `encode` takes."""
        sizes = [] if self.encoder is None else [len(self.encoder.x_rest)]
        return [len(self.encoder.usual), *sizes] if isinstance(self.encoder, StartMap) else sizes

    def encode(self, x: ArrayLike) -> Tensor:
        """z (..., q) for original states x (..., n), or for a black box's starts."""
        if self.encoder is None:
            raise ValueError("This model was made without states. Set its start with y_start= or z0=.")
        rest = self.encoder.x_rest
        states = as_tensor(x, "x", rest.device, dtype=rest.dtype)
        if not states.ndim or states.shape[-1] not in self.encoded_sizes:
            raise ValueError(f"x has shape {tuple(states.shape)}, expected (..., {self.encoded_sizes[0]}).")
        return self.encoder(states)

    def decode(self, z: ArrayLike, u: ArrayLike | None = None, at: Any = None) -> Tensor:
        """The original's states, or the field, (..., n).

        Args:
            z: (..., q).
            u: (..., m), the inputs at the same moments. Without them, the result is the best from z alone.
            at: only these entries: numbers, a slice, a mask, or the name of one of several fields.
        """
        decoder, rest = self.checked_decoder(), self.envelope.z_rest
        checked = partial(as_tensor, device=rest.device, dtype=rest.dtype)
        states, inputs = self._paired(checked(z, "z"), None if u is None else checked(u, "u"))
        return decoder(
            self.envelope, states, None if u is None else inputs, None if at is None else decoder.entries(at)
        )

    def checked_decoder(self) -> Decoder:
        if self.decoder is None:
            raise ValueError("This model has no decoder. Reduce with field=True, or with decoder=True.")
        return self.decoder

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
        return self.from_learned(self.learned_output(z, u))

    def from_learned(self, y: Tensor) -> Tensor:
        """The outputs (..., p), from the `learned_output`."""
        if not self.positive:
            return y
        return torch.stack(
            [each.exp() if k in self.positive else each for k, each in enumerate(y.unbind(-1))], -1
        )

    def learned_output(self, z: Tensor, u: Tensor | None = None) -> Tensor:
        """`output`, with the logarithm of any that is `positive`."""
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
