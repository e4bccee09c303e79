"""The form of a passive model, whose parameters tie the weights of both learned functions together.

With a = (x, v) the state and the inputs in the units of `sizes`, and w the outputs in those of the inputs,

    S(x) = ½ ‖x‖² + Σ_springs ∫ φ_j(d_j · x) d(d_j · x),
    (−ẋ/rate, w) = (J + R) (∇S, v) + Σ_dampers d_j φ_j(d_j · a).

J is skew, R = L Lᵀ, and each φ_j increases and is zero at zero. A spring and a damper never read the same
state, so d_j · a = d_j · (∇S, v) for a damper. The power v · w less Ṡ/rate is then a sum of terms that cannot
be negative, whatever the parameters are. Each φ_j is a mix of the functions in `Directions`, so every back
end runs the model as it runs any other.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from kbrtorch.model.blocks import Affine, Directions
from kbrtorch.model.expansion import Expansion
from kbrtorch.model.storage import storable
from kbrtorch.support.arrays import assign, flattened, pad

# Increasing functions, as multiples of s, of the hyperbola √(1 + s²) and of the sigmoid s/√(1 + s²).
# In order, their slope is largest in the middle, at both ends, above and below.
_SHAPES = ((0, 0, 1), (1, 0, -1), (0.5, 0.5, 0), (0.5, -0.5, 0))
N_SHAPES = len(_SHAPES)


class Parts(NamedTuple):
    """The parameters, for n states and inputs together, and k springs and dampers."""

    coupling: Tensor  # (n, n): J above the diagonal
    losses: Tensor  # (n, n): L on and below the diagonal
    directions: Tensor  # (k, 1 + n): an offset, and d_j times `sizes`. The springs come first
    strengths: Tensor  # (k, N_SHAPES): their squares are the weights of the shapes
    probes: Tensor  # (n + 2 k, outputs − inputs): the weights of the outputs that belong to no port
    offsets: Tensor  # (outputs,): the scaled outputs at rest

    def squared(self) -> Parts:
        """Returns them with R in place of L, and with the weights of the shapes."""
        return self._replace(losses=(self.losses @ self.losses.T).tril(), strengths=self.strengths.square())


@storable
@dataclass(frozen=True)
class Pattern:
    """Which parameters may differ from zero.

    Attributes:
        n_springs: how many of the directions store energy. The others dissipate it.
        n_spring_states: springs read only that many first states, and dampers only the others.
        n_conserved: the first states, which are integrals of the inputs.
        n_unlimited: those among them that no spring reads either.
        has_feedthrough: whether the outputs depend on the inputs directly.
        is_pinned: whether the outputs at rest are known.
    """

    n_springs: int
    n_spring_states: int
    n_conserved: int
    n_unlimited: int
    has_feedthrough: bool
    is_pinned: bool

    def masks(self, parts: Parts, order: int) -> Parts:
        coupling, losses, directions, strengths, probes, offsets = (
            torch.ones_like(each, dtype=torch.bool) for each in parts
        )
        coupling[: self.n_conserved, :order] = losses[: self.n_conserved] = False
        losses[:, : self.n_conserved] = False
        springs, dampers = directions[: self.n_springs, 1:], directions[self.n_springs :, 1:]
        springs[:, : self.n_unlimited] = springs[:, self.n_spring_states :] = False
        dampers[:, : max(self.n_spring_states, self.n_conserved)] = False
        if not self.has_feedthrough:
            coupling[order:] = losses[order:] = dampers[:, order:] = probes[order : len(losses)] = False
        offsets &= not self.is_pinned
        return Parts(coupling.triu(1), losses.tril(), directions, strengths, probes, offsets)


@storable
class PortHamiltonian(nn.Module):
    """It holds the `Parts` as buffers.

    Args:
        sizes: (n,), which multiply z and the scaled inputs to give a.
        rate: as in the equations, in 1/time.
    """

    coupling: Tensor
    losses: Tensor
    directions: Tensor
    strengths: Tensor
    probes: Tensor
    offsets: Tensor
    sizes: Tensor

    def __init__(
        self,
        coupling: Tensor,
        losses: Tensor,
        directions: Tensor,
        strengths: Tensor,
        probes: Tensor,
        offsets: Tensor,
        sizes: Tensor,
        rate: float,
        order: int,
        pattern: Pattern,
    ) -> None:
        super().__init__()
        tensors = coupling, losses, directions, strengths, probes, offsets, sizes
        for name, values in zip((*Parts._fields, "sizes"), tensors, strict=True):
            self.register_buffer(name, values.detach().clone(memory_format=torch.contiguous_format))
        self.rate, self.order, self.pattern = rate, order, pattern

    @property
    def parts(self) -> Parts:
        return Parts(*(getattr(self, name) for name in Parts._fields))

    @property
    def masks(self) -> Parts:
        return self.pattern.masks(self.parts, self.order)

    def with_free_offsets(self) -> PortHamiltonian:
        """Returns a copy whose outputs at rest can be trained."""
        pattern = replace(self.pattern, is_pinned=False)
        return PortHamiltonian(*self.parts, self.sizes, self.rate, self.order, pattern)

    @torch.no_grad()
    def functions(self, rate_scale: Tensor) -> tuple[Expansion, Expansion]:
        """Returns F, whose outputs have that scale (q,), and H."""
        q, m, pattern = self.order, len(self.sizes) - self.order, self.pattern
        of_outputs = self._output_directions(self.directions)
        affine = Affine(q, m if pattern.has_feedthrough else 0, pattern.is_pinned)
        functions = (
            Expansion.of_zeros(rate_scale.clone(), [Affine(q, m, True), _block(self.directions)]),
            Expansion.of_zeros(torch.ones_like(self.offsets), [affine, _block(of_outputs)]),
        )
        self.write_to(functions)
        return functions

    @torch.no_grad()
    def write_to(self, functions: Sequence[Expansion]) -> None:
        assign(_trained(functions), self.weights(self.parts.squared(), functions[0].scale))

    @torch.no_grad()
    def agrees_with(self, functions: Sequence[Expansion]) -> bool:
        """Whether the functions have the weights that it gives them, up to rounding in float32."""
        own, theirs = self.weights(self.parts.squared(), functions[0].scale), flattened(_trained(functions))
        return own.shape == theirs.shape and bool((own - theirs).norm() <= 1e-5 * own.norm())

    def weights(self, squared: Parts, rate_scale: Tensor) -> Tensor:
        """Returns the parameter vector θ of the `functions`."""
        q, n, pattern = self.order, len(self.sizes), self.pattern
        vectors, count = squared.directions, len(squared.directions)
        linear, hyperbolas, sigmoids = (squared.strengths @ vectors.new_tensor(_SHAPES)).T
        # Each row below belongs to one feature: z, the scaled inputs, the hyperbolas and the sigmoids.
        forces = torch.cat([vectors[:, 1:].T * linear, hyperbolas.diag_embed(), sigmoids.diag_embed()])
        axes, springs = vectors[:, 1:] / self.sizes, slice(pattern.n_springs)
        dampers = slice(pattern.n_springs, None)
        efforts = pad(self.sizes.diag(), (0, 0, 0, 2 * count)) + forces[:, springs] @ axes[springs]
        matrix = squared.coupling - squared.coupling.T + squared.losses + squared.losses.tril(-1).T
        flows = (efforts @ matrix.T + forces[:, dampers] @ axes[dampers]) / self.sizes
        of_rates = -self.rate * flows[:, :q] / rate_scale

        own = self._output_directions(vectors)
        rows = [*range(own.shape[1] - 1), *(first + k for first in (n, n + count) for k in range(len(own)))]
        of_outputs = torch.cat([flows[:, q:], squared.probes], 1)[rows]
        if not pattern.is_pinned:
            root = (1 + own[:, 0] ** 2).sqrt()
            at_rest = torch.cat([root - 1, own[:, 0] / root]) @ of_outputs[own.shape[1] - 1 :]
            of_outputs = torch.cat([(squared.offsets - at_rest)[None], of_outputs])
        return flattened([of_rates.T, vectors, of_outputs.T, own])

    def energy(self, z: Tensor) -> Tensor:
        """Returns S/rate, (...), at z (..., q)."""
        vectors, strengths = (each[: self.pattern.n_springs] for each in (self.directions, self.strengths))
        mix, rest = strengths.square() @ z.new_tensor(_SHAPES), vectors[:, 0]

        def integral(s: Tensor) -> Tensor:
            root = (1 + s * s).sqrt()
            return (torch.stack([s * s / 2, (s * root + s.asinh()) / 2, root], -1) * mix).sum(-1)

        root, moves = (1 + rest * rest).sqrt(), z @ vectors[:, 1 : 1 + self.order].T
        preload = (torch.stack([rest, root, rest / root], -1) * mix).sum(-1)
        of_springs = (integral(rest + moves) - integral(rest) - preload * moves).relu().sum(-1)
        return ((z * self.sizes[: self.order]).square().sum(-1) / 2 + of_springs) / self.rate

    def fault(self, order: int, n_inputs: int, n_outputs: int) -> str | None:
        """Says what is wrong with one that was read from a file, if anything is."""
        n, count = order + n_inputs, len(self.directions)
        shapes = (n, n), (n, n), (count, 1 + n), (count, N_SHAPES), (n + 2 * count, n_outputs - n_inputs)
        found = [each.shape for each in (*self.parts, self.sizes)]
        if self.order != order or found != [*shapes, (n_outputs,), (n,)]:
            return "does not fit the model's sizes"
        has_stray_values = any(each[~mask].any() for each, mask in zip(self.parts, self.masks, strict=True))
        if has_stray_values or not (self.rate > 0 and (self.sizes > 0).all()):
            return "is not passive"
        return None

    def _output_directions(self, vectors: Tensor) -> Tensor:
        """Without a feedthrough, no damper reaches the output of a port."""
        if self.pattern.has_feedthrough:
            return vectors
        return vectors[: None if self.probes.shape[1] else self.pattern.n_springs, : 1 + self.order]


def _block(vectors: Tensor) -> Directions | None:
    return Directions(vectors.clone(memory_format=torch.contiguous_format)) if len(vectors) else None


def _trained(functions: Sequence[Expansion]) -> list[Tensor]:
    return [each for function in functions for each in function.trained_parameters()]
