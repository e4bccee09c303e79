"""`reduce`: strings the stages together."""

from __future__ import annotations

import math
import time
import warnings
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from kbrtorch.data.dataset import as_recordings
from kbrtorch.data.drive import Drive, Input, make_drive
from kbrtorch.data.excitation import random_inputs
from kbrtorch.evidence import experiments, knowledge, recorded, simulated
from kbrtorch.evidence.evidence import Evidence
from kbrtorch.evidence.knowledge import by_position
from kbrtorch.evidence.logs import Logs
from kbrtorch.fields import simulating
from kbrtorch.fields.compressed import Compressed, has_many_outputs, is_wide
from kbrtorch.fields.restoring import add_decoder, restore
from kbrtorch.native.binding import many_models
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.reduced.scoring import as_dataset, errors_on, score
from kbrtorch.search.account import Account, log_result, plain_settings
from kbrtorch.search.combining import Outcome, combine
from kbrtorch.search.dead_time import dead_times
from kbrtorch.search.finishing import finish
from kbrtorch.search.growth import can_grow, grow
from kbrtorch.search.orders import best_of, try_orders
from kbrtorch.search.search import Search
from kbrtorch.search.shortfall import shortfall, surprise
from kbrtorch.search.starting import encode_starts
from kbrtorch.search.winding import wind
from kbrtorch.settings import Settings
from kbrtorch.solvers.workers import dask_client
from kbrtorch.support.arrays import ArrayLike, as_vector, even_times
from kbrtorch.support.files import PathLike
from kbrtorch.support.memory import explaining_memory
from kbrtorch.support.monitor import Monitor
from kbrtorch.support.threads import torch_on_one_thread
from kbrtorch.systems.adapters import Source, as_source, sample_step
from kbrtorch.systems.simulator import RunsOf, Simulator
from kbrtorch.systems.system import System
from kbrtorch.trajectories import Runs, Trajectories, channel_names
from kbrtorch.tuning.fine_tuning import note_interruption

_DESIGNED_RUNS = 48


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
    log_dir: PathLike | None = None,
    progress: bool = False,
    **settings: Any,
) -> ReducedODE:
    """A small model with the input-output behaviour of `source`. After Ctrl-C, the best one so far.

    Args:
        source: a `System`, any source from `kbr.systems`, a python-control system, or recorded
            `Trajectories` (or a list of them).
        t: for a system, increasing times (T,).
        u: for a system, inputs typical of use, in any form that `System.simulate` takes.
        order: the number of reduced states.
        tol: in place of `order`, the validation error to meet with the smallest order.
        x0: where the typical runs start, (n,) or (runs, n). The rest point by default.
        interpolation: "hold" or "linear", between samples of u.
        input_range: in place of u, (low, high) to design inputs within.
        horizon: in place of t, the length of a run, which gets 500 steps.
        test: unseen runs to report the error on, in `model.info`. Nothing is chosen by them.
        executor: spreads the simulations over workers. A Dask client's also compress fields, and hold them.
        cache: a folder where finished simulations are kept and found again.
        log_dir: a folder for TensorBoard events.
        progress: whether to show progress in the terminal.
        settings: any field of `kbr.Settings`, to fix a choice that is otherwise made by validation.
    """
    chosen = Settings.from_keywords({"order": order, "tol": tol, **settings})
    began = time.monotonic()
    with (
        Monitor(log_dir, progress) as monitor,
        torch.inference_mode(False),
        torch_on_one_thread(),
        many_models(),
        explaining_memory("The reduction", "Use fewer runs or times, or a lower order."),
    ):
        if isinstance(source, Trajectories | list | tuple):
            if any(each is not None for each in (t, u, x0, input_range, horizon)):
                raise ValueError("Recordings bring their own times, inputs and starts. Pass them alone.")
            found, chosen = _from_recordings(as_recordings(source), chosen, executor, monitor)
        else:
            system = as_source(source)
            t, u = _typical_inputs(system, t, u, input_range, horizon, chosen.seed)
            found, chosen = _from_source(system, t, u, x0, interpolation, chosen, executor, cache, monitor)
        evidence, searched = found.evidence(monitor) if isinstance(found, Compressed) else (found, chosen)
        model, outcome, evidence = _best_model(evidence, searched, monitor)
        fit = score(model, evidence.runs) if evidence.advice else math.nan
        if isinstance(found, Compressed):
            model = restore(model, outcome, evidence, found, monitor)
            model.info["settings"] = plain_settings(found.settings)
        elif chosen.decoder:
            add_decoder(model, outcome.candidate.recipe.origin.subsample, evidence.pinned, chosen.seed)
        if isinstance(source, Simulator) and not (source.starts_are_states or "encodes_starts" in model.info):
            encode_starts(model, source, t, x0)
        model.positive = list(chosen.positive or ())
        if evidence.columns:
            model.info["columns"] = evidence.columns
        model.info["cautions"] = evidence.cautions
        model.info["seconds"] = time.monotonic() - began
        unseen = None if isinstance(found, Compressed) else evidence.folds[0].validation
        if test is not None:
            model.info |= errors_on(model, test)
            if unseen is not None and evidence.angle is None:
                model.info["least_squares_test_error"] = score(
                    outcome.candidate.least_squares.model, as_dataset(model, test)
                )
            unseen = as_dataset(model, test)
        model.info["cautions"] += shortfall(model, evidence, tol, fit)
        log_result(model, unseen, monitor)
    model.info["cautions"] += surprise(model)
    for caution in model.info["cautions"]:
        warnings.warn(caution, stacklevel=2)
    return model


def _from_recordings(
    recordings: list[Trajectories], settings: Settings, executor: Executor | None, monitor: Monitor
) -> tuple[Evidence | Compressed, Settings]:
    """Also the settings, with the channels that they name by position."""
    settings = by_position(settings, recordings[0].input_names, recordings[0].output_names)
    cautions = list[str]()
    if settings.positive:
        recordings = knowledge.logged_logarithms(recordings, settings.positive, cautions)
    if is_wide(recordings[0], settings):
        recorded.check_settings(settings, is_recorded=True)
        found: Evidence | Compressed = Compressed.of(recordings, settings, dask_client(executor), monitor)
    else:
        found = (logs := Logs(recordings, settings)).evidence(dead_times(logs, settings, monitor))
    found.cautions.extend(cautions)
    return found, settings


def _from_source(
    source: Source,
    t: ArrayLike,
    u: Input | None,
    x0: ArrayLike | None,
    interpolation: str,
    settings: Settings,
    executor: Executor | None,
    cache: PathLike | None,
    monitor: Monitor,
) -> tuple[Evidence | Compressed, Settings]:
    """Likewise."""
    if isinstance(source, System):
        settings = by_position(settings, source.input_names, source.output_names)
        if not settings.dead_time or settings.field:
            system = knowledge.system_logarithms(source, settings.positive or [])
            drive = make_drive(t, u, source.n_inputs, interpolation, source.device)
            return _from_equations(system, drive, x0, settings, executor, cache, monitor), settings
        source = RunsOf(source, simulated.TOLERANCE)  # its states hold what the dead time is to stand for
    source = knowledge.simulator_logarithms(source, settings)
    drive = source.drive(t, u, interpolation)
    outcomes = partial(source.outcomes, executor=executor, cache=cache)
    # Only its runs tell how many outputs it has. Those of a field are compressed as they are made.
    given = (
        experiments.run_given(source, drive, x0, settings, outcomes, monitor) if not settings.field else None
    )
    if given is None:
        compressed = simulating.simulate(source, drive, x0, settings, executor, cache, monitor)
        compressed.settings = by_position(settings, source.input_names, compressed.output_names)
        return compressed, compressed.settings
    if count := max(each.y.shape[1] for each in given.outcomes):  # else all have failed, as is told next
        settings = by_position(settings, source.input_names, channel_names(source.output_names, "y", count))
    if has_many_outputs(count, settings):
        return simulating.simulate(source, drive, x0, settings, executor, cache, monitor, given), settings
    return experiments.gather(source, given, settings, outcomes, monitor), settings


def _from_equations(
    system: System,
    drive: Drive,
    x0: ArrayLike | None,
    settings: Settings,
    executor: Executor | None,
    cache: PathLike | None,
    monitor: Monitor,
) -> Evidence | Compressed:
    needs_equations = settings.method not in (None, "gradient") or settings.closure != "projected"
    if settings.field and needs_equations:
        raise ValueError("A field is learned from its snapshots. Leave method and closure unset.")
    if settings.field or (has_many_outputs(system.n_outputs, settings) and not needs_equations):
        return simulating.simulate(system, drive, x0, settings, executor, cache, monitor)
    return simulated.gather(system, drive, x0, settings, {"executor": executor, "cache": cache}, monitor)


def _typical_inputs(
    system: Source,
    t: ArrayLike | None,
    u: Input | None,
    input_range: tuple[ArrayLike, ArrayLike] | None,
    horizon: float | None,
    seed: int,
) -> tuple[ArrayLike, Input | None]:
    if (t is None) == (horizon is None) or (system.n_inputs and (u is None) == (input_range is None)):
        raise ValueError("A system needs typical inputs: pass t (or horizon=) and u (or input_range=).")
    if t is None:
        if not 0 < (horizon or 0) < math.inf:
            raise ValueError(f"horizon must be positive, got {horizon}.")
        t = even_times(horizon or 0, sample_step(system, horizon or 0))
    if input_range is not None:
        if len(input_range) != 2:
            raise ValueError(
                f"input_range must be (low, high), each a number or one per input, got {input_range}."
            )
        low, high = (as_vector(bound, "Each end of input_range", system.n_inputs) for bound in input_range)
        u = designed_inputs(system, t, low, high, _DESIGNED_RUNS, None, seed)
    return t, u


def designed_inputs(
    system: Source,
    t: ArrayLike,
    low: Tensor,
    high: Tensor,
    runs: int,
    hold: tuple[float, float] | None,
    seed: int,
) -> Tensor:
    """`random_inputs` about the rest input, with any switches at whole values."""
    u = random_inputs(t, low, high, runs, hold=hold, rest=system.u_rest, seed=seed)
    for k in system.switches if isinstance(system, Simulator) else ():
        u[..., k] = random_inputs(
            t, low[k], high[k], runs, hold=hold, rest=(low + high)[k] / 2, seed=seed + k + 1
        )[..., 0].round()
    return u


def _best_model(
    evidence: Evidence, settings: Settings, monitor: Monitor
) -> tuple[ReducedODE, Outcome, Evidence]:
    """Also the evidence, with the outputs of that model."""
    searches: list[Search] = []
    interrupted, angle = False, evidence.angle
    try:
        weights = settings.output_weights if angle is None else angle.weights
        try_orders(evidence, replace(settings, output_weights=weights), monitor, searches)
        outcome = combine(search := best_of(searches, settings.tol))
    except KeyboardInterrupt:
        for each in searches:
            each.enter_best_fit()
        if not searches or (leader := (search := best_of(searches, settings.tol)).leader) is None:
            raise
        outcome, interrupted = Outcome(leader.model, leader), True
    model, account = outcome.model, Account.of(outcome.model, outcome.candidate, search, searches)
    if model.order < (order := settings.order or search.order):
        if not can_grow(model):
            raise ValueError(
                f"order is {order}, but the numerical rank of the balancing is {model.order}. Lower it."
            )
        model = grow(model, order, evidence)
    model.info |= vars(account) | {"settings": plain_settings(settings)}
    if angle is not None:
        evidence = wind(model, evidence, angle, settings.output_weights)
    finish(outcome, model, evidence)
    model.delays = list(evidence.delays)
    if interrupted:
        note_interruption(model)
    return model, outcome, evidence
