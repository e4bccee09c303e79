"""The forms that a model may take. A form says which feature blocks its two functions have."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from kbrtorch.kernels import Gaussian, Kernel, Linear, Polynomial, parse
from kbrtorch.model.blocks import Affine, Directions, FeatureBlock, Monomials
from kbrtorch.model.expansion import Expansion
from kbrtorch.model.parameters import Parameters
from kbrtorch.model.states import States
from kbrtorch.regression.rls import output_scale, sections_among
from kbrtorch.selection.training_data import TrainingData
from kbrtorch.settings import Settings

SAMPLES_PER_WEIGHT = 8


@dataclass(frozen=True)
class Constraints:
    """What is known of a function before it is learned.

    Attributes:
        importance: (q,), of each state relative to the first. Monomials of important states come first.
        pinned: whether it is zero at z = u = 0.
        states: the model's state groups.
        is_dynamics: whether it gives ż, and so must obey those groups.
    """

    importance: Tensor
    pinned: bool
    states: States
    is_dynamics: bool = False

    @property
    def n_unread(self) -> int:
        """The number of first states that its directions must leave out."""
        return max(self.states.n_unlimited, self.states.n_unread if self.is_dynamics else 0)

    def imposed_on(self, function: Expansion) -> Expansion:
        return self.states.restrict(function) if self.is_dynamics else function

    def for_states(self, states: States) -> Constraints:
        """Returns them for a model that may have more states, which then count as little as the last."""
        least = self.importance[-1:].expand(states.order - len(self.importance))
        return replace(self, importance=torch.cat([self.importance, least]), states=states)


@dataclass(frozen=True)
class Form:
    """What is added to the affine parts of the dynamics and of the output map."""

    dynamics_kernel: Kernel
    output_kernel: Kernel
    control_affine: bool = False
    centres: int = 0  # the most centres, or for a polynomial kernel the most monomials
    directions: int = 0
    static: bool = False  # the dynamics are linear, and all directions go to the output map: a Wiener model
    linear_outputs: bool = False  # no direction goes to the output map
    nonlinear_states: int | None = None  # the monomials read only so many of the first states, and no input
    # With these, the kernels are polynomials in them alone, which multiply the states and the other inputs.
    parameters: Parameters | None = None

    def states_for(self, states: States, horizon: float) -> States:
        """Returns the state groups of a model in this form, which trains on runs of that length."""
        return states if self.parameters is None else states.stable_at_any(self.parameters, horizon)

    @property
    def dynamics_directions(self) -> int:
        return 0 if self.static else self.directions

    @property
    def output_directions(self) -> int:
        if self.static:
            return self.directions
        return 0 if self.linear_outputs else math.ceil(self.directions / 2)

    def obeys(self, settings: Settings) -> bool:
        """Whether it has the kernels and the directions that the user has asked for."""
        pairs = (settings.dynamics_kernel, self.dynamics_kernel), (settings.output_kernel, self.output_kernel)
        has_kernels = all(asked is None or str(parse(asked)) == str(kernel) for asked, kernel in pairs)
        return has_kernels and settings.directions in (None, self.directions)

    def describe(self) -> dict[str, str | int | bool]:
        chosen = {
            name: each for name, each in vars(self).items() if name not in ("linear_outputs", "parameters")
        }
        chosen = {name: each for name, each in chosen.items() if each is not None}
        chosen |= {} if self.parameters is None else {"parametric": True}
        return {name: str(each) if isinstance(each, Kernel) else each for name, each in chosen.items()}

    def blank(
        self, kernel: Kernel, z: Tensor, u: Tensor, targets: Tensor, constraints: Constraints
    ) -> Expansion:
        """Returns a function in `kernel`, scaled for `targets`, with zero weights and no directions yet."""
        affine = Affine(z.shape[1], u.shape[1], constraints.pinned)
        blocks = [affine, self.kernel_block(kernel, z, u, constraints)]
        return constraints.imposed_on(Expansion.of_zeros(output_scale(targets), blocks))

    def kernel_block(
        self, kernel: Kernel, z: Tensor, u: Tensor, constraints: Constraints
    ) -> FeatureBlock | None:
        """Returns the kernel's features: its monomials, or else its sections among the samples z and u."""
        if not isinstance(kernel, Polynomial):
            return sections_among(z, u, kernel, self.centres, self.control_affine)
        if self.parameters is not None:
            columns = [1 + z.shape[1] + each for each in self.parameters.places]
            n_columns = 1 + z.shape[1] + u.shape[1]
            return Monomials.of_parameters(kernel.degree, columns, n_columns, z) if u.shape[1] else None
        n_linear_inputs = u.shape[1] if self.control_affine else 0
        scales = 1 / kernel.scaled(z.new_ones(z.shape[1] + u.shape[1] - n_linear_inputs)).detach()
        costs = [1 - 0.3 * math.log10(each) for each in constraints.importance.tolist()] + [1.0] * u.shape[1]
        costs[: constraints.states.n_unlimited] = [math.inf] * constraints.states.n_unlimited
        if self.nonlinear_states is not None:
            costs[self.nonlinear_states :] = [math.inf] * (len(costs) - self.nonlinear_states)
        return Monomials.leading(kernel.degree, scales, costs, self.centres, n_linear_inputs)

    def with_directions(
        self,
        function: Expansion,
        z: Tensor,
        u: Tensor,
        constraints: Constraints,
        find: Callable[[Tensor], Tensor],
    ) -> Expansion:
        """Adds the directions that `find` gives, for samples of those affine terms that they may read."""
        reads_inputs = not self.control_affine and self.parameters is None
        n_unread, n_inputs = constraints.n_unread, function.n_inputs if reads_inputs else 0
        readable = torch.cat([z[:, n_unread:], u[:, :n_inputs]], 1)
        if not readable.shape[1]:
            return function
        offsets, slopes = find(torch.cat([torch.ones_like(z[:, :1]), readable], 1)).tensor_split([1], 1)
        vectors = torch.cat([offsets, slopes.new_zeros(len(slopes), n_unread), slopes], 1)
        return constraints.imposed_on(function.with_block(Directions(vectors, n_unread)))


LINEAR = Form(Linear(), Linear())


class _Row(NamedTuple):
    degree: int
    monomials: int  # at most
    directions: int  # at most
    share: float  # of the weights, for the directions
    control_affine: bool = False
    static: bool = False


# Forms whose first errors are alike are tried in this order. The first has a little of everything.
_TABLE = (
    _Row(3, 40, 4, 0.2),
    _Row(1, 0, 24, 1),
    _Row(3, 20, 8, 0.5, static=True),
    # Under feedback an input moves with the states, and their nonlinearity would be put down to it.
    _Row(1, 0, 8, 0.5, control_affine=True),
    _Row(3, 999, 0, 0),
    _Row(3, 60, 12, 0.5),
    _Row(2, 999, 0, 0),
    _Row(5, 60, 0, 0),
)
_PARAMETRIC = ((1, 0), (2, 0), (3, 0), (1, 8))  # the degree in the parameters, and the directions
_NORMAL = ((3, 4), (2, 8), (3, 2))  # the degree, and the states in it
_MOST_PARAMETRIC = 3000  # weights


def nonlinear_forms(data: TrainingData, order: int, settings: Settings) -> list[Form]:
    """Returns the forms besides `LINEAR` that the settings and the amount of data allow."""
    n_samples = int(data.folds[0].training.known.sum())
    n_weights = min(settings.budget.weights * (1 + order / 12), n_samples / SAMPLES_PER_WEIGHT)
    if settings.dynamics_kernel is not None or settings.closure != "projected":
        forms = _of_one_kernel(data, order, n_weights, settings)
    elif data.linear and settings.output_kernel is None and not settings.directions:
        forms = []
    else:
        rows = [row for row in _TABLE if not (row.static and data.outputs_are_coordinates)]
        forms = [_sized(row, data, order, n_weights, settings) for row in rows]
        parametric = _parametric(data, order, min(_MOST_PARAMETRIC, n_samples / SAMPLES_PER_WEIGHT), settings)
        if parametric and data.bilinear and settings.output_kernel is None:
            forms = parametric[
                :1
            ]  # any other may fit a little better, but fails just beyond the given values
        else:
            forms[1:1] = parametric
    as_asked = (_as_asked(form, settings) for form in forms)
    return list({str(form): form for form in as_asked}.values())


def normal_forms(order: int) -> list[Form]:
    """Returns forms for a flow that oscillates by itself, in which only the leading modes interact."""
    kernels = {Polynomial(degree, 2 * math.sqrt(order)): min(count, order) for degree, count in _NORMAL}
    return [
        Form(kernel, Linear(), centres=999, linear_outputs=True, nonlinear_states=count)
        for kernel, count in kernels.items()
    ]


def _parametric(data: TrainingData, order: int, most_weights: float, settings: Settings) -> list[Form]:
    """Returns forms that are linear in the states, with coefficients that depend on the parameters."""
    parameters, forms = data.parameters, list[Form]()
    if parameters is None or settings.control_affine or settings.centres is not None:
        return forms
    n_parameters = len(parameters.places)
    for degree, n_directions in _PARAMETRIC:
        n_monomials = math.comb(n_parameters + degree, degree) * (
            1 + order + len(data.u_shift) - n_parameters
        )
        if order * n_monomials <= most_weights:
            kernel = Polynomial(degree)
            form = Form(kernel, kernel, centres=n_monomials, directions=n_directions, parameters=parameters)
            forms.append(replace(form, linear_outputs=data.outputs_are_coordinates))
    return forms


def _sized(row: _Row, data: TrainingData, order: int, n_weights: float, settings: Settings) -> Form:
    """Returns the form of a row of the table, with about that many weights."""
    n_inputs, has_linear_outputs = len(data.u_shift), data.outputs_are_coordinates
    n_nonlinear_outputs = 0 if has_linear_outputs else len(data.y_shift)
    per_direction = 3.5 * order + n_inputs + n_nonlinear_outputs
    n_directions = min(row.directions, 4 * max(1, int(row.share * n_weights / per_direction / 4)))
    n_monomials = max(8, int((n_weights - n_directions * per_direction) / (order + n_nonlinear_outputs)))
    n_monomials = min(n_monomials, row.monomials, math.comb(order + n_inputs + row.degree, row.degree))
    kernel = Polynomial(row.degree, 2 * math.sqrt(order)) if row.degree > 1 else Linear()
    return Form(
        dynamics_kernel=Linear() if row.static else kernel,
        output_kernel=Linear() if has_linear_outputs else kernel,
        control_affine=row.control_affine if settings.control_affine is None else settings.control_affine,
        centres=n_monomials,
        directions=n_directions,
        static=row.static,
        linear_outputs=has_linear_outputs,
    )


def _of_one_kernel(data: TrainingData, order: int, n_weights: float, settings: Settings) -> list[Form]:
    """Returns forms without directions: in the user's kernel, or in two that suit the paper's closures."""
    width, forms = math.sqrt(order), []
    kernels: list[Kernel] = [Polynomial(3, 2 * width), Gaussian(3 * width)]
    if settings.dynamics_kernel is not None:
        kernels = [parse(settings.dynamics_kernel)]
    for kernel in kernels:
        # Length scales for each dimension were meant for the dynamics' arguments, which may include u.
        suits_outputs = all(scale.ndim == 0 for scale in kernel.parameters())
        output_kernel = kernel if suits_outputs else Gaussian(1.5 * width)
        for is_affine in (True, False) if settings.control_affine is None else (settings.control_affine,):
            n_copies = 1 + len(data.u_shift) if is_affine else 1
            forms.append(
                Form(kernel, output_kernel, is_affine, _n_centres(kernel, order, n_weights, n_copies))
            )
    return forms


def _n_centres(kernel: Kernel, order: int, n_weights: float, n_copies: int) -> int:
    if isinstance(kernel, Polynomial):
        return max(8 * n_copies, int(2 * n_weights / order))
    return 8 * max(1, min(max(2 * order, 5), int(n_weights / (order * n_copies * 8))))  # whole vector packs


def _as_asked(form: Form, settings: Settings) -> Form:
    if settings.output_kernel is not None:
        form = replace(form, output_kernel=parse(settings.output_kernel), centres=form.centres or 40)
    if settings.centres is not None:
        directions = min(form.directions, settings.centres // 4)
        form = replace(form, centres=settings.centres - 2 * directions, directions=directions)
    return form if settings.directions is None else replace(form, directions=settings.directions)
