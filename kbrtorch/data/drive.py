"""The one form in which every solver sees its input: a polynomial on each interval of a grid."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.signals import INTERPOLATIONS, Signal
from kbrtorch.support.arrays import (
    CPU,
    ArrayLike,
    Device,
    as_signal,
    as_tensor,
    as_times,
    check_choice,
    is_transformed,
    pad,
    to_numpy,
)

# Gauss nodes lie inside an interval, so a jump at either end is never sampled from the wrong side.
_NODES = (np.polynomial.legendre.leggauss(4)[0] + 1) / 2
_VALUES_TO_CUBIC = np.linalg.inv(np.vander(_NODES, increasing=True))
_CHECKS = np.array([1e-6, 0.5, 1 - 1e-6])
_TOLERANCE = 1e-7
_MOST_HALVINGS = 24
_MOST_PIECES = 2_000_000


@dataclass(frozen=True)
class Drive:
    """On interval k, u = Σ_d pieces[:, k, d] τ^d, where τ goes from 0 to 1."""

    grid: Tensor  # (K + 1,): the user's times, and whatever more a signal needs
    pieces: Tensor  # (runs, K, degree + 1, m)
    nodes: Tensor  # (runs, K + 1, m): u at the grid times
    rows: Tensor | None = None  # where the user's times lie in the grid; None if they are all of it
    single: bool = False  # the user left out the axis of runs

    @property
    def runs(self) -> int:
        return self.nodes.shape[0]

    @property
    def t(self) -> Tensor:
        return self.grid if self.rows is None else self.grid[self.rows]

    def select(self, runs: Tensor | np.ndarray | slice) -> Drive:
        return replace(self, pieces=self.pieces[runs], nodes=self.nodes[runs], single=False)

    def to(self, device: Device | None, dtype: torch.dtype | None = None) -> Drive:
        rows = None if self.rows is None else self.rows.to(device)
        grid, pieces, nodes = (
            each.to(dtype=dtype).to(device) for each in (self.grid, self.pieces, self.nodes)
        )
        return Drive(grid, pieces, nodes, rows, self.single)

    def repeated(self, runs: int) -> Drive:
        """A single run's input, shared by `runs` runs."""
        if runs == self.runs:
            return self
        return self.select(torch.zeros(runs, dtype=torch.long, device=self.grid.device))

    def delayed(self, delays: Sequence[float], before: Tensor | None = None) -> Drive:
        """Each input as it arrives after its delay. Until then it is `before` (m,), or its first value."""
        old, lags = self.grid.detach(), self.grid.new_tensor(delays)
        blur = 1e-3 * float(old.diff().median())  # so that rounding leaves no slivers
        arrivals = (old[:, None] + lags[lags > blur]).unique()
        arrivals = arrivals[(arrivals < old[-1]) & (arrivals.diff(prepend=old[:1]) > blur)]
        return self._resampled(_merged(old, arrivals, blur), lags, blur, before)

    def subdivided(self, step: float) -> Drive:
        """The same inputs, with each interval cut into equal ones of about that length."""
        old = self.grid.detach()
        counts = (old.diff() / step).round().clamp(1, max(_MOST_PIECES // len(old), 1)).long()
        if (counts == 1).all():
            return self
        interval = torch.repeat_interleave(counts)
        place = torch.arange(len(interval), device=old.device) - (counts.cumsum(0) - counts)[interval]
        grid = torch.cat([old[interval] + old.diff()[interval] * place / counts[interval], old[-1:]])
        return self._resampled(
            grid, old.new_zeros(self.nodes.shape[2]), 1e-3 * float(grid.diff().min()), None
        )

    def _resampled(self, grid: Tensor, lags: Tensor, blur: float, before: Tensor | None) -> Drive:
        """Each input after its lag, on a `grid` that holds all the times at which its pieces then begin."""
        old = self.grid.detach()
        sent = grid[:, None] - lags
        # One more piece at each end holds the input there.
        first = self.nodes[:, :1] if before is None else before.to(self.nodes).expand(self.runs, 1, -1)
        terms = self.pieces.shape[2]
        ends = [pad(each[:, :, None], (0, 0, 0, terms - 1)) for each in (first, self.nodes[:, -1:])]
        place = torch.searchsorted(old.contiguous(), sent + blur, right=True)
        pieces = torch.cat([ends[0], self.pieces, ends[1]], 1).take_along_dim(place[None, :, None], 1)
        lengths = pad(old.diff(), (1, 1), value=1)[place]
        offset, width = (
            (sent - old[(place - 1).clamp_min(0)]) / lengths,
            pad(grid.diff(), (0, 1))[:, None] / lengths,
        )
        shifted = [
            sum(math.comb(d, j) * pieces[:, :, d] * offset ** (d - j) for d in range(j, terms)) * width**j
            for j in range(terms)
        ]
        rows = None if len(grid) == len(self.t) else torch.searchsorted(grid, self.t.detach().contiguous())
        return Drive(grid, torch.stack(shifted, 2)[:, :-1], shifted[0], rows, self.single)

    def on_grid(self, measured: ArrayLike, name: str, count: int, channels: int) -> Tensor:
        """The first `count` samples of a signal as (runs, nodes, channels), with NaN at the other nodes."""
        values = as_signal(measured, name, count, channels, self.grid.device, gaps=True)
        values = values.reshape(-1, count, channels)
        if len(values) not in (1, self.runs):
            raise ValueError(f"{name} holds {len(values)} runs, but u holds {self.runs}.")
        if self.rows is None:
            return values.expand(self.runs, -1, -1)
        spread_out = values.new_full((self.runs, int(self.rows[count - 1]) + 1, channels), torch.nan)
        spread_out[:, self.rows[:count]] = values
        return spread_out

    def for_user(self, values: Tensor) -> Tensor:
        """`values` (runs, K + 1, c) at the user's times, without the axis of runs if they gave none."""
        values = values if self.rows is None else values[:, self.rows]
        return values[0] if self.single else values


Input = ArrayLike | Signal | Callable[[Any], Any] | Drive


def evaluate(pieces: Tensor, fraction: Tensor | float) -> Tensor:
    """The polynomials `pieces` (..., degree + 1, m) at τ = `fraction`, a number or (..., 1)."""
    *lower, value = pieces.unbind(-2)
    for coefficient in reversed(lower):
        value = value * fraction + coefficient
    return value


def make_drive(
    t: ArrayLike,
    u: Input | None,
    channels: int | None,
    interpolation: str = "hold",
    device: Device | None = None,
    dtype: torch.dtype = torch.float64,
) -> Drive:
    """Check `t` and `u`: samples, a signal or function of time, or a list of those with one for each run."""
    if isinstance(u, Drive):
        return u if device in (None, u.grid.device) else u.to(device)
    check_choice(interpolation, "interpolation", INTERPOLATIONS)
    are_functions = callable(u) or (isinstance(u, list | tuple) and u and all(map(callable, u)))
    if are_functions and dtype != torch.float64:  # finding a function's jumps takes all the digits
        return make_drive(t, u, channels, interpolation, CPU).to(device, dtype)
    times = as_times(t, device, dtype)
    if u is None:
        if channels:
            raise ValueError(
                f"u is missing, but there are {channels} inputs. Pass their samples or a signal."
            )
        u = times.new_zeros(len(times), 0)
    if callable(u):
        return replace(_follow(times, [u], channels), single=True)
    if are_functions:
        return _follow(times, list(u), channels)  # type: ignore[arg-type]
    samples = as_signal(u, "u", times.shape[0], channels, times.device, dtype=dtype)
    single = samples.ndim == 2
    nodes = samples[None] if single else samples
    pieces = nodes[:, :-1, None]
    if interpolation == "linear":
        pieces = torch.cat([pieces, nodes.diff(dim=1)[:, :, None]], 2)
    return Drive(times, pieces, nodes, None, single)


def _follow(times: Tensor, functions: Sequence[Callable[[Any], Any]], channels: int | None) -> Drive:
    """Cut the grid at known jumps, then halve intervals until a cubic follows every function."""

    def sample(at: Tensor) -> Tensor:
        values = torch.stack([_sample(function, at.flatten(), channels) for function in functions])
        return values.unflatten(1, at.shape)

    grid = _with_jumps(times.detach(), functions)
    to_cubic, offsets = times.new_tensor(_VALUES_TO_CUBIC), times.new_tensor([*_NODES, *_CHECKS])
    starts, ends = grid[:-1], grid[1:]
    kept_starts, kept_pieces, size = [], [], times.new_zeros(())
    for halvings in range(_MOST_HALVINGS + 1):
        widths = ends - starts
        blur = 1e-12 * ends.abs()  # rounding decides the side of a jump this close to it
        inset = blur.minimum(widths / 100)[:, None]
        at = starts[:, None] + widths[:, None] * offsets
        values = sample(at.clamp(starts[:, None] + inset, ends[:, None] - inset))
        fitted = values[:, :, :4]
        pieces = to_cubic @ (fitted - fitted[:, :, :1])  # a constant stays exactly constant
        pieces = torch.cat([pieces[:, :, :1] + fitted[:, :, :1], pieces[:, :, 1:]], 2)
        size = torch.maximum(size, values.amax((0, 1, 2)) - values.amin((0, 1, 2)))
        misfit = (evaluate(pieces[:, :, None], offsets[4:, None]) - values[:, :, 4:]).abs()
        rough = (misfit > _TOLERANCE * size + 1e-13 * values[:, :, 4:].abs()).movedim(1, 0).flatten(1).any(1)
        middles = (starts + ends) / 2
        rough = _in_any_map(rough) & (widths > 100 * blur) & (halvings < _MOST_HALVINGS)
        kept_starts.append(starts[~rough])
        kept_pieces.append(pieces[:, ~rough])
        starts, ends = torch.cat([starts[rough], middles[rough]]), torch.cat([middles[rough], ends[rough]])
        if not len(starts):
            break
        if len(starts) > _MOST_PIECES:
            raise ValueError("u is too rough to follow as a function of time. Pass its samples instead.")
    starts, order = torch.cat(kept_starts).sort()
    grid = torch.cat([starts, grid[-1:]])
    rows = None if len(grid) == len(times) else torch.searchsorted(grid, times.detach().contiguous())
    return Drive(grid, torch.cat(kept_pieces, 1)[:, order], sample(grid), rows)


def _in_any_map(mask: Tensor) -> Tensor:
    """Under `vmap`, where `mask` (K,) holds for any of the mapped values, since they must share one grid."""
    if not is_transformed():
        return mask
    places = to_numpy(mask * torch.arange(1, len(mask) + 1, device=mask.device))
    return torch.from_numpy(np.isin(np.arange(1, len(mask) + 1), places)).to(mask.device)


def _with_jumps(times: Tensor, functions: Sequence[Callable[[Any], Any]]) -> Tensor:
    known = [f.jumps(float(times[0]), float(times[-1])) for f in functions if isinstance(f, Signal)]
    if not known:
        return times
    jumps = torch.cat(known).to(times)
    return _merged(times, jumps, 1e-13 * jumps.abs())


def _merged(times: Tensor, more: Tensor, blur: Tensor | float) -> Tensor:
    """`times`, and those of `more`, which lie among them, that are further than `blur` from any."""
    after = torch.searchsorted(times.contiguous(), more)
    distance = torch.minimum(times[after] - more, more - times[after - 1])
    return torch.cat([times, more[distance > blur]]).unique()


def _sample(function: Callable[[Any], Any], times: Tensor, channels: int | None) -> Tensor:
    """`function` at `times` (N,), as (N, m). Plain functions see one time at once, as solvers show them."""
    if isinstance(function, Signal):
        values = function(times)
    else:
        values = torch.stack([as_tensor(function(time), "u(t)", times.device).flatten() for time in times])
    if channels not in (None, values.shape[-1]):
        raise ValueError(f"u gives {values.shape[-1]} values at each time, but there are {channels} inputs.")
    return as_tensor(values, "u(t)", times.device)
