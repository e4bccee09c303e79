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
from kbrtorch.kernels import Kernel
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.reduced.scoring import free_run, score
from kbrtorch.regression.expansion import MOST_CANCELLATION, KernelExpansion
from kbrtorch.regression.rls import RIDGES, Fit, RidgeProblem, fit_terms
from kbrtorch.search.directions import learn_directions, random_directions
from kbrtorch.search.forms import LINEAR, Form, Shape, with_sections
from kbrtorch.search.projection import Projection
from kbrtorch.tuning.calibration import enclose, guess_step

# Samples along a run are correlated, so leave-one-out asks for too little. Free runs choose among these.
_RIDGE_FACTORS = (1.0, 1e2, 1e4, 1e6)
_SHARPNESS = (0.5, 2.0)  # of new directions, as the spread of their arguments


@dataclass(frozen=True)
class Recipe:
    balancing: str
    form: Form
    feedthrough: bool
    span: int = 0  # 0 fits derivatives; more fits their integrals over that many intervals
    decoded: bool = False  # f was sampled at decoded states, not at the true ones
    from_linear: bool = False  # sections were added to a trained linear model, not fitted by least squares
    from_order: int | None = None  # states were added to a trained model of this order

    def describe(self) -> dict[str, str | int | bool]:
        choices = {name: each for name, each in vars(self).items() if name != "form" and each is not None}
        return {"balancing": self.balancing} | self.form.describe() | choices


@dataclass(frozen=True)
class Candidate:
    recipe: Recipe
    model: ReducedODE
    error: float
    fits: dict[str, Fit] = field(repr=False)
    ridges: list[float]
    parent: Candidate | None = None

    @property
    def least_squares(self) -> Candidate:
        """The fit that this one descends from."""
        return self if self.parent is None else self.parent.least_squares


@torch.no_grad()
def fit(projection: Projection, recipe: Recipe) -> Candidate:
    """The RLS model, with the regularisation that does best in free run."""
    evidence, settings, form = projection.evidence, projection.settings, recipe.form
    samples = projection.samples(recipe.span, recipe.decoded)
    z, u, random = samples.z, samples.u, np.random.default_rng(settings.seed)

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
        "balancing": recipe.balancing,
    }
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
        if dynamics.is_affine and evidence.equations is None:
            _stabilise(dynamics, projection.pilot.horizon)
        guess_step(model, projection.pilot, enclose(model, *projection.visited, projection.pilot.horizon))
        return score(model, projection.judge), factor, ridges

    trials = [use(1.0)]
    for factor in _RIDGE_FACTORS[1:] if settings.ridge is None and not dynamics.is_affine else ():
        trials.append(use(factor))
        if 1.5 * min(trials)[0] < trials[-1][0] < 0.3:  # plainly past the best
            break
    best = min(trials)
    model.info["validation_error"], _, ridges = best if best is trials[-1] else use(best[1])
    return Candidate(
        recipe, model, model.validation_error, {"dynamics": field_fit, "output": output_fit}, ridges
    )


@torch.no_grad()
def extend(projection: Projection, parent: Candidate, trained: ReducedODE, form: Form) -> Candidate:
    """`trained`, with the sections of `form` added at zero weight on its own states.

    It is linear, or else has that form but for fewer directions.
    """
    model, before = copy.deepcopy(trained), parent.recipe.form
    random = np.random.default_rng([projection.settings.seed, before.directions])
    z = free_run(model, projection.pilot)[1][projection.places].nan_to_num(0, 0, 0)
    u = model.envelope.scaled_input(projection.visited[1])
    if before is LINEAR and projection.evidence.training.x0 is None:
        z = _whiten(model, z, u)
        enclose(model, z, projection.visited[1], projection.pilot.horizon)

    def extended(old: KernelExpansion, kernel: Kernel, count: int, shape: Shape) -> KernelExpansion:
        kept, new = old.n_directions, old
        if before is LINEAR:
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
    recipe = replace(parent.recipe, form=form, from_linear=parent.recipe.from_linear or before is LINEAR)
    return replace(parent, recipe=recipe, model=model, error=trained.validation_error, parent=parent)


def _whiten(linear: ReducedODE, z: Tensor, u: Tensor) -> Tensor:
    """Give the states z no mean, unit spread and no correlation, as kernels expect. Returns the new ones.

    Where no start is known, nothing holds a model's coordinates in place while it trains.
    """
    field, output, q = linear.closure.regression, linear.output_map, linear.order
    mean, lines = z.mean(0), field.hidden
    covariance = (z - mean).T @ (z - mean) / len(z)
    covariance = torch.block_diag(covariance.diagonal()[:lines].diag(), covariance[lines:, lines:])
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


def _stabilise(linear: KernelExpansion, horizon: float) -> None:
    """Mirror any poles that grow manifold within a run. Without equations they are errors of the fit."""
    first = 1 - linear.pinned
    block = linear.weight[first + linear.hidden : first + linear.n_states, linear.hidden :]
    scale = linear.scale[linear.hidden :]
    if len(block) and (poles := torch.linalg.eig(block * scale))[0].real.max() * horizon > 5:
        values, vectors = poles
        mirrored = torch.complex(-values.real.abs(), values.imag)
        block.copy_((vectors * mirrored @ torch.linalg.pinv(vectors)).real / scale)


def _closure(projection: Projection, regression: KernelExpansion) -> Closure:
    if projection.settings.closure == "taylor":
        return TaylorClosure(regression, projection.map, projection.settings.refreshes)
    if projection.settings.closure == "kernel":
        return KernelClosure(regression, projection.map)
    return ProjectedClosure(regression)
