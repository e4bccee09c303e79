"""Finding a system's integrators from its equations, among the slow modes of its Jacobian at rest."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from kbrtorch.solvers.equations import step_scale
from kbrtorch.sources.integrators import SETTLING, Integrators, leading_directions
from kbrtorch.support.arrays import evenly_spaced, spread
from kbrtorch.systems.system import System

_STILL = 3e-3  # a mode that decays by less than this over the horizon counts as an integrator
_SAMPLES = 40


class _Effects(NamedTuple):
    """What a move of the state along one direction does."""

    keeps_rates: bool
    shifts_outputs_evenly: bool
    keeps_outputs: bool


@torch.no_grad()
def slowest_directions(system: System, horizon: float, x: Tensor, count: int) -> Tensor:
    """Returns those (count, n) in which the states x (N, n) of typical runs decay most slowly."""
    moves = _SlowPart(system, horizon)(x[evenly_spaced(len(x), _SAMPLES, x.device)] - system.x_rest, 1.0, 6)
    units = spread(x)
    return torch.linalg.svd(moves / units, full_matrices=False).Vh[:count] * units


@torch.no_grad()
def integrators_of(
    system: System, horizon: float, starts: Tensor, typical_runs: Callable[[], tuple[Tensor, Tensor]]
) -> Integrators | None:
    """Returns the null space of the Jacobian at rest, as far as runs move along it, if f stays zero there.

    `typical_runs` gives states (N, n) and inputs (N, m). It is called only if the Jacobian is singular.
    """
    equations, rest, u_rest = system.equations, system.x_rest, system.u_rest
    try:
        slow = _SlowPart(system, horizon)
    except MemoryError:  # too dense to tell
        return None
    pushes = [equations.input_directions(rest, u_rest, step_scale(u_rest))] if system.n_inputs else []
    twice = slow(torch.cat([*pushes, starts[:_SAMPLES] - rest]), _STILL, 2)
    before, after = ((each / equations.units).norm(dim=1) for each in (twice, slow(twice, _STILL, 1)))
    if not (after > 0.5 * before).any():
        return None
    x, u = typical_runs()
    some, units = evenly_spaced(len(x), _SAMPLES, x.device), (x - rest).square().mean(0).sqrt()
    units = units + 1e-9 * (units / equations.units).max() * equations.units + 1e-300
    x, u, slow.units = x[some], u[some], units
    rates, y = equations.velocity(x, u), equations.output(x, u)

    def effects(direction: Tensor) -> _Effects:
        moved = equations.consistent(x + direction * ((x - rest) / units @ (direction / units)).std(), u)
        change = slow.visible(equations.velocity(moved, u) - rates)
        shift = (equations.output(moved, u) - y) / spread(y)
        keeps_rates = (change.abs() <= 1e-5 * rates.abs().amax(0) + 1e-6 * units / horizon).all()
        return _Effects(
            bool(keeps_rates), bool((shift.std(0) <= 1e-5).all()), bool((shift.abs() <= 1e-5).all())
        )

    while True:
        moves = slow(x - rest, _STILL, 3)
        directions = leading_directions(moves, units, 0.03) if moves.isfinite().all() else moves[:0]
        if not len(directions):
            return None
        if len(directions) == 1 and (slow(moves, _STILL, 1) / units).norm() > 1.1 * (moves / units).norm():
            # Only a free mass grows so. Its speed is still in the direction, but fades with the rate.
            directions = slow(directions, 1e-5 * _STILL, 1)
            directions = directions / (directions / units).norm()
        found = list(map(effects, directions))
        unobservable = [each for each, effect in zip(directions, found, strict=True) if all(effect)]
        if not unobservable:
            break
        slow.ignored += unobservable
    in_slow_modes = slow(x - rest, 1.0, 4)
    decaying_slowly = in_slow_modes - slow(in_slow_modes, 1.0, 4)
    settles = system.can_rest and (decaying_slowly / units).norm() < 5e-3 * ((x - rest) / units).norm()
    settling = SETTLING / horizon if settles else 0.0
    if all(each.keeps_rates and each.shifts_outputs_evenly for each in found):
        return Integrators(directions, unbounded=True, conserved=False, settling=settling)

    def stays(x: Tensor) -> bool:
        drift = slow(equations.velocity(equations.consistent(x, u_rest), u_rest), _STILL, 2)
        return bool(horizon * (drift / units).norm() < _STILL * (moves / units).norm())

    may_be_angle = len(found) == 1 and found[0].keeps_rates
    if not (may_be_angle or (system.can_rest and stays(rest + moves))):
        return None
    return Integrators(
        directions, unbounded=False, conserved=stays(x), settling=settling, may_be_angle=may_be_angle
    )


class _SlowPart:
    """Keeps of a move (N, n) what lies in slow modes, but for directions that the outputs can never see."""

    def __init__(self, system: System, horizon: float) -> None:
        self._equations, rest = system.equations, system.x_rest
        values = self._equations.jacobians(rest[None], system.u_rest[None], torch.zeros_like(rest))[0]
        self._solver = cache(lambda rate: self._equations.pattern.factor_shared(values, rate / horizon))
        self._horizon, self.units, self.ignored = horizon, torch.ones_like(rest), list[Tensor]()

    def __call__(self, moves: Tensor, rate: float, times: int) -> Tensor:
        """Applies (1 − J · horizon/rate)⁻¹ that many `times`."""
        mass = self._equations.mass
        for _ in range(times):
            right = rate / self._horizon * (moves if mass is None else mass.times(moves))
            moves = self.visible(self._solver(rate)(right))
        return moves

    def visible(self, moves: Tensor) -> Tensor:
        for direction in self.ignored:
            moves = moves - (moves / self.units @ (direction / self.units))[:, None] * direction
        return moves
