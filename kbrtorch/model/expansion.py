"""The function that regularised least squares learns: a weighted sum of features, in blocks."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from kbrtorch.kernels import Kernel, Linear
from kbrtorch.model.algebra import Algebra, Rows, affine_map
from kbrtorch.model.blocks import (
    Affine,
    ColumnChange,
    Dependence,
    Directions,
    FeatureBlock,
    Monomials,
    Rebuilt,
    Sections,
)
from kbrtorch.model.storage import storable
from kbrtorch.support.arrays import has_float64, identity, pad, to_numpy

Function = Callable[[Tensor, Tensor], Tensor]
Block = TypeVar("Block", bound=FeatureBlock)

MOST_CANCELLATION = 3e5  # fits stay near or below this, so that their sums keep ten digits
WHY_FLOAT64 = (
    "Its kernel sections at centres are large and cancel, which float32 would not survive. "
    "Reduce with directions=8 or a polynomial dynamics_kernel, which need no centres."
)

_ORDER = (Affine.name, Sections.name, Monomials.name, Directions.name)  # any other blocks follow these


@storable
class Expansion(nn.Module):
    """g(z, u) = Σ_b terms_b(1, z, u) · coefficients_b, over the blocks b, for z (..., q) and u (..., m).

    Each block turns its own rows of `weight` into coefficients, such that a ridge is a sum of squared
    weights. Only this class knows which rows those are. With m = 0, u is ignored.

    Args:
        weight: (features, outputs).
        scale: (outputs,), the size of each output, which multiplies its weights.
        blocks: the features, with the affine block first.
        allowed: (features, outputs), which weights take effect. By default they all do.
    """

    scale: Tensor
    allowed: Tensor | None
    affine: Affine

    def __init__(
        self, weight: Tensor, scale: Tensor, blocks: Sequence[FeatureBlock], allowed: Tensor | None = None
    ) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight)
        self.register_buffer("scale", scale)
        self.register_buffer("allowed", allowed)
        for block in blocks:
            self.add_module(block.name, block)
        self.n_states, self.n_inputs = self.affine.n_states, self.affine.n_inputs
        self.n_columns, self.pinned = self.affine.n_terms, self.affine.pinned

    @classmethod
    def of_zeros(cls, scale: Tensor, blocks: Iterable[FeatureBlock | None]) -> Expansion:
        """Returns the function with those of the `blocks` that are not None, and zero weights."""
        present = sorted((each for each in blocks if each is not None), key=_position)
        return Expansion(scale.new_zeros(sum(each.size for each in present), len(scale)), scale, present)

    # Its structure.

    @property
    def blocks(self) -> list[FeatureBlock]:
        return list(self._modules.values())  # type: ignore[arg-type]

    def block(self, kind: type[Block]) -> Block | None:
        """Returns its block of that kind, if it has one."""
        found = self._modules.get(kind.name)
        return found if isinstance(found, kind) else None

    def features_of(self, kind: FeatureBlock | type[FeatureBlock]) -> slice:
        """Returns the rows of `weight` that belong to a block. They are none if it has no such block."""
        ends = accumulate(each.size for each in self.blocks)
        rows = {each.name: slice(end - each.size, end) for each, end in zip(self.blocks, ends, strict=True)}
        return rows.get(kind.name, slice(0, 0))

    @property
    def n_outputs(self) -> int:
        return len(self.scale)

    @property
    def is_affine(self) -> bool:
        return len(self._modules) == 1

    @property
    def terms_cancel(self) -> bool:
        return any(each.terms_cancel for each in self.blocks)

    @property
    def accepts_new_columns(self) -> bool:
        return all(each.accepts_new_columns for each in self.blocks)

    @property
    def centres(self) -> Tensor:
        """Those of its kernel sections, (M, d). M is 0 if it has none."""
        sections = self.block(Sections)
        return self.scale.new_zeros(0, self.n_columns - 1) if sections is None else sections.centres

    @property
    def kernel(self) -> Kernel:
        """That of its kernel sections, or the linear kernel if it has none."""
        sections = self.block(Sections)
        return Linear() if sections is None else sections.kernel

    def dependence(self) -> Dependence:
        parts = [each.dependence(self.n_columns) for each in self.blocks]
        return Dependence(*map(np.concatenate, zip(*parts, strict=True)))

    def trained_parameters(self) -> list[Tensor]:
        """Returns what training changes: the weights, output by output, and then the inner parameters."""
        return [self.weight.T, *(each for block in self.blocks for each in block.inner_parameters())]

    def cost(self) -> float:
        """Returns the multiply-adds that one evaluation takes."""
        of_terms = sum(each.cost(self.n_columns) for each in self.blocks)
        return 20 + of_terms + len(self.weight) * (self.n_outputs + 1.5)

    @property
    def is_affine_in_inputs(self) -> bool:
        n_factors = self.dependence().factors[:, 1 + self.n_states :].sum(1)
        return self.is_affine_in_each_input and bool(n_factors.max() <= 1)

    @property
    def is_affine_in_each_input(self) -> bool:
        """Whether it is so while the other inputs are held."""
        reads, factors = (each[:, 1 + self.n_states :] for each in self.dependence())
        monomials = self.block(Monomials)
        neighbours = [pair for each in monomials.factors for pair in pairwise(each)] if monomials else []
        has_squares = any(first == second > self.n_states for first, second in neighbours)
        return bool((reads == factors).all()) and not has_squares

    def describe(self) -> str:
        if self.is_affine:
            return "linear"
        form = ", control-affine" if self.n_inputs and self.is_affine_in_inputs else ""
        return " + ".join(each.describe() for each in self.blocks[1:]) + form

    # Its values.

    def forward(self, z: Tensor, u: Tensor | None = None) -> Tensor:
        if u is None and self.n_inputs:
            raise ValueError("This function depends on the input. Pass u.")
        return self.bind()(z, z if u is None else u)

    def bind(self) -> Function:
        """Returns g, with the coefficients worked out once for many calls."""
        coefficients, terms = self.coefficients(), self._bound_terms()
        at_origin = self.terms_at_origin() if self.pinned else 0  # taken off term by term, so rest is exact
        return lambda z, u: ((terms(z, u) - at_origin) @ coefficients).to(z.dtype)

    def terms(self, z: Tensor, u: Tensor) -> Tensor:
        """Returns the terms of all blocks, (..., terms), which `coefficients` multiply."""
        return self._bound_terms()(z, u)

    def terms_at_origin(self) -> Tensor:
        return self.terms(self.weight.new_zeros(self.n_states), self.weight.new_zeros(self.n_inputs))

    def features(self, z: Tensor, u: Tensor) -> Tensor:
        """Returns the features (..., features), which `weight` and `gain` multiply."""
        return self.terms(z, u) @ self.basis()

    def coefficients(self) -> Tensor:
        """Returns (terms, outputs)."""
        return self._to_coefficients(self.weight.to(self._precision) * self.gain())

    def basis(self) -> Tensor:
        """Returns the matrix (terms, features) from terms to features. One that no output may use is zero."""
        features = identity(len(self.weight), self.weight).to(self._precision)
        return self._to_coefficients(features if self.allowed is None else features * self.allowed.any(1))

    def gain(self) -> Tensor:
        """Returns what each weight is multiplied by: its output's scale, or 0 where it is not `allowed`."""
        return self.scale[None] if self.allowed is None else self.scale * self.allowed

    @torch.no_grad()
    def cancellation(self) -> float:
        """Returns how many times larger the coefficients are than g. Rounding errors grow by as much."""
        return float((self.coefficients() / self.scale).norm(dim=0).max())

    def symbolic(self, algebra: Algebra, arguments: Rows) -> Rows:
        """Returns g for an export, as expressions in `arguments` = (z, u)."""
        terms = algebra.joined([each.symbolic(algebra, arguments) for each in self.blocks])
        return affine_map(algebra, terms, to_numpy(self.coefficients()))

    # Its derivatives.

    def linearise(self, z: Tensor, u: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns g (N, outputs), ∂g/∂z (N, outputs, q) and the terms at z (N, q), with no gradients kept."""
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            terms = self.terms(z, u)
            value = terms @ coefficients
            rows = [torch.autograd.grad(each.sum(), z, retain_graph=True)[0] for each in value.unbind(1)]
        return value.detach(), torch.stack(rows, 1), terms.detach()

    def inner_gradient(self, affine: Tensor, coefficients: Tensor, adjoints: Tensor) -> Tensor:
        """Returns the `FeatureBlock.inner_gradient` of all blocks, side by side."""
        parts = coefficients.split([each.n_terms for each in self.blocks])
        pairs = zip(self.blocks, parts, strict=True)
        return torch.cat([block.inner_gradient(affine, own, adjoints) for block, own in pairs], 2)

    def by_trained_parameters(self, by_coefficients: Tensor, by_inner: Tensor) -> Tensor:
        """Applies the chain rule. Returns derivatives (N, size) by the flattened `trained_parameters`.

        Args:
            by_coefficients: (N, outputs, terms).
            by_inner: (N, inner parameters), with the coefficients held fixed.
        """
        by_weights = (by_coefficients @ self.basis()) * self.gain().T
        if self.pinned:  # the constant term takes back what the inner parameters add at the origin
            origin = self.terms_at_origin()[None, None, : self.n_columns]
            of_constant = by_coefficients[None, :, :, :1]
            by_inner = by_inner - self.inner_gradient(origin, self.coefficients(), of_constant)[0]
        return torch.cat([by_weights.flatten(1), by_inner], 1)

    # Changed copies. Those that add something give it zero weight, and so have the same values.

    def with_block(self, block: FeatureBlock) -> Expansion:
        """Returns a copy with one more block. Directions join any that the function already has."""
        added, directions = Rebuilt(block, [None] * block.size), self.block(Directions)
        if isinstance(block, Directions) and directions is not None:
            added = directions.joined(block)
        elif block.name in self._modules:
            raise ValueError(f"The function already has a block named {block.name!r}.")
        return self.rebuilt({block.name: added})

    @torch.no_grad()
    def plus(self, other: Expansion) -> Expansion:
        """Returns the sum with a function of the same arguments, which shares only the affine block."""
        total = self.rebuilt({each.name: Rebuilt(each, [None] * each.size) for each in other.blocks[1:]})
        weights = other._effective_weight() * other.scale / total.scale
        for block in other.blocks:
            total.weight[total.features_of(block)] += weights[other.features_of(block)]
        return total

    def with_columns(self, change: ColumnChange) -> Expansion:
        """Returns a copy for other arguments. Where some become constants, weights are left to be fitted."""
        return self.rebuilt({each.name: each.with_columns(change) for each in self.blocks})

    @torch.no_grad()
    def rebuilt(self, changes: dict[str, Rebuilt | None]) -> Expansion:
        """Returns a copy in which the blocks of those names are added, replaced, or with None removed."""
        unchanged = {each.name: Rebuilt(each, list(range(each.size))) for each in self.blocks}
        parts = [each for each in (unchanged | changes).values() if each is not None]
        parts.sort(key=lambda each: _position(each.block))
        new_row = len(self.weight)  # of the padding below
        rows = [
            new_row if origin is None else self.features_of(block).start + origin
            for block, origins in parts
            for origin in origins
        ]
        weight = pad(self._effective_weight(), (0, 0, 0, 1))[rows]
        allowed = None if self.allowed is None else pad(self.allowed, (0, 0, 0, 1), value=True)[rows]
        return Expansion(weight, self.scale.clone(), copy.deepcopy([each.block for each in parts]), allowed)

    @torch.no_grad()
    def with_outputs(self, matrix: Tensor, scale: Tensor | None = None) -> Expansion:
        """Returns the function g · `matrix`, whose outputs have that `scale`, or else a scale of 1."""
        scale = matrix.new_ones(matrix.shape[1]) if scale is None else scale
        weight = (self._effective_weight() * self.scale) @ matrix / scale
        result = Expansion(weight, scale, copy.deepcopy(self.blocks))
        for each in result.trained_parameters()[1:]:
            each.requires_grad_()
        return result

    def restrict(self, allowed: np.ndarray) -> None:
        """Switches off, in place, the weights at which `allowed` (features, outputs) is false."""
        if not allowed.all():
            mask = torch.from_numpy(allowed.copy()).to(self.weight.device)
            self.allowed = mask if self.allowed is None else mask & self.allowed

    def _effective_weight(self) -> Tensor:
        return self.weight if self.allowed is None else self.weight * self.allowed

    @property
    def _precision(self) -> torch.dtype:
        if not self.terms_cancel:
            return self.weight.dtype
        if not has_float64(self.weight.device):
            raise ValueError(
                f"A part of this model needs float64, which {self.weight.device} lacks. {WHY_FLOAT64}"
            )
        return torch.float64

    def _bound_terms(self) -> Function:
        precision, blocks = self._precision, [each.bind() for each in self.blocks]

        def terms(z: Tensor, u: Tensor) -> Tensor:
            z, u = z.to(precision), u[..., : self.n_inputs].to(precision)
            affine = torch.cat([torch.ones_like(z[..., :1]), z, u], -1)
            return torch.cat([each(affine) for each in blocks], -1)

        return terms

    def _to_coefficients(self, weight: Tensor) -> Tensor:
        parts = weight.split([each.size for each in self.blocks])
        coefficients = torch.cat(
            [each.coefficients(own) for each, own in zip(self.blocks, parts, strict=True)]
        )
        if not self.pinned:
            return coefficients
        return torch.cat([-self.terms_at_origin()[None] @ coefficients, coefficients[1:]])


class KernelExpansion(Expansion):
    """g(z, u) = a + A z + B u + Σ_j K(v, c_j) (α_j + β_j u), as `fit_rls` returns it.

    The control-affine form has v = z. The general form has v = (z, u) and no β. The last five arguments are
    the way in which files before format 4 describe further features and integrators.

    Args:
        weight: (features, outputs).
        scale: (outputs,), the size of each output.
        centres: (M, dimensions of v). M may be 0.
        kernel: K.
        n_inputs: the size of u.
        control_affine: which of the two forms it has.
        pinned: whether a is tied to make g(0, 0) = 0.
        monomials: more features. Those with a norm of 0 are switched off.
        directions: more features.
        hidden: how many of the first states are integrators, which A leaves out.
        conserved: whether as many of the first outputs use only the terms that have an input as a factor.
        tilted: whether A reads the integrators after all.
    """

    stored_as, stored_arguments = "Expansion", ("weight", "scale", "blocks", "allowed")

    def __init__(
        self,
        weight: Tensor,
        scale: Tensor,
        centres: Tensor,
        kernel: Kernel,
        n_inputs: int,
        control_affine: bool,
        pinned: bool,
        monomials: Monomials | None = None,
        directions: Directions | None = None,
        hidden: int = 0,
        conserved: bool = False,
        tilted: bool = False,
    ) -> None:
        n_factors = n_inputs if control_affine else 0
        affine = Affine(centres.shape[1] + n_factors - n_inputs, n_inputs, pinned)
        sections = Sections(centres, kernel, n_factors) if len(centres) else None
        blocks: list[Any] = [affine, sections, monomials, directions]
        super().__init__(weight, scale, [each for each in blocks if each is not None])
        self.control_affine = control_affine
        allowed = np.ones(weight.shape, bool)
        if not tilted:
            allowed[affine.state_features][:hidden] = False
        if monomials is not None and not monomials.norms.all():
            allowed[self.features_of(monomials)] = to_numpy(monomials.norms > 0)[:, None]
            monomials.norms = monomials.norms.where(monomials.norms > 0, monomials.norms.max())
        if conserved:
            allowed[:, :hidden] &= self.dependence().factors[:, 1 + self.n_states :].any(1, keepdims=True)
        self.restrict(allowed)


def _position(block: FeatureBlock) -> int:
    return _ORDER.index(block.name) if block.name in _ORDER else len(_ORDER)
