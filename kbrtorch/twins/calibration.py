"""`calibrate`: from a simulator's model and logs of the real plant to a twin."""

from __future__ import annotations

import copy
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kbrtorch.backends.c.binding import many_models
from kbrtorch.backends.mirror import mirror_of
from kbrtorch.backends.simulation import run_model
from kbrtorch.data.dataset import as_recordings
from kbrtorch.fields.refitting import forget_field_errors, hold_the_field, refit_decoder
from kbrtorch.fit.passive import release_if_changed
from kbrtorch.fit.trainer import MOST_WEIGHTS
from kbrtorch.model.dead_time import dead_time_of
from kbrtorch.model.penalty import Penalty, as_penalties
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.runtime.scoring import errors_on
from kbrtorch.selection.cautions import poor_outputs
from kbrtorch.settings import ByChannel, ChannelList
from kbrtorch.support.arrays import CPU, check_count
from kbrtorch.support.channels import dead_times_of, places_of
from kbrtorch.support.files import PathLike
from kbrtorch.support.interruption import Interruption
from kbrtorch.support.memory import explaining_memory
from kbrtorch.support.monitor import Monitor, percent
from kbrtorch.support.threads import torch_on_one_thread
from kbrtorch.trajectories import Runs
from kbrtorch.twins.assessment import assess
from kbrtorch.twins.constants import Constants, fit_constants
from kbrtorch.twins.correction import CorrectionSearch
from kbrtorch.twins.records import Records, in_channels_of
from kbrtorch.twins.substitution import substitute

_MOST_HORIZONS = 5
_NEW_STATES = 2
_BEYOND = 0.02  # the share of the logs that may lie outside the trained region without a word
_UNLIKE = 0.8  # an error of the simulator that is hardly better than none


@torch.inference_mode(False)
@torch.no_grad()
def calibrate(
    model: ReducedODE,
    logs: Runs,
    *,
    parameters: ChannelList | None = (),
    dead_time: ByChannel | None = None,
    penalties: Sequence[Callable[[ReducedODE], Tensor] | Penalty] = (),
    extra_states: int | None = None,
    test: Runs | None = None,
    seed: int = 0,
    log_dir: PathLike | None = None,
    progress: bool = False,
) -> ReducedODE:
    """Returns a twin: a new model that follows the logs, and keeps what `model` knows where they are silent.

    After Ctrl-C, it is the best twin so far.

    Args:
        model: of a simulator, from `reduce` or `load`. It is left as it is.
        logs: `Trajectories` of the real plant, or a list of them, at any sample rates. They may hold only
            some of the outputs, under the model's names.
        parameters: inputs of the model that are constants of the plant, by name or position. The logs and the
            twin lack them, and `twin.info["parameters"]` gives the value and the std of each.
        dead_time: the plant's, if it is not the model's: a time, one for each input, or a dict of some.
        penalties: on the corrected model, as in `fine_tune`.
        extra_states: how many states the twin may gain, if the plant has modes that the simulator lacks. By
            default 2, or 0 with `penalties`, which may have been written for the model's own states.
        test: unseen logs to report the error on. Nothing is chosen by them.
        seed: fixes every random choice.
        log_dir: a folder for TensorBoard events.
        progress: whether to show progress in the terminal.
    """
    _check(model)
    most_new_states = (0 if penalties else _NEW_STATES) if extra_states is None else extra_states
    check_count(most_new_states, "extra_states", 0)
    began, names = time.monotonic(), model.channels.input_names
    places = places_of(() if parameters is None else parameters, names, "parameters")
    kept, labels = [k for k in range(model.n_inputs) if k not in places], [names[k] for k in places]
    transform = model.input_transform.for_inputs(kept)
    if dead_time is not None:
        transform = transform.with_late_part(dead_time_of(dead_times_of(dead_time, [names[k] for k in kept])))

    if model.is_passive and (places or transform.memory):
        raise ValueError(
            "Each input of a passive model is a port, which can become neither a constant nor late. Leave "
            "parameters and dead_time unset."
        )

    def begin() -> tuple[Records, Constants, CorrectionSearch, list[str]]:
        simulator = copy.deepcopy(model).to(CPU).double()
        release_if_changed(simulator)
        records = Records(simulator, in_channels_of(simulator, logs, kept), transform, seed)
        _check_length(simulator, records)
        monitor.stage("Fitting the constants" if places else "Finding where the logs begin")
        constants = fit_constants(simulator, records, places, seed, in_haste=interruption.has_happened)
        values = constants.starts.new_tensor(constants.values)
        uncorrected = (
            simulator if simulator.passive_form else substitute(simulator, places, values, transform)
        )
        cautions = records.cautions + _beyond_the_model(uncorrected, records, constants.starts)
        own_penalties = as_penalties(penalties, uncorrected, model.envelope.z_rest.device)
        search = CorrectionSearch(
            uncorrected, records, constants.starts, own_penalties, most_new_states, monitor
        )
        return records, constants, search, cautions + constants.cautions(labels)

    def finish() -> ReducedODE:
        correction = search.result(seed)
        assess(correction, records)
        twin = correction.twin
        if hold_the_field(twin, logs):
            refit_decoder(twin, logs, None, seed)
        else:
            forget_field_errors(twin)
        if test is not None:
            twin.info |= errors_on(twin, in_channels_of(mirror_of(model), test, kept))
        twin.info |= constants.account(labels, model.info.get("parameters", {}))
        twin.info |= {"cautions": cautions + _shortfall(twin), "seconds": time.monotonic() - began}
        twin.channels = replace(twin.channels, columns=_columns(as_recordings(logs)[0].columns, twin))
        return twin.to(model.envelope.z_rest)

    with (
        Monitor(log_dir, progress) as monitor,
        torch_on_one_thread(),
        many_models(),
        explaining_memory("The calibration", "Use fewer logs, or a model of a lower order."),
    ):
        interruption = Interruption(monitor)
        records, constants, search, cautions = interruption.completes(begin)
        if not interruption.has_happened:
            with interruption.ends_early():
                search.run()
        twin = interruption.completes(finish)
    interruption.report(twin.info, stacklevel=4)
    for caution in twin.info["cautions"]:
        warnings.warn(caution, stacklevel=4)
    return twin


def _check(model: ReducedODE) -> None:
    if not isinstance(model, ReducedODE):
        raise TypeError(
            f"calibrate takes a model from reduce or load, got {type(model).__name__}. Reduce it."
        )
    if not model.is_projected or model.size > MOST_WEIGHTS:
        raise ValueError(
            f"calibrate needs a projected closure with at most {MOST_WEIGHTS} weights. Reduce with "
            "closure='projected', and a lower order or fewer centres."
        )


def _check_length(model: ReducedODE, records: Records) -> None:
    longest = _MOST_HORIZONS * model.prediction_horizon
    if records.data.horizon > longest:
        raise ValueError(
            f"The model is unstable, and calibrate runs it free, which cannot follow a log of over "
            f"{longest:.3g}. Use kbr.fine_tune, which trains it by its prediction error."
        )


def _beyond_the_model(twin: ReducedODE, records: Records, starts: Tensor) -> list[str]:
    data = records.data
    z, u = run_model(twin, *data.inputs, starts)[1][data.observed], data.nodes[data.observed]
    boxes = (z, twin.envelope.z_region), (u, twin.envelope.u_region)
    outside = torch.cat([(values < low) | (values > high) for values, (low, high) in boxes], 1).any(1)
    share = float(outside.double().mean())
    if share <= _BEYOND:
        return []
    return [
        f"{percent(share)} of the logs lie beyond what the model was trained on, where it knows little "
        "of the simulator. Check their units, or reduce again with inputs like theirs."
    ]


def _shortfall(twin: ReducedODE) -> list[str]:
    poor, plain = poor_outputs(twin), twin.info["uncorrected_error"]
    if not poor and plain <= _UNLIKE:
        return []
    if not poor:
        return [
            f"The simulator misses the logs by {percent(plain)}, so little of it is left in the twin. Check "
            "their units and signs."
        ]
    return [
        f"On held-out parts of the logs the twin's error is {', '.join(poor[:5])}. Check their units "
        "and signs, and for a dead time. If the plant has many states that the simulator lacks, reduce the "
        "logs themselves."
    ]


def _columns(columns: dict[str, Any], twin: ReducedODE) -> dict[str, Any]:
    """Returns those of the logs' files, unless they hold the twin's inputs in another order."""
    inputs, names = columns.get("inputs", []), twin.channels.input_names
    return {} if inputs != names and sorted(map(str, inputs)) == sorted(names) else columns
