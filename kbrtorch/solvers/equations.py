"""The equations of an original system, checked, with their derivatives."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import LinearOperator, eigs, splu
from torch import Tensor, nn

from kbrtorch.errors import ComplexResultError
from kbrtorch.solvers.algebraic import (
    Correction,
    check_index,
    correction,
    shared_correction,
    solve_constraints,
)
from kbrtorch.solvers.mass import Mass
from kbrtorch.solvers.matrices import as_matrix, balancing_scales, on_rows
from kbrtorch.solvers.sparse import Pattern, column_differences
from kbrtorch.support.arrays import real_copy, to_numpy

DENSE_STATES = 500  # no n × n dense matrix is formed above this size
_WIDELY = 1e4  # a ratio of units
EXACT_STATES = 1300  # but a linear system is stepped by its matrix exponential up to this one


def required_arguments(function: Callable[..., Any]) -> int:
    try:
        signature = inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    except ValueError:  # a built-in such as torch.tanh
        return 1
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.kind in positional and p.default is p.empty for p in signature.parameters.values())


def _as_real(values: Tensor, dtype: torch.dtype) -> Tensor:
    if values.is_complex():
        real_copy(to_numpy(values), "The result")
        values = values.real
    return values.to(dtype)


class Equations:
    """E ẋ = force(x, u) and y = output(x, u), in float64 over any leading dimensions.

    `x` (n,) and `u` (m,) are a point where the user's functions can be tried.
    """

    def __init__(
        self,
        f: Callable[..., Tensor],
        h: Callable[..., Tensor],
        x: Tensor,
        u: Tensor,
        mass: Any,
        jacobian: Callable[..., Any] | None,
        sparsity: Any,
    ) -> None:
        if not callable(f) or not callable(h):
            raise TypeError("f and h must be functions: f(x, u) gives ẋ, and h(x) or h(x, u) gives y.")
        if required_arguments(f) > 2:
            raise TypeError("f must take (x, u). For f(t, x, u) in NumPy, use kbr.systems.from_numpy.")
        self._f, self._h, self._jacobian = f, h, jacobian
        self._h_takes_input = required_arguments(h) > 1
        if not len(u) and required_arguments(f) == 1:
            self._f = lambda x, _: f(x)
        self._x, self._u = x, u
        square = len(x), len(x)
        self.mass = None if mass is None else Mass(as_matrix(mass, "The mass matrix E", square))
        self._sparsity = None if sparsity is None else as_matrix(sparsity, "sparsity", square)
        self.dtype = torch.float64
        try:
            self.check()
        except ValueError as error:
            if "dtype" not in str(error) and "Double" not in str(error):
                raise
            self.dtype = torch.float32  # f closes over float32 tensors, torch's default
            self.check()
        self.is_linear, self.is_algebraic = False, self.mass is not None and self.mass.is_singular
        if self.mass is not None and self.is_algebraic:
            check_index(self.mass, self.jacobian(*(each[0] for each in self.nearby(1))))

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name != "_shared_correction"}

    def force(self, x: Tensor, u: Tensor) -> Tensor:
        if x.dtype is u.dtype is self.dtype and x.shape[:-1] == u.shape[:-1]:  # the solver's many calls
            force = self._f(x, u)
            return force if force.dtype is x.dtype else _as_real(force, x.dtype)
        return _as_real(self._f(x.to(self.dtype), self._matching(u, x)), x.dtype)

    def output(self, x: Tensor, u: Tensor) -> Tensor:
        y = self._h(x.to(self.dtype), *([self._matching(u, x)] if self._h_takes_input else []))
        return _as_real(y if y.ndim == x.ndim else y[..., None], x.dtype)

    def with_output(self, h: Callable[[Tensor, Tensor], Tensor]) -> Equations:
        other = copy.copy(self)
        other._h, other._h_takes_input = h, True
        return other

    def velocity(self, x: Tensor, u: Tensor) -> Tensor:
        """ẋ = E⁻¹ force."""
        force = self.force(x, u)
        return force if self.mass is None else self.mass.solve(force)

    def consistent(self, x: Tensor, u: Tensor) -> Tensor:
        """x (..., n), with any algebraic variables solved for at u (..., m). NaN where that fails."""
        mass = self.mass
        if mass is None or not self.is_algebraic:
            return x
        if self.is_linear:
            return x + self._shared_correction(self.force(x, u))
        flat, held = x.reshape(-1, x.shape[-1]), u.expand(*x.shape[:-1], -1).reshape(x[..., 0].numel(), -1)

        def linearise(x: Tensor, u: Tensor) -> Correction:
            return correction(mass, self.pattern, self.jacobians(x, u, torch.zeros_like(x)))

        return solve_constraints(
            self.force, linearise, flat, held, torch.finfo(self.dtype).eps ** 0.55
        ).view_as(x)

    @cached_property
    def _shared_correction(self) -> Correction:
        assert self.mass is not None
        return shared_correction(self.mass, self.jacobian(self._x, self._u))

    def _matching(self, u: Tensor, x: Tensor) -> Tensor:
        return u.to(self.dtype).expand(*x.shape[:-1], -1)

    def nearby(self, count: int, distance: float = 1e-3) -> tuple[Tensor, Tensor]:
        """The same `count` states and inputs every time, a little off the trial point."""
        random = np.random.default_rng(0)
        x, u = (
            centre + distance * step_scale(centre) * centre.new_tensor(random.random((count, len(centre))))
            for centre in (self._x, self._u)
        )
        return x, u

    @torch.no_grad()
    def check(self) -> None:
        """Raises a ValueError unless f and h work on batches."""
        x, u = self.nearby(6)
        for name, function in (("f", self.force), ("h", self.output)):
            advice = (
                f"{name} must work on torch tensors with any leading dimensions: index with x[..., i] and "
                "join with torch.stack([...], dim=-1). For NumPy code, use kbr.systems.from_numpy."
            )
            try:
                batched = function(x.unflatten(0, (2, 3)), u.unflatten(0, (2, 3)))
                one_by_one = torch.cat([function(x[k : k + 1], u[k : k + 1]) for k in range(6)])
            except ComplexResultError as error:
                raise ValueError(f"{name}: {error}") from error
            except Exception as error:
                sizes = f"x of shape (2, 3, {x.shape[1]}) and u of shape (2, 3, {u.shape[1]})"
                raise ValueError(f"{name} failed on {sizes} ({error}). {advice}") from error
            width = x.shape[1] if name == "f" else batched.shape[-1]
            if batched.shape != (2, 3, width):
                raise ValueError(f"{name} gave shape {tuple(batched.shape)}, not (2, 3, {width}). {advice}")
            if not batched.isfinite().all():
                raise ValueError(f"{name} is not finite near x_rest and u_rest. Give a point where it is.")
            slack = torch.finfo(self.dtype).eps ** 0.33 * one_by_one.abs().max()
            if one_by_one.shape != (6, width) or (batched.reshape(6, -1) - one_by_one).abs().max() > slack:
                raise ValueError(f"{name} is not batched: it mixes the runs of a batch. {advice}")

    @cached_property
    def differentiable(self) -> bool:
        """Whether autograd sees through f and h."""
        x, u = self.nearby(1)
        try:
            with torch.enable_grad():
                x.requires_grad_()
                return self.force(x, u).requires_grad and self.output(x, u).requires_grad
        except RuntimeError:
            return False

    @cached_property
    def pattern(self) -> Pattern:
        if self._sparsity is not None:
            return Pattern(self._sparsity, self.mass)
        # Both sides of the trial point, to take both branches of an upwind scheme or a diode.
        structure = sp.csr_array((len(self._x),) * 2)
        for distance in (1e-2, -1e-2):
            (x,), (u,) = self.nearby(1, distance)
            x = self._x + (x - self._x) * (self.sizes(self._x) / step_scale(self._x))
            if not self.force(x[None], u).isfinite().all():
                continue
            if self._jacobian is None:
                structure += abs(column_differences(partial(self.force, u=u), x, 1e-2 * self.sizes(x)))
            else:
                structure += abs(self._given_jacobian(x, u))
        return Pattern(structure, self.mass)

    def _given_jacobian(self, x: Tensor, u: Tensor) -> sp.csr_array:
        assert self._jacobian is not None
        return as_matrix(self._jacobian(x, u), "The result of jacobian(x, u)", (len(x), len(x)))

    def jacobians(self, x: Tensor, u: Tensor, size: Tensor) -> np.ndarray:
        """∂force/∂x on `pattern`, at x (states, n) and u (states, m). `size` is how far each state moves."""
        if self._jacobian is not None:
            return np.stack(
                [self.pattern.pick(self._given_jacobian(*pair)) for pair in zip(x, u, strict=True)]
            )
        return self.pattern.differences(lambda at: self.force(at, u), x, self.difference_steps(x, size))

    def jacobian(self, x: Tensor, u: Tensor) -> sp.csc_array:
        """∂force/∂x at one point."""
        return self.pattern.matrix(self.jacobians(x[None], u[None], torch.zeros_like(x))[0])

    def sizes(self, x: Tensor) -> Tensor:
        """`step_scale` of states (..., n), whose units may differ."""
        return step_scale(x / self.units) * self.units

    @cached_property
    def units(self) -> Tensor:
        """(n,): sizes of the states that make their couplings alike. All 1, unless they differ widely."""
        x, u, ones = self._x, self._u, torch.ones_like(self._x)
        if len(x) > DENSE_STATES or self.mass is not None:
            return ones
        steps = torch.finfo(self.dtype).eps ** 0.5 * x.abs().where(x != 0, 0.1)

        def couplings(function: Callable[..., Tensor]) -> np.ndarray:
            """A slope that changes with the step shows curvature or rounding, and says nothing of units."""
            near, far = (
                abs(column_differences(partial(function, u=u), x, k * steps)).toarray() for k in (1, 2)
            )
            return np.where(abs(far - near) < near / 3, near, 0)

        with torch.no_grad():
            slopes, seen = couplings(self.force), couplings(self.output)
            pushed = to_numpy(self.input_forces(x, u, step_scale(u)).abs().sum(0) if len(u) else 0 * ones)
        # One more node, from the outputs back to the inputs, ties states that are coupled only one way.
        loop = np.block([[slopes, pushed[:, None]], [seen.sum(0), np.zeros(1)]])
        found = ones.new_tensor(balancing_scales(np.nan_to_num(loop, posinf=0))[:-1])
        return found / found.log().mean().exp() if found.max() > _WIDELY * found.min() else ones

    def difference_steps(self, x: Tensor, size: Tensor) -> Tensor:
        return torch.finfo(self.dtype).eps ** 0.5 * self.sizes(x.abs() + size)

    def input_forces(self, x: Tensor, u: Tensor, size: Tensor, consistent: bool = False) -> Tensor:
        """(∂force/∂u)ᵀ at one point, (m, n). If `consistent`, algebraic variables follow."""
        steps, states = torch.finfo(self.dtype).eps ** 0.33 * size, x.repeat(len(u), 1)
        up, down = (
            self.force(self.consistent(states, at) if consistent else states, at)
            for at in (u + steps.diag(), u - steps.diag())
        )
        return (up - down) / (2 * steps[:, None])

    def input_directions(self, x: Tensor, u: Tensor, size: Tensor) -> Tensor:
        """(∂ẋ/∂u)ᵀ at one point, (m, n)."""
        forces = self.input_forces(x, u, size, consistent=True)
        return forces if self.mass is None else self.mass.solve(forces)

    @property
    def n_differential(self) -> int:
        return len(self._x) - (0 if self.mass is None else self.mass.slack.shape[1])

    def rates(self, x: Tensor, u: Tensor) -> np.ndarray:
        """Eigenvalues of the linearisation: all of them for a small system, else the two extremes."""
        matrix, mass = self.jacobian(x, u), self.mass
        if mass is not None and self.is_algebraic and self.n_differential <= EXACT_STATES:
            basis = x.new_tensor(mass.differential_basis().T)
            moves = basis + shared_correction(mass, matrix)(on_rows(matrix.dot, basis))
            return np.linalg.eigvals(to_numpy(mass.solve(on_rows(matrix.dot, moves)) @ basis.T))
        weights = sp.eye_array(len(x), format="csr") if mass is None else mass.matrix
        if len(x) <= DENSE_STATES:
            return np.linalg.eigvals(np.linalg.solve(weights.toarray(), matrix.toarray()))
        inertia = abs(weights).max(axis=1).toarray().ravel()
        fastest = (abs(matrix).sum(axis=1)[inertia > 0] / inertia[inertia > 0]).max()
        start = to_numpy(self.nearby(1)[0][0])
        # A shift just off zero, so that a singular Jacobian can be factored.
        factors = splu(sp.csc_array(matrix - 1e-12 * fastest * weights))
        inverse = LinearOperator(matrix.shape, lambda v: factors.solve(weights @ v), dtype=float)
        return np.append(1e-12 * fastest + 1 / eigs(inverse, 6, v0=start, tol=1e-3)[0], -fastest)


def step_scale(size: Tensor) -> Tensor:
    """A positive size for each entry of (..., n), for use in differences and probes."""
    if not size.numel():
        return size
    largest = size.abs().amax(-1, keepdim=True)
    return torch.where(largest > 0, size.abs() + 1e-3 * largest, 1.0)
