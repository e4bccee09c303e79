"""Calling the compiled stepper on a model's current weights."""

from __future__ import annotations

import copy
import ctypes
import operator
import struct
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.backends.c.build import Build
from kbrtorch.backends.c.layout import CORE, Layout, c_text, lay_out
from kbrtorch.model.algebra import UnsupportedModelError
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.support.arrays import to_numpy
from kbrtorch.support.compiler import CompilerError, load_library
from kbrtorch.support.threads import share_out
from kbrtorch.support.warning import warn_user

OUTSIDE, NOT_FINITE, TOO_COARSE, _INTERRUPTED = 1, 2, 4, 8

LANES = {"AVX512": 8, "AVX2": 4}.get(torch.backends.cpu.get_cpu_capability(), 2)
STEPPER = ("job.c", "batch.c")

_INPUTS = struct.Struct("qq Pq Pqqq Pqq Pq")  # struct inputs in job.c
_JOB = struct.Struct(f"{_INPUTS.format} PPP")  # struct job in batch.c
STEPS_PER_THREAD = 10_000  # fewer are done before a thread has started
_STEPS_FOR_A_BUILD = 12_000  # in each call. With fewer, a search gains less than the compiling takes
_STEPS_FOR_OWN_SIZES = 30_000  # likewise for a batch, which is a fifth faster with its sizes compiled in
_STEPS_TO_WATCH = 1_000_000  # more take so long that Ctrl-C must be able to end them

_many_models: ContextVar[bool] = ContextVar("many_models", default=False)
_in_float32: ContextVar[bool] = ContextVar("in_float32", default=False)

Runner = Callable[[bytes, int, int], None]


class Compiled:
    """A model's weights, packed for C. `is_current` notices any later change to the model."""

    def __init__(self, model: Dynamics) -> None:
        self._model = weakref.ref(model)
        parts = model.closure, model.output_map, model.envelope
        modules = [model, *(each for part in parts for each in part.modules())]
        tables = (table for each in modules for table in (each._modules, each._parameters, each._buffers))
        self._tables = [table.values() for table in tables if table]  # live views of the modules' own dicts
        self._members = list(chain.from_iterable(self._tables))
        self._tensor_tables: list[tuple[dict[str, Any], dict[str, Any]]] = [
            (table, dict(table)) for each in modules for table in (each._parameters, each._buffers) if table
        ]
        self._tensors = [each for each in self._members if isinstance(each, Tensor)]
        self._addresses = list(map(Tensor.data_ptr, self._tensors))
        # Contents, not version counters: a change through `.data` or NumPy leaves those as they were.
        storages = (
            each.new_empty(0, dtype=torch.uint8).set_(each.untyped_storage()) for each in self._tensors
        )
        self._memory = [storage.numpy().data for storage in storages]
        self._contents = b"".join(self._memory)
        trained, of_envelope = (
            {each.untyped_storage().data_ptr() for each in tensors}
            for tensors in (model.trained_parameters(), model.envelope.buffers())
        )
        self._fixed, self._envelope = list[memoryview](), list[memoryview]()
        for each, memory in zip(self._tensors, self._memory, strict=True):
            address = each.untyped_storage().data_ptr()
            if address not in trained:
                (self._envelope if address in of_envelope else self._fixed).append(memory)
        self._fixed_contents, self._envelope_contents = b"".join(self._fixed), b"".join(self._envelope)
        self._layouts: dict[Build, Layout] = {}
        self._runners: dict[tuple[Build, tuple[str, ...]], Runner] = {}

    def is_current(self) -> bool:
        return self._has_same_tensors() and b"".join(self._memory) == self._contents

    def renewed(self, model: Dynamics) -> Compiled:
        """For the model as it is now. After a step of training, most of the packing still holds."""
        if not self._has_same_tensors() or b"".join(self._fixed) != self._fixed_contents:
            return Compiled(model)
        new = copy.copy(self)
        new._contents, new._runners = b"".join(self._memory), {}
        new._envelope_contents = b"".join(self._envelope)
        if new._envelope_contents != self._envelope_contents:
            new._layouts = {
                build: each.with_envelope(model.envelope) for build, each in self._layouts.items()
            }
        return new

    @contextmanager
    def restored(self, substitutes: Mapping[int, Tensor]) -> Iterator[None]:
        """Within this, the model holds the tensors that were packed, or their `substitutes` by address."""
        present = [dict(table) for table, _ in self._tensor_tables]
        try:
            for table, packed in self._tensor_tables:
                tensors = ((name, each) for name, each in packed.items() if each is not None and each.numel())
                table.update({name: substitutes.get(each.data_ptr(), each) for name, each in tensors})
            yield
        finally:
            for (table, _), before in zip(self._tensor_tables, present, strict=True):
                table.update(before)

    def _has_same_tensors(self) -> bool:
        return (
            all(map(operator.is_, chain.from_iterable(self._tables), self._members))
            and list(map(Tensor.data_ptr, self._tensors)) == self._addresses
        )

    def layout(self, build: Build) -> Layout:
        if build not in self._layouts:
            model = self._model()
            assert model is not None
            self._layouts[build] = lay_out(model, build)
        return self._layouts[build]

    def runner(self, build: Build, program: tuple[str, ...]) -> Runner:
        runner = self._runners.get((build, program))
        if runner is None:
            layout = self.layout(build)
            function = _entry_point(layout.macros, program, build.optimisation)
            if isinstance(function, CompilerError):
                raise function.with_traceback(None)
            with np.errstate(all="ignore"):  # a run with weights that are not finite is flagged
                pointer = layout.weights().ctypes.data_as(ctypes.c_void_p)  # it keeps its array alive
            runner = self._runners[build, program] = partial(function, pointer, layout.sizes.tobytes())
        return runner


_compiled: weakref.WeakKeyDictionary[Dynamics, Compiled] = weakref.WeakKeyDictionary()
_has_warned_of_compiler = False


@contextmanager
def many_models() -> Iterator[None]:
    """Within this, models of one order share their libraries, which saves compiling one for each."""
    token = _many_models.set(True)
    try:
        yield
    finally:
        _many_models.reset(token)


@contextmanager
def in_float32(is_allowed: bool = True) -> Iterator[None]:
    """Within this, many runs at once are made in float32, of which a vector holds twice as many."""
    token = _in_float32.set(is_allowed)
    try:
        yield
    finally:
        _in_float32.reset(token)


@cache
def _build(order: int, across_runs: bool, shared: bool, is_float32: bool = False) -> Build:
    if across_runs and is_float32:
        return Build(2 * LANES, across_runs, not shared, "float")
    is_narrow = order <= 4 and not (across_runs or shared)  # narrower packs come sooner
    return Build(min(LANES, 4) if is_narrow else LANES, across_runs, not shared)


def shared_build(order: int) -> Build:
    """For one run at a time, and any model of that order."""
    return _build(order, False, True)


def current_weights(model: Dynamics) -> Compiled | None:
    """An object that stays the same for as long as the model does. On a GPU only its mirror has one."""
    compiled = _compiled.get(model)
    if compiled is None or not compiled.is_current():
        if not model.envelope.z_rest.is_cpu:
            return None
        compiled = _compiled[model] = Compiled(model) if compiled is None else compiled.renewed(model)
    return compiled


def layout_of(model: Dynamics, build: Build) -> Layout:
    """Returns the layout of a model for which `find_runner` has succeeded."""
    compiled = current_weights(model)
    assert compiled is not None
    return compiled.layout(build)


def is_available(model: Dynamics) -> bool:
    """Whether C can run the model."""
    return find_runner(model, shared_build(model.order)) is not None


def build_for(model: Dynamics, runs: int = 1, steps: int = 0, same_durations: bool = True) -> Build:
    """For that many runs, of that many steps each."""
    shared = _many_models.get()
    has_work_for_a_build = runs >= min(3, LANES) and runs * steps > _STEPS_FOR_A_BUILD
    across_runs = same_durations and (has_work_for_a_build if shared else runs >= LANES)
    shared = shared or (across_runs and runs * steps < _STEPS_FOR_OWN_SIZES)
    return _build(model.order, across_runs, shared, _in_float32.get())


def observing_build(model: Dynamics, runs: int, steps: int, same_durations: bool) -> Build:
    """As `build_for`, for runs through the model's observer. All models of one order share it."""
    with many_models():
        return replace(build_for(model, runs, steps, same_durations), observes=True)


def observer_arrays(model: Dynamics, measured: Tensor) -> list[np.ndarray]:
    """Returns `struct observer`, for outputs (runs, K + 1, p) with NaN where they were not `measured`."""
    assert model.observer is not None
    envelope = model.envelope
    scaled = to_numpy((measured - envelope.y_shift) / envelope.y_scale)
    present = ~np.isnan(scaled)
    present[:, 0] = False
    arrays = to_numpy(model.observer.gain), np.where(present, scaled, 0), present
    return [np.ascontiguousarray(each, float) for each in arrays]


def find_runner(
    model: Dynamics, build: Build | None = None, program: tuple[str, ...] = STEPPER
) -> Runner | None:
    """The compiled `program`, by default the stepper of one run. None if only torch can run the model."""
    global _has_warned_of_compiler
    if (compiled := current_weights(model)) is None:
        return None
    try:
        return compiled.runner(build or build_for(model), program)
    except UnsupportedModelError:
        return None
    except CompilerError as error:
        if not _has_warned_of_compiler:
            _has_warned_of_compiler = True
            warn_user(f"Simulating in torch, which is hundreds of times slower. {error}")
        return None


def run(
    model: Dynamics, durations: Tensor, pieces: Tensor, nodes: Tensor, starts: Tensor
) -> tuple[Tensor, Tensor, np.ndarray] | None:
    """y (runs, K + 1, p), z (runs, K + 1, q) and each run's flags, or None if C cannot do it."""
    runs, times, _ = nodes.shape
    runner = find_runner(model, build_for(model, runs, times, durations.ndim == 1))
    if runner is None:
        return None
    y, z = np.empty((runs, times, model.n_outputs)), np.empty((runs, times, model.order))
    flags = np.zeros(runs, np.uint8)
    arrays = [with_dense_rows(array) for array in (durations, pieces, nodes, starts)]
    job = describe_job(arrays, (y, z, flags))
    steps_in_a_run = times + float(durations.detach().sum(-1).max()) / model.envelope.max_step.item()
    stop = partial(flags.fill, _INTERRUPTED) if runs * steps_in_a_run > _STEPS_TO_WATCH else None
    work_through(runner, job, runs, STEPS_PER_THREAD // times, stop)
    return torch.from_numpy(y), torch.from_numpy(z), flags


def run_each(
    models: Sequence[Dynamics], durations: Tensor, pieces: Tensor, nodes: Tensor, starts: Tensor
) -> np.ndarray | None:
    """y (models, runs, K + 1, p) of models of one shape that never change, with very little Python."""
    (runs, times, _), first = nodes.shape, models[0]
    build = build_for(first, runs, times, durations.ndim == 1)
    if find_runner(first, build) is None:
        return None
    y, z = np.empty((len(models), runs, times, first.n_outputs)), np.empty((runs, times, first.order))
    arrays, flags = (
        [with_dense_rows(array) for array in (durations, pieces, nodes, starts)],
        np.zeros(runs, np.uint8),
    )
    inputs, scratch, address = describe_job(arrays, ()), (z.ctypes.data, flags.ctypes.data), y.ctypes.data
    for k, model in enumerate(models):
        runner = (_compiled.get(model) or _compiled.setdefault(model, Compiled(model))).runner(build, STEPPER)
        work_through(
            runner,
            inputs + struct.pack("PPP", address + k * y.strides[0], *scratch),
            runs,
            STEPS_PER_THREAD // times,
        )
    return y


def work_through(
    runner: Runner, job: bytes, runs: int, least: int, stop: Callable[[], object] | None = None
) -> None:
    """Does all the runs, in pieces of whole packs that hold over `least`. `stop` is as in `share_out`."""
    share = 2 * LANES * (least // (2 * LANES) + 1)
    if runs <= share and stop is None:
        runner(job, 0, runs)
        return
    share_out(lambda first: runner(job, first, min(first + share, runs)), range(0, runs, share), stop)


def run_plain(model: Dynamics, t: Tensor, u: Tensor) -> tuple[Tensor, ...] | None:
    """The fields of a `Prediction` for one run of held samples from rest, with very little Python.

    C checks the values as it goes. For anything unusual the answer is None, and the general path explains.
    """
    buffers: Any = model._modules["envelope"]._buffers  # type: ignore[union-attr]  # a tenth of the time
    start = buffers["z_rest"]
    if not (t.dtype is u.dtype is start.dtype is torch.float64 and t.is_cpu and u.is_cpu and t.ndim == 1):
        return None
    times, m = t.shape[0], model.n_inputs
    if times < 2 or u.shape != (times, m) or not u.is_contiguous() or t.requires_grad:
        return None
    if (runner := find_runner(model)) is None:
        return None
    grid, flag, samples = t.numpy(), ctypes.c_ubyte(), u.data_ptr()
    if times + (grid.item(-1) - grid.item(0)) / buffers["max_step"].item() > _STEPS_TO_WATCH:
        return None
    durations = torch.from_numpy(grid[1:] - grid[:-1])
    y = torch.from_numpy(np.empty((times, model.n_outputs)))
    z = torch.from_numpy(np.empty((times, model.order)))
    inputs = times - 1, 1, durations.data_ptr(), 0, samples, 0, m, 0, samples, 0, m, start.data_ptr(), 0
    runner(_JOB.pack(*inputs, y.data_ptr(), z.data_ptr(), ctypes.addressof(flag)), 0, 1)
    return None if flag else (t, u, y, z, torch.from_numpy(np.zeros((), bool)))


def describe_job(inputs: Sequence[Tensor], results: Sequence[np.ndarray]) -> bytes:
    """`struct inputs`, and then the addresses of `results`. The arrays must outlive it."""
    durations, pieces, nodes, starts = inputs
    return _INPUTS.pack(
        *pieces.shape[1:3],
        *(durations.data_ptr(), durations.stride(0) if durations.ndim == 2 else 0),
        *(pieces.data_ptr(), *pieces.stride()[:3]),
        *(nodes.data_ptr(), *nodes.stride()[:2]),
        *(starts.data_ptr(), starts.stride(0) if starts.ndim == 2 else 0),
    ) + struct.pack(f"{len(results)}P", *(result.ctypes.data for result in results))


def with_dense_rows(array: Tensor) -> Tensor:
    """Returns it as C can read it."""
    if array.dtype == torch.float64 and array.is_cpu and (array.stride(-1) == 1 or array.shape[-1] <= 1):
        return array
    return array.cpu().double().contiguous()


@cache
def _entry_point(
    macros: str, program: tuple[str, ...], optimisation: str
) -> Callable[..., None] | CompilerError:
    """An error is returned, so that it is remembered too. Other libraries may still be in the cache."""
    try:
        function = load_library(f"{macros}\n{c_text(*CORE, *program)}", optimisation).kbr_work
    except CompilerError as error:
        return error
    function.argtypes = [
        ctypes.c_void_p,
        ctypes.c_char_p,
        ctypes.c_char_p,
        ctypes.c_longlong,
        ctypes.c_longlong,
    ]
    function.restype = None
    return function
