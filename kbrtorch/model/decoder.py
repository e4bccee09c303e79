"""From a model's state back to the whole of the original's."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from kbrtorch.model.envelope import Envelope
from kbrtorch.model.expansion import Expansion
from kbrtorch.model.storage import storable
from kbrtorch.model.transforms import OutputTransform
from kbrtorch.support.arrays import identity, to_numpy


@storable
class EntryErrors(nn.Module):
    """What held-out runs showed of each entry, in its own unit.

    Args:
        sizes: (n,), its root mean square about rest.
        total: (n,), that of its error in free run.
        unexplained: (n,), the part of that which no better state would have mended.
        noise: (n,), the part that lay outside all the modes.
        band: (regressors,), as `Bands.weights`, for an error in units of `total`.
        example: (2, n), the true snapshot and the model's, where an entry was furthest off.
    """

    sizes: Tensor
    total: Tensor
    unexplained: Tensor
    noise: Tensor
    band: Tensor
    example: Tensor

    def __init__(
        self, sizes: Tensor, total: Tensor, unexplained: Tensor, noise: Tensor, band: Tensor, example: Tensor
    ) -> None:
        super().__init__()
        for name, values in zip(
            EntryErrors.__annotations__, (sizes, total, unexplained, noise, band, example), strict=True
        ):
            self.register_buffer(name, values)


@storable
class Decoder(nn.Module):
    """x = (1, g(z, u)) · modes, which is one matrix product. g gives the amplitudes of a few modes.

    Like the model's core, it works in transformed values. `transform` takes those to the user's.

    Args:
        function: g.
        alone: if g depends on u, the best function of z alone.
        slope: (k, q), by which g is continued beyond the envelope's limits.
        modes: (1 + k, n). The first row is the field at rest.
        quantities: the fields that lie side by side, each with its name, size, components, place and gain.
            Times their gains, the modes are orthonormal.
        errors: a file of an earlier format has none.
        mesh: the bytes of a VTU file, if there is one.
        is_field: whether the model was trained for x, and not for its outputs alone.
        transform: that of the outputs, if the field was given as the outputs.
    """

    slope: Tensor
    modes: Tensor
    mesh: Tensor | None

    def __init__(
        self,
        function: Expansion,
        alone: Expansion | None,
        slope: Tensor,
        modes: Tensor,
        quantities: list[dict[str, Any]],
        errors: EntryErrors | None,
        mesh: Tensor | None,
        is_field: bool = False,
        transform: OutputTransform | None = None,
    ) -> None:
        super().__init__()
        self.is_field, self.transform = is_field, transform or OutputTransform()
        self.function, self.alone, self.quantities, self.errors = function, alone, quantities, errors
        for name, values in {"slope": slope, "modes": modes, "mesh": mesh}.items():
            self.register_buffer(name, values)
        self.requires_grad_(False)

    @property
    def size(self) -> int:
        return self.modes.shape[1]

    def forward(
        self, envelope: Envelope, z: Tensor, u: Tensor | None, entries: Tensor | None = None
    ) -> Tensor:
        function = self.function if u is not None or self.alone is None else self.alone
        found = amplitudes(function, self.slope, envelope, z, u)
        modes = self.modes if entries is None else self.modes[:, entries]
        return torch.cat([torch.ones_like(found[..., :1]), found], -1) @ modes

    @property
    def moving_quantities(self) -> list[str]:
        """The names of those that changed in the training runs."""
        return [each["name"] for each in self.quantities if each["gain"]]

    def transform_of(self, entries: Tensor | None) -> OutputTransform:
        """Returns the transform of those entries, or of all."""
        if entries is None or self.transform.is_identity:
            return self.transform
        return self.transform.for_outputs(entries.tolist())

    def project(self, x: Tensor) -> Tensor:
        """The amplitudes (..., k) that come nearest to x (..., n)."""
        return (
            (x - self.modes[0]) * self.by_entry([each["gain"] ** 2 for each in self.quantities])
        ) @ self.modes[1:].T

    def by_entry(self, values: list[float]) -> Tensor:
        """(n,), from one value for each quantity."""
        return self.modes.new_tensor(np.repeat(values, [each["size"] for each in self.quantities]))

    def split(self, x: Tensor) -> dict[str, Tensor]:
        """x (..., n) by quantity."""
        parts = x.split([each["size"] for each in self.quantities], -1)
        return {each["name"]: part for each, part in zip(self.quantities, parts, strict=True)}

    def entries(self, at: Any) -> Tensor:
        """(count,), from numbers, a slice, a mask or the name of a quantity."""
        every = torch.arange(self.size, device=self.modes.device)
        if isinstance(at, str):
            if at not in (named := self.split(every)):
                raise ValueError(f"The model has no field {at!r}. It has {', '.join(map(repr, named))}.")
            return named[at]
        if isinstance(at, slice):
            at = np.arange(self.size)[at]
        chosen = np.atleast_1d(to_numpy(at) if isinstance(at, Tensor) else at)
        if chosen.dtype == bool and chosen.shape == (self.size,):
            chosen = np.flatnonzero(chosen)
        if chosen.ndim != 1 or not len(chosen) or chosen.dtype.kind not in "iu":
            raise ValueError(
                f"Pick entries by a list of whole numbers, a slice, a mask of {self.size} or a field's name."
            )
        beyond = (chosen < -self.size) | (chosen >= self.size)
        if beyond.any():
            raise ValueError(f"There is no entry {chosen[beyond][0]}: the field has 0 to {self.size - 1}.")
        return every[torch.from_numpy(chosen.astype(np.int64))]

    def names(self, entries: Tensor) -> list[str]:
        """Such as T[12], or U[12, 0] for a component of a vector."""
        edges = np.cumsum([0, *(each["size"] for each in self.quantities)])

        def name(entry: int) -> str:
            k = int(edges.searchsorted(entry, "right")) - 1
            quantity = self.quantities[k]
            place, component = divmod(entry - int(edges[k]), quantity["components"])
            index = f"{place}, {component}" if quantity["components"] > 1 else place
            return f"{quantity['name']}[{index}]"

        return list(map(name, entries.tolist()))


def amplitudes(function: Expansion, slope: Tensor, envelope: Envelope, z: Tensor, u: Tensor | None) -> Tensor:
    """g(z, u), continued beyond the limits as the output map is."""
    if u is not None and function.n_inputs:
        return envelope.continued(function, slope, input_slope(function, envelope))(z, u)
    inside = envelope.within_limits(z)
    return function(inside) + (z - inside) @ slope.T


def input_slope(function: Expansion, envelope: Envelope) -> Tensor:
    """Returns the slope (k, m) of g beyond the inputs' limits: its mean secant at typical states."""
    axes = identity(len(envelope.u_shift), envelope.anchors)
    z, u = envelope.anchors[:, None].expand(-1, len(axes), -1), axes.expand(len(envelope.anchors), -1, -1)
    return ((function(z, u) - function(z, -u)) / 2).mean(0).T
