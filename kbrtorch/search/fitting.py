"""One untrained model from one set of choices: by least squares, or by adding sections to a simpler model."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kbrtorch.closures import Closure, KernelClosure, ProjectedClosure, TaylorClosure
from kbrtorch.evidence.evidence import Initialisation, Sampling
from kbrtorch.kernels import Kernel
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.reduced.scoring import free_run, score
from kbrtorch.regression.expansion import MOST_CANCELLATION, KernelExpansion
from kbrtorch.regression.rls import RIDGES, Fit, RidgeProblem, fit_terms
from kbrtorch.search.directions import learn_directions, random_directions
from kbrtorch.search.forms import Form, Shape, with_sections
from kbrtorch.search.projection import Projection
from kbrtorch.tuning.enclosing import enclose, guess_step

# Samples along a run are correlated, so leave-one-out asks for too little. Free runs choose among these.
_RIDGE_FACTORS = (1.0, 1e2, 1e4, 1e6)
_FASTEST, _MANIFOLD = 3, 5  # e-folds, of decay in an interval and of growth in a run
_FEEDTHROUGH = 1.03
_SHARPNESS = (0.5, 2.0)  # of new directions, as the spread of their arguments


@dataclass(frozen=True)
class Recipe:
    origin: Initialisation
    form: Form
    feedthrough: bool
    sampling: Sampling
    from_linear: bool = False  # sections were added to a trained linear model, not fitted by least squares
    from_order: int | None = None  # states were added to a trained model of this order

    @property
    def handicap(self) -> float:
        """The ratio of errors that it must gain. Feedthrough complicates every use of a model."""
        return _FEEDTHROUGH if self.feedthrough else 1

    def describe(self) -> dict[str, str | int | bool]:
        choices = {
            "balancing": self.origin.name,
            "integrators": self.origin.kind,
            **self.form.describe(),
            "feedthrough": self.feedthrough,
            **self.sampling._asdict(),
            "from_linear": self.from_linear,
            "from_order": self.from_order,
        }
        return {name: each for name, each in choices.items() if each is not None}


@dataclass(frozen=True)
class Fitted:
    """A model as least squares left it, and its error in free run."""

    recipe: Recipe
    model: ReducedODE
    error: float
    fits: dict[str, Fit] = field(repr=False)
    ridges: list[float]


@torch.no_grad()
def fit(projection: Projection, recipe: Recipe, fold: int = 0) -> Fitted:
    """The RLS model of one fold, with the regularisation that does best in free run on its held-out part."""
    evidence, settings, form = projection.evidence, projection.settings, recipe.form
    samples, judge = projection.samples(recipe.sampling).without(fold), projection.judge(fold)
    z, u, random = samples.z, samples.u, np.random.default_rng(settings.seed + fold)

    def blank(
        kernel: Kernel, inputs: Tensor, targets: Tensor, weights: Tensor | float, count: int, shape: Shape
    ) -> KernelExpansion:
        function = form.blank(kernel, z, inputs, targets, shape)
        if not count:
            return function
        known, scaled = function.terms(z, inputs) @ function.basis(), targets / function.scale * weights
        vectors = form.directions_for(
            function, z, u, shape, lambda seen: learn_directions(seen, known, scaled, count, random)
        )
        return with_sections(function, function.monomials, vectors, shape.hidden)

    direct = u if recipe.feedthrough else u[:, :0]
    output = blank(form.output_kernel, direct, samples.y, 1.0, form.counts[1], projection.output_shape)
    output_fit, output_problem = fit_terms(output, output.terms(z, direct), samples.y, RIDGES, settings.ridge)
    weights = projection.field_shape.importance.sqrt() if settings.closure == "projected" else 1.0
    dynamics = blank(form.dynamics_kernel, u, samples.rates, weights, form.counts[0], projection.field_shape)
    terms = samples.terms_of(dynamics)
    field_fit, field_problem = fit_terms(dynamics, terms, samples.rates, RIDGES, settings.ridge)

    info = {
        "input_names": evidence.input_names,
        "output_names": evidence.output_names,
        "balancing": recipe.origin.name,
    } | ({"output_weights": settings.output_weights} if settings.output_weights else {})
    model = ReducedODE(
        _closure(projection, dynamics), output, copy.deepcopy(projection.envelope), projection.map, None, info
    )

    def use(factor: float) -> tuple[float, float, list[float]]:
        ridges = _solve(dynamics, field_problem, factor * field_fit.chosen).tolist()
        _solve(output, output_problem, math.sqrt(factor) * output_fit.chosen)
        if dynamics.conserved:  # the integrators begin as plain integrals of the inputs
            plain, count = dynamics.n_unpenalised, dynamics.hidden
            dynamics.weight[:, :count] = 0
            dynamics.weight[plain - u.shape[1] : plain, :count] = (
                torch.linalg.pinv(terms[:, 1 + z.shape[1] : dynamics.n_affine])
                @ (samples.rates / dynamics.scale)[:, :count]
            )
        if dynamics.is_affine and samples.interval:
            _to_continuous_time(dynamics, samples.interval, projection.subsample.horizon)
        guess_step(
            model, projection.subsample, enclose(model, *projection.visited, projection.subsample.horizon)
        )
        return score(model, judge), factor, ridges

    trials = [use(1.0)]
    for factor in _RIDGE_FACTORS[1:] if settings.ridge is None and not dynamics.is_affine else ():
        trials.append(use(factor))
        if 1.5 * min(trials)[0] < trials[-1][0] < 0.3:  # plainly past the best
            break
    best = min(trials)
    model.info["validation_error"], _, ridges = best if best is trials[-1] else use(best[1])
    return Fitted(
        recipe, model, model.validation_error, {"dynamics": field_fit, "output": output_fit}, ridges
    )


@torch.no_grad()
def extend(
    projection: Projection, trained: ReducedODE, form: Form, random: np.random.Generator
) -> ReducedODE:
    """`trained`, with the sections of `form` added at zero weight on its own states.

    It is linear, or else has that form but for fewer directions.
    """
    model, is_linear = copy.deepcopy(trained), trained.is_linear
    z = free_run(model, projection.subsample)[1][projection.places].nan_to_num(0, 0, 0)
    u = model.envelope.scaled_input(projection.visited[1])
    if is_linear and projection.evidence.runs.x0 is None:
        z = _whiten(model, z, u)
        enclose(model, z, projection.visited[1], projection.subsample.horizon)

    def extended(old: KernelExpansion, kernel: Kernel, count: int, shape: Shape) -> KernelExpansion:
        kept, new = old.n_directions, old
        if is_linear:
            least = shape.importance[-1:].expand(model.order - len(shape.importance))
            shape = replace(shape, importance=torch.cat([shape.importance, least]))
            new = form.blank(kernel, z, u[:, : old.n_inputs], old(z, u), shape)
        find = partial(random_directions, count=count - kept, sharpness=_SHARPNESS, random=random)
        more = form.directions_for(old, z, u, shape, find) if count > kept else None
        vectors = [*old.unknowns()[1:], *([] if more is None else [more])]
        new = with_sections(new, new.monomials, torch.cat(vectors) if vectors else None, shape.hidden)
        others, steps = (old.weight * old.scale / new.scale).split([len(old.weight) - kept, kept])
        new.weight[: len(others)], new.weight[len(new.weight) - new.n_directions :][:kept] = others, steps
        return new

    field, output = model.closure.regression, model.output_map
    model.closure = ProjectedClosure(
        extended(field, form.dynamics_kernel, form.counts[0], projection.field_shape)
    )
    model.output_map = extended(output, form.output_kernel, form.counts[1], projection.output_shape)
    return model


def _whiten(linear: ReducedODE, z: Tensor, u: Tensor) -> Tensor:
    """Give the states z no mean, unit spread and no correlation, as kernels expect. Returns the new ones.

    Where no start is known, nothing holds a model's coordinates in place while it trains.
    """
    field, output, q = linear.closure.regression, linear.output_map, linear.order
    mean, integrators = z.mean(0), field.hidden
    covariance = (z - mean).T @ (z - mean) / len(z)
    covariance = torch.block_diag(
        covariance.diagonal()[:integrators].diag(), covariance[integrators:, integrators:]
    )
    root = torch.linalg.cholesky(covariance + (1e-4 * covariance.diagonal() + 1e-12).diag())
    inverse = torch.linalg.inv(root).T
    field_scale = (field(z, u) @ inverse).square().mean(0).sqrt().clamp_min(1e-6 * field.scale.min())
    for function, after, scale in ((field, inverse, field_scale), (output, None, output.scale)):
        constant, slopes, direct = function.coefficients().tensor_split([1, 1 + q])
        moved = torch.cat([constant + mean @ slopes, root.T @ slopes, direct])
        function.weight.copy_((moved if after is None else moved @ after) / scale)
        function.scale.copy_(scale)
    return (z - mean) @ inverse


def _solve(function: KernelExpansion, problem: RidgeProblem, ridges: Tensor) -> Tensor:
    """Set the weights, raising the ridges while rounding would spoil the sums. Returns the ridges."""
    while True:
        function.weight.copy_(problem.solve(ridges))
        if ridges.min() >= 1 or not function.cancellation() > MOST_CANCELLATION:
            return ridges
        ridges = 10 * ridges


def _to_continuous_time(linear: KernelExpansion, interval: float, horizon: float) -> None:
    """From the mean rates over an `interval` to the rates that give them exactly, by a matrix logarithm.

    Trapezoids would detune a lightly damped mode by more than its width, which training cannot undo.
    A mode that grows manifold within a run is an error of the fit, and is mirrored.
    """
    changes, modes = torch.linalg.eig(interval * linear.coefficients()[1 : 1 + linear.n_states])
    decay = (1 + changes).abs().log().clamp_min(-_FASTEST)
    decay = decay.where(decay * horizon / interval < _MANIFOLD, -decay)
    poles = torch.complex(decay, (1 + changes).angle() * (changes.imag != 0))
    excess = (poles / changes - 1).where(changes.abs() > 1e-9, 0)
    rates = linear.weight * linear.scale
    linear.weight.add_(rates @ (modes * excess @ torch.linalg.pinv(modes)).real / linear.scale)


def _closure(projection: Projection, regression: KernelExpansion) -> Closure:
    if projection.settings.closure == "taylor":
        return TaylorClosure(regression, projection.map, projection.settings.refreshes)
    if projection.settings.closure == "kernel":
        return KernelClosure(regression, projection.map)
    return ProjectedClosure(regression)
