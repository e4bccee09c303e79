"""Systems given by matrices: E ẋ = A x + B u + nonlinear(x, u), y = C x + D u."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from kbrtorch.arrays import identity, resolve_device
from kbrtorch.errors import SimulationError
from kbrtorch.solvers.equations import DENSE_STATES, Equations
from kbrtorch.solvers.integrator import Integrator
from kbrtorch.solvers.jobs import Advance
from kbrtorch.solvers.sparse import Factor, Solve, as_matrix
from kbrtorch.systems.system import ForcedFlow, System


def from_matrices(
    A: Any,
    B: Any,
    C: Any,
    D: Any = None,
    E: Any = None,
    *,
    nonlinear: Callable[[Tensor, Tensor], Tensor] | None = None,
    **options: Any,
) -> System:
    """E ẋ = A x + B u + nonlinear(x, u), y = C x + D u, from dense or sparse matrices of any real dtype.

    `nonlinear` is a batched torch function. `options` are those of `System`.
    """
    A = as_matrix(A, "A")
    n = A.shape[0]
    A = as_matrix(A, "A", (n, n))
    B, C = as_matrix(B, "B"), as_matrix(C, "C")
    # A vector has one reading, however it was saved.
    B = as_matrix(B.T if B.shape == (1, n) else B, "B", (n, None))
    C = as_matrix(C.T if C.shape == (n, 1) and n > 1 else C, "C", (None, n))
    shape = C.shape[0], B.shape[1]
    direct = D is not None and as_matrix(D, "D").count_nonzero()  # a plain 0 stands for any shape
    D = as_matrix(D, "D", shape) if direct else sp.csr_array(shape)
    device = resolve_device(options.get("device", "cpu"))
    force, output = _Products(A, B, device), _Products(C, D, device)
    if nonlinear is None:
        return LinearSystem(force, output, E, **options)
    return System(lambda x, u: force(x, u) + nonlinear(x, u), output, n, shape[1], mass=E, **options)


class _Products:
    """(x, u) → left · x + right · u."""

    def __init__(self, left: sp.csr_array, right: sp.csr_array, device: torch.device) -> None:
        self.left, self.right, self._device = left, right, device
        self._right = torch.from_numpy(right.toarray()).to(device)
        if min(left.shape) <= 64:
            self._left = torch.from_numpy(left.toarray()).to(device)
            return
        starts, columns, values = map(torch.from_numpy, (left.indptr, left.indices, left.data))
        with warnings.catch_warnings(action="ignore"):  # torch calls its CSR format a beta
            self._left = torch.sparse_csr_tensor(starts, columns, values, left.shape, device=device)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Products, (self.left, self.right, self._device)

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        product = (self._left @ x.reshape(-1, x.shape[-1]).T).T
        return u @ self._right.T + product.reshape(*x.shape[:-1], -1)


class LinearSystem(System):
    """A system known to be linear, which is stepped exactly when small and with shared factors when large."""

    def __init__(self, force: _Products, output: _Products, E: Any, **options: Any) -> None:
        self.A, self.B, self.C, self.D = force.left, force.right, output.left, output.right
        n, m = self.B.shape
        super().__init__(force, output, n, m, mass=E, jacobian=lambda x, u: force.left, **options)

    def dual(self) -> System:
        """Eᵀ ẋ = Aᵀ x + Cᵀ u, whose impulse responses tell what this system's outputs can see."""
        mass = self.equations.mass
        return from_matrices(self.A.T, self.C.T, self.B.T, E=mass and mass.matrix.T, device=self.device)

    def advancer(self, starts: Tensor, tolerance: float) -> Advance:
        if self.n_states <= DENSE_STATES:
            return self._exact_advancer()
        equations, pattern = self.equations, self.equations.pattern
        values = pattern.pick(self.A)
        factor = lru_cache(24)(lambda shift: pattern.factor_shared(values, shift))
        integrator = Integrator(starts, self.x_rest, equations.mass, tolerance, halving=True)
        integrator.stiff, integrator.floor = True, 1e-2  # the factors are reused, so implicit steps are cheap
        return lambda x, pieces, *span: integrator.advance(_SharedFlow(equations, pieces, factor), x, *span)

    def _exact_advancer(self) -> Advance:
        n, m = self.n_states, self.n_inputs
        basis = identity(n + m, self.x_rest)
        generator = self.equations.velocity(basis[:, :n], basis[:, n:]).T  # E⁻¹ [A, B]

        @lru_cache(4)
        def transition(duration: float, terms: int) -> Tensor:
            """Maps x and the input's coefficients, which obey c_d' = (d + 1) c_{d+1}, to the next x."""
            joint = generator.new_zeros(n + terms * m, n + terms * m)
            joint[:n, : n + m] = duration * generator
            for d in range(1, terms):
                joint[n + (d - 1) * m : n + d * m, n + d * m : n + (d + 1) * m] = d * basis[:m, :m]
            return torch.linalg.matrix_exp(joint)[:n].T

        def advance(x: Tensor, pieces: Tensor, start: float, duration: float) -> Tensor:
            x = torch.cat([x, pieces.flatten(1)], 1) @ transition(_rounded(duration), pieces.shape[1])
            if not x.abs().max() < 1e100:
                run = int(x.nan_to_num(torch.inf).abs().amax(1).argmax())
                raise SimulationError("the system blows up. Use a shorter horizon, or check A.", run, start)
            return x

        return advance


class _SharedFlow(ForcedFlow):
    def __init__(self, equations: Equations, pieces: Tensor, factor: Callable[[float], Solve]) -> None:
        super().__init__(equations, pieces)
        self._factor = factor

    def linearised(self, x: Tensor, fraction: Tensor, runs: Tensor, size: Tensor) -> Factor:
        return self._factor_each

    def _factor_each(self, shifts: Tensor) -> Solve:
        groups = [(shifts == shift, self._factor(_rounded(shift))) for shift in np.unique(shifts.tolist())]

        def solve(b: Tensor) -> Tensor:
            solution = torch.empty_like(b)
            for members, solve_group in groups:
                solution[members] = solve_group(b[members])
            return solution

        return solve


def _rounded(value: float) -> float:
    """Steps of an even grid differ in their last digits, but must find the same cached matrices."""
    return float(f"{value:.10e}")
