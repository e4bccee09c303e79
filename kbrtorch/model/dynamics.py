"""The reduced equations ż = F(z, u), y = H(z, u) with all their parts, apart from any solver."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from kbrtorch.model.channels import REPORTED, Channels
from kbrtorch.model.closures import Closure, ProjectedClosure
from kbrtorch.model.dead_time import DeadTime, dead_time_of
from kbrtorch.model.decoder import Decoder
from kbrtorch.model.encoder import Encoder, sizes_taken_by
from kbrtorch.model.envelope import Envelope, unlimited
from kbrtorch.model.expansion import Expansion, Function
from kbrtorch.model.logarithm import Logarithm, logarithm_of
from kbrtorch.model.observer import Observer
from kbrtorch.model.port_hamiltonian import PortHamiltonian
from kbrtorch.model.states import States
from kbrtorch.model.storage import arguments_of
from kbrtorch.model.transforms import InputTransform, OutputTransform
from kbrtorch.model.uncertainty import Bands, NoiseLevels
from kbrtorch.support.arrays import ArrayLike, as_tensor
from kbrtorch.trajectories import channel_names

# The keys of `info` that no longer hold after any change to what the model predicts.
MEASURED_ERRORS = (
    "test_error",
    "least_squares_test_error",
    "selection_error",
    "held_out_error",
    "linear_error",
    "varied_error",
    "worst_varied_error",
    "worst_corner",
)
_ASSUMED_ERROR = 0.05  # until a model's own has been measured


class Dynamics(nn.Module):
    """A model's equations. F and H are its core, and the transforms lie between that and the user.

    Args:
        closure: gives F.
        output_map: gives H.
        envelope: the units, the trained region, the rest point and the time step.
        encoder: Π, from the original's states to z. None if only inputs and outputs were recorded.
        decoder: from z to the original's states or its field.
        info: a report on how the model was made. Nothing that the model computes depends on it.
        delays: the dead time of each input, as a short form of `input_transform`.
        bands: what error bands need. A file of format 1 has none.
        noise: what the Kalman filter needs. A file of format 1 has none.
        positive: the outputs of which H gives the logarithm, as a short form of `output_transform`.
        states: the state groups. By default all states are stable.
        input_transform: from the user's inputs to the core's.
        output_transform: from the core's outputs to the user's.
        channels: the names of the inputs and outputs.
        ridge: the regularisation that the user fixed, which `fine_tune` keeps to.
        validation_error: the relative L2 error in free run, on runs that the latest training held out.
        observer: the one that it was trained through, if that was by its prediction error.
        passive_form: from which the weights of a passive model follow.
    """

    stored_arguments = (
        *("closure", "output_map", "envelope", "encoder", "decoder", "info", "bands", "noise", "states"),
        *("input_transform", "output_transform", "channels", "ridge", "validation_error", "observer"),
        "passive_form",
    )

    def __init__(
        self,
        closure: Closure,
        output_map: Expansion,
        envelope: Envelope,
        encoder: Encoder | None = None,
        decoder: Decoder | None = None,
        info: dict[str, Any] | None = None,
        delays: Sequence[float] = (),
        bands: Bands | None = None,
        noise: NoiseLevels | None = None,
        positive: Sequence[int] = (),
        *,
        states: States | None = None,
        input_transform: InputTransform | None = None,
        output_transform: OutputTransform | None = None,
        channels: Channels | None = None,
        ridge: float | None = None,
        validation_error: float = _ASSUMED_ERROR,
        observer: Observer | None = None,
        passive_form: PortHamiltonian | None = None,
    ) -> None:
        super().__init__()
        self.closure, self.output_map, self.envelope = closure, output_map, envelope
        self.order = len(envelope.z_rest)
        self.n_inputs, self.n_outputs = len(envelope.u_shift), len(envelope.y_shift)
        self.encoder, self.decoder, self.bands, self.noise = encoder, decoder, bands, noise
        self.states, self.observer = states or States.stable_only(self.order), observer
        self.passive_form = passive_form
        self.input_transform = input_transform or dead_time_of(delays)
        self.output_transform = output_transform or logarithm_of(positive)
        self.info, self.ridge, self.validation_error = dict(info or {}), ridge, validation_error
        self.channels = channels or Channels(
            channel_names(None, "u", self.n_inputs), channel_names(None, "y", self.n_outputs)
        )

    def with_parts(self, **parts: Any) -> Self:
        """Returns a model with those parts replaced. It shares all the others with this one."""
        return type(self)(**arguments_of(self) | parts)

    def equations_only(self) -> Self:
        """Returns a copy in float64, without the encoder, the decoder, the error models and the report."""
        left_out: dict[str, Any] = dict.fromkeys(("encoder", "decoder", "bands", "noise", "observer", "info"))
        return type(self)(**copy.deepcopy(arguments_of(self) | left_out)).double()

    @property
    def validation_error(self) -> float:
        """The relative L2 error in free run, on runs that were held out of the latest training."""
        return self._validation_error

    @validation_error.setter
    def validation_error(self, error: float) -> None:
        self._validation_error = self.info["validation_error"] = error

    @property
    def channels(self) -> Channels:
        """The names may also be changed by assigning them in `info`, as programs have always been able to."""
        own = self._channels
        inputs, outputs = (self.info.get(key, getattr(own, key)) for key in ("input_names", "output_names"))
        if inputs == own.input_names and outputs == own.output_names:
            return own
        return replace(own, input_names=list(inputs), output_names=list(outputs))

    @channels.setter
    def channels(self, channels: Channels) -> None:
        self._channels = channels
        self.forget(*REPORTED)
        self.info |= channels.report()

    def forget(self, *keys: str) -> None:
        """Removes from `info` what no longer holds."""
        for key in keys:
            self.info.pop(key, None)

    @property
    def delays(self) -> list[float]:
        """The dead time of each input. The list is empty if there is none."""
        late = self.input_transform.late_part
        return late.delays if isinstance(late, DeadTime) else []

    @delays.setter
    def delays(self, delays: Sequence[float]) -> None:
        self.input_transform = self.input_transform.with_late_part(dead_time_of(delays))

    @property
    def input_region(self) -> Tensor:
        """The least and the largest inputs (2, m) that it is valid for."""
        return self.input_transform.range_for_user(self.envelope.u_region)

    @property
    def positive(self) -> list[int]:
        """The places of the outputs that were learned by their logarithms."""
        return self.output_transform.positive if isinstance(self.output_transform, Logarithm) else []

    @positive.setter
    def positive(self, places: Sequence[int]) -> None:
        self.output_transform = logarithm_of(places)

    @property
    def usual_step(self) -> float:
        """The time between the samples that it was trained on."""
        return float(self.envelope.max_step) if self.bands is None else self.bands.time_constants[0]

    @property
    def prediction_horizon(self) -> float:
        """How far ahead its reported errors hold. That is infinite, unless the plant is unstable."""
        return self.states.horizon

    @property
    def functions(self) -> tuple[Expansion, Expansion]:
        """The two learned functions: that of the dynamics, and the output map."""
        return self.closure.regression, self.output_map

    @property
    def is_projected(self) -> bool:
        """Whether F is the learned function itself, as C, the exports and Levenberg–Marquardt need."""
        return isinstance(self.closure, ProjectedClosure)

    @property
    def is_linear(self) -> bool:
        return self.is_projected and all(each.is_affine for each in self.functions)

    @property
    def is_passive(self) -> bool:
        """Whether it is so by construction. A change of its weights or transforms from outside ends that."""
        is_plain = not self.input_transform.has_memory and self.output_transform.is_identity
        return self.passive_form is not None and is_plain and self.passive_form.agrees_with(self.functions)

    def storage(self, z: ArrayLike) -> Tensor:
        """Returns a passive model's stored energy (...) at z (..., q), in units of u · y · time.

        It is zero at rest, and never grows faster than Σ (u − u_rest)(y − y_rest) over the ports.
        """
        if self.passive_form is None or not self.is_passive:
            cause = "was not made so" if self.passive_form is None else "has been changed from outside"
            raise ValueError(
                f"Only a passive model has a storage, and this one {cause}. Reduce with passive=True."
            )
        envelope = self.envelope
        states, _ = self._paired(as_tensor(z, "z", envelope.z_rest.device, dtype=envelope.z_rest.dtype), None)
        return (envelope.u_scale * envelope.y_scale[: self.n_inputs]).mean() * self.passive_form.energy(
            states
        )

    @property
    def size(self) -> int:
        """The number of `trained_parameters`."""
        return sum(each.numel() for each in self.trained_parameters())

    def trained_parameters(self) -> list[Tensor]:
        """Returns what fine-tuning changes. Flattened and joined, these are the parameter vector θ."""
        return [each for function in self.functions for each in function.trained_parameters()]

    def trained_leaves(self) -> list[Tensor]:
        """Returns the parameters of the module that `trained_parameters` are views of."""
        trained = {each.data_ptr() for each in self.trained_parameters()}
        return [each for of in self.functions for each in of.parameters() if each.data_ptr() in trained]

    @property
    def encoded_sizes(self) -> list[int]:
        """The sizes of x that `encode` takes."""
        return [] if self.encoder is None else sizes_taken_by(self.encoder)

    def encode(self, x: ArrayLike) -> Tensor:
        """Returns z (..., q) for original states x (..., n), or for a black box's starts."""
        if self.encoder is None:
            raise ValueError("This model was made without states. Set its start with y_start= or z0=.")
        rest = self.envelope.z_rest
        states = as_tensor(x, "x", rest.device, dtype=rest.dtype)
        if not states.ndim or states.shape[-1] not in self.encoded_sizes:
            raise ValueError(f"x has shape {tuple(states.shape)}, expected (..., {self.encoded_sizes[0]}).")
        return self.encoder(states)

    def decode(self, z: ArrayLike, u: ArrayLike | None = None, at: Any = None) -> Tensor:
        """Returns the original's states, or the field, (..., n).

        Args:
            z: (..., q).
            u: (..., m), the inputs at the same moments. Without them, the result is the best from z alone.
            at: only these entries: numbers, a slice, a mask, or the name of one of several fields.
        """
        decoder, rest = self.checked_decoder(), self.envelope.z_rest
        checked = partial(as_tensor, device=rest.device, dtype=rest.dtype)
        states, inputs = self._paired(checked(z, "z"), None if u is None else checked(u, "u"))
        entries = None if at is None else decoder.entries(at)
        values = decoder(self.envelope, states, None if u is None else inputs, entries)
        return decoder.transform_of(entries).to_user(values)

    @property
    def has_field(self) -> bool:
        """Whether it was trained for the whole of what `decode` gives."""
        return self.decoder is not None and self.decoder.is_field

    def checked_decoder(self) -> Decoder:
        if self.decoder is None:
            raise ValueError("This model has no decoder. Reduce with field=True, or with decoder=True.")
        return self.decoder

    def vector_field(self) -> Function:
        """Returns F(z, u), with its constants worked out once for many calls."""
        envelope = self.envelope
        return envelope.continued(self.closure.bind(), envelope.dynamics_slope, envelope.dynamics_input_slope)

    def forward(self, t: Tensor | float, z: Tensor, u: Tensor | None = None) -> Tensor:
        """Returns ż (..., q) at z (..., q) and u (..., m), by default the rest input. t has no effect."""
        return self.vector_field()(*self._paired(z, u))

    def output(self, z: Tensor, u: Tensor | None = None) -> Tensor:
        """Returns y (..., p) at z (..., q). It depends on u only if the original's output does."""
        return self.output_transform.to_user(self.core_output(z, u))

    def core_output(self, z: Tensor, u: Tensor | None = None) -> Tensor:
        """Returns H(z, u) within its limits, which is `output` before the output transform."""
        envelope = self.envelope
        scaled = envelope.continued(self.output_map, envelope.output_slope, envelope.output_input_slope)
        return (envelope.y_shift + envelope.y_scale * scaled(*self._paired(z, u))).clamp(*envelope.y_limits)

    def without_output_limits(self) -> Self:
        """Returns a model that shares the learned functions. Its outputs keep their slopes everywhere."""
        return self.with_parts(envelope=self.envelope.with_buffers(y_limits=unlimited(self.envelope.y_shift)))

    @property
    def output_limits(self) -> Tensor:
        """The least and the largest outputs that it can give, (2, p)."""
        return self.output_transform.to_user(self.envelope.y_limits)

    def _paired(self, z: Tensor, u: Tensor | None) -> tuple[Tensor, Tensor]:
        """Checks z and u, and gives them the same leading axes."""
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
