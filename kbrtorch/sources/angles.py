"""Outputs that are periodic in an angle, as a motor's phase current or a piston's place is.

No polynomial follows many turns. So the search sees the angle itself as an output, and in place of each wave
the few numbers that give its shape. `angle_outputs.py` then puts them together again.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from kbrtorch.support.arrays import evenly_spaced, spread
from kbrtorch.systems.system import System

MOST_HARMONICS = 12

_PHASES, _MOST_SHAPES = 64, 8
_STATES, _SAMPLES = 6, 1024  # from which the outputs are followed along the angle; and at how many places
_WINDOWS = (1 / 256, 1 / 16, 1)  # in which a period is sought, as shares of twice the distance travelled
_NEGLIGIBLE, _REPEATS, _FAITHFUL = 2e-4, 1e-3, 0.02  # relative errors: of a shape, a period and all shapes
_MOST_WEIGHT = 30  # of the angle, beside the other outputs
_TURN = 2 * math.pi


@dataclass(frozen=True, eq=False)
class Angle:
    """y = trend θ + (1, c) · shapes(θ) for the P periodic outputs, where θ = reading · (x − x_rest)."""

    system: System
    direction: Tensor  # (n,): a move by one radian
    reading: Tensor  # (n,)
    periodic: Tensor  # (p,): which outputs are
    trend: Tensor  # (P,)
    sizes: Tensor  # (P,)
    shapes: Tensor  # (1 + r, phases, P), in units of `sizes`. Those that c multiplies are orthonormal
    weights: list[float]  # of the outputs of `system_with_angle`

    @property
    def system_with_angle(self) -> System:
        """The system with these outputs: those that are not periodic, then c, and then θ."""
        names = [name for name, each in zip(self.system.output_names, self.periodic, strict=True) if not each]
        shapes = [f"shape {k}" for k in range(1, len(self.shapes))]
        return self.system.with_outputs(partial(_outputs_with_angle, self), [*names, *shapes, "angle"])

    @property
    def harmonics(self) -> int:
        """The number of harmonics that matter."""
        beyond = torch.fft.rfft(self.shapes, dim=1).abs().square().sum(2).flip(1).cumsum(1).flip(1)
        counts = (beyond > _NEGLIGIBLE**2 * beyond[:, :1].clamp_min(_PHASES)).sum(1)
        return min(max(int(counts.max()) - 1, 1), MOST_HARMONICS)

    def periodic_outputs(self, outputs: Tensor) -> Tensor:
        """Returns the system's own outputs (..., p), from those of `system_with_angle`."""
        plain, amounts, angle = outputs.tensor_split([int((~self.periodic).sum()), -1], -1)
        spectrum = torch.fft.rfft(self.shapes, dim=1, norm="forward")[:, :-1]
        spectrum[:, 1:] *= 2
        waves = (1j * angle * torch.arange(spectrum.shape[1]).to(angle)).exp()
        shapes = torch.einsum("...h,rhp->...rp", waves, spectrum).real
        y = outputs.new_zeros(*outputs.shape[:-1], len(self.periodic))
        y[..., ~self.periodic] = plain
        y[..., self.periodic] = self.trend * angle + self.sizes * (
            shapes[..., 0, :] + (amounts[..., None] * shapes[..., 1:, :]).sum(-2)
        )
        return y

    def over_a_turn(self, x: Tensor, u: Tensor) -> Tensor:
        """Returns the waves (..., phases, P) that x would give at each angle, less their trend."""
        phases = torch.arange(_PHASES).to(x)[:, None] * (_TURN / _PHASES)
        moves = phases - ((x - self.system.x_rest) @ self.reading)[..., None, None]
        y = _moved_outputs(self.system, x[..., None, :], u[..., None, :], moves * self.direction)
        return (y[..., self.periodic] - self.trend * phases) / self.sizes


def _outputs_with_angle(angle: Angle, x: Tensor, u: Tensor) -> Tensor:
    amounts = (angle.over_a_turn(x, u) - angle.shapes[0]).flatten(-2) @ angle.shapes[1:].flatten(1).T
    plain = angle.system.equations.output(x, u)[..., ~angle.periodic]
    return torch.cat([plain, amounts, (x - angle.system.x_rest) @ angle.reading[:, None]], -1)


def _moved_outputs(system: System, x: Tensor, u: Tensor, moves: Tensor) -> Tensor:
    x = x + moves
    flat = x.flatten(0, -2), u.expand(*x.shape[:-1], -1).flatten(0, -2)
    return system.equations.output(*flat).unflatten(0, x.shape[:-1])


@torch.no_grad()
def find_angle(
    system: System, direction: Tensor, x: Tensor, u: Tensor, weights: list[float] | None
) -> Angle | None:
    """Returns an angle, if the states x (N, n) travel a whole period along a `direction` that f ignores."""
    reading = (direction / spread(x).square()).where(direction.abs() > 1e-6 * spread(x), 0)
    reading = reading / (reading @ direction)
    some, y = evenly_spaced(len(x), _STATES, x.device), system.equations.output(x, u)

    def along(places: Tensor) -> Tensor:
        moves = places[:, None] * direction
        return _moved_outputs(system, x[some, None], u[some, None], moves) / spread(y)

    travel = float((x @ reading).max() - (x @ reading).min())
    periods = (_period(along, 2 * travel * each, x) for each in _WINDOWS)
    period = next(filter(None, periods), None)
    if period is None:
        return None
    turn = along(torch.linspace(0, period, _PHASES + 1).to(x))
    rise = (turn[:, -1] - turn[:, 0]).mean(0)
    periodic = (turn - rise * torch.linspace(0, 1, _PHASES + 1).to(x)[:, None]).std(1).amax(0) > _NEGLIGIBLE
    trend = (rise.where(rise.abs() > _NEGLIGIBLE, 0) * spread(y))[periodic] / _TURN
    parts = direction * period / _TURN, reading * _TURN / period, periodic, trend, spread(y)[periodic]
    angle = _with_shapes(Angle(system, *parts, x[:0], []), x, u, x.new_tensor(weights or [1] * y.shape[1]))
    errors = (angle.periodic_outputs(_outputs_with_angle(angle, *_some(x, u))) - _some(y)[0]) / spread(y)
    return angle if errors.square().mean(0).sqrt().max() < _FAITHFUL else None


def _some(*samples: Tensor) -> list[Tensor]:
    return [each[evenly_spaced(len(each), 200, each.device)] for each in samples]


def _period(along: Callable[[Tensor], Tensor], window: float, like: Tensor) -> float | None:
    """Returns the least shift, below half the window, that adds only a constant to each varying output."""
    places = torch.linspace(0, window, _SAMPLES).to(like)
    y, half = along(places), _SAMPLES // 2

    def mismatch(shifted: Tensor) -> float:
        return float((shifted - y[:, :half]).var((0, 1)).sum())

    found = like.new_tensor([mismatch(y[:, lag : lag + half]) for lag in range(half)])
    highest = found.cummax(0).values
    dips = (found[1:-1] < found[:-2].minimum(found[2:])) & (found[1:-1] < 0.1 * highest[1:-1])
    for lag in (1 + dips.nonzero()[: 2 * MOST_HARMONICS, 0]).tolist():
        best = minimize_scalar(
            lambda shift: mismatch(along(places[:half] + shift)),
            bracket=places[lag - 1 : lag + 2].tolist(),
            tol=1e-12,
        )
        if best.fun < _REPEATS**2 * highest[lag] and highest[lag] > _NEGLIGIBLE**2:
            return float(best.x)
    return None


def _with_shapes(angle: Angle, x: Tensor, u: Tensor, wanted: Tensor) -> Angle:
    """Adds the principal shapes of the waves at those states.

    A new output counts as it moves the old ones.
    """
    waves = angle.over_a_turn(*_some(x, u))
    usual = waves.mean(0)
    _, sizes, shapes = torch.linalg.svd((waves - usual).flatten(1), full_matrices=False)
    sizes = sizes[:_MOST_SHAPES] / math.sqrt(len(waves) * _PHASES)
    sizes = sizes[sizes > _NEGLIGIBLE]
    slope = (waves.diff(dim=1) * _PHASES / _TURN).square().mean().sqrt()
    of_waves = torch.cat([sizes, (slope * spread(x @ angle.reading[:, None])).clamp(1, _MOST_WEIGHT)])
    weights = torch.cat([wanted[~angle.periodic], wanted[angle.periodic].max() * of_waves])
    return replace(
        angle,
        shapes=torch.cat([usual[None], shapes[: len(sizes)].view(-1, *usual.shape)]),
        weights=(weights / weights.max()).tolist(),
    )
