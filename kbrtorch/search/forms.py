"""The table of forms that a model may take."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from kbrtorch.evidence.evidence import Evidence
from kbrtorch.kernels import Gaussian, Kernel, Linear, Polynomial, parse
from kbrtorch.regression.expansion import KernelExpansion
from kbrtorch.regression.rls import blank_expansion
from kbrtorch.regression.sections import Directions, Monomials
from kbrtorch.settings import Settings


@dataclass(frozen=True)
class Form:
    """What is added to the affine parts of the dynamics and of the output map."""

    dynamics_kernel: Kernel
    output_kernel: Kernel
    control_affine: bool = False
    centres: int = 0  # the most centres, or for a polynomial kernel the most monomials
    directions: int = 0
    static: bool = False  # the dynamics are linear, and the directions all go to the output map
    plain_outputs: bool = False  # or none of them does

    @property
    def counts(self) -> tuple[int, int]:
        """The directions of the dynamics, and those of the output map."""
        if self.static:
            return 0, self.directions
        return self.directions, math.ceil(self.directions / 2) * (not self.plain_outputs)

    def obeys(self, settings: Settings) -> bool:
        pairs = (settings.dynamics_kernel, self.dynamics_kernel), (settings.output_kernel, self.output_kernel)
        named = all(asked is None or str(parse(asked)) == str(kernel) for asked, kernel in pairs)
        return named and settings.directions in (None, self.directions)

    def describe(self) -> dict[str, str | int | bool]:
        chosen = {name: each for name, each in vars(self).items() if name != "plain_outputs"}
        return {name: str(each) if isinstance(each, Kernel) else each for name, each in chosen.items()}

    def directions_for(
        self, function: KernelExpansion, z: Tensor, u: Tensor, shape: Shape, find: Callable[[Tensor], Tensor]
    ) -> Tensor | None:
        """The vectors that `find` gives for those affine terms that a direction may see, if there are any."""
        seen = torch.cat([z[:, shape.hidden :], u[:, : 0 if self.control_affine else function.n_inputs]], 1)
        if not seen.shape[1]:
            return None
        offsets, slopes = find(torch.cat([torch.ones_like(z[:, :1]), seen], 1)).tensor_split([1], 1)
        return torch.cat([offsets, slopes.new_zeros(len(slopes), shape.hidden), slopes], 1)

    def blank(self, kernel: Kernel, z: Tensor, u: Tensor, targets: Tensor, shape: Shape) -> KernelExpansion:
        """An expansion in `kernel`, with zero weights and no directions."""
        explicit = isinstance(kernel, Polynomial)
        bare = blank_expansion(
            z, u, targets, kernel, 0 if explicit else self.centres, self.control_affine, shape.pinned
        )
        bare.hidden, bare.conserved = shape.no_slope, shape.conserved
        if not isinstance(kernel, Polynomial):
            return bare
        scales = 1 / kernel.scaled(z.new_ones(bare.centres.shape[1])).detach()
        costs = [1 - 0.3 * math.log10(each) for each in shape.importance.tolist()] + [1.0] * u.shape[1]
        costs[: shape.no_bend] = [math.inf] * shape.no_bend
        monomials = Monomials.leading(
            kernel.degree, scales, costs, self.centres, u.shape[1] * self.control_affine
        )
        if monomials is not None:
            allowed = [each[-1] > shape.no_slope for each in monomials.factors]
            monomials.norms *= monomials.norms.new_tensor(allowed)
        return with_sections(bare, monomials, None)


@dataclass(frozen=True)
class Shape:
    """What is known of a function beforehand."""

    importance: Tensor  # (q,): of each state, relative to the first
    pinned: bool
    no_slope: int = (
        0  # it is zero wherever only this many of the first states are not, so they are integrators
    )
    no_bend: int = 0  # it is linear in this many of the first states
    conserved: bool = False  # those integrators move only under an input

    @property
    def hidden(self) -> int:
        """From the directions."""
        return max(self.no_slope, self.no_bend)


LINEAR = Form(Linear(), Linear())


class _Row(NamedTuple):
    degree: int
    monomials: int  # at most
    directions: int  # likewise
    share: float  # of the weights, for the directions
    control_affine: bool = False
    static: bool = False


# Forms that start alike are tried in this order. The first has a little of everything.
_TABLE = (
    _Row(3, 40, 4, 0.2),
    _Row(1, 0, 24, 1),
    _Row(3, 20, 8, 0.5, static=True),
    # An input that moves with the states, as under feedback, would take the blame for their bends.
    _Row(1, 0, 8, 0.5, control_affine=True),
    _Row(3, 999, 0, 0),
    _Row(3, 60, 12, 0.5),
    _Row(2, 999, 0, 0),
    _Row(5, 60, 0, 0),
)
SAMPLES_PER_WEIGHT = 8


def table(evidence: Evidence, order: int, settings: Settings) -> list[Form]:
    """The forms besides `LINEAR` that settings and data allow."""
    inputs, width, is_plain = len(evidence.u_shift), math.sqrt(order), evidence.is_field
    outputs = len(evidence.y_shift) * (not is_plain)  # that have bends
    samples = int(evidence.folds[0].training.known.sum())
    weights = min(settings.budget.weights * (1 + order / 12), samples / SAMPLES_PER_WEIGHT)
    if settings.dynamics_kernel is not None or settings.closure != "projected":
        kernels: list[Kernel] = [Polynomial(3, 2 * width), Gaussian(3 * width)]
        kernels = kernels if settings.dynamics_kernel is None else [parse(settings.dynamics_kernel)]
        found = [
            Form(
                kernel,
                _for_outputs(kernel, width),
                affine,
                _centres(kernel, order, weights, 1 + inputs * affine),
            )
            for kernel in kernels
            for affine in ((True, False) if settings.control_affine is None else (settings.control_affine,))
        ]
    elif evidence.linear and settings.output_kernel is None and not settings.directions:
        return []
    else:
        found, each_direction = [], 3.5 * order + inputs + outputs
        for row in (row for row in _TABLE if not (row.static and is_plain)):
            count = min(row.directions, 4 * max(1, int(row.share * weights / each_direction / 4)))
            monomials = max(8, int((weights - count * each_direction) / (order + outputs)))
            monomials = min(monomials, row.monomials, math.comb(order + inputs + row.degree, row.degree))
            kernel = Polynomial(row.degree, 2 * width) if row.degree > 1 else Linear()
            affine = row.control_affine if settings.control_affine is None else settings.control_affine
            pair = Linear() if row.static else kernel, Linear() if is_plain else kernel
            found.append(Form(*pair, affine, monomials, count, row.static, is_plain))
    fixed = (_as_asked(form, settings) for form in found)
    return list({str(form): form for form in fixed}.values())


def _as_asked(form: Form, settings: Settings) -> Form:
    if settings.output_kernel is not None:
        form = replace(form, output_kernel=parse(settings.output_kernel), centres=form.centres or 40)
    if settings.centres is not None:
        directions = min(form.directions, settings.centres // 4)
        form = replace(form, centres=settings.centres - 2 * directions, directions=directions)
    return form if settings.directions is None else replace(form, directions=settings.directions)


def _centres(kernel: Kernel, order: int, weights: float, copies: int) -> int:
    if isinstance(kernel, Polynomial):
        return max(8 * copies, int(2 * weights / order))
    # Whole packs for the stepper.
    return 8 * max(1, min(max(2 * order, 5), int(weights / (order * copies * 8))))


def _for_outputs(kernel: Kernel, width: float) -> Kernel:
    """Length scales for each dimension were meant for the dynamics' arguments, which may include u."""
    return kernel if all(scale.ndim == 0 for scale in kernel.parameters()) else Gaussian(1.5 * width)


def with_sections(
    function: KernelExpansion, monomials: Monomials | None, vectors: Tensor | None, hidden: int = 0
) -> KernelExpansion:
    """`function`, with these explicit features in place of its own, and zero weights."""
    directions = None if vectors is None or not len(vectors) else Directions(vectors, hidden)
    count = function.n_unpenalised + function.n_sections
    count += (0 if monomials is None else len(monomials.factors)) + (
        0 if vectors is None else 2 * len(vectors)
    )
    return KernelExpansion(
        torch.zeros_like(function.scale).repeat(count, 1),
        function.scale,
        function.centres.detach(),
        function.kernel,
        function.n_inputs,
        function.control_affine,
        function.pinned,
        monomials,
        directions,
        function.hidden,
        function.conserved,
    )
