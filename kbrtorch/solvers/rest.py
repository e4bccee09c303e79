"""Refining a guess into a rest point, f(x, u) = 0."""

import numpy as np
import torch
from torch import Tensor

from kbrtorch.solvers.equations import Equations, step_scale
from kbrtorch.solvers.matrices import on_rows


@torch.no_grad()
def find_rest(
    equations: Equations, guess: Tensor, u: Tensor, any_input: bool
) -> tuple[Tensor, Tensor] | None:
    """A state and an input at rest, or None if none was found.

    Newton's method from `guess`; failing that, implicit Euler steps that follow the system to rest; failing
    that, and if `any_input` will do, Newton's method on the input too.
    """
    if not equations.force(guess[None], u).any():
        return guess, u
    for first_shift, moves_input in [(1e-12, False), (1.0, False)] + [(1e-12, True)] * (
        any_input and len(u) > 0
    ):
        if (found := _iterate(equations, guess[None], u[None], first_shift, moves_input)) is not None:
            x, u = _nearest_on_line(equations, *found, guess[None])
            return x[0], u[0]
    return None


def _nearest_on_line(equations: Equations, x: Tensor, u: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
    """Where the Jacobian is singular, Newton's method may have slid far along a line of rest points."""
    values, mass, slid = equations.jacobians(x, u, guess.abs()), equations.mass, x - guess
    shift = x.new_tensor([1e-7 * _rate(equations, values)])
    solve = equations.pattern.factor(values, shift)
    for _ in range(3):
        slid = solve(shift * (slid if mass is None else mass.times(slid)))
    if not 0.5 < slid.norm() / (x - guess).norm() < 2:
        return x, u
    return _iterate(equations, x - slid, u, 1e-12, False) or (x, u)


def _rate(equations: Equations, values: np.ndarray) -> float:
    rate = abs(values[0, equations.pattern.rows == equations.pattern.columns]).max() or 1.0
    return rate if equations.mass is None else rate / abs(equations.mass.matrix).max()


def _iterate(
    equations: Equations, guess: Tensor, u: Tensor, relative_shift: float, moves_input: bool
) -> tuple[Tensor, Tensor] | None:
    pattern, x = equations.pattern, guess
    precision = 100 * torch.finfo(equations.dtype).eps
    first_terms = None
    for _ in range(200):
        force, scale = equations.force(x, u), equations.sizes(x.abs() + guess.abs())
        values = equations.jacobians(x, u, guess.abs())
        # Each equation is judged against the size of its own terms, so units do not matter.
        terms = on_rows(pattern.matrix(abs(values[0])).dot, scale)
        if moves_input:
            pushes = equations.input_forces(x[0], u[0], step_scale(u[0]))
            terms = terms + step_scale(u) @ pushes.abs()
        first_terms = terms if first_terms is None else first_terms
        if (force.abs() <= precision * (terms + (100 if x is guess else 1e-3) * first_terms)).all():
            return x, u
        solve = pattern.factor(values, x.new_tensor([relative_shift * _rate(equations, values)]))
        step, turn, newton = solve(force), torch.zeros_like(u), relative_shift < 1e-11
        limit = (step / scale).norm() * (1 if newton else 2)
        if moves_input:  # the input that leaves the state least to do, which above all stops any drift
            responses = torch.cat([solve(each[None]) for each in pushes])
            turn = -(step / scale) @ torch.linalg.pinv((responses / scale).nan_to_num(0, 0, 0), rtol=1e-6)
            step = solve(force + turn @ pushes)
        for _ in range(30):
            if (solve(equations.force(x + step, u + turn)) / scale).norm() < limit:
                break
            step, turn = step / 2, turn / 2
        else:  # rounding in f stops all progress, here or at a true rest point
            return (x, u) if (force.abs() <= 1e4 * precision * (terms + first_terms)).all() else None
        x, u = x + step, u + turn
        if x.abs().max() > 1e9 * (1 + guess.abs().max()):
            return None
        relative_shift = max(relative_shift / 1.5, 1e-12)
    return None
