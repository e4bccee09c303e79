"""Fine-tuning against the original's outputs, keeping the best model that validation has seen."""

from __future__ import annotations

import copy
import math
import time
import warnings

from kbrtorch.arrays import check_choice, check_count
from kbrtorch.closures import ProjectedClosure
from kbrtorch.evidence.dataset import START_SAMPLES, Dataset, as_dataset, score, stack
from kbrtorch.files import PathLike
from kbrtorch.monitor import Monitor
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.trajectories import Runs
from kbrtorch.tuning.calibration import calibrate, cover
from kbrtorch.tuning.optimisers import LBFGS, LevenbergMarquardt, Optimiser

MOST_WEIGHTS = 4000  # for Levenberg–Marquardt, whose matrices are this size squared
_PATIENCE = 12  # iterations without a gain of 1 % in validation
_RECALIBRATE_EVERY = 6
_WINDOW_ITERATIONS = 2
_ABSORB_ITERATIONS = 10
_GOOD_ENOUGH = 3e-6  # the original's own runs are no more exact than this


class Tuner:
    """Trains a model in place, in as many sittings as wanted. After each the model is its best so far."""

    def __init__(
        self, model: ReducedODE, training: Dataset, validation: Dataset, method: str, seed: int
    ) -> None:
        self.model, self.training, self.validation = model, training, validation
        self.method, self.seed = method, seed
        self.best_error = score(model, validation)
        self.history: list[dict[str, float]] = []
        self._best = copy.deepcopy(model.state_dict())
        self._latest = self._best
        self._optimiser: Optimiser | None = None
        self._stalled, self._last_gain = 0, self.best_error

    def warm_up(self, runs: Dataset, deadline: float) -> None:
        """Train on short windows of `runs`, where errors have no time to pile up. Kept only if it helps."""
        whole = self._make_optimiser(self.training)
        shortest = 8 if runs.x is not None and self.model.encoder is not None else 2 * START_SAMPLES
        for length in (runs.intervals // 16, runs.intervals // 4):
            if length < shortest or time.monotonic() > deadline:
                continue
            before, state = whole.error(), copy.deepcopy(self.model.state_dict())
            try:
                optimiser = self._make_optimiser(runs.windows(length, keep_states=False))
                for _ in range(_WINDOW_ITERATIONS):
                    optimiser.step()
                if whole.error() < before or before > 0.5:  # a hopeless model has nothing to lose
                    state = self._latest = copy.deepcopy(self.model.state_dict())
            finally:
                self.model.load_state_dict(state)

    def train(self, iterations: int, deadline: float, monitor: Monitor, series: str = "fine_tune/") -> None:
        self.model.load_state_dict(self._latest)
        try:
            optimiser = self._optimiser = self._optimiser or self._make_optimiser(self.training)
            for _ in range(iterations):
                done = self._stalled >= _PATIENCE or self.best_error < _GOOD_ENOUGH
                if done or time.monotonic() > deadline:
                    break
                self._iterate(optimiser)
                monitor.advance(series, len(self.history), **self.history[-1])
        finally:
            self.restore_best()

    def restore_best(self) -> None:
        self.model.load_state_dict(self._best)
        self.model.info["validation_error"] = self.best_error

    def widen(self, training: Dataset) -> None:
        """Go on with more data, from the best model so far."""
        if len(training) > len(self.training):
            self.training, self._optimiser, self._latest, self._stalled = training, None, self._best, 0

    def absorb(self, everything: Dataset) -> None:
        """Go on from the best model with the held-out data too. Only the ridge then limits overfit."""
        optimiser = self._make_optimiser(everything)
        for _ in range(_ABSORB_ITERATIONS):
            optimiser.step()
        self.model.info["trained_on_everything"] = True

    def _iterate(self, optimiser: Optimiser) -> None:
        model, done = self.model, len(self.history)
        if done % _RECALIBRATE_EVERY == 0 and (self.method == "lm" or not done):
            calibrate(model, self.training, optimiser.starts, optimiser.error())
        moved = optimiser.step()
        error = score(model, self.validation)
        self.history.append({"training": optimiser.error(), "validation": error})
        self._latest = copy.deepcopy(model.state_dict())
        flat = done and abs(self.history[-1]["training"] / (self.history[-2]["training"] or 1) - 1) < 3e-4
        self._stalled += _PATIENCE // 3 if flat or not moved else 1
        if error < 0.99 * self._last_gain:
            self._stalled, self._last_gain = 0, error
        if error < self.best_error:
            self._best, self.best_error = self._latest, error
            model.info["validation_error"] = error
        if isinstance(optimiser, LevenbergMarquardt):
            model.info["damping"] = optimiser.damping

    def _make_optimiser(self, data: Dataset) -> Optimiser:
        if self.method == "lbfgs":
            return LBFGS(self.model, data)
        return LevenbergMarquardt(self.model, data, self.seed, self.model.info.get("damping", 1.0))


def default_method(model: ReducedODE) -> str:
    weights = model.closure.regression.weight.numel() + model.output_map.weight.numel()
    return "lm" if isinstance(model.closure, ProjectedClosure) and weights <= MOST_WEIGHTS else "lbfgs"


def note_interruption(model: ReducedODE) -> None:
    model.info["interrupted"] = True
    warnings.warn("Training was interrupted. This is the best model so far.", stacklevel=3)


def fine_tune(
    model: ReducedODE,
    runs: Runs,
    *,
    validation: Runs | None = None,
    method: str | None = None,
    iterations: int = 60,
    time_budget: float = 100.0,
    seed: int = 0,
    log_dir: PathLike | None = None,
    progress: bool = False,
) -> ReducedODE:
    """Lower the model's free-run error on `runs`, in place, and return it.

    The model never ends worse on the validation data than it began, even after Ctrl-C. Call again to resume.

    Args:
        model: from `reduce` or `load`.
        runs: the original's runs. Starts come from their states, or else are fitted to their first outputs.
        validation: runs to judge by. By default a fifth of `runs` is held out.
        method: "lm" (Levenberg–Marquardt on the coefficients), the default for the projected closure, or
            "lbfgs" (any closure, and every parameter that requires a gradient).
        iterations: the most to do. Training ends sooner once validation stops improving.
        time_budget: seconds after which no new iteration begins.
        seed: fixes the split and every other random choice.
        log_dir: a folder for TensorBoard events.
        progress: whether to show a progress bar.
    """
    check_count(iterations, "iterations", 0)
    check_choice(method := method or default_method(model), "method", ["lm", "lbfgs"])
    if method == "lm" and default_method(model) != "lm":
        raise ValueError(f"'lm' needs a projected closure with at most {MOST_WEIGHTS} weights. Use 'lbfgs'.")
    data = stack([as_dataset(model, runs)])
    training, held_out = data.split(seed) if validation is None else (data, as_dataset(model, validation))
    dtype, deadline = model.envelope.z_rest.dtype, time.monotonic() + time_budget
    region = model.envelope.z_region.clone(), model.envelope.u_region.clone()
    tuner = Tuner(model.double(), training.without_states(), held_out.without_states(), method, seed)
    for outdated in ("interrupted", "test_error", "least_squares_test_error", "trained_on_everything"):
        model.info.pop(outdated, None)
    with Monitor(log_dir, progress) as monitor:
        try:
            monitor.stage("Fine-tuning", iterations)
            if iterations:
                tuner.warm_up(training, deadline)
            tuner.train(iterations, deadline, monitor)
        except KeyboardInterrupt:
            tuner.restore_best()
            note_interruption(model)
        finally:
            model.to(dtype)
    if not math.isfinite(tuner.best_error):
        raise RuntimeError(
            "The model diverges on these runs, and training could not mend it. Reduce it anew."
        )
    model.envelope.widen_region(*region)  # what the model learned before still counts as trained
    cover(model, held_out)
    model.info["validated_on"] = held_out.kind
    model.info["history"] = model.info.get("history", []) + tuner.history
    return model
