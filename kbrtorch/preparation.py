"""Choosing how a source becomes training data, and collecting the maps that lead back from those."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import Executor
from functools import cache, partial
from typing import NamedTuple

from torch import Tensor

from kbrtorch.data.cleaning import cleaned
from kbrtorch.data.drive import Drive, Input, make_drive
from kbrtorch.data.excitation import random_inputs
from kbrtorch.errors import SimulationError
from kbrtorch.fields import simulating
from kbrtorch.fields.compressed import Compressed, has_many_outputs, is_wide
from kbrtorch.fields.restoring import StateDecoder
from kbrtorch.settings import Settings
from kbrtorch.solvers.workers import dask_client
from kbrtorch.sources import experiments, logarithms, recorded, simulated, stabilised
from kbrtorch.sources.dead_time import likely_dead_times
from kbrtorch.sources.growing_modes import GrowingModes, seem_to_grow
from kbrtorch.sources.hysteresis import HysteresisAdvice, InputMemory, find_hysteresis
from kbrtorch.sources.knowledge import by_position
from kbrtorch.sources.logarithms import Logarithms
from kbrtorch.sources.logs import Logs
from kbrtorch.sources.maps import Prepared, SourceMap
from kbrtorch.sources.passivity import LostPassivity
from kbrtorch.sources.start_encoder import StartsAsStates
from kbrtorch.support.arrays import CPU, ArrayLike, as_times, as_vector, even_times
from kbrtorch.support.files import PathLike
from kbrtorch.support.monitor import Monitor
from kbrtorch.systems.adapters import Source, sample_step
from kbrtorch.systems.linear import LinearSystem
from kbrtorch.systems.simulator import RunsOf, Simulator
from kbrtorch.systems.system import System
from kbrtorch.trajectories import Trajectories, channel_names

_DESIGNED_RUNS = 48
_FEW_STATES = 200


class TypicalUse(NamedTuple):
    """The arguments of `reduce` that say how a source is to be run."""

    t: ArrayLike
    u: Input | None
    x0: ArrayLike | None
    interpolation: str
    executor: Executor | None
    cache: PathLike | None


def from_recordings(
    recordings: list[Trajectories], settings: Settings, executor: Executor | None, monitor: Monitor
) -> Prepared:
    first, cautions = recordings[0], list[str]()
    may_advise = settings.hysteresis is None and not settings.passive
    settings = by_position(settings, first.input_names, first.output_names)
    if not settings.field:  # a field may have no gaps
        recordings = cleaned(recordings, cautions)
    if settings.positive:
        recordings = logarithms.of_recordings(recordings, settings.positive, cautions)
    given, of_inputs = list[Trajectories](), list[SourceMap]()
    if settings.hysteresis:
        found = find_hysteresis(recordings, settings, monitor)
        given, of_inputs = recordings, [InputMemory(found)]
        recordings = [found.applied_to(each) for each in given]
    if is_wide(first, settings):
        recorded.check_settings(settings, is_recorded=True)
        prepared = Compressed.of(recordings, settings, dask_client(executor), monitor).prepare(monitor)
    else:
        logs = Logs(recordings, settings, given=given)
        maps = map(logs.map_for, likely_dead_times(logs, settings, monitor))
        prepared = _with_decoder(
            Prepared.any_of([Prepared(logs.training_data(each), settings, (each,)) for each in maps])
        )
        if may_advise:
            prepared = prepared.then(HysteresisAdvice(recordings))
    for each in prepared.versions:
        each.data.cautions.extend(cautions)
    return prepared.then(
        *of_inputs, Logarithms(settings.positive, field_is_outputs=settings.field and not first.n_states)
    )


def from_source(source: Source, use: TypicalUse, settings: Settings, monitor: Monitor) -> Prepared:
    if isinstance(source, System):
        settings = by_position(settings, source.input_names, source.output_names)
        if (settings.dead_time or settings.hysteresis) and not settings.field:  # its states hold that memory
            return _from_black_box(RunsOf(source, simulated.TOLERANCE), use, settings, monitor)
        drive = make_drive(use.t, use.u, source.n_inputs, use.interpolation, source.device)
        prepared = _from_equations(
            logarithms.of_system(source, settings.positive), drive, use, settings, monitor
        )
        if isinstance(source, LinearSystem) and not (settings.passive or settings.field):
            prepared = prepared if prepared.data.is_unstable else prepared.then(LostPassivity(source))
        return prepared.then(Logarithms(settings.positive))
    prepared = _from_black_box(source, use, settings, monitor)
    if use.x0 is None or source.starts_are_states:
        return prepared
    return prepared.then(StartsAsStates(source, as_times(use.t, CPU), use.x0))


def typical_inputs(
    source: Source,
    t: ArrayLike | None,
    u: Input | None,
    input_range: tuple[ArrayLike, ArrayLike] | None,
    horizon: float | None,
    seed: int,
) -> tuple[ArrayLike, Input | None]:
    """Returns t and u, designed from `horizon` and `input_range` where those are given in their place."""
    if (t is None) == (horizon is None) or (source.n_inputs and (u is None) == (input_range is None)):
        raise ValueError("A system needs typical inputs: pass t (or horizon=) and u (or input_range=).")
    if t is None:
        if horizon is None or not 0 < horizon < math.inf:
            raise ValueError(f"horizon must be positive, got {horizon}.")
        t = even_times(horizon, sample_step(source, horizon))
    if input_range is None:
        return t, u
    if len(input_range) != 2:
        raise ValueError(
            f"input_range must be (low, high), each a number or one per input, got {input_range}."
        )
    low, high = (as_vector(bound, "Each end of input_range", source.n_inputs) for bound in input_range)
    return t, designed_inputs(source, t, low, high, _DESIGNED_RUNS, None, seed)


def designed_inputs(
    source: Source,
    t: ArrayLike,
    low: Tensor,
    high: Tensor,
    runs: int,
    hold: tuple[float, float] | None,
    seed: int,
) -> Tensor:
    """Returns `random_inputs` about the rest input, with any switches at whole values."""
    u = random_inputs(t, low, high, runs, hold=hold, rest=source.u_rest, seed=seed)
    for k in source.switches if isinstance(source, Simulator) else ():
        levels = random_inputs(
            t, low[k], high[k], runs, hold=hold, rest=(low[k] + high[k]) / 2, seed=seed + k + 1
        )
        u[..., k] = levels[..., 0].round()
    return u


def _from_equations(
    system: System, drive: Drive, use: TypicalUse, settings: Settings, monitor: Monitor
) -> Prepared:
    needs_equations = settings.method not in (None, "gradient") or settings.closure != "projected"
    if settings.field and needs_equations:
        raise ValueError("A field is learned from its snapshots. Leave method and closure unset.")
    if settings.field or (has_many_outputs(system.n_outputs, settings) and not needs_equations):
        return simulating.simulate(system, drive, use.x0, settings, use.executor, use.cache, monitor).prepare(
            monitor
        )
    options = {"executor": use.executor, "cache": use.cache}
    in_open_loop = partial(simulated.prepare, system, drive, use.x0, settings, options, monitor)
    if needs_equations or settings.kernel is not None or settings.objective == "simulation":
        return _with_decoder(in_open_loop())
    found = _open_loop_or_modes(system, float(drive.grid[-1] - drive.grid[0]), in_open_loop, settings)
    if isinstance(found, GrowingModes):
        found = stabilised.prepare(system, found, drive, use.x0, settings, monitor)
    return _with_decoder(found)


def _open_loop_or_modes(
    system: System, horizon: float, in_open_loop: Callable[[], Prepared], settings: Settings
) -> Prepared | GrowingModes:
    """Returns a system's unstable modes, if its runs keep growing or the objective asks for them.

    Those of a linear system always do. If it is small, its poles tell that sooner than its runs.
    """
    find_modes = cache(partial(GrowingModes.of, system, horizon))
    looks_first = settings.objective == "prediction" or (system.is_linear and system.n_states <= _FEW_STATES)
    if looks_first and (modes := find_modes()):
        return modes
    try:
        prepared = in_open_loop()
    except (SimulationError, ValueError):  # the runs overflow, or their balancing does
        if modes := find_modes():
            return modes
        raise
    modes = find_modes() if seem_to_grow(prepared.data.runs) else None
    return modes if modes and modes.explain(prepared.data.runs) else prepared


def _from_black_box(source: Simulator, use: TypicalUse, settings: Settings, monitor: Monitor) -> Prepared:
    """Only its runs tell how many outputs it has. Those of a field are compressed as they are made."""
    source, first = logarithms.of_simulator(source, settings), None
    drive = source.drive(use.t, use.u, use.interpolation)
    simulate = partial(source.outcomes, executor=use.executor, cache=use.cache)

    def for_outputs(count: int) -> Settings:
        return by_position(settings, source.input_names, channel_names(source.output_names, "y", count))

    if not settings.field:
        first = experiments.run_given(source, drive, use.x0, settings, simulate, monitor)
        n_outputs = first.outcomes[first.given.good[0]].y.shape[1]
        if not has_many_outputs(n_outputs, settings) or for_outputs(n_outputs).hysteresis:
            prepared = _with_decoder(
                experiments.prepare(source, first, for_outputs(n_outputs), simulate, monitor)
            )
            return prepared.then(Logarithms(prepared.settings.positive))
    compressed = simulating.simulate(source, drive, use.x0, settings, use.executor, use.cache, monitor, first)
    compressed.settings = for_outputs(compressed.n_given_outputs)
    return compressed.prepare(monitor).then(
        Logarithms(compressed.settings.positive, compressed.field_is_outputs)
    )


def _with_decoder(prepared: Prepared) -> Prepared:
    return prepared.then(StateDecoder(prepared.settings.seed)) if prepared.settings.decoder else prepared
