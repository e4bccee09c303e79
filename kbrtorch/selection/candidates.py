"""One least-squares model from one set of choices."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from kbrtorch.arrays import spread
from kbrtorch.balancing.maps import BalancingMap
from kbrtorch.closures import Closure, KernelClosure, ProjectedClosure, TaylorClosure
from kbrtorch.drive import evaluate
from kbrtorch.evidence.dataset import free_run, score
from kbrtorch.evidence.evidence import Evidence
from kbrtorch.expansion import MOST_CANCELLATION, KernelExpansion
from kbrtorch.kernels import Kernel
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.regression import RIDGES, Fit, RidgeProblem, blank_expansion, fit_terms
from kbrtorch.settings import Settings
from kbrtorch.tuning.calibration import enclose, guess_step

_SAMPLES = 6000
_BATCH_NUMBERS = 4_000_000
_MOST_WEIGHTS = 1000
# Samples along a run are correlated, so leave-one-out asks for too little. Free runs choose among these.
_RIDGE_FACTORS = (1.0, 1e2, 1e4, 1e6)


@dataclass(frozen=True)
class Recipe:
    balancing: str
    dynamics_kernel: Kernel
    output_kernel: Kernel
    control_affine: bool
    feedthrough: bool
    from_linear: bool  # kernels were added to a trained linear model, not fitted by least squares
    span: int  # 0 fits derivatives; more fits their integrals over that many intervals

    def describe(self) -> dict[str, str | int | bool]:
        return {name: str(each) if isinstance(each, Kernel) else each for name, each in vars(self).items()}


@dataclass(frozen=True)
class Candidate:
    recipe: Recipe
    untrained: ReducedODE
    model: ReducedODE  # the copy that fine-tuning changes
    error: float
    fits: dict[str, Fit]


def in_batches(function: torch.nn.Module, x: Tensor) -> Tensor:
    """A map of x (..., n), a few rows at a time, since a kernel map makes a long row for each."""
    flat = x.flatten(0, -2)
    return torch.cat([function(part) for part in flat.split(2000)]).unflatten(0, x.shape[:-1])


def _solve(function: KernelExpansion, problem: RidgeProblem, ridges: Tensor) -> Tensor:
    """Set the weights, raising the ridges while rounding would spoil the sums. Returns the ridges."""
    while True:
        function.weight.copy_(problem.solve(ridges))
        if ridges.min() >= 1 or not function.cancellation() > MOST_CANCELLATION:
            return ridges
        ridges = 10 * ridges


class Projection:
    """The pilot runs in the first `order` coordinates of one balancing, each of unit spread."""

    def __init__(self, evidence: Evidence, balancing: str, order: int, settings: Settings) -> None:
        self.evidence, self.settings, self.pilot = evidence, settings, evidence.pilot
        assert self.pilot.x is not None
        unscaled = evidence.balancings[balancing].truncate(order)
        z = in_batches(unscaled, self.pilot.x)
        scale = spread(z[self.pilot.observed])
        self.map: BalancingMap = unscaled.with_weights(unscaled.weights / scale)
        self.z = z / scale
        self.envelope = evidence.blank_envelope(order)
        places = self.pilot.observed.nonzero()
        drawn = np.random.default_rng(settings.seed).permutation(len(places))[:_SAMPLES]
        self.places = tuple(places[drawn].T)

    @torch.no_grad()
    def fit(self, recipe: Recipe) -> Candidate:
        """The RLS model, with the regularisation that does best in free run."""
        settings, pinned = self.settings, self.evidence.pinned
        z, raw_u = self.z[self.places], self.pilot.nodes[self.places]
        u = self.envelope.scaled_input(raw_u)
        y = (self.pilot.y[self.places] - self.envelope.y_shift) / self.envelope.y_scale
        order, copies = z.shape[1], 1 + u.shape[1] * recipe.control_affine
        centres = self._centres(order, copies)

        direct = u if recipe.feedthrough else u[:, :0]
        output = blank_expansion(z, direct, y, recipe.output_kernel, centres, recipe.control_affine, pinned)
        output_fit, output_problem = fit_terms(output, output.terms(z, direct), y, RIDGES, settings.ridge)
        targets = self._mean_slopes(recipe.span) if recipe.span else self._velocities
        field = blank_expansion(z, u, targets, recipe.dynamics_kernel, centres, recipe.control_affine, pinned)
        terms = self._mean_terms(field, recipe.span) if recipe.span else field.terms(z, u)
        field_fit, field_problem = fit_terms(field, terms, targets, RIDGES, settings.ridge)

        info = {"input_names": self.evidence.input_names, "output_names": self.evidence.output_names}
        envelope = self.evidence.blank_envelope(order)
        model = ReducedODE(
            self._closure(field), output, envelope, self.map, None, info | {"balancing": recipe.balancing}
        )

        def use(factor: float) -> float:
            model.info["ridges"] = _solve(field, field_problem, factor * field_fit.chosen).tolist()
            _solve(output, output_problem, math.sqrt(factor) * output_fit.chosen)
            guess_step(model, self.pilot, enclose(model, z, raw_u, self.pilot.horizon))
            return score(model, self.evidence.validation)

        factors = _RIDGE_FACTORS if settings.ridge is None and len(field.centres) else _RIDGE_FACTORS[:1]
        errors = {factor: use(factor) for factor in factors}
        factor = min(errors, key=errors.__getitem__)
        model.info["validation_error"] = error = errors[factor] if factor == factors[-1] else use(factor)
        model.info["fixed_ridge"] = settings.ridge
        return Candidate(
            recipe, copy.deepcopy(model), model, error, {"dynamics": field_fit, "output": output_fit}
        )

    @torch.no_grad()
    def extend(self, linear: Candidate, recipe: Recipe) -> Candidate:
        """A trained linear model, with the kernels of `recipe` added at zero weight on its own states."""
        model = copy.deepcopy(linear.model)
        z = free_run(model, self.pilot)[1][self.places]
        u = self.envelope.scaled_input(self.pilot.nodes[self.places])
        centres = self._centres(model.order, 1 + u.shape[1] * recipe.control_affine)

        def extended(old: KernelExpansion, kernel: Kernel) -> KernelExpansion:
            inputs = u[:, : old.n_inputs]
            new = blank_expansion(
                z, inputs, old(z, inputs), kernel, centres, recipe.control_affine, old.pinned
            )
            new.weight[: len(old.weight)] = old.weight * old.scale / new.scale
            return new

        model.closure = ProjectedClosure(extended(model.closure.regression, recipe.dynamics_kernel))
        model.output_map = extended(model.output_map, recipe.output_kernel)
        model.info.pop("damping", None)
        return Candidate(recipe, linear.untrained, model, linear.error, linear.fits)

    def _centres(self, order: int, copies: int) -> int:
        if self.settings.centres is not None:
            return self.settings.centres
        affordable = min(_MOST_WEIGHTS, int(self.evidence.training.observed.sum()) // 8) // (order * copies)
        return 8 * max(1, min(max(2 * order, 5), affordable // 8))  # whole vectors for the stepper

    def _closure(self, field: KernelExpansion) -> Closure:
        if self.settings.closure == "taylor":
            return TaylorClosure(field, self.map, self.settings.refreshes)
        if self.settings.closure == "kernel":
            return KernelClosure(field, self.map)
        return ProjectedClosure(field)

    @cached_property
    def _velocities(self) -> Tensor:
        """ż at the samples, or ẋ for the closures that project it themselves."""
        pilot, velocity, found = self.pilot, self.evidence.velocity, []
        assert pilot.x is not None
        size = max(1, min(2000, _BATCH_NUMBERS // pilot.x.shape[2]))
        for places in zip(*(indices.split(size) for indices in self.places), strict=True):
            x = pilot.x[places]
            x_dot = velocity(x, pilot.nodes[places]) if velocity else pilot.x_dot[places]  # type: ignore[index]
            found.append(self.map.pushforward(x, x_dot) if self.settings.closure == "projected" else x_dot)
        return torch.cat(found)

    def _stretches(self, span: int) -> tuple[Tensor, Tensor, Tensor]:
        """The runs and first nodes of stretches of `span` intervals, and how long they last."""
        runs, firsts = self.places[0], (self.places[1] - span).clamp_min(0)
        lasts = (firsts + span).clamp_max(self.pilot.intervals)
        clock = torch.nn.functional.pad(self.pilot.durations.cumsum(1), (1, 0))
        whole = self.pilot.observed[runs, lasts]
        runs, firsts, lasts = runs[whole], firsts[whole], lasts[whole]
        return runs, firsts, (clock[runs, lasts] - clock[runs, firsts])[:, None]

    def _mean_slopes(self, span: int) -> Tensor:
        runs, firsts, lengths = self._stretches(span)
        return (self.z[runs, firsts + span] - self.z[runs, firsts]) / lengths

    def _mean_terms(self, field: KernelExpansion, span: int) -> Tensor:
        """Trapezoids, each with its own interval's input at both ends, so that none lies across a jump."""
        runs, firsts, lengths = self._stretches(span)
        total = lengths.new_zeros(())
        for offset in range(span):
            k = firsts + offset
            for end in (0, 1):
                u = self.envelope.scaled_input(evaluate(self.pilot.pieces[runs, k], end))
                half = self.pilot.durations[runs, k, None] / 2
                total = total + half * field.terms(self.z[runs, k + end], u)
        return total / lengths
