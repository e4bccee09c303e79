"""`reduce`: prepares training data, searches for a model, and restores the user's signals."""

from __future__ import annotations

import copy
import math
import time
import warnings
from concurrent.futures import Executor
from dataclasses import fields, replace
from typing import Any, Literal

import torch

from kbrtorch import preparation
from kbrtorch.backends.c.binding import many_models
from kbrtorch.data.dataset import Dataset, as_recordings
from kbrtorch.data.drive import Input
from kbrtorch.gramians import Probes
from kbrtorch.kernels import Kernel
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.runtime.scoring import as_dataset, error_of, errors_on
from kbrtorch.selection import cautions
from kbrtorch.selection.account import account_of
from kbrtorch.selection.distillation import Selection, final_model
from kbrtorch.selection.finishing import finish
from kbrtorch.selection.growth import can_grow, with_order
from kbrtorch.selection.orders import best_of, try_orders
from kbrtorch.selection.passive_forms import with_idle_states
from kbrtorch.selection.search import Search
from kbrtorch.selection.training_data import TrainingData
from kbrtorch.settings import ByChannel, ChannelList, Limits, Settings, takes_settings
from kbrtorch.sources.maps import Prepared, Training
from kbrtorch.sources.output_limits import with_output_limits
from kbrtorch.sources.passivity import check_for_passivity
from kbrtorch.support.arrays import CPU, ArrayLike, Device, resolve_device
from kbrtorch.support.devices import offloading_to
from kbrtorch.support.files import PathLike
from kbrtorch.support.interruption import Interruption
from kbrtorch.support.memory import explaining_memory
from kbrtorch.support.monitor import Monitor
from kbrtorch.support.threads import torch_on_one_thread
from kbrtorch.systems.adapters import Source, as_source
from kbrtorch.systems.system import System
from kbrtorch.trajectories import Runs, Trajectories


@takes_settings
def reduce(
    source: Source | Runs | Any,
    t: ArrayLike | None = None,
    u: Input | None = None,
    *,
    order: int | None = None,
    tol: float | None = None,
    x0: ArrayLike | None = None,
    interpolation: str = "hold",
    input_range: tuple[ArrayLike, ArrayLike] | None = None,
    horizon: float | None = None,
    test: Runs | None = None,
    executor: Executor | None = None,
    cache: PathLike | None = None,
    device: Device | None = None,
    log_dir: PathLike | None = None,
    progress: bool = False,
    # What is known of the plant.
    field: bool = False,
    decoder: bool = False,
    integrators: int | None = None,
    dead_time: ByChannel | None = None,
    positive: bool | ChannelList | None = None,
    output_limits: Limits | None = None,
    passive: bool = False,
    hysteresis: bool | ChannelList | None = None,
    output_weights: ByChannel | None = None,
    feedthrough: bool | None = None,
    control_affine: bool | None = None,
    # How much work to do.
    effort: Literal["quick", "normal", "thorough"] = "normal",
    iterations: int | None = None,
    time_budget: float | None = None,
    extra_runs: int | None = None,
    varied_runs: int | None = None,
    seed: int = 0,
    # The balancing.
    method: Literal["gradient", "hankel", "paper"] | None = None,
    kernel: Kernel | str | None = None,
    probes: Probes | dict[str, Any] | None = None,
    gramian_samples: int | None = None,
    window: int | None = None,
    # The learned functions.
    closure: Literal["projected", "taylor", "kernel"] = "projected",
    refreshes: int = 0,
    dynamics_kernel: Kernel | str | None = None,
    output_kernel: Kernel | str | None = None,
    centres: int | None = None,
    directions: int | None = None,
    ridge: float | None = None,
    sensitivities: Literal["compiled", "autograd"] = "compiled",
    objective: Literal["simulation", "prediction"] | None = None,
) -> ReducedODE:
    """Returns a small model with the input-output behaviour of `source`. After Ctrl-C, the best one so far.

    A setting that is left as None is chosen by the free-run error on held-out runs.

    Args:
        source: a `System`, any source from `kbr.systems`, a python-control system, or recorded
            `Trajectories` (or a list of them).
        t: for a system, increasing times (T,).
        u: for a system, inputs typical of use, in any form that `System.simulate` takes.
        x0: where the typical runs start, (n,) or (runs, n). The rest point by default.
        interpolation: between samples of u, "hold" or "linear".
        input_range: in place of u, (low, high) to design inputs within.
        horizon: in place of t, the length of a run, which gets 500 steps.
        test: unseen runs to report the error on, in `model.info`. Nothing is chosen by them.
        executor: spreads the simulations over workers. A Dask client's also compress fields, and hold them.
        cache: a folder where finished simulations are kept and found again.
        device: for the large stages, such as "cuda". By default the source's, on which the model ends anyway.
        log_dir: a folder for TensorBoard events.
        progress: whether to show progress in the terminal.
    """
    arguments, began = locals(), time.monotonic()
    settings = Settings(**{each.name: arguments[each.name] for each in fields(Settings)})
    if isinstance(source, Trajectories | list | tuple):
        if any(each is not None for each in (t, u, x0, input_range, horizon)):
            raise ValueError("Recordings bring their own times, inputs and starts. Pass them alone.")
        source = as_recordings(source)
        own_device = source[0].t.device
    else:
        source = as_source(source)
        own_device = source.device
    with (
        offloading_to(own_device if device is None else resolve_device(device)),
        Monitor(log_dir, progress) as monitor,
        torch.inference_mode(False),
        torch_on_one_thread(),
        many_models(),
        explaining_memory("The reduction", "Use fewer runs or times, or a lower order."),
    ):
        if isinstance(source, list):
            prepared = preparation.from_recordings(
                [each.to(CPU) for each in source], settings, executor, monitor
            )
        else:
            system = source.on_the_cpu() if isinstance(source, System) else source
            t, u = preparation.typical_inputs(system, t, u, input_range, horizon, seed)
            use = preparation.TypicalUse(t, u, x0, interpolation, executor, cache)
            prepared = preparation.from_source(system, use, settings, monitor)
        prepared, interruption = with_output_limits(prepared), Interruption(monitor)
        if settings.passive:
            check_for_passivity(prepared)
        selection, account, prepared = _search(prepared, interruption, monitor)
        model, data = interruption.completes(lambda: _finished(selection, account, prepared, monitor))
        model.info["seconds"] = time.monotonic() - began
        unseen = data.folds[0].validation if all(each.keeps_runs for each in prepared.maps) else None
        if test is not None:
            least_squares = None if unseen is None else selection.candidate.least_squares.model
            unseen = interruption.completes(lambda: _assess_on(test, model, least_squares))
        if log_dir is not None:
            from kbrtorch.report.tensorboard import log_result  # matplotlib is slow to import

            with interruption.ends_early():
                log_result(model, unseen and _with_usable_starts(model, unseen), monitor)
    interruption.report(model.info, stacklevel=3)
    for caution in model.info["cautions"]:
        warnings.warn(caution, stacklevel=3)
    with torch.inference_mode(False):
        return model.to(own_device)


def _search(
    prepared: Prepared, interruption: Interruption, monitor: Monitor
) -> tuple[Selection, dict[str, Any], Prepared]:
    """Returns the selected model, the account of it, and the version of the data that it was trained on.

    Ctrl-C is raised only if there is no model yet.
    """
    settings, searches, selection = prepared.search_settings or prepared.settings, list[Search](), None
    with interruption.ends_early():
        try_orders([each.data for each in prepared.versions], settings, monitor, searches)
        selection = final_model(best_of(searches, settings.tol))
    if selection is None:
        for each in searches:
            each.enter_best_fit()
        best = best_of(searches, settings.tol).best if searches else None
        if best is None:
            raise KeyboardInterrupt
        selection = Selection(best.model, best)
    chosen = selection
    search = next(each for each in searches if chosen.candidate in each.candidates)
    account = interruption.completes(lambda: account_of(chosen, search, searches))
    prepared = next(
        each for each in prepared.versions if each.data is search.proposals_of(chosen.candidate).data
    )
    model, order = chosen.model, settings.order or search.order
    if model.order < order and model.passive_form is not None:
        model = interruption.completes(lambda: with_idle_states(chosen.model, order, prepared.data.runs))
    elif model.order < order:
        if not can_grow(model):
            raise ValueError(
                f"order is {order}, but the numerical rank of the balancing is {model.order}. Lower it."
            )
        model = interruption.completes(lambda: with_order(chosen.model, order, prepared.data.runs.horizon))
    return replace(chosen, model=model, free_linear_error=search.free_linear_error), account, prepared


def _finished(
    selection: Selection, account: dict[str, Any], prepared: Prepared, monitor: Monitor
) -> tuple[ReducedODE, TrainingData]:
    """Returns the user's model, and the data that it was assessed on. It changes none of its arguments."""
    model, settings = copy.deepcopy(selection.model), prepared.settings
    data = replace(prepared.data, cautions=list(prepared.data.cautions))
    model.info |= account | {"settings": settings.report()}
    for each in prepared.maps:
        data = each.before_assessment(model, data)
    finish(model, selection, data)
    training_error = error_of(model, data.runs) if data.advice else math.nan
    for each in prepared.maps:
        model = each.restore(model, Training(data, selection, monitor))
    of_model = cautions.of_passivity(model, data, selection.free_linear_error)
    of_model = of_model or cautions.of_validation(model, data, settings.tol, training_error)
    of_model += cautions.of_parameters(model)
    model.info["cautions"] = data.cautions + cautions.of_feedback(selection.bias_ratio, settings) + of_model
    return model, data


def _assess_on(test: Runs, model: ReducedODE, least_squares: ReducedODE | None) -> Dataset:
    """Reports the errors on the `test` runs, and returns those as the model's core sees them."""
    data, errors = as_dataset(model, test), errors_on(model, test)
    if least_squares is not None and least_squares.channels == model.channels:
        errors["least_squares_test_error"] = error_of(least_squares, _with_usable_starts(least_squares, data))
    model.info |= errors
    model.info["cautions"] = list(dict.fromkeys(model.info["cautions"] + cautions.of_test(model)))
    return data


def _with_usable_starts(model: ReducedODE, runs: Dataset) -> Dataset:
    """A black box's starts are described in another way during training than in use."""
    return runs if runs.x0 is None or runs.x0.shape[1] in model.encoded_sizes else replace(runs, x0=None)
