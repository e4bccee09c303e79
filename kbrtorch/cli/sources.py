"""From a config to what `reduce` needs: a system with inputs or recordings, and runs to test on."""

from __future__ import annotations

import glob
import multiprocessing
import runpy
import sys
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import Tensor
from tqdm import tqdm

from kbrtorch import gramians, signals
from kbrtorch.cli.config import FieldsConfig, InputsConfig, RecordingsConfig, SystemConfig
from kbrtorch.data.drive import Input
from kbrtorch.errors import import_extra
from kbrtorch.preparation import designed_inputs
from kbrtorch.readers.fields import files_of, read_fields
from kbrtorch.readers.matrices import read_system
from kbrtorch.readers.recordings import read_trajectories
from kbrtorch.support.arrays import as_vector, check_count, even_times
from kbrtorch.systems import catalogue, from_fmu
from kbrtorch.systems.adapters import Source, as_source, sample_step
from kbrtorch.systems.system import System
from kbrtorch.trajectories import Trajectories


def load_system(config: SystemConfig) -> Source:
    source, options = config.source or "", config.options
    if source.lower() in catalogue.EXAMPLES:
        return catalogue.EXAMPLES[source.lower()].make(**options)
    if ".py:" in source or source.endswith(".py"):
        system = _from_python(source, options)
        return system.on_the_cpu() if isinstance(system, System) else system
    if source.lower().endswith(".fmu"):
        return from_fmu(source, **options)
    try:
        return read_system(source, **options)
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{error} The catalogue has {', '.join(catalogue.EXAMPLES)}.") from error


def _from_python(source: str, options: dict[str, Any]) -> Source:
    file, _, name = source.rpartition(":")
    if not file.endswith(".py") or not Path(file).is_file():
        raise FileNotFoundError(f"Expected file.py:name with a file that exists, got {source}.")
    sys.path.insert(0, str(Path(file).resolve().parent))  # so that it can import its neighbours
    names = runpy.run_path(file)
    if name not in names:
        raise ValueError(f"{file} defines no {name!r}. Name a source, or a function that returns one.")
    found = names[name]
    return as_source(found(**options) if callable(found) and not hasattr(found, "dynamics") else found)


def design_inputs(
    system: Source, source: str, config: InputsConfig, seed: int
) -> tuple[Tensor, Input, Input]:
    """t, and inputs to train and to test on. What `config` left open is filled in."""
    if example := catalogue.EXAMPLES.get(source):
        config.horizon, config.step = config.horizon or example.horizon, config.step or example.step
        config.hold = config.hold or example.hold
    if config.horizon is None:
        if not isinstance(system, System):
            raise ValueError("A black box does not tell how slow it is. Set inputs.horizon.")
        config.horizon = float(gramians.settling_times(system, 2)[-1])
    config.step = config.step or sample_step(system, config.horizon)
    if not 0 < 9 * config.step <= config.horizon < 1e7 * config.step:
        raise ValueError(
            f"inputs.horizon must be 9 to 1e7 times inputs.step, got {config.horizon}, {config.step}."
        )
    if not system.n_inputs:
        raise ValueError(
            "A system with no inputs needs typical starts. Call kbr.reduce with x0= from Python."
        )
    if config.low is None:
        config.low = list(example.low) if example else (system.u_rest - 1).tolist()
    if config.high is None:
        config.high = list(example.high) if example else (system.u_rest + 1).tolist()
    low, high = (as_vector(each, "inputs.low or high", system.n_inputs) for each in (config.low, config.high))
    t = even_times(config.horizon, config.step)

    def inputs(formula: str | None, runs: int, seed: int) -> Input:
        if formula is not None:
            return signals.parse(formula)
        return designed_inputs(system, t, low, high, runs, config.hold, seed)

    training = inputs(config.signal, config.runs, 2 * seed)
    return t, training, inputs(config.test_signal, config.test_runs, 2 * seed + 1)


def load_recordings(config: RecordingsConfig) -> tuple[list[Trajectories], list[Trajectories] | None]:
    """Runs to train on, and runs to test on."""
    options = dict(vars(config))
    files, test_files, share = (options.pop(key) for key in ("files", "test_files", "test_share"))
    if config.inputs is None or config.outputs is config.states is None or not 0 <= share < 1:
        raise ValueError(
            "recordings needs inputs and outputs to name their columns, and a test_share below 1."
        )

    def read(names: str | list[str]) -> list[Trajectories]:
        found = read_trajectories(names, **options)
        return found if isinstance(found, list) else [found]

    runs = read(files)
    if test_files or not share:
        return runs, read(test_files) if test_files else None
    cuts = [(run, round((1 - share) * len(run.t))) for run in runs]
    return [run.between(0, cut) for run, cut in cuts], [run.between(cut, None) for run, cut in cuts]


def load_fields(config: FieldsConfig) -> tuple[list[Trajectories], list[Trajectories] | None]:
    """Runs to train on, and any to test on."""
    options = dict(vars(config))
    files, test_files, table, frames = (
        options.pop(key) for key in ("files", "test_files", "inputs", "frames")
    )

    def read(series: Path) -> Trajectories:
        folder = series if series.is_dir() else series.parent
        inputs = table and folder / table.replace("{name}", series.stem)
        path = series if frames is None else Path(glob.escape(str(folder)), frames)
        return read_fields(path, inputs=inputs, **options)

    def read_all(names: str | list[str]) -> list[Trajectories]:
        return list(map(read, tqdm(files_of(names), "Reading the runs", mininterval=1)))

    return read_all(files), read_all(test_files) if test_files else None


@contextmanager
def executor_for(workers: int, scheduler: str | None) -> Iterator[Executor | None]:
    check_count(workers, "workers")
    if scheduler is not None:
        with import_extra("distributed", "dask").Client(scheduler) as client:
            yield client.get_executor(pure=False)
    elif workers > 1:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        yield None
