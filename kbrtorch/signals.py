"""Input signals that know where they jump.

A signal maps times (...) to values (..., channels), and is continuous from the right. An amplitude is a
number or one per channel. Signals add to and multiply with numbers and each other.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from kbrtorch.support.arrays import CPU, ArrayLike, as_signal, as_tensor, as_times, check_choice, to_numpy
from kbrtorch.support.formulas import read_formula

__all__ = ["Chirp", "Pulse", "RandomLevels", "Sampled", "Signal", "Sine", "Square", "Step", "parse"]

INTERPOLATIONS = ("hold", "linear")


class Signal(nn.Module):
    """Base class: define `values`, and `breaks` if the signal or its slope ever jumps."""

    def values(self, t: Tensor) -> Tensor:
        """Times (..., 1) to values (..., channels)."""
        raise NotImplementedError

    def breaks(self, start: float, end: float) -> np.ndarray:
        """Times of jumps and corners in any order, among them all those from `start` to `end`."""
        return np.empty(0)

    def forward(self, t: ArrayLike) -> Tensor:
        return self.values((t if isinstance(t, Tensor) else as_tensor(t, "t"))[..., None])

    def jumps(self, start: float, end: float) -> Tensor:
        """The sorted times strictly between `start` and `end` where the signal or its slope jumps."""
        times = np.unique(self.breaks(start, end))
        return torch.from_numpy(times[(times > start) & (times < end)])

    def _keep(self, name: str, values: ArrayLike) -> None:
        """A tensor is kept as it is, so that training it changes the signal."""
        is_single = getattr(values, "dtype", None) == torch.float32
        checked = as_tensor(values, name, dtype=torch.float32 if is_single else torch.float64)
        if isinstance(values, nn.Parameter):
            self.register_parameter(name, values)
        else:
            self.register_buffer(name, values if isinstance(values, Tensor) else checked)

    def __add__(self, other: Signal | ArrayLike) -> Signal:
        return _Combined(operator.add, self, other)

    def __sub__(self, other: Signal | ArrayLike) -> Signal:
        return _Combined(operator.sub, self, other)

    def __mul__(self, other: Signal | ArrayLike) -> Signal:
        return _Combined(operator.mul, self, other)

    __radd__ = __add__
    __rmul__ = __mul__


class _Waveform(Signal):
    """amplitude · shape(t)."""

    amplitude: Tensor

    def __init__(self, amplitude: ArrayLike) -> None:
        super().__init__()
        self._keep("amplitude", amplitude)

    def _keep_numbers(self, **numbers: float | Tensor) -> None:
        for name, value in numbers.items():
            (self._keep if isinstance(value, Tensor) else partial(setattr, self))(name, value)

    def shape(self, t: Tensor) -> Tensor:
        return torch.ones_like(t)

    def values(self, t: Tensor) -> Tensor:
        return _like(self.amplitude, t) * self.shape(t)


class _Combined(Signal):
    def __init__(self, combine: Callable[..., Tensor], left: Signal, right: Signal | ArrayLike) -> None:
        super().__init__()
        self.combine, self.left = combine, left
        self.right = right if isinstance(right, Signal) else _Waveform(right)

    def values(self, t: Tensor) -> Tensor:
        return self.combine(self.left.values(t), self.right.values(t))

    def breaks(self, start: float, end: float) -> np.ndarray:
        return np.concatenate([self.left.breaks(start, end), self.right.breaks(start, end)])


class Step(_Waveform):
    """`amplitude` from `start` on, and zero before."""

    def __init__(self, start: float = 0.0, amplitude: ArrayLike = 1.0) -> None:
        super().__init__(amplitude)
        self.start = start

    def shape(self, t: Tensor) -> Tensor:
        return (t >= self.start).to(t.dtype)

    def breaks(self, start: float, end: float) -> np.ndarray:
        return np.array([_number(self.start)])


class Pulse(_Waveform):
    """`amplitude` on [start, start + width), and zero elsewhere."""

    def __init__(self, start: float, width: float, amplitude: ArrayLike = 1.0) -> None:
        super().__init__(amplitude)
        self.start, self.end = start, start + _positive(width, "width")

    def shape(self, t: Tensor) -> Tensor:
        return ((t >= self.start) & (t < self.end)).to(t.dtype)

    def breaks(self, start: float, end: float) -> np.ndarray:
        return np.array([_number(self.start), _number(self.end)])


class Sine(_Waveform):
    """amplitude · sin(2π · frequency · t + phase)."""

    frequency: Any
    phase: Any

    def __init__(self, frequency: float, amplitude: ArrayLike = 1.0, phase: float = 0.0) -> None:
        super().__init__(amplitude)
        _positive(frequency, "frequency")
        self._keep_numbers(frequency=frequency, phase=phase)

    def shape(self, t: Tensor) -> Tensor:
        return torch.sin(2 * math.pi * self.frequency * t + self.phase)


class Square(Sine):
    """amplitude · sign(sin(2π · frequency · t + phase))."""

    def shape(self, t: Tensor) -> Tensor:
        half_periods = 2 * _number(self.frequency) * t + _number(self.phase) / math.pi
        # A grid time that rounding put just before a jump belongs after it.
        return 1 - 2 * torch.floor(half_periods + 1e-13 * (1 + half_periods.abs())).remainder(2)

    def breaks(self, start: float, end: float) -> np.ndarray:
        rate, shift = 2 * _number(self.frequency), _number(self.phase) / math.pi
        return (np.arange(math.floor(rate * start + shift), math.ceil(rate * end + shift) + 1) - shift) / rate


class Chirp(_Waveform):
    """A sine whose frequency moves linearly from `low` at t = 0 to `high` at t = `duration`."""

    low: Any
    high: Any

    def __init__(self, low: float, high: float, duration: float, amplitude: ArrayLike = 1.0) -> None:
        super().__init__(amplitude)
        self.duration = _positive(duration, "duration")
        self._keep_numbers(low=low, high=high)

    @property
    def sweep(self) -> Any:
        return (self.high - self.low) / self.duration

    def shape(self, t: Tensor) -> Tensor:
        return torch.sin(2 * math.pi * t * (self.low + self.sweep * t / 2))


class Sampled(Signal):
    """Samples `u` (T, channels) at times `t`, held or joined by lines, and constant beyond both ends."""

    t: Tensor
    u: Tensor

    def __init__(self, t: ArrayLike, u: ArrayLike, interpolation: str = "hold") -> None:
        super().__init__()
        check_choice(interpolation, "interpolation", INTERPOLATIONS)
        self.interpolation = interpolation
        self._keep("t", as_times(t))
        samples = as_signal(u, "u", len(self.t))
        if samples.ndim != 2:
            raise ValueError(f"A signal is one run: u must be (T, channels), got {tuple(samples.shape)}.")
        self._keep("u", u if isinstance(u, Tensor) else samples)

    def values(self, t: Tensor) -> Tensor:
        times, samples = self.t.to(t.device), _like(self.u, t).reshape(len(self.t), -1)
        k = (torch.searchsorted(times, t.to(times.dtype).contiguous(), right=True) - 1).clamp_min(0)
        if self.interpolation == "hold":
            return samples[k].squeeze(-2)
        k = k.clamp_max(len(times) - 2)
        fraction = ((t - times[k]) / (times[k + 1] - times[k])).clamp(0, 1)
        return samples[k].squeeze(-2) * (1 - fraction) + samples[k + 1].squeeze(-2) * fraction

    def breaks(self, start: float, end: float) -> np.ndarray:
        return to_numpy(self.t)


class RandomLevels(Sampled):
    """Levels drawn uniformly from `low` to `high`, each kept for a time drawn uniformly from `hold`."""

    def __init__(
        self,
        low: ArrayLike,
        high: ArrayLike,
        hold: tuple[float, float],
        duration: float,
        *,
        interpolation: str = "hold",
        seed: int = 0,
    ) -> None:
        random = np.random.default_rng(seed)
        lows, highs = np.broadcast_arrays(*(to_numpy(as_tensor(v, "low and high", CPU)) for v in (low, high)))
        count = math.ceil(_positive(duration, "duration") / _positive(min(hold), "hold"))
        times = np.concatenate([[0], random.uniform(min(hold), max(hold), count).cumsum()])
        super().__init__(times, lows + (highs - lows) * random.random((count + 1, lows.size)), interpolation)


def parse(formula: str) -> Signal:
    """The signal for a formula such as "0.5 * sine(3) + square(5, phase=-pi/2)"."""
    makers = {kind.__name__.lower(): kind for kind in (Step, Pulse, Sine, Square, Chirp, RandomLevels)}
    signal = read_formula(formula, makers, "0.5 * sine(3) + step(start=1)")
    return signal if isinstance(signal, Signal) else _Waveform(signal)


def _like(values: Tensor, t: Tensor) -> Tensor:
    return values.to(t.device, torch.promote_types(values.dtype, t.dtype))


def _number(value: float | Tensor) -> float:
    return float(to_numpy(value).item() if isinstance(value, Tensor) else value)


def _positive(value: float | Tensor, name: str) -> float:
    values = to_numpy(value) if isinstance(value, Tensor) else np.asarray(value)
    if not ((values > 0) & (values < math.inf)).all():
        raise ValueError(f"{name} must be positive, got {value}.")
    return float(values.min())
