"""The function that RLS learns: an affine part plus a weighted sum of kernel sections."""

from __future__ import annotations

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from kbrtorch.kernels import Kernel
from kbrtorch.regression.sections import Directions, Monomials
from kbrtorch.support.arrays import has_float64, identity

Function = Callable[[Tensor, Tensor], Tensor]

MOST_CANCELLATION = 3e5  # fits stay near or below this, so that their sums keep ten digits
WHY_FLOAT64 = (
    "Its kernel sections at centres are large and cancel, which float32 would not survive. "
    "Reduce with directions=8 or a polynomial dynamics_kernel, which need no centres."
)


class KernelExpansion(nn.Module):
    """g(z, u) = a + A z + B u + Σ_j K(v, c_j) (α_j + β_j u) + Γ φ(z, u), for z (..., q) and u (..., m).

    The control-affine form has v = z. The general form has v = (z, u) and no β. With m = 0, u is ignored.
    φ are the explicit features, if any, of a polynomial kernel and of a kernel along learned directions.

    `weight` holds the coefficients in a basis that is orthonormal in the kernel's own norm, so that a ridge
    is its sum of squares, and any optimiser can train it. The α_j of a wide kernel are large and cancel, so
    if there are centres, they are derived and summed in float64 whatever the module's dtype. The centres and
    length scales are frozen until `requires_grad_()` is called on them.

    Args:
        weight: (features, outputs).
        scale: (outputs,), the size of each output.
        centres: (M, dimensions of v). With M = 0 the function is affine.
        kernel: K.
        n_inputs: m.
        control_affine: which of the two forms.
        pinned: whether a is tied to make g(0, 0) = 0.
        monomials: the first part of φ.
        directions: its second part.
        hidden: how many of the first states A leaves out, as it must for them to be integrators.
        conserved: whether as many of the first outputs use only the terms that have an input as a factor.
        tilted: whether A sees the hidden states after all. Those that are conserved are integrators even so.
    """

    scale: Tensor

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
        super().__init__()
        self.weight = nn.Parameter(weight)
        self.centres = nn.Parameter(centres, requires_grad=False)
        self.register_buffer("scale", scale)
        self.kernel = copy.deepcopy(kernel).to(centres).requires_grad_(False)
        self.n_inputs, self.control_affine, self.pinned = n_inputs, control_affine, pinned
        self.n_states = centres.shape[1] - (0 if control_affine else n_inputs)
        self.n_copies = 1 + n_inputs * control_affine  # of the sections: once plain, and once for each input
        self.n_affine = 1 + self.n_states + n_inputs
        self.n_unpenalised = self.n_affine - pinned
        self.monomials, self.directions, self.hidden = monomials, directions, hidden
        self.conserved, self.tilted = conserved, tilted
        self.n_monomials = 0 if monomials is None else len(monomials.factors)
        self.n_directions = 0 if directions is None else len(directions.vectors)
        self.n_sections = self.n_copies * len(centres)

    @property
    def is_affine(self) -> bool:
        return len(self.weight) == self.n_unpenalised

    def trained(self) -> list[nn.Parameter]:
        """The parameters that fine-tuning changes: the weights, and any directions."""
        return [self.weight] + ([] if self.directions is None else [self.directions.vectors])

    def unknowns(self) -> list[Tensor]:
        """Those, with the weights by output."""
        weight, *directions = self.trained()
        return [weight.T, *directions]

    def terms(self, z: Tensor, u: Tensor) -> Tensor:
        """[1, z, u, k, u₁k, u₂k, ..., φ], which `coefficients` multiply."""
        return self._bound_terms()(z, u)

    def coefficients(self) -> Tensor:
        """(terms, outputs)."""
        return self._unwhiten(self.weight.to(self._precision) * self.gain())

    def basis(self) -> Tensor:
        """(terms, features): `terms @ basis` are the features that `weight` multiplies."""
        return self._unwhiten(identity(len(self.weight), self.weight).to(self._precision))

    @torch.no_grad()
    def cancellation(self) -> float:
        """How many times larger the coefficients are than g itself. Rounding errors grow by as much."""
        return float((self.coefficients() / self.scale).norm(dim=0).max())

    def bind(self) -> Function:
        """g, with the coefficients worked out once for many calls."""
        coefficients, terms = self.coefficients(), self._bound_terms()
        at_rest = self._terms_at_rest() if self.pinned else 0  # taken off term by term, so that rest is exact
        return lambda z, u: ((terms(z, u) - at_rest) @ coefficients).to(z.dtype)

    def forward(self, z: Tensor, u: Tensor | None = None) -> Tensor:
        if u is None and self.n_inputs:
            raise ValueError("This function depends on the input. Pass u.")
        return self.bind()(z, z if u is None else u)

    def linearise(self, z: Tensor, u: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """g (N, outputs), ∂g/∂z (N, outputs, q) and the terms, at z (N, q), with no gradients kept."""
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            terms = self.terms(z, u)
            value = terms @ coefficients
            rows = [torch.autograd.grad(each.sum(), z, retain_graph=True)[0] for each in value.unbind(1)]
        return value.detach(), torch.stack(rows, 1), terms.detach()

    def gains(self, terms: Tensor, coefficients: Tensor) -> Tensor:
        """∂(terms · coefficients)/∂(the argument of each direction), (..., outputs, directions)."""
        if self.directions is None:
            return terms.new_zeros(*terms.shape[:-1], coefficients.shape[1], 0)
        return self.directions.gains(terms, coefficients[-2 * self.n_directions :])

    def gains_at_rest(self) -> Tensor:
        """How the directions' offsets move the value at rest, which the constant of a pinned g takes back."""
        if not (self.pinned and self.n_directions):
            return self.scale.new_zeros(len(self.scale), self.n_directions)
        return self.gains(self._terms_at_rest(), self.coefficients())

    def to_unknowns(
        self, by_coefficients: Tensor, by_directions: Tensor, basis: Tensor, at_rest: Tensor
    ) -> list[Tensor]:
        """Derivatives by each of `unknowns`, flattened to (N, size).

        Args:
            by_coefficients: (N, outputs, terms).
            by_directions: (N, directions, at least their width), with the coefficients held fixed.
            basis: this function's, with rows to match `by_coefficients`.
            at_rest: its `gains_at_rest`.
        """
        by_weights = (by_coefficients.flatten(0, 1) @ basis).view(len(by_coefficients), len(self.scale), -1)
        found = [by_weights.mul_(self.gain().T).flatten(1)]
        if self.directions is not None:
            by_directions = by_directions[..., : self.directions.vectors.shape[1]].clone()
            by_directions[..., 0] -= by_coefficients[..., 0] @ at_rest
            by_directions[..., 1 : 1 + self.directions.hidden] = 0
            found.append(by_directions.flatten(1))
        return found

    def gain(self) -> Tensor:
        """What each weight is multiplied by: its output's scale, or 0 if that may not use its feature."""
        if not self.conserved:
            return self.scale[None]
        factors = [] if self.monomials is None else self.monomials.factors
        driven = (
            [False] * (self.n_unpenalised - self.n_inputs)
            + [True] * self.n_inputs
            + [False] * self.n_sections
        )
        driven += [each[-1] > self.n_states for each in factors] + [False] * (2 * self.n_directions)
        is_free = torch.arange(len(self.scale), device=self.scale.device) >= self.hidden
        return self.scale * (is_free.new_tensor(driven)[:, None] | is_free)

    @property
    def _precision(self) -> torch.dtype:
        if not len(self.centres):
            return self.weight.dtype
        if not has_float64(self.weight.device):
            raise ValueError(
                f"A part of this model needs float64, which {self.weight.device} lacks. {WHY_FLOAT64}"
            )
        return torch.float64

    def _bound_terms(self) -> Function:
        precision = self._precision
        kernel = self.kernel.against(self.centres.double()) if len(self.centres) else lambda v: v[..., :0]
        explicit = [each for each in (self.monomials, self.directions) if each is not None]

        def terms(z: Tensor, u: Tensor) -> Tensor:
            z, u = z.to(precision), u[..., : self.n_inputs].to(precision)
            affine = torch.cat([torch.ones_like(z[..., :1]), z, u], -1)
            sections = kernel(z if self.control_affine else affine[..., 1:])
            driven = [sections * u[..., i : i + 1] for i in range(self.n_copies - 1)]
            return torch.cat([affine, sections, *driven, *(each(affine) for each in explicit)], -1)

        return terms

    def _terms_at_rest(self) -> Tensor:
        return self.terms(self.weight.new_zeros(self.n_states), self.weight.new_zeros(self.n_inputs))

    def _unwhiten(self, weight: Tensor) -> Tensor:
        if not (self.n_sections or self.n_monomials or self.hidden or self.pinned):
            return weight
        sizes = [self.n_unpenalised, self.n_sections, self.n_monomials, 2 * self.n_directions]
        affine, sections, monomials, directions = weight.split(sizes)
        if len(self.centres):
            gram = self.kernel(self.centres.double(), self.centres.double())
            root = torch.linalg.cholesky_ex(gram + 1e-13 * gram.diagonal().diag()).L
            blocks = sections.unflatten(0, (self.n_copies, -1))
            sections = torch.linalg.solve_triangular(root.T, blocks, upper=True).flatten(0, 1)
        if self.monomials is not None:
            monomials = monomials * self.monomials.norms[:, None]
        if self.hidden and not self.tilted:
            constant, unseen, seen = affine.tensor_split([1 - self.pinned, 1 - self.pinned + self.hidden])
            affine = torch.cat([constant, torch.zeros_like(unseen), seen])
        others = torch.cat([sections, monomials, directions])
        if self.pinned:
            affine = torch.cat([-self._terms_at_rest()[None, self.n_affine :] @ others, affine])
        return torch.cat([affine, others])
