"""Refining a guess into a rest point, f(x, u) = 0."""

import torch
from torch import Tensor

from kbrtorch.solvers.equations import Equations, step_scale
from kbrtorch.solvers.sparse import on_rows


@torch.no_grad()
def find_rest(equations: Equations, guess: Tensor, u: Tensor) -> Tensor:
    """Newton's method from `guess`; failing that, implicit Euler steps that follow the system to rest."""
    if not equations.force(guess[None], u).any():
        return guess
    for first_shift in (1e-12, 1.0):
        x = _iterate(equations, guess[None], u[None], first_shift)
        if x is not None:
            return x[0]
    residual = equations.force(guess[None], u).abs().max()
    raise ValueError(
        f"No rest point was found from x_rest, where |f| is up to {residual:.3g}. Pass a closer guess as "
        "x_rest, or as u_rest an input at which the system can stand still."
    )


def _iterate(equations: Equations, guess: Tensor, u: Tensor, relative_shift: float) -> Tensor | None:
    pattern, x = equations.pattern, guess
    precision = 100 * torch.finfo(equations.dtype).eps
    first_terms = None
    for _ in range(200):
        force, scale = equations.force(x, u), step_scale(x.abs() + guess.abs())
        values = equations.jacobians(x, u, guess.abs())
        # Each equation is judged against the size of its own terms, so units do not matter.
        terms = on_rows(pattern.matrix(abs(values[0])).dot, scale)
        first_terms = terms if first_terms is None else first_terms
        if (force.abs() <= precision * (terms + (100 if x is guess else 1e-3) * first_terms)).all():
            return x
        rate = abs(values[0, pattern.rows == pattern.columns]).max() or 1.0
        if equations.mass is not None:
            rate /= abs(equations.mass.matrix).max()
        solve = pattern.factor(values, x.new_tensor([relative_shift * rate]))
        step, newton = solve(force), relative_shift < 1e-11
        for _ in range(30):
            following = solve(equations.force(x + step, u))
            limit = (solve(force) / scale).norm() * (1 if newton else 2)
            if (following / scale).norm() < limit:
                break
            step = step / 2
        else:  # rounding in f stops all progress, here or at a true rest point
            return x if (force.abs() <= 1e4 * precision * (terms + first_terms)).all() else None
        x = x + step
        if x.abs().max() > 1e9 * (1 + guess.abs().max()):
            return None
        relative_shift = max(relative_shift / 1.5, 1e-12)
    return None
