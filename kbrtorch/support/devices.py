"""Handing large stages of the work to a GPU.

Data stay on the CPU, where the C code can read them. A stage that is large enough to repay the transfers is
copied to the device as a whole, and its result is copied back.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from types import ModuleType
from typing import Any, TypeVar

import cloudpickle
import numpy as np
import torch
from torch import Tensor, nn

from kbrtorch.errors import SimulationError
from kbrtorch.support.arrays import CPU, has_float64
from kbrtorch.support.warning import warn_user

Value = TypeVar("Value")

# Launching a kernel takes about as long as a core needs for this many numbers.
LEAST_NUMBERS = 50_000
# A core needs about a tenth of a second for these, which hides the transfers and a GPU's slow factorisations.
LEAST_MULTIPLY_ADDS = 3e9

_device: ContextVar[torch.device] = ContextVar("device", default=CPU)


@contextmanager
def offloading_to(device: torch.device) -> Iterator[None]:
    """Within this, `offloaded` uses that device."""
    token = _device.set(device)
    try:
        yield
    finally:
        _device.reset(token)


def has_device() -> bool:
    """Whether large stages are being handed to one."""
    return _device.get() != CPU


def is_worth_offloading(numbers: int = 0, multiply_adds: float = 0) -> bool:
    """`numbers` are those of one array in a loop of simple operations. The others are of matrix products."""
    return has_device() and (numbers >= LEAST_NUMBERS or multiply_adds >= LEAST_MULTIPLY_ADDS)


def offloaded(
    function: Callable[..., Value], *arguments: Any, numbers: int = 0, multiply_adds: float = 0
) -> Value:
    """Returns `function(*arguments)`, on the CPU. It is computed on the device if it is large enough.

    The function must not change its arguments. If it fails on the device, the CPU takes over with a warning.
    """
    if not is_worth_offloading(numbers, multiply_adds):
        return function(*arguments)
    device = _device.get()
    try:
        with offloading_to(CPU):  # so that its own stages are not moved again
            return copy_on(function(*copy_on(arguments, device)), CPU)
    except SimulationError:
        raise
    except (RuntimeError, TypeError, ValueError, pickle.PicklingError) as error:
        cause = str(error).partition("\n")[0][:200]
    result = function(*arguments)  # if this fails too, the device was not the cause
    warn_user(
        f"A stage ran on the CPU, because it failed on {device} ({cause}). If f or h uses global tensors, "
        "make them on that device, and pass device= to the System."
    )
    return result


class Bridge:
    """A function that works only on `device`, made to take and give tensors on any other, with gradients."""

    def __init__(self, function: Callable[..., Any], device: torch.device) -> None:
        self._function, self._device = function, device

    def __call__(self, *arguments: Any) -> Any:
        caller = next((each.device for each in arguments if isinstance(each, Tensor)), CPU)
        if caller == self._device:
            return self._function(*arguments)
        result = self._function(*copy_on(arguments, self._device, keeps_graph=True))
        return copy_on(result, caller, keeps_graph=True)


_SET_ASIDE = Tensor, torch.device, np.ndarray, type, ModuleType, Bridge


def tensor_on(values: Tensor, device: torch.device) -> Tensor:
    """As `to`, but float64 becomes float32 if the device has no other."""
    return (values.float() if values.dtype == torch.float64 and not has_float64(device) else values).to(
        device
    )


def copy_on(
    value: Value, device: torch.device, keeps_graph: bool = False, replaced: Mapping[int, Any] | None = None
) -> Value:
    """Returns a copy of any object with its tensors on `device`, even those that a closure holds.

    NumPy's arrays are shared, and so is the memory of tensors that are there already. A function that can be
    imported is not copied, so the global tensors that it reads stay where they are.

    Args:
        value: what to copy.
        device: where its tensors go. It also takes the place of every `torch.device` in the object.
        keeps_graph: whether gradients flow from the copy's tensors back to the original's.
        replaced: what the copy holds in place of some objects, by their `id`.
    """
    stream = io.BytesIO()
    writer = _Writer(stream, partial(_moved, device=device, keeps_graph=keeps_graph), replaced or {})
    writer.dump(value)
    return _Reader(stream.getvalue(), writer.set_aside).load()


class _Writer(cloudpickle.Pickler):
    """Writes only the `id` of each tensor, and of whatever the copy shares with the original."""

    def __init__(self, stream: io.BytesIO, move: Callable[[Any], Any], replaced: Mapping[int, Any]) -> None:
        super().__init__(stream)
        self.set_aside, self._move = dict(replaced), move
        self._originals: list[Any] = []  # an id is unique only while its object lives

    def persistent_id(self, part: Any) -> int | None:
        if id(part) not in self.set_aside:
            if not isinstance(part, _SET_ASIDE):
                return None
            self._originals.append(part)
            self.set_aside[id(part)] = self._move(part)
        return id(part)


class _Reader(pickle.Unpickler):
    def __init__(self, content: bytes, set_aside: Mapping[int, Any]) -> None:
        super().__init__(io.BytesIO(content))
        self._set_aside = set_aside

    def persistent_load(self, key: int) -> Any:
        return self._set_aside[key]


def _moved(part: Any, device: torch.device, keeps_graph: bool) -> Any:
    if not isinstance(part, Tensor):
        return device if isinstance(part, torch.device) else part
    if keeps_graph:
        return tensor_on(part, device)
    moved = tensor_on(part.detach(), device)
    return nn.Parameter(moved, part.requires_grad) if isinstance(part, nn.Parameter) else moved
