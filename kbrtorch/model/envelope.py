"""What a model knows of its own range: units, trained region, rest point and time step."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from kbrtorch.model.expansion import Function
from kbrtorch.model.storage import storable

AXES = 8
REGION_MARGIN = 0.1  # of the width seen in training, on each side


@storable
class Envelope(nn.Module):
    """Buffers only. Inside the model, inputs are (u − u_shift)/u_scale, and likewise outputs.

    Beyond the limits of z and u, the learned functions are continued from the nearest point within, by the
    slopes of the best linear model. So their nonlinear part stops growing there, and its share fades.
    `dynamics_slope` is Hurwitz in the stable states, which so stay bounded.
    """

    u_shift: Tensor  # (m,)
    u_scale: Tensor
    y_shift: Tensor  # (p,)
    y_scale: Tensor
    y_limits: Tensor  # (2, p): to which the core's outputs are clipped
    z_rest: Tensor  # (q,)
    u_rest: Tensor  # (m,)
    z_region: Tensor  # (2, q): lowest and highest values; a run that goes beyond is flagged
    u_region: Tensor  # (2, m)
    u_range: Tensor  # (2, m): the inputs' range in training, without the margin of `u_region`
    axes: Tensor  # (q + m, up to AXES): the combinations of z and u that varied least
    axes_region: Tensor  # (2, up to AXES)
    z_limits: Tensor  # (2, q)
    dynamics_slope: Tensor  # (q, q)
    output_slope: Tensor  # (p, q)
    u_limits: Tensor  # (2, m): of the scaled inputs
    dynamics_input_slope: Tensor  # (q, m): by the scaled inputs
    output_input_slope: Tensor  # (p, m)
    anchors: Tensor  # (8, q): typical states, from which a search for a start begins
    max_step: Tensor  # longer intervals of t are cut into equal substeps
    stiff: Tensor  # whether steps treat `dynamics_slope` exactly, by an exponential method
    stages: Tensor  # evaluations of the field in a step: 2 or 4, which is also the order of the method

    def __init__(self, **buffers: Tensor) -> None:
        super().__init__()
        for name in Envelope.__annotations__:
            self.register_buffer(name, buffers[name].detach().clone())

    @property
    def stored_arguments(self) -> list[str]:
        return list(Envelope.__annotations__)

    def with_buffers(self, **buffers: Tensor) -> Envelope:
        """Returns a copy in which those buffers are replaced, perhaps by some of another shape."""
        return Envelope(**dict(self.named_buffers(remove_duplicate=False)) | buffers)

    @classmethod
    def blank(
        cls, order: int, u_shift: Tensor, u_scale: Tensor, y_shift: Tensor, y_scale: Tensor
    ) -> Envelope:
        """Units alone: no limits, no region and one step for each interval."""
        everything = u_shift.new_tensor([[-torch.inf], [torch.inf]])
        return cls(
            u_shift=u_shift,
            u_scale=u_scale,
            y_shift=y_shift,
            y_scale=y_scale,
            y_limits=unlimited(y_shift),
            z_rest=u_shift.new_zeros(order),
            u_rest=u_shift,
            z_region=everything.repeat(1, order),
            u_region=unlimited(u_shift),
            u_range=unlimited(u_shift),
            **no_axes(order + len(u_shift), u_shift),
            z_limits=everything.repeat(1, order),
            dynamics_slope=u_shift.new_zeros(order, order),
            output_slope=u_shift.new_zeros(len(y_shift), order),
            **no_input_limits(order, u_shift, y_shift),
            anchors=u_shift.new_zeros(8, order),
            max_step=u_shift.new_tensor(torch.inf),
            stiff=u_shift.new_tensor(False, dtype=torch.bool),
            stages=u_shift.new_tensor(4, dtype=torch.long),
        )

    def scaled_input(self, u: Tensor) -> Tensor:
        return (u - self.u_shift) / self.u_scale

    def within_limits(self, z: Tensor) -> Tensor:
        return torch.clamp(z, self.z_limits[0], self.z_limits[1])

    def continued(self, function: Function, by_states: Tensor, by_inputs: Tensor) -> Function:
        """Turns a function of z and the scaled u into one of z and u, with those slopes past the limits."""
        low, high = self.u_limits

        def continuation(z: Tensor, u: Tensor) -> Tensor:
            u = self.scaled_input(u)
            inside, held = self.within_limits(z), torch.clamp(u, low, high)
            return function(inside, held) + (z - inside) @ by_states.T + (u - held) @ by_inputs.T

        return continuation

    def widen_region(self, z: Tensor, u: Tensor, margin: float) -> None:
        """Take in the states z (N, q) and the inputs u (N, m), and that share of their range on each side."""
        for region, values in [*self._bounded(z, u), (self.u_range, u)]:
            low, high = values.aminmax(dim=0)
            room = 0 if region is self.u_range else margin * (high - low)
            region.copy_(torch.stack([region[0].minimum(low - room), region[1].maximum(high + room)]))

    def leaves_region(self, z: Tensor, u: Tensor) -> Tensor:
        """For z (runs, T, q) and u (runs, T, m), whether each run goes outside, (runs,)."""
        beyond = [(values < low) | (values > high) for (low, high), values in self._bounded(z, u)]
        return torch.cat(beyond, 2).flatten(1).any(1)

    def regions(self) -> dict[str, Tensor]:
        """The buffers that describe the trained region."""
        names = "z_region", "u_region", "u_range", "axes", "axes_region"
        return {name: getattr(self, name) for name in names}

    def _bounded(self, z: Tensor, u: Tensor) -> list[tuple[Tensor, Tensor]]:
        combined = torch.cat([z, u], -1).to(self.axes.dtype) @ self.axes
        return [(self.z_region, z), (self.u_region, u), (self.axes_region, combined)]


def unlimited(values: Tensor) -> Tensor:
    """Returns limits (2, c) that never restrict `values` (c,)."""
    return values.new_tensor([[-torch.inf], [torch.inf]]).repeat(1, len(values))


def no_input_limits(order: int, u_shift: Tensor, y_shift: Tensor) -> dict[str, Tensor]:
    """Buffers that let the learned functions see any input."""
    return {
        "u_limits": unlimited(u_shift),
        "dynamics_input_slope": u_shift.new_zeros(order, len(u_shift)),
        "output_input_slope": u_shift.new_zeros(len(y_shift), len(u_shift)),
    }


def no_axes(size: int, like: Tensor) -> dict[str, Tensor]:
    """Buffers that flag no combination of `size` states and inputs."""
    count = min(size, AXES)
    everything = like.new_tensor([[-torch.inf], [torch.inf]])
    return {"axes": like.new_zeros(size, count), "axes_region": everything.repeat(1, count)}
