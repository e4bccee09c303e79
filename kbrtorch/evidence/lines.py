"""Lines of rest points, such as a battery's charge or a shaft's angle make.

Training alone never puts a pole at exactly zero, so such a state would drift. Found here, it is built
into the model's form.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from kbrtorch.arrays import evenly_spaced, spread
from kbrtorch.solvers.equations import step_scale
from kbrtorch.systems.system import System

_STILL = 3e-3  # a mode that decays by less than this over the horizon counts as an integrator
SETTLING = 3  # over the horizon
_SAMPLES = 40


@dataclass(frozen=True)
class Lines:
    directions: Tensor  # (k, n), the most travelled first
    unbounded: bool  # whether nothing depends on the place along them, but for the outputs, linearly
    settling: float  # a rate that all other modes exceed, or 0 if some are slow


def leading_directions(moves: Tensor, units: Tensor, least: float) -> Tensor:
    """The main directions (k, n) of `moves` (N, n), along which they exceed `least` `units`."""
    _, sizes, directions = torch.linalg.svd(moves / units / len(moves) ** 0.5, full_matrices=False)
    return (directions * units)[(sizes > least) & (sizes > 0.03 * sizes[0])]


@torch.no_grad()
def lines_of(
    system: System, horizon: float, starts: Tensor, typical_runs: Callable[[], tuple[Tensor, Tensor]]
) -> Lines | None:
    """The null space of the Jacobian at rest, as far as runs move along it, if f stays zero there.

    `typical_runs` gives states (N, n) and inputs (N, m). It is called only if the Jacobian is singular.
    """
    equations, rest, u_rest = system.equations, system.x_rest, system.u_rest
    try:
        values = equations.jacobians(rest[None], u_rest[None], torch.zeros_like(rest))[0]
    except MemoryError:  # too dense to tell
        return None

    def projector(shift: float) -> Callable[[Tensor], Tensor]:
        solve = equations.pattern.factor_shared(values, shift / horizon)
        return lambda x: solve(shift / horizon * (x if equations.mass is None else equations.mass.times(x)))

    slow = projector(_STILL)
    pushes = [equations.input_directions(rest, u_rest, step_scale(u_rest))] if system.n_inputs else []
    twice = slow(slow(torch.cat([*pushes, starts[:_SAMPLES] - rest])))
    if not (slow(twice).norm(dim=1) > 0.5 * twice.norm(dim=1)).any():
        return None
    x, u = typical_runs()
    some, units = evenly_spaced(len(x), _SAMPLES, x.device), (x - rest).square().mean(0).sqrt()
    x, u, units = x[some], u[some], units + 1e-9 * units.max() + 1e-300
    moves = slow(slow(slow(x - rest)))
    if not moves.isfinite().all() or not len(directions := leading_directions(moves, units, 0.03)):
        return None
    if len(directions) == 1:  # a free mass's speed is still in it, but fades with the shift
        directions = projector(1e-5 * _STILL)(directions)
        directions = directions / (directions / units).norm()
    directions = directions * ((x - rest) / units @ (directions / units).T).square().mean(0).sqrt()[:, None]

    sluggish = projector(1.0)
    lingering = sluggish(sluggish(sluggish(sluggish(x - rest - moves))))
    settles = system.can_rest and (lingering / units).norm() < 2e-3 * ((x - rest) / units).norm()
    settling = SETTLING / horizon if settles else 0.0

    def equations_at(x: Tensor) -> tuple[Tensor, Tensor]:
        x = equations.consistent(x, u)
        return equations.velocity(x, u), equations.output(x, u)

    (rates, y), moved = equations_at(x), [equations_at(x + each) for each in directions]
    if all(
        ((other - rates).abs() <= 1e-5 * rates.abs().amax(0) + 1e-6 * units / horizon).all()
        and ((shifted - y).std(0) <= 1e-5 * spread(y)).all()
        for other, shifted in moved
    ):
        return Lines(directions, True, settling)
    drift = slow(slow(equations.velocity(equations.consistent(rest + moves, u_rest), u_rest)))
    stays = horizon * (drift / units).norm() < _STILL * (moves / units).norm()
    return Lines(directions, False, settling) if system.can_rest and stays else None
