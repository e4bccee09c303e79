"""Meeting the algebraic equations of a system of index 1."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from kbrtorch.solvers.mass import Mass
from kbrtorch.solvers.matrices import is_singular, on_rows
from kbrtorch.solvers.sparse import Pattern
from kbrtorch.support.arrays import to_numpy

Correction = Callable[[Tensor], Tensor]  # from f (runs, n) to the Newton step along the slack, (runs, n)

_MOST_ITERATIONS = 60
_SMALL = 100  # states, up to which one dense product is the quicker


def check_index(mass: Mass, jacobian: sp.csc_array) -> None:
    if is_singular(sp.csr_array(mass.constraints.T @ jacobian @ mass.slack), 1e-13):
        raise ValueError(
            "The algebraic equations do not fix the algebraic variables, so the system has "
            "index 2 or higher. Only index 1 is supported. Differentiate those equations, or add a small "
            "capacitance or compliance."
        )


def shared_correction(mass: Mass, jacobian: sp.csc_array) -> Correction:
    """For runs that all have this Jacobian."""
    factors = splu(sp.csc_array(mass.constraints.T @ jacobian @ mass.slack))
    left, right = sp.csr_array(mass.constraints.T), sp.csr_array(-mass.slack)
    if jacobian.shape[0] <= _SMALL:
        matrix = right @ factors.solve(left.toarray())
        return lambda force: force @ force.new_tensor(matrix).T
    return lambda force: on_rows(lambda f: right @ factors.solve(left @ f), force)


def correction(mass: Mass, pattern: Pattern, values: np.ndarray, transpose: bool = False) -> Correction:
    """For runs with the Jacobians `values`, or their transposes. A singular one gives NaN."""
    each = sp.eye_array(len(values))
    left, right = (sp.kron(each, side, format="csr") for side in (mass.constraints.T, mass.slack))
    jacobians = pattern.block_diagonal(values)
    try:
        factors = splu(sp.csc_array(left @ (jacobians.T if transpose else jacobians) @ right))
    except RuntimeError:
        if len(values) == 1:
            return lambda force: torch.full_like(force, torch.nan)
        alone = [correction(mass, pattern, row[None], transpose) for row in values]
        return lambda force: torch.cat([one(row[None]) for one, row in zip(alone, force, strict=True)])

    def step(force: Tensor) -> Tensor:
        # A NaN must stay in its own run.
        flat = np.nan_to_num(to_numpy(force).ravel(), nan=0, posinf=0, neginf=0)
        found = force.new_tensor(-(right @ factors.solve(left @ flat))).view_as(force)
        return found.where(force.isfinite().all(1, keepdim=True), torch.nan)

    return step


def solve_constraints(
    force: Callable[[Tensor, Tensor], Tensor],
    linearise: Callable[[Tensor, Tensor], Correction],
    x: Tensor,
    u: Tensor,
    precision: float,
) -> Tensor:
    """x (runs, n) moved along the slack until the equations hold, by damped Newton. NaN where they cannot."""
    x, runs = x.clone(), torch.arange(len(x), device=x.device)
    for _ in range(_MOST_ITERATIONS):
        here, held = x[runs], u[runs]
        correct = linearise(here, held)
        step = correct(force(here, held))
        length, share = step.norm(dim=1, keepdim=True), torch.ones_like(step[:, :1])
        size = here.abs() + step.abs()
        size = size + 1e-6 * size.amax(1, keepdim=True)
        for _ in range(40):
            following = correct(force(here + share * step, held))
            arrived = (following.abs() <= precision * size).all(1, keepdim=True)
            fine = arrived | (following.norm(dim=1, keepdim=True) < (1 - share / 2) * length) | length.isnan()
            if fine.all():
                break
            share = share.where(fine, share / 2)
        x[runs] = here + share * step + following.where(arrived, 0)
        runs = runs[~arrived[:, 0] & fine[:, 0] & length[:, 0].isfinite()]
        x[(~x.isfinite().all(1))] = torch.nan
        if not len(runs):
            break
    x[runs] = torch.nan
    return x
