"""`fine_tune`: training a finished model further, on runs of the user's."""

from __future__ import annotations

import math
import warnings

import torch
from torch import nn

from kbrtorch.data.dataset import stack
from kbrtorch.native.binding import many_models
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.reduced.scoring import HeldOut, as_dataset, misses, note_errors
from kbrtorch.settings import SENSITIVITIES
from kbrtorch.support.arrays import check_choice, check_count
from kbrtorch.support.files import PathLike
from kbrtorch.support.monitor import Monitor
from kbrtorch.support.threads import torch_on_one_thread
from kbrtorch.trajectories import Runs
from kbrtorch.tuning.budget import SECOND, Budget
from kbrtorch.tuning.decoder import retune_decoder
from kbrtorch.tuning.enclosing import cover
from kbrtorch.tuning.tuner import MOST_WEIGHTS, Method, Tuner, default_optimiser
from kbrtorch.tuning.uncertainty import add_uncertainty

_WORK = 100 * SECOND
_OUTDATED = (
    *("interrupted", "trained_on_everything", "test_error", "least_squares_test_error"),
    *("selection_error", "scatter", "varied_error", "worst_varied_error", "uncorrected_error"),
)


def note_interruption(model: ReducedODE) -> None:
    model.info["interrupted"] = True
    warnings.warn("Training was interrupted. This is the best model so far.", stacklevel=3)


@torch.inference_mode(False)
def fine_tune(
    model: ReducedODE,
    runs: Runs,
    *,
    validation: Runs | None = None,
    method: str | None = None,
    iterations: int = 60,
    time_budget: float | None = None,
    sensitivities: str = "compiled",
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
        time_budget: seconds after which no new iteration begins. By default a fixed amount of work does that.
        sensitivities: for "lm", "compiled" where C can run the model, or "autograd" through torchdiffeq.
        seed: fixes the split and every other random choice.
        log_dir: a folder for TensorBoard events.
        progress: whether to show a progress bar.
    """
    check_count(iterations, "iterations", 0)
    check_choice(method := method or default_optimiser(model), "method", ["lm", "lbfgs"])
    check_choice(sensitivities, "sensitivities", SENSITIVITIES)
    if method == "lm" and default_optimiser(model) != "lm":
        raise ValueError(f"'lm' needs a projected closure with at most {MOST_WEIGHTS} weights. Use 'lbfgs'.")
    _make_trainable(model)
    data = stack([as_dataset(model, runs)])
    training, held_out = data.folds(seed)[0] if validation is None else (data, as_dataset(model, validation))
    dtype, budget = model.envelope.z_rest.dtype, Budget.of(_WORK, time_budget)
    region = {name: each.clone() for name, each in model.envelope.regions().items()}
    how = Method(method, seed, model.info.get("fixed_ridge"), sensitivities == "autograd", draft=False)
    for outdated in _OUTDATED:
        model.info.pop(outdated, None)
    with Monitor(log_dir, progress) as monitor, torch_on_one_thread(), many_models():
        tuner = Tuner(model.double(), held_out.without_states(), how)
        try:
            monitor.stage(
                "Fine-tuning", lambda: max(budget.progress(), len(tuner.history) / (iterations or 1))
            )
            if iterations:
                tuner.warm_up(training, budget.share(0.3))
            tuner.train(training.without_states(), iterations, budget, monitor, "fine_tune/")
        except KeyboardInterrupt:
            tuner.restore_best()
            note_interruption(model)
        finally:
            _restore(model, dtype)
    if not math.isfinite(tuner.best_error):
        raise RuntimeError(
            "The model diverges on these runs, and training could not mend it. Reduce it anew."
        )
    model.envelope.load_state_dict(region, strict=False)  # what the model learned before still counts
    try:
        with torch_on_one_thread(), many_models():
            cover(model.double(), training, margin=True)
            cover(model, held_out)
            note_errors(model, found := [HeldOut(misses(model, held_out), held_out)])
            add_uncertainty(model, training.without_states(), found, None, how)
            retune_decoder(model, runs, validation, seed)
    finally:
        _restore(model, dtype)
    if model.info.get("outputs_are_modes") and "field_error" in model.info:
        model.info["validation_error"] = model.info["field_error"]
    model.info["validated_on"] = held_out.kind
    model.info["history"] = model.info.get("history", []) + tuner.history
    return model


def _make_trainable(model: ReducedODE) -> None:
    """Tensors that were made under `inference_mode` can be neither changed nor differentiated outside it."""
    for module in model.modules():
        for name, values in [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]:
            if values.is_inference():
                copy = values.detach().clone()
                setattr(
                    module,
                    name,
                    nn.Parameter(copy, values.requires_grad) if isinstance(values, nn.Parameter) else copy,
                )


def _restore(model: ReducedODE, dtype: torch.dtype) -> None:
    for part in model.children():  # the whole would warn again of what float32 cannot do
        part.to(dtype)
