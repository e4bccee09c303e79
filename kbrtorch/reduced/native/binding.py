"""Calling the compiled stepper on a model's current weights."""

from __future__ import annotations

import ctypes
import math
import operator
import struct
import warnings
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.reduced.native.compiler import CompilerError, load_library
from kbrtorch.reduced.native.layout import UnsupportedModelError, c_text, lay_out

OUTSIDE, NOT_FINITE, TOO_COARSE = 1, 2, 4

_LANES = {"AVX512": 8, "AVX2": 4}.get(torch.backends.cpu.get_cpu_capability(), 2)
_JOB = struct.Struct("qq Pq Pqqq Pqq Pq PPP")  # struct job in batch.c
_STEPS_PER_THREAD = 10_000  # fewer are done before a thread has started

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
        self._tensors = [each for each in self._members if isinstance(each, Tensor)]
        self._addresses = list(map(Tensor.data_ptr, self._tensors))
        # Contents, not version counters: a change through `.data` or NumPy leaves those as they were.
        storages = (
            each.new_empty(0, dtype=torch.uint8).set_(each.untyped_storage()) for each in self._tensors
        )
        self._memory = [storage.numpy().data for storage in storages]
        self._contents = b"".join(self._memory)
        self._runners: dict[bool, Runner] = {}

    def is_current(self) -> bool:
        return (
            all(map(operator.is_, chain.from_iterable(self._tables), self._members))
            and list(map(Tensor.data_ptr, self._tensors)) == self._addresses
            and b"".join(self._memory) == self._contents
        )

    def runner(self, across_runs: bool) -> Runner:
        if across_runs not in self._runners:
            model = self._model()
            assert model is not None
            source, weights = lay_out(model, _LANES, across_runs)
            function, packed = _entry_point(source), weights.tobytes()
            self._runners[across_runs] = lambda job, first, last: function(packed, job, first, last)
        return self._runners[across_runs]


_compiled: weakref.WeakKeyDictionary[Dynamics, Compiled] = weakref.WeakKeyDictionary()
_compiler_failed = False


def find_runner(model: Dynamics, across_runs: bool) -> Runner | None:
    """The C stepper for this model, or None if only torch can run it."""
    global _compiler_failed
    compiled = _compiled.get(model)
    if compiled is None or not compiled.is_current():
        if _compiler_failed or not model.envelope.z_rest.is_cpu:
            return None
        compiled = _compiled[model] = Compiled(model)
    try:
        return compiled.runner(across_runs)
    except UnsupportedModelError:
        return None
    except CompilerError as error:
        _compiler_failed = True
        _compiled.clear()
        warnings.warn(f"Simulating in torch, which is hundreds of times slower. {error}", stacklevel=4)
        return None


def run(
    model: Dynamics, durations: Tensor, pieces: Tensor, nodes: Tensor, starts: Tensor
) -> tuple[Tensor, Tensor, np.ndarray] | None:
    """y (runs, K + 1, p), z (runs, K + 1, q) and each run's flags, or None if C cannot do it."""
    runs, times, _ = nodes.shape
    runner = find_runner(model, across_runs=runs >= _LANES and durations.ndim == 1)
    if runner is None:
        return None
    y, z = np.empty((runs, times, model.n_outputs)), np.empty((runs, times, model.order))
    flags = np.zeros(runs, np.uint8)
    arrays = [_with_dense_rows(array) for array in (durations, pieces, nodes, starts)]
    job = describe_job(arrays, (y, z, flags))
    threads = min(torch.get_num_threads(), runs // _LANES, runs * times // _STEPS_PER_THREAD)
    if threads <= 1:
        runner(job, 0, runs)
    else:
        share = _LANES * math.ceil(_STEPS_PER_THREAD / (_LANES * times))
        firsts = iter(range(0, runs, share))  # handed out as threads come free, since cores differ in pace

        def work() -> None:
            for first in firsts:
                runner(job, first, min(first + share, runs))

        with ThreadPoolExecutor(threads - 1) as pool:  # ctypes lets go of the interpreter lock
            for _ in range(threads - 1):
                pool.submit(work)
            work()
    return torch.from_numpy(y), torch.from_numpy(z), flags


def run_plain(model: Dynamics, t: Tensor, u: Tensor) -> tuple[Tensor, ...] | None:
    """The fields of a `Prediction` for one run of held samples from rest, with very little Python.

    C checks the values as it goes. For anything unusual the answer is None, and the general path explains.
    """
    start = model.envelope.z_rest
    if not (t.dtype is u.dtype is start.dtype is torch.float64 and t.is_cpu and u.is_cpu and t.ndim == 1):
        return None
    times, m = t.shape[0], model.n_inputs
    if times < 2 or u.shape != (times, m) or not u.is_contiguous() or t.requires_grad:
        return None
    if (runner := find_runner(model, across_runs=False)) is None:
        return None
    grid, flag, samples = t.numpy(), ctypes.c_ubyte(), u.data_ptr()
    durations = torch.from_numpy(grid[1:] - grid[:-1])
    y = torch.from_numpy(np.empty((times, model.n_outputs)))
    z = torch.from_numpy(np.empty((times, model.order)))
    inputs = times - 1, 1, durations.data_ptr(), 0, samples, 0, m, 0, samples, 0, m, start.data_ptr(), 0
    runner(_JOB.pack(*inputs, y.data_ptr(), z.data_ptr(), ctypes.addressof(flag)), 0, 1)
    return None if flag else (t, u, y, z, torch.from_numpy(np.zeros((), bool)))


def describe_job(inputs: Sequence[Tensor], results: Sequence[np.ndarray]) -> bytes:
    """`struct job`. It holds addresses, so the arrays must outlive it."""
    durations, pieces, nodes, starts = inputs
    return _JOB.pack(
        *pieces.shape[1:3],
        *(durations.data_ptr(), durations.stride(0) if durations.ndim == 2 else 0),
        *(pieces.data_ptr(), *pieces.stride()[:3]),
        *(nodes.data_ptr(), *nodes.stride()[:2]),
        *(starts.data_ptr(), starts.stride(0) if starts.ndim == 2 else 0),
        *(result.ctypes.data for result in results),
    )


def _with_dense_rows(array: Tensor) -> Tensor:
    if array.dtype == torch.float64 and (array.stride(-1) == 1 or array.shape[-1] == 1):
        return array
    return array.double().contiguous()


@cache
def _entry_point(source: str) -> Callable[[bytes, bytes, int, int], None]:
    function = load_library(source + c_text("batch.c")).kbr_run
    function.argtypes = [ctypes.c_char_p, ctypes.c_char_p, ctypes.c_longlong, ctypes.c_longlong]
    function.restype = None
    return function
