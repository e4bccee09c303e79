"""A first model from one set of choices, by regularised least squares."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kbrtorch.fit.observer import give_least_observer, guess_observer
from kbrtorch.fit.region import fit_region
from kbrtorch.fit.time_step import guess_step
from kbrtorch.fit.trainer import validation_view
from kbrtorch.kernels import Kernel
from kbrtorch.model.closures import Closure, KernelClosure, ProjectedClosure, TaylorClosure
from kbrtorch.model.expansion import MOST_CANCELLATION, Expansion
from kbrtorch.model.penalty import penalty_factor
from kbrtorch.regression.rls import RIDGES, Fit, RidgeProblem, fit_terms
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.runtime.scoring import error_of
from kbrtorch.selection.directions import learn_directions
from kbrtorch.selection.forms import Constraints, Form
from kbrtorch.selection.projection import Projection
from kbrtorch.selection.training_data import Initialisation, Sampling
from kbrtorch.settings import Objective

# Samples along a run are correlated, so leave-one-out asks for too little. Free runs choose among these.
_RIDGE_FACTORS = (1.0, 1e2, 1e4, 1e6)
_FASTEST_DECAY, _MOST_GROWTH = 3, 5  # in e-folds: over an interval, and over a run
_GAIN_PER_COMPLEXITY = 1.08


@dataclass(frozen=True)
class Recipe:
    """The choices that a candidate is made from."""

    initialisation: Initialisation
    form: Form
    feedthrough: bool
    sampling: Sampling
    from_linear: bool = False  # its features were added at zero weight to a trained linear model
    from_order: int | None = None  # states were added to a trained model of this order
    objective: Objective = "simulation"

    @property
    def complexity(self) -> int:
        """What it assumes beyond the simplest structure. A feedthrough complicates every use of a model."""
        return self.initialisation.complexity + (1 if self.feedthrough else 0)

    @property
    def required_gain(self) -> float:
        """The ratio of errors by which it must beat the simplest structure."""
        return _GAIN_PER_COMPLEXITY**self.complexity

    def describe(self) -> dict[str, str | int | bool]:
        choices = {
            "balancing": self.initialisation.name,
            "integrators": self.initialisation.kind,
            **self.form.describe(),
            "feedthrough": self.feedthrough,
            **self.sampling._asdict(),
            "from_linear": self.from_linear,
            "from_order": self.from_order,
            "objective": self.objective,
        }
        return {name: each for name, each in choices.items() if each is not None}


@dataclass(frozen=True)
class Fitted:
    """A model as least squares left it, and its held-out error as its objective judges that."""

    recipe: Recipe
    model: ReducedODE
    error: float
    fits: dict[str, Fit] = field(repr=False)
    ridges: list[float]


class _RidgeTrial(NamedTuple):
    error: float
    factor: float
    ridges: list[float]


@torch.no_grad()
def fit(projection: Projection, recipe: Recipe, fold: int = 0) -> Fitted:
    """Returns the model of one fold, with the ridge that does best in free run on its held-out part."""
    settings, form, horizon = projection.settings, recipe.form, projection.subsample.horizon
    samples, held_out = projection.samples(recipe.sampling).without(fold), projection.held_out(fold)
    z, u, random = samples.z, samples.u, np.random.default_rng(settings.seed + fold)

    def blank(
        kernel: Kernel, inputs: Tensor, targets: Tensor, n_directions: int, constraints: Constraints
    ) -> Expansion:
        function = form.blank(kernel, z, inputs, targets, constraints)
        if not n_directions:
            return function
        known, scaled = function.features(z, inputs), targets / function.scale
        if constraints.is_dynamics and settings.closure == "projected":
            scaled = scaled * constraints.importance.sqrt()
        return form.with_directions(
            function,
            z,
            u,
            constraints,
            lambda affine: learn_directions(affine, known, scaled, n_directions, random),
        )

    direct = u if recipe.feedthrough else u[:, :0]
    output = blank(form.output_kernel, direct, samples.y, form.output_directions, projection.of_outputs)
    predicts = recipe.objective == "prediction"
    output_fit, output_problem = fit_terms(output, output.terms(z, direct), samples.y, RIDGES, settings.ridge)
    dynamics = blank(form.dynamics_kernel, u, samples.rates, form.dynamics_directions, projection.of_dynamics)
    terms = samples.terms_of(dynamics)
    dynamics_fit, dynamics_problem = fit_terms(dynamics, terms, samples.rates, RIDGES, settings.ridge)
    model = ReducedODE(
        _closure(projection, dynamics),
        output,
        copy.deepcopy(projection.envelope),
        projection.map,
        info={"balancing": recipe.initialisation.name},
        states=form.states_for(projection.states, horizon),
        channels=projection.data.channels,
        ridge=settings.ridge,
    )

    def try_ridges(factor: float) -> _RidgeTrial:
        ridges = _solve(dynamics, dynamics_problem, factor * dynamics_fit.chosen).tolist()
        _solve(output, output_problem, math.sqrt(factor) * output_fit.chosen)
        _integrate_inputs(dynamics, model.states.n_input_driven, terms, samples.rates)
        if dynamics.is_affine and samples.interval:
            _to_continuous_time(dynamics, samples.interval, min(horizon, model.prediction_horizon))
        guess_step(model, projection.subsample, fit_region(model, *projection.visited, horizon))
        if predicts:
            is_exact = projection.data.is_unstable and not projection.data.cross_validates
            (give_least_observer if is_exact else guess_observer)(model, held_out)
        error = error_of(model, validation_view(model, held_out, predicts))
        # No held-out run need show that a model is unstable at some parameters.
        penalties = [] if form.parameters is None else model.states.penalties()
        return _RidgeTrial(error * penalty_factor(penalties, model), factor, ridges)

    trials = [try_ridges(1.0)]
    if settings.ridge is None and not dynamics.is_affine:
        for factor in _RIDGE_FACTORS[1:]:
            trials.append(try_ridges(factor))
            if 1.5 * min(trials).error < trials[-1].error < 0.3:  # plainly past the best
                break
    best = min(trials)
    if best is not trials[-1]:
        best = try_ridges(best.factor)
    model.validation_error = best.error
    return Fitted(recipe, model, best.error, {"dynamics": dynamics_fit, "output": output_fit}, best.ridges)


def _solve(function: Expansion, problem: RidgeProblem, ridges: Tensor) -> Tensor:
    """Sets the weights, raising the ridges while rounding would spoil the sums. Returns the ridges."""
    while True:
        function.weight.copy_(problem.solve(ridges))
        if ridges.min() >= 1 or not function.cancellation() > MOST_CANCELLATION:
            return ridges
        ridges = 10 * ridges


def _integrate_inputs(dynamics: Expansion, count: int, terms: Tensor, rates: Tensor) -> None:
    """Lets the first `count` states, which only the inputs move, begin as plain integrals of the inputs."""
    if count:
        inputs = terms[:, 1 + dynamics.n_states : dynamics.n_columns]
        slopes = torch.linalg.pinv(inputs) @ (rates / dynamics.scale)[:, :count]
        dynamics.weight[:, :count] = 0
        dynamics.weight[dynamics.affine.input_features, :count] = slopes


def _to_continuous_time(linear: Expansion, interval: float, horizon: float) -> None:
    """Converts mean rates over an `interval` to the rates that give them exactly, by a matrix logarithm.

    The trapezoidal rule would detune a lightly damped mode by more than its width, which training cannot
    undo. A mode that grows many times over within a run is an error of the fit, and is mirrored.
    """
    changes, modes = torch.linalg.eig(interval * linear.coefficients()[1 : 1 + linear.n_states])
    growth = (1 + changes).abs().log().clamp_min(-_FASTEST_DECAY)
    growth = growth.where(growth * horizon / interval < _MOST_GROWTH, -growth)
    poles = torch.complex(growth, (1 + changes).angle().where(changes.imag != 0, 0))
    excess = (poles / changes - 1).where(changes.abs() > 1e-9, 0)
    rates = linear.weight * linear.scale
    linear.weight.add_(rates @ (modes * excess @ torch.linalg.pinv(modes)).real / linear.scale)


def _closure(projection: Projection, regression: Expansion) -> Closure:
    if projection.settings.closure == "taylor":
        return TaylorClosure(regression, projection.map, projection.settings.refreshes)
    if projection.settings.closure == "kernel":
        return KernelClosure(regression, projection.map)
    return ProjectedClosure(regression)
