"""`fine_tune`: training a finished model further, on runs of the user's."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor, nn

from kbrtorch.backends.c.binding import many_models
from kbrtorch.data.dataset import Dataset, stack
from kbrtorch.fields.refitting import refit_decoder
from kbrtorch.fit.budget import SECOND, Budget
from kbrtorch.fit.passive import release_if_changed
from kbrtorch.fit.region import widen_region
from kbrtorch.fit.trainer import MOST_WEIGHTS, Method, Trainer, default_optimiser
from kbrtorch.fit.uncertainty import add_uncertainty
from kbrtorch.model.dynamics import MEASURED_ERRORS
from kbrtorch.model.penalty import Penalty, as_penalties
from kbrtorch.runtime.importance import input_importance
from kbrtorch.runtime.observer_gain import with_observer_for
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.runtime.scoring import HeldOut, as_dataset, can_run_free, scaled_errors, set_validation_error
from kbrtorch.settings import OBJECTIVES, SENSITIVITIES, Objective
from kbrtorch.support.arrays import CPU, check_choice, check_count
from kbrtorch.support.devices import offloading_to
from kbrtorch.support.files import PathLike
from kbrtorch.support.interruption import Interruption
from kbrtorch.support.monitor import Monitor
from kbrtorch.support.threads import torch_on_one_thread
from kbrtorch.support.warning import warn_user
from kbrtorch.trajectories import Runs

_WORK = 100 * SECOND
_WARM_UP_SHARE = 0.3
_OUTDATED = (
    *MEASURED_ERRORS,
    "interrupted",
    "trained_on_everything",
    "scatter",
    "uncorrected_error",
    "cut_short",
)


@torch.inference_mode(False)
def fine_tune(
    model: ReducedODE,
    runs: Runs,
    *,
    validation: Runs | None = None,
    method: Literal["lm", "lbfgs"] | None = None,
    iterations: int = 60,
    time_budget: float | None = None,
    sensitivities: Literal["compiled", "autograd"] = "compiled",
    penalties: Sequence[Callable[[ReducedODE], Tensor] | Penalty] = (),
    seed: int = 0,
    log_dir: PathLike | None = None,
    progress: bool = False,
    objective: Objective | None = None,
) -> ReducedODE:
    """Lowers the model's free-run error on `runs`, in place, and returns it. Call it again to resume.

    The model never ends worse on the validation data than it began, even after Ctrl-C. With `penalties`, that
    holds for the validation error times √(1 + ‖r‖²).

    Args:
        model: from `reduce` or `load`.
        runs: the original's runs. Starts come from their states, or else are fitted to their first outputs.
        validation: runs to judge by. By default a fifth of `runs` is held out.
        method: "lm" (Levenberg–Marquardt on the coefficients), the default for the projected closure, or
            "lbfgs" (any closure, and every parameter that requires a gradient).
        iterations: the most to do. Training ends sooner once validation stops improving.
        time_budget: seconds after which no new iteration begins. By default a fixed amount of work does that.
        sensitivities: for "lm", "compiled" where C can run the model, or "autograd" through torchdiffeq.
        penalties: functions from the model to residuals r in torch. The loss is multiplied by 1 + ‖r‖².
        seed: fixes the split and every other random choice.
        log_dir: a folder for TensorBoard events.
        progress: whether to show a progress bar.
        objective: "simulation" or "prediction", as in `reduce`. By default it is the one that the model was
            trained by, and "prediction" for an unstable model. It also judges the iterates of a stable one.
    """
    optimiser = method or default_optimiser(model)
    check_count(iterations, "iterations", 0)
    check_choice(optimiser, "method", ["lm", "lbfgs"])
    check_choice(sensitivities, "sensitivities", SENSITIVITIES)
    check_choice(objective or OBJECTIVES[0], "objective", OBJECTIVES)
    if optimiser == "lm" and default_optimiser(model) != "lm":
        raise ValueError(f"'lm' needs a projected closure with at most {MOST_WEIGHTS} weights. Use 'lbfgs'.")
    release_if_changed(model)
    if model.passive_form is not None and (optimiser == "lbfgs" or objective == "prediction"):
        raise ValueError(
            "A passive model stays so only by 'lm' in free run. Leave method and objective unset."
        )
    _make_trainable(model)
    with (
        _on_the_cpu_in_float64(model) as device,
        offloading_to(device),
        Monitor(log_dir, progress) as monitor,
    ):
        how = Method(
            optimiser, seed, sensitivities == "autograd", penalties=as_penalties(penalties, model, device)
        )
        training, held_out = _split(model, runs, validation, seed)
        how = replace(how, predicts=_needs_an_observer(model, training, objective))
        budget = Budget.of(_WORK, time_budget)
        region = {name: each.clone() for name, each in model.envelope.regions().items()}
        model.forget(*_OUTDATED)

        def finish() -> None:
            model.envelope.load_state_dict(region, strict=False)  # what the model learned before still counts
            _assess(model, training, held_out, how)
            refit_decoder(model, runs, validation, seed)

        with torch_on_one_thread(), many_models():
            model.observer = with_observer_for(model, training.usual_step).observer if how.predicts else None
            trainer, interruption = Trainer(model, held_out.without_states(), how), Interruption(monitor)
            with interruption.ends_early():
                _train(trainer, training, iterations, budget, monitor)
            trainer.restore_best()
            if not math.isfinite(trainer.best_error):
                raise RuntimeError(
                    "The model diverges on these runs, and training could not mend it. Reduce it anew."
                )
            interruption.completes(finish)
    model.info["validated_on"] = held_out.kind
    model.info["history"] = model.info.get("history", []) + trainer.history
    interruption.report(model.info, stacklevel=3)
    return model


def _split(model: ReducedODE, runs: Runs, validation: Runs | None, seed: int) -> tuple[Dataset, Dataset]:
    """Returns the runs to train on and those to judge by, as the model's core sees them."""
    cautions: list[str] = []
    data = stack([as_dataset(model, runs, cautions)])
    for caution in cautions:
        warn_user(caution)
    return data.folds(seed)[0] if validation is None else (data, as_dataset(model, validation))


def _needs_an_observer(model: ReducedODE, training: Dataset, objective: Objective | None) -> bool:
    if objective is None:
        return model.observer is not None or not can_run_free(model, training)
    if objective == "simulation" and not can_run_free(model, training):
        raise ValueError(
            "The model is unstable, so no free run can follow these runs. Leave objective unset."
        )
    return objective == "prediction"


def _train(trainer: Trainer, training: Dataset, iterations: int, budget: Budget, monitor: Monitor) -> None:
    monitor.stage("Fine-tuning", lambda: max(budget.progress(), len(trainer.history) / (iterations or 1)))
    if iterations:
        trainer.warm_up(training, budget.share(_WARM_UP_SHARE))
    trainer.train(training.without_states(), iterations, budget, monitor, "fine_tune/")


def _assess(model: ReducedODE, training: Dataset, held_out: Dataset, method: Method) -> None:
    """Brings the region, the reported errors, the bands and the filter up to date."""
    widen_region(model, training, with_margin=True)
    widen_region(model, held_out)
    errors = [HeldOut(scaled_errors(model, held_out), held_out)]
    set_validation_error(model, errors)
    add_uncertainty(model, training.without_states(), errors, None, method)
    model.info["input_importance"] = input_importance(model, training.without_states())


def _make_trainable(model: ReducedODE) -> None:
    """Tensors that were made under `inference_mode` can be neither changed nor differentiated outside it."""
    for module in model.modules():
        for name, values in [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]:
            if values.is_inference():
                copy = values.detach().clone()
                is_parameter = isinstance(values, nn.Parameter)
                setattr(module, name, nn.Parameter(copy, values.requires_grad) if is_parameter else copy)


@contextmanager
def _on_the_cpu_in_float64(model: ReducedODE) -> Iterator[torch.device]:
    """Yields the device that the model returns to."""
    device, dtype = model.envelope.z_rest.device, model.envelope.z_rest.dtype
    try:
        model.to(CPU).double()
        yield device
    finally:
        for part in model.children():  # the whole would warn again of what float32 cannot do
            part.to(dtype).to(device)
