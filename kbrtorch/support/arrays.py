"""Turning what users pass into checked tensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.errors import ComplexResultError

ArrayLike = Tensor | np.ndarray | Sequence[Any] | float
Device = torch.device | str
CPU = torch.device("cpu")
_SIMILAR_STEPS = 1.3  # their ratio, at most


def pad(values: Tensor, widths: Sequence[int], value: float = 0) -> Tensor:
    """As torch's `pad` with a constant, which in torch 2.6 refuses an empty axis."""
    if values.numel():
        return torch.nn.functional.pad(values, widths, value=value)
    shape = list(values.shape)
    for place, width in enumerate(widths):
        shape[-1 - place // 2] += width
    return values.new_full(shape, value)


def has_float64(device: torch.device) -> bool:
    """Apple's GPUs do not."""
    return device.type != "mps"


def resolve_device(name: Device) -> torch.device:
    """The device called `name`, after checking that it is there and can hold float64."""
    try:
        return torch.zeros(1, dtype=torch.float64, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise ValueError(f"The device '{name}' is not available ({cause}). Use 'cpu'.") from error


try:
    _is_active, _outside_transforms = torch._C._are_functorch_transforms_active, torch._C._DisableFuncTorch
    _is_wrapped, _unwrap = torch._C._functorch.is_functorch_wrapped_tensor, torch._C._functorch.get_unwrapped
    SEES_VMAP = True
except AttributeError:  # they are private, so any release may drop them
    SEES_VMAP = False


def is_transformed() -> bool:
    """Whether the caller runs under `torch.func`, as in `grad`, `jacrev` or `vmap`, if that can be told."""
    return SEES_VMAP and _is_active()


def to_numpy(values: Tensor) -> np.ndarray:
    """Under `vmap`, with the axes that it hides."""
    if is_transformed():
        while _is_wrapped(values):
            values = _unwrap(values)
        with _outside_transforms():
            return values.detach().cpu().numpy()
    try:
        return values.numpy(force=True)
    except RuntimeError:
        if SEES_VMAP:
            raise
        return _by_items(values.detach())


def _by_items(values: Tensor) -> np.ndarray:
    """Slow, but public, and allowed under `torch.func.grad`."""
    try:
        return np.reshape([each.item() for each in values.flatten()], values.shape)
    except RuntimeError as error:
        raise RuntimeError(
            "With this torch, kbrtorch cannot run under vmap. Pass a batch of runs."
        ) from error


def all_finite(values: Tensor) -> bool:
    # NumPy answers several times sooner on the small arrays of a single fast run.
    if is_transformed() or (values.is_cpu and not values.requires_grad):
        return bool(np.isfinite(to_numpy(values)).all())
    return bool(values.isfinite().all())


def real_copy(values: Any, name: str) -> np.ndarray:
    """What a user's function has returned, in float64. An imaginary part may be no more than rounding."""
    array = np.asarray(values)
    if array.dtype.kind == "c":
        if (abs(array.imag) > 1e-6 * abs(array).max(initial=0)).any():
            raise ComplexResultError(
                f"{name} is complex. Make its real and imaginary parts separate real numbers."
            )
        array = array.real
    return np.array(array, float)


def as_tensor(
    values: ArrayLike,
    name: str,
    device: Device | None = None,
    gaps: bool = False,
    dtype: torch.dtype = torch.float64,
) -> Tensor:
    """`values` as finite numbers, or NaN too if it may have `gaps`. A masked value is NaN.

    A tensor keeps its gradient, and its device unless one is given.
    """
    if not isinstance(values, Tensor):
        try:
            array = np.asarray(values)
            array = array.astype(complex if array.dtype.kind == "c" else float)
            if isinstance(values, np.ma.MaskedArray):
                array[np.ma.getmaskarray(values)] = np.nan
            values = torch.from_numpy(array)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers ({error}).") from error
    if values.is_complex():
        raise ValueError(f"{name} is complex. Pass its real and imaginary parts as separate channels.")
    if values.dtype != dtype or (device is not None and values.device != device):
        values = values.to(device=device, dtype=dtype)
    if not all_finite(values):
        array = to_numpy(values)
        wrong = np.isinf(array) if gaps else ~np.isfinite(array)
        if wrong.any():
            where = tuple(np.argwhere(wrong)[0].tolist())
            raise ValueError(f"{name} holds {array[where]} at index {where}. Every value must be finite.")
    return values


def as_times(t: ArrayLike, device: Device | None = None, dtype: torch.dtype = torch.float64) -> Tensor:
    """`t` as a strictly increasing grid of shape (T,). Dates and durations become seconds since the first."""
    if getattr(getattr(t, "dtype", None), "kind", "") in ("m", "M"):
        moments = np.asarray(getattr(t, "values", t))
        t = (moments - moments[:1]) / np.timedelta64(1, "s")
    times = as_tensor(t, "t", device, dtype=dtype)
    if times.ndim != 1 or times.shape[0] < 2:
        raise ValueError(f"t must be one-dimensional with at least 2 times, got shape {tuple(times.shape)}.")
    grid = to_numpy(times)
    if grid.ndim != 1:
        raise ValueError("vmap cannot map over t, since the steps follow it. Map over u or the start.")
    stalls = grid[1:] <= grid[:-1]
    if stalls.any():
        k = int(stalls.argmax())
        raise ValueError(
            f"t must increase, but t[{k}] = {grid[k]:.10g} and t[{k + 1}] = {grid[k + 1]:.10g}. "
            "Sort the samples and remove repeated times."
        )
    # Rounding makes an even float32 grid uneven, and each new step length costs a matrix exponential.
    if (
        getattr(t, "dtype", None) in (torch.float32, np.float32)
        and dtype != torch.float32
        and not times.requires_grad
    ):
        even = np.linspace(grid[0], grid[-1], len(grid))
        if abs(grid - even).max() <= min(2**-22 * abs(grid).max(), 0.01 * (even[1] - even[0])):
            return torch.from_numpy(even).to(times.device)
    return times


def even_times(horizon: float, step: float) -> Tensor:
    """0, step, 2 · step, ..., to the multiple nearest to `horizon`."""
    return step * torch.arange(round(horizon / step) + 1, dtype=torch.float64, device=CPU)


def are_similar_steps(first: float, second: float) -> bool:
    """Whether two times between samples count as one sample rate."""
    return 1 / _SIMILAR_STEPS < first / second < _SIMILAR_STEPS


def as_signal(
    values: ArrayLike,
    name: str,
    length: int,
    channels: int | None = None,
    device: Device | None = None,
    gaps: bool = False,
    dtype: torch.dtype = torch.float64,
) -> Tensor:
    """`values` with shape (runs, length, channels) or (length, channels). (length,) is one channel."""
    signal = as_tensor(values, name, device, gaps, dtype)
    given = tuple(signal.shape)
    if len(given) == 1:
        signal = signal[:, None]
    shape = signal.shape
    if (
        len(shape) not in (2, 3)
        or 0 in shape[:-1]
        or shape[-2] != length
        or channels not in (None, shape[-1])
    ):
        width = "channels" if channels is None else channels
        raise ValueError(
            f"{name} has shape {given}, but t has {length} times: "
            f"expected (runs, {length}, {width}), or ({length}, {width}) for one run."
        )
    return signal


def as_vector(values: ArrayLike, name: str, size: int, device: Device | None = None) -> Tensor:
    """`values` with shape (size,). A single number is repeated."""
    vector = as_tensor(values, name, device)
    if vector.ndim == 0:
        return vector.repeat(size)
    if vector.shape != (size,):
        raise ValueError(f"{name} has shape {tuple(vector.shape)}, expected ({size},).")
    return vector


def as_starts(
    values: ArrayLike,
    name: str,
    runs: int,
    size: int,
    device: Device | None = None,
    dtype: torch.dtype = torch.float64,
) -> Tensor:
    """`values` with shape (runs, size). One start serves all runs; one run may have many starts."""
    starts = as_tensor(values, name, device, dtype=dtype)
    given = tuple(starts.shape)
    starts = torch.atleast_2d(starts)
    if starts.ndim != 2 or starts.shape[1] != size or (runs > 1 and len(starts) not in (1, runs)):
        raise ValueError(f"{name} has shape {given}, expected ({size},) or ({runs}, {size}).")
    return starts.expand(max(runs, len(starts)), size)


def check_count(value: object, name: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")


def check_choice(value: object, name: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def spread(samples: Tensor) -> Tensor:
    """A positive scale for each column of `samples` (N, d): its standard deviation where it varies."""
    if not samples.shape[1]:
        return samples.new_zeros(0)
    deviation, size = samples.std(0, correction=0), samples.abs().amax(0)
    return torch.where(deviation > 1e-12 * size, deviation, torch.where(size > 0, size, 1.0))


def standardised(signals: Tensor, seen: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns (runs, T, d) with no mean and unit spread over the samples `seen`, and that mean and spread."""
    mean = signals[seen].mean(0)
    unit = spread(signals[seen] - mean)
    return to_numpy((signals - mean) / unit), to_numpy(mean), to_numpy(unit)


def evenly_spaced(total: int, most: int, device: Device) -> Tensor:
    """Indices of at most `most` out of `total` items, from the first to the last."""
    return torch.linspace(0, total - 1, min(total, most), dtype=torch.float64, device=device).round().long()


def flattened(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([each.flatten() for each in parts])


def shaped_like(parts: Sequence[Tensor], flat: Tensor) -> list[Tensor]:
    """The inverse of `flattened`, as views."""
    pieces = flat.split([each.numel() for each in parts])
    return [piece.view(each.shape) for each, piece in zip(parts, pieces, strict=True)]


def assign(parts: Sequence[Tensor], flat: Tensor) -> None:
    for each, values in zip(parts, shaped_like(parts, flat), strict=True):
        each.copy_(values)


def least_squares_slopes(causes: Tensor, effects: Tensor, rtol: float) -> Tensor:
    """Returns S with `causes` (N, c) · S ≈ `effects`. The rank is judged with each cause at unit spread."""
    units = spread(causes)
    return torch.linalg.pinv(causes / units, rtol=rtol) @ effects / units[:, None]
