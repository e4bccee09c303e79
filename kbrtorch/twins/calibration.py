"""`calibrate`: from a simulator's model and logs of the real plant to a twin."""

from __future__ import annotations

import copy
import time
import warnings
from typing import Any

import torch

from kbrtorch.closures import ProjectedClosure
from kbrtorch.data.dataset import as_recordings
from kbrtorch.native.binding import many_models
from kbrtorch.reduced.field_runs import snapshots_for
from kbrtorch.reduced.march import march
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.reduced.scoring import errors_on
from kbrtorch.search.shortfall import poor_outputs
from kbrtorch.support.channels import dead_times_of, places_of
from kbrtorch.support.files import PathLike
from kbrtorch.support.memory import explaining_memory
from kbrtorch.support.monitor import Monitor, percent
from kbrtorch.support.threads import torch_on_one_thread
from kbrtorch.trajectories import Runs
from kbrtorch.tuning.decoder import forget_field_errors, retune_decoder
from kbrtorch.tuning.tuner import MOST_WEIGHTS
from kbrtorch.twins.assessment import assess
from kbrtorch.twins.constants import fit_constants
from kbrtorch.twins.correction import correct
from kbrtorch.twins.records import Records, in_channels_of
from kbrtorch.twins.substitution import substitute

_BEYOND = 0.02  # the share of the logs that may lie outside the trained region without a word
_UNLIKE = 0.8  # an error of the simulator that is hardly better than none


@torch.inference_mode(False)
@torch.no_grad()
def calibrate(
    model: ReducedODE,
    logs: Runs,
    *,
    parameters: Any = (),
    dead_time: Any = None,
    test: Runs | None = None,
    seed: int = 0,
    log_dir: PathLike | None = None,
    progress: bool = False,
) -> ReducedODE:
    """A twin: a new model that follows the logs, and keeps what `model` knows where they are silent.

    Args:
        model: of a simulator, from `reduce` or `load`. It is left as it is.
        logs: `Trajectories` of the real plant, or a list of them, at any sample rates. They may hold only
            some of the outputs, under the model's names.
        parameters: inputs of the model that are constants of the plant, by name or position. The logs and the
            twin lack them, and `twin.info["parameters"]` gives the value and the std of each.
        dead_time: the plant's, if it is not the model's: a time, one for each input, or a dict of some.
        test: unseen logs to report the error on. Nothing is chosen by them.
        seed: fixes every random choice.
        log_dir: a folder for TensorBoard events.
        progress: whether to show progress in the terminal.
    """
    _check(model)
    began, dtype, cautions = time.monotonic(), model.envelope.z_rest.dtype, list[str]()
    names = model.info["input_names"]
    places = places_of(() if parameters is None else parameters, names, "parameters")
    kept = [k for k in range(model.n_inputs) if k not in places]
    delays = [model.delays[k] for k in kept if model.delays]
    if dead_time is not None:
        delays = list(dead_times_of(dead_time, [names[k] for k in kept]))
    with (
        Monitor(log_dir, progress) as monitor,
        torch_on_one_thread(),
        many_models(),
        explaining_memory("The calibration", "Use fewer logs."),
    ):
        model = copy.deepcopy(model).double()
        records = Records(model, in_channels_of(model, logs, kept), delays, seed, cautions)
        monitor.stage("Fitting the constants" if places else "Finding where the logs begin")
        constants = fit_constants(model, records, places, seed)
        twin = substitute(model, places, constants.values, delays)
        cautions += _beyond_the_model(twin, records, constants.starts)
        correction = correct(twin, records, constants.starts, seed, monitor)
        assess(twin, model, records, correction)
        recordings = as_recordings(logs)
        if all(snapshots_for(twin, each) is not None for each in recordings):
            retune_decoder(twin, recordings, None, seed)
        else:
            forget_field_errors(twin)
        if test is not None:
            twin.info |= errors_on(twin, in_channels_of(model, test, kept))
    labels = [names[k] for k in places]
    twin.info |= constants.account(labels, model.info.get("parameters", {}))
    twin.info |= {"cautions": cautions + constants.cautions(labels) + _shortfall(twin)}
    twin.info["seconds"] = time.monotonic() - began
    twin.info |= _columns(recordings[0].columns, twin)
    for caution in twin.info["cautions"]:
        warnings.warn(caution, stacklevel=4)
    return twin.to(dtype)


def _check(model: ReducedODE) -> None:
    if not isinstance(model, ReducedODE):
        raise TypeError(
            f"calibrate takes a model from reduce or load, got {type(model).__name__}. Reduce it."
        )
    if not isinstance(model.closure, ProjectedClosure) or model.size > MOST_WEIGHTS:
        raise ValueError(
            f"calibrate needs a projected closure with at most {MOST_WEIGHTS} weights. Reduce with "
            "closure='projected', and a lower order or fewer centres."
        )


def _beyond_the_model(twin: ReducedODE, records: Records, starts: torch.Tensor) -> list[str]:
    data = records.data
    z, u = march(twin, *data.inputs, starts)[1][data.observed], data.nodes[data.observed]
    boxes = (z, twin.envelope.z_region), (u, twin.envelope.u_region)
    outside = torch.cat([(values < low) | (values > high) for values, (low, high) in boxes], 1).any(1)
    share = float(outside.double().mean())
    return [
        f"{percent(share)} of the logs lie beyond what the model was trained on, where it knows little "
        "of the simulator. Check their units, or reduce again with inputs like theirs."
    ] * (share > _BEYOND)


def _shortfall(twin: ReducedODE) -> list[str]:
    poor, plain = poor_outputs(twin), twin.info["uncorrected_error"]
    if plain > _UNLIKE and not poor:
        return [
            f"The simulator misses the logs by {percent(plain)}, so little of it is left in the twin. Check "
            "their units and signs."
        ]
    return [
        f"On held-out parts of the logs the twin's error is {', '.join(poor[:5])}. Check their units "
        "and signs, and for a dead time. If the plant has states that the simulator lacks, reduce the logs "
        "themselves."
    ] * bool(poor)


def _columns(columns: dict[str, Any], twin: ReducedODE) -> dict[str, Any]:
    """Of the logs' files, if they hold the twin's channels in its order."""
    if not columns:
        return {}
    inputs, names = columns["inputs"], twin.info["input_names"]
    return {} if inputs != names and sorted(map(str, inputs)) == sorted(names) else {"columns": columns}
