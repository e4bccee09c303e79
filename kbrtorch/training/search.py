"""The search for a model of one order: least-squares candidates, a short race, and training the winner."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from functools import cache
from typing import Any

from kbrtorch.kernels import Gaussian, Kernel, Linear, Polynomial, parse
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.settings import Settings
from kbrtorch.training.candidates import Candidate, Projection, Recipe
from kbrtorch.training.evidence import Evidence
from kbrtorch.training.monitor import Monitor
from kbrtorch.training.tuning import Tuner, default_method
import os
_RACE_ITERATIONS = 6
_RACE_STEPS = 30_000


class Search:
    """Changes one choice at a time, keeping whatever lowers the validation error."""

    def __init__(self, evidence: Evidence, order: int, settings: Settings, monitor: Monitor) -> None:
        self.evidence, self.order, self.settings, self.monitor = evidence, order, settings, monitor
        self.candidates: list[Candidate] = []
        self.tuners: dict[int, Tuner] = {}  # by candidate
        self._projection = cache(lambda name: Projection(evidence, name, order, settings))
        self._deadline = math.inf

    def error(self, index: int) -> float:
        return self.tuners[index].best_error if index in self.tuners else self.candidates[index].error

    @property
    def leader(self) -> int:
        return min(range(len(self.candidates)), key=self.error)

    @property
    def lowest_error(self) -> float:
        return self.error(self.leader)

    def table(self) -> list[dict[str, Any]]:
        return [
            {"order": self.order, **each.recipe.describe(), "least_squares_error": each.error}
            | ({"trained_error": self.error(index)} if index in self.tuners else {})
            for index, each in enumerate(self.candidates)
        ]

    def fit_candidates(self) -> None:
        axes = self._axes()
        best = Recipe(**{name: value for axis in axes for name, value in axis[0].items()})
        self.monitor.stage(f"Least squares at order {self.order}", 1 + sum(len(axis) - 1 for axis in axes))
        self._try(best)
        for axis in axes:
            for change in axis[1:]:
                self._try(replace(best, **change))
            best = self.candidates[self.leader].recipe

    def race(self) -> None:
        """Least squares is a rough guide to what training can reach, so several kinds of model get a start."""
        budget = self.settings.budget
        self._deadline = time.monotonic() + budget.seconds
        if not budget.iterations:
            return
        ranked = sorted(range(len(self.candidates)), key=self.error)
        kinds: dict[tuple[Any, ...], int] = {}
        for index in ranked:
            recipe = self.candidates[index].recipe
            kinds.setdefault((type(recipe.dynamics_kernel), recipe.control_affine), index)
        finalists = list(dict.fromkeys([*kinds.values(), *ranked]))
        finalists = finalists[: budget.finalists if self.settings.closure == "projected" else 1]
        if os.environ.get("ALL"): finalists=ranked
        iterations = min(int(os.environ.get("RI",_RACE_ITERATIONS)), budget.iterations)
        self.monitor.stage(f"Trying the best {len(finalists)}", iterations * len(finalists))
        sample = self.evidence.training.select(slice(max(1, _RACE_STEPS // self.evidence.training.intervals)))
        for index in finalists:
            model, evidence = self.candidates[index].model, self.evidence
            tuner = Tuner(model, sample, evidence.validation, default_method(model), self.settings.seed)
            self.tuners[index] = tuner
            tuner.warm_up(evidence.pilot, self._deadline)
            tuner.train(iterations, self._deadline, self.monitor, f"order_{self.order}_candidate_{index}")

    def train_leader(self) -> None:
        if (tuner := self.tuners.get(self.leader)) is not None:
            for step, errors in enumerate(tuner.history, 1):
                for name, error in errors.items():
                    self.monitor.scalar(f"fine_tune/{name}_error", error, step)
            tuner.widen(self.evidence.training)
            left = self.settings.budget.iterations - len(tuner.history)
            self.monitor.stage("Fine-tuning", left)
            tuner.train(left, self._deadline, self.monitor)

    def conclude(self, retrain: bool) -> ReducedODE:
        """The best model. If data are scarce, it is first trained a little on the held-out part too."""
        model, tuner = self.candidates[self.leader].model, self.tuners.get(self.leader)
        if retrain and tuner is not None and self.evidence.everything is not None:
            tuner.absorb(self.evidence.everything)
        return model

    def _try(self, recipe: Recipe) -> None:
        self.candidates.append(self._projection(recipe.balancing).fit(recipe))
        self.monitor.advance(f"order_{self.order}_search", len(self.candidates) - 1, validation=self.candidates[-1].error)

    def _axes(self) -> list[list[dict[str, Any]]]:
        """The choices to vary in turn. The first of each is where the search begins."""
        evidence, settings = self.evidence, self.settings
        usable = [name for name, each in evidence.balancings.items() if each.rank >= self.order]
        highest = max(evidence.balancings, key=lambda name: evidence.balancings[name].rank)
        spans = [0] if evidence.velocity or evidence.pilot.x_dot is not None else []
        if evidence.velocity is None:
            spans += [span for span in (2, 1, 8) if span == 1 or 4 * span < evidence.pilot.intervals]
        known = evidence.feedthrough if settings.feedthrough is None else settings.feedthrough
        return [
            [{"balancing": name} for name in usable or [highest]],
            [{"span": span} for span in spans],
            self._model_forms(),
            [{"feedthrough": choice} for choice in ([False, True] if known is None else [known])],
        ]

    def _model_forms(self) -> list[dict[str, Any]]:
        settings, width = self.settings, math.sqrt(self.order)
        forms: list[tuple[Kernel, bool]] = [
            (Gaussian(1.5 * width), True),
            (Gaussian(1.5 * width), False),
            (Polynomial(3, 2 * width), True),
            (Linear(), False),
        ]
        if settings.effort != "quick" and settings.closure == "projected":
            forms += [(Gaussian(factor * width), affine) for factor in (0.8, 3) for affine in (True, False)]
        if self.evidence.linear:
            forms = [(Linear(), False)]
        if settings.dynamics_kernel is not None:
            forms = [(parse(settings.dynamics_kernel), affine) for affine in (True, False)]
        if settings.control_affine is not None:
            # A purely linear model is control-affine as it is.
            fixed = [(k, settings.control_affine and (affine or not isinstance(k, Linear))) for k, affine in forms]
            forms = list({(str(kernel), affine): (kernel, affine) for kernel, affine in fixed}.values())
        return [
            {"dynamics_kernel": kernel, "output_kernel": self._output_kernel(kernel), "control_affine": affine}
            for kernel, affine in forms
        ]

    def _output_kernel(self, dynamics_kernel: Kernel) -> Kernel:
        if self.settings.output_kernel is not None:
            return parse(self.settings.output_kernel)
        # Length scales for each dimension were meant for the dynamics' arguments, which may include u.
        fits_anywhere = all(scale.ndim == 0 for scale in dynamics_kernel.parameters())
        return dynamics_kernel if fits_anywhere else Gaussian(1.5 * math.sqrt(self.order))
