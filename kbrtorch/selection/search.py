"""The search for a model of one order: least-squares candidates, a short race, and training the winner."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import torch

from kbrtorch.evidence.dataset import Dataset
from kbrtorch.evidence.evidence import Evidence
from kbrtorch.kernels import Gaussian, Kernel, Linear, Polynomial, parse
from kbrtorch.monitor import Monitor
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.selection.candidates import Candidate, Projection, Recipe
from kbrtorch.settings import Settings
from kbrtorch.tuning.tuner import Tuner, default_method

_RACE_ITERATIONS = 6
_FINAL_ITERATIONS = 4
_RACE_SHARE, _FINAL_SHARE = 0.6, 0.15  # of the time that is left: for the race, and for each finalist
_RACE_STEPS = 30_000
_NOISY = 0.1  # a least-squares error above which its model is a doubtful start
_RECORDED_TIME = 2  # recordings cost no simulation, and need a wider race


class Search:
    """Changes one choice at a time, keeping whatever lowers the validation error."""

    def __init__(self, evidence: Evidence, order: int, settings: Settings, monitor: Monitor) -> None:
        self.evidence, self.order, self.settings, self.monitor = evidence, order, settings, monitor
        self.candidates: list[Candidate] = []
        self.tuners: dict[int, Tuner] = {}  # by candidate
        self._projection = cache(lambda name: Projection(evidence, name, order, settings))
        self._deadline = math.inf
        self._seconds_left: float | None = None  # between the race and the training of its winner

    def error(self, index: int) -> float:
        return self.tuners[index].best_error if index in self.tuners else self.candidates[index].error

    @property
    def leader(self) -> int:
        return min(filter(self._as_asked, range(len(self.candidates))), key=self.error)

    def _as_asked(self, index: int) -> bool:
        """A linear model that only serves as a start may not win if the user named a kernel."""
        recipe, settings = self.candidates[index].recipe, self.settings
        pairs = (
            (settings.dynamics_kernel, recipe.dynamics_kernel),
            (settings.output_kernel, recipe.output_kernel),
        )
        return all(asked is None or str(parse(asked)) == str(kernel) for asked, kernel in pairs)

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
        best = Recipe(from_linear=False, **{name: value for axis in axes for name, value in axis[0].items()})
        self.monitor.stage(f"Least squares at order {self.order}", 1 + sum(len(axis) - 1 for axis in axes))
        self._try(best)
        for axis in axes:
            for change in axis[1:]:
                self._try(replace(best, **change))
            best = self.candidates[self.leader].recipe

    def race(self) -> None:
        """Least squares is a rough guide to what training can reach, so several kinds of model start."""
        budget, projected = self.settings.budget, self.settings.closure == "projected"
        self._deadline = time.monotonic() + budget.seconds * (1 if self.evidence.velocity else _RECORDED_TIME)
        if not budget.iterations:
            return
        ranked = sorted(range(len(self.candidates)), key=self.error)
        kinds: dict[tuple[Any, ...], int] = {}
        for index in ranked:
            recipe = self.candidates[index].recipe
            kinds.setdefault((type(recipe.dynamics_kernel), recipe.control_affine), index)
        finalists = list(dict.fromkeys([*kinds.values(), *ranked]))[: budget.finalists if projected else 1]
        self.monitor.stage("Training the best candidates a little")
        for index in finalists:
            self._start(index, _RACE_SHARE / len(finalists))
        if projected and not self.evidence.linear and self.candidates[ranked[0]].error > _NOISY:
            self.monitor.stage(
                "Least squares was poor, so also training a linear model and adding kernels to it"
            )
            self._grow_from_linear(self.candidates[ranked[0]].recipe)
        self._seconds_left = self._deadline - time.monotonic()

    def _grow_from_linear(self, best: Recipe) -> None:
        """Noise in the states biases least squares, but a linear model trains well from almost anywhere."""
        plain = replace(best, dynamics_kernel=Linear(), output_kernel=Linear(), control_affine=False)
        first, width = len(self.candidates), self.settings.budget.finalists
        for name in self._usable_balancings():
            self._try(replace(plain, balancing=name))
        leaders = sorted(range(first, len(self.candidates)), key=self.error)[: (width + 1) // 2]
        for index in list(leaders):
            for choice in self._feedthroughs():
                if choice != plain.feedthrough:
                    self._try(replace(self.candidates[index].recipe, feedthrough=choice))
                    leaders.append(len(self.candidates) - 1)
        for index in leaders:
            self._start(index)
        linear = self.candidates[min(leaders, key=self.error)]
        forms = [form for form in self._model_forms() if not isinstance(form["dynamics_kernel"], Linear)]
        for form in forms[: 2 * width - 1] if math.isfinite(linear.model.validation_error) else []:
            recipe = replace(linear.recipe, from_linear=True, **form)
            self.candidates.append(self._projection(recipe.balancing).extend(linear, recipe))
            self._start(len(self.candidates) - 1)

    @cached_property
    def _sample(self) -> Dataset:
        """Training runs for the race. A third are the largest, so that no candidate has to extrapolate."""
        training = self.evidence.training
        count = max(1, _RACE_STEPS // training.intervals)
        y_scale = self.candidates[0].model.envelope.y_scale
        size = ((training.y - self.evidence.y_shift) / y_scale).abs().amax((1, 2))
        priority = -torch.arange(len(training), device=size.device)
        priority[size.argsort(descending=True)[: count // 3]] = 1
        return training.select(priority.argsort(descending=True, stable=True)[:count].sort().values)

    def _start(self, index: int, share: float = _RACE_SHARE) -> None:
        candidate, evidence, deadline = self.candidates[index], self.evidence, self._deadline_for(share)
        method = default_method(candidate.model)
        tuner = Tuner(candidate.model, self._sample, evidence.validation, method, self.settings.seed)
        self.tuners[index] = tuner
        if not candidate.recipe.from_linear:
            tuner.warm_up(evidence.pilot, deadline)
        self._train(index, _RACE_ITERATIONS * (1 if evidence.everything is None else 3), deadline)

    def _deadline_for(self, share: float) -> float:
        """Where iterations are slow, rivals must not use up the time that the winner needs."""
        now = time.monotonic()
        return now + share * (self._deadline - now)

    def _train(self, index: int, iterations: int, deadline: float) -> None:
        tuner = self.tuners[index]
        iterations = min(iterations, self.settings.budget.iterations - len(tuner.history))
        tuner.train(iterations, deadline, self.monitor, f"order_{self.order}_race/candidate_{index}_")

    def train_leader(self) -> None:
        """Spend the rest of the budget, once. Other orders may have been tried since the race."""
        if self._seconds_left is None:
            return
        self._deadline, self._seconds_left = time.monotonic() + self._seconds_left, None
        if len(self.tuners) > 1 and len(self._sample) < len(self.evidence.training):
            for index in sorted(self.tuners, key=self.error)[:2]:  # a final, on all the runs
                self.tuners[index].widen(self.evidence.training)
                self._train(index, _FINAL_ITERATIONS, self._deadline_for(_FINAL_SHARE))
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
        self.monitor.advance(
            f"order_{self.order}_search/", len(self.candidates) - 1, validation=self.candidates[-1].error
        )

    def _axes(self) -> list[list[dict[str, Any]]]:
        """The choices to vary in turn. The first of each is where the search begins."""
        evidence = self.evidence
        spans = [0] if evidence.velocity or evidence.pilot.x_dot is not None else []
        if evidence.velocity is None:
            spans += [span for span in (1, 4) if span == 1 or 4 * span < evidence.pilot.intervals]
        return [
            [{"balancing": name} for name in self._usable_balancings()],
            [{"span": span} for span in spans],
            self._model_forms(),
            [{"feedthrough": choice} for choice in self._feedthroughs()],
        ]

    def _usable_balancings(self) -> list[str]:
        """Those of enough rank. With none, the one of highest rank, which will explain the refusal."""
        ranks = {name: each.rank for name, each in self.evidence.balancings.items()}
        usable = [name for name, rank in ranks.items() if rank >= self.order]
        return usable or [max(ranks, key=ranks.__getitem__)]

    def _feedthroughs(self) -> list[bool]:
        known = self.evidence.feedthrough if self.settings.feedthrough is None else self.settings.feedthrough
        return [False, True] if known is None else [known]

    def _model_forms(self) -> list[dict[str, Any]]:
        settings, width = self.settings, math.sqrt(self.order)
        forms: list[tuple[Kernel, bool]] = [
            (Gaussian(3 * width), False),
            (Gaussian(3 * width), True),
            (Polynomial(3, 2 * width), True),
            (Linear(), False),
        ]
        if settings.effort != "quick" and settings.closure == "projected":
            forms += [
                (Gaussian(factor * width), affine) for factor in (1.5, 0.75) for affine in (True, False)
            ]
        if self.evidence.linear:
            forms = [(Linear(), False)]
        if settings.dynamics_kernel is not None:
            forms = [(parse(settings.dynamics_kernel), affine) for affine in (True, False)]
        if settings.control_affine is not None:
            # A purely linear model is control-affine as it is.
            fixed = [
                (k, settings.control_affine and (affine or not isinstance(k, Linear))) for k, affine in forms
            ]
            forms = list({(str(kernel), affine): (kernel, affine) for kernel, affine in fixed}.values())
        return [
            {
                "dynamics_kernel": kernel,
                "output_kernel": self._output_kernel(kernel),
                "control_affine": affine,
            }
            for kernel, affine in forms
        ]

    def _output_kernel(self, dynamics_kernel: Kernel) -> Kernel:
        if self.settings.output_kernel is not None:
            return parse(self.settings.output_kernel)
        # Length scales for each dimension were meant for the dynamics' arguments, which may include u.
        fits_anywhere = all(scale.ndim == 0 for scale in dynamics_kernel.parameters())
        return dynamics_kernel if fits_anywhere else Gaussian(1.5 * math.sqrt(self.order))
