"""Systems given by matrices: E ẋ = A x + B u + nonlinear(x, u), y = C x + D u."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from kbrtorch.errors import SimulationError
from kbrtorch.solvers.equations import Equations
from kbrtorch.solvers.integrator import Integrator
from kbrtorch.solvers.jobs import Advance
from kbrtorch.solvers.matrices import as_matrix, balancing_scales, on_rows
from kbrtorch.solvers.sparse import Factor, KeptFactors, Solve, column_differences
from kbrtorch.support.arrays import CPU, identity, resolve_device, to_numpy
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
    A, B, C, D = checked_matrices(A, B, C, D)
    device = resolve_device(options.get("device", "cpu"))
    force, output = Products(A, B, device), Products(C, D, device)
    if nonlinear is None:
        return LinearSystem(force, output, E, **options)
    return System(lambda x, u: force(x, u) + nonlinear(x, u), output, *B.shape, mass=E, **options)


def checked_matrices(A: Any, B: Any, C: Any, D: Any) -> tuple[sp.csr_array, ...]:
    A = as_matrix(A, "A")
    n = A.shape[0]
    A = as_matrix(A, "A", (n, n))
    B, C = input_and_output_matrices(B, C, n)
    shape = C.shape[0], B.shape[1]
    direct = D is not None and as_matrix(D, "D").count_nonzero()  # a plain 0 stands for any shape
    D = as_matrix(D, "D", shape) if direct else sp.csr_array(shape)
    return A, B, C, D


def input_and_output_matrices(B: Any, C: Any, n: int) -> tuple[sp.csr_array, sp.csr_array]:
    """B (n, m) and C (p, n). A vector has one reading, however it was saved."""
    B, C = as_matrix(B, "B"), as_matrix(C, "C")
    B = as_matrix(B.T if B.shape == (1, n) else B, "B", (n, None))
    return B, as_matrix(C.T if C.shape == (n, 1) and n > 1 else C, "C", (None, n))


class Products:
    """(x, u) → left · x + right · u."""

    def __init__(self, left: sp.csr_array, right: sp.csr_array, device: torch.device) -> None:
        self.left, self.right, self._device = left, right, device
        self._right = torch.from_numpy(right.toarray()).to(device)
        if min(left.shape) <= 64:
            self._left = torch.from_numpy(left.toarray()).to(device)
            return
        entries = left.tocoo()
        places = torch.from_numpy(np.vstack([entries.row, entries.col]))
        sparse = torch.sparse_coo_tensor(places, entries.data, left.shape, device=CPU, check_invariants=False)
        self._left = sparse.coalesce().to(device)

    def __reduce__(self) -> tuple[Any, ...]:
        return Products, (self.left, self.right, self._device)

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        if self._left.is_sparse and x.is_cpu and not x.requires_grad and type(x) is Tensor:
            return u @ self._right.T + on_rows(self.left.dot, x)  # several times faster than torch's product
        product = (self._left @ x.reshape(-1, x.shape[-1]).T).T
        return u @ self._right.T + product.reshape(*x.shape[:-1], -1)


class LinearSystem(System):
    """A system known to be linear, which is stepped exactly when small and with shared factors when large."""

    is_linear = True

    def __init__(self, force: Products, output: Products, E: Any, **options: Any) -> None:
        self.A, self.B, self.C, self.D = force.left, force.right, output.left, output.right
        n, m = self.B.shape
        super().__init__(force, output, n, m, mass=E, jacobian=lambda x, u: force.left, **options)

    def dual(self) -> System:
        """Eᵀ ẋ = Aᵀ x + Cᵀ u, whose impulse responses tell what this system's outputs can see."""
        mass = self.equations.mass
        return from_matrices(self.A.T, self.C.T, self.B.T, E=mass and mass.matrix.T, device=self.device)

    def advancer(self, starts: Tensor, tolerance: float) -> Advance:
        if self.is_stepped_exactly:
            return self._exact_advancer()
        equations, pattern = self.equations, self.equations.pattern
        values = pattern.pick(self.A)
        factor = lru_cache(24)(lambda shift: pattern.factor_shared(values, shift))
        integrator = Integrator(starts, self.x_rest, equations.mass, tolerance, lambda: True)
        integrator.stiff = True  # the factors are reused, so implicit steps are cheap
        return lambda x, pieces, *span: integrator.advance(_SharedFlow(equations, pieces, factor), x, *span)

    @cached_property
    def _generator(self) -> tuple[Tensor, Callable[[Tensor, bool], Tensor] | None]:
        """E⁻¹ [A, B] in the differential variables, and if there are others too, the map to them or back."""
        equations, n = self.equations, self.equations.n_differential
        x, u = identity(n + self.n_inputs, self.x_rest).split([n, self.n_inputs], 1)
        if equations.mass is None or not equations.is_algebraic:
            return equations.velocity(x, u).T, None
        basis = sp.csr_array(equations.mass.differential_basis())
        products = {True: basis.dot, False: sp.csr_array(basis.T).dot}

        def moving(values: Tensor, back: bool) -> Tensor:
            return on_rows(products[back], values)

        return moving(equations.velocity(equations.consistent(moving(x, True), u), u), False).T, moving

    def _exact_advancer(self) -> Advance:
        equations, generator, moving = self.equations, *self._generator
        n, m = equations.n_differential, self.n_inputs
        basis = identity(m, generator)

        latest = 0.0, generator

        @lru_cache(4)
        def transition(duration: float, terms: int) -> Tensor:
            """Maps x and the input's coefficients, which obey c_d' = (d + 1) c_{d+1}, to the next x."""
            nonlocal latest
            if terms == 1 and abs(2 * latest[0] / duration - 1) < 1e-9:  # a graded grid doubles its step
                latest = duration, latest[1] @ latest[1]
                return latest[1][:n].T
            joint = generator.new_zeros(n + terms * m, n + terms * m)
            joint[:n, : n + m] = duration * generator
            for d in range(1, terms):
                joint[n + (d - 1) * m : n + d * m, n + d * m : n + (d + 1) * m] = d * basis
            latest = duration, _exponential(joint)
            return latest[1][:n].T

        def advance(x: Tensor, pieces: Tensor, start: float, duration: float) -> Tensor:
            before = x if moving is None else moving(x, False)
            after = torch.cat([before, pieces.flatten(1)], 1) @ transition(
                _rounded(duration), pieces.shape[1]
            )
            x = after if moving is None else moving(after, True)
            if not x.abs().max() < 1e100:
                run = int(x.nan_to_num(torch.inf).abs().amax(1).argmax())
                raise SimulationError("the system blows up. Use a shorter horizon, or check A.", run, start)
            return x

        return advance


def _exponential(matrix: Tensor) -> Tensor:
    """In balanced units. In others its norm may be huge, and each needless squaring would lose digits."""
    units = matrix.new_tensor(balancing_scales(to_numpy(matrix.abs() + identity(len(matrix), matrix))))
    return torch.linalg.matrix_exp(matrix * (units / units[:, None])) * (units[:, None] / units)


class _SharedFlow(ForcedFlow):
    def __init__(self, equations: Equations, pieces: Tensor, factor: Callable[[float], Solve]) -> None:
        super().__init__(equations, pieces, lambda: KeptFactors(equations.pattern))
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


def linearised(system: System) -> System:
    """The tangent of `system` at rest, as far as its states and outputs go."""
    equations, x, u = system.equations, system.x_rest, system.u_rest
    steps = equations.difference_steps(x, torch.zeros_like(x))
    C = column_differences(partial(equations.output, u=u), x, steps)
    mass = equations.mass and equations.mass.matrix
    return from_matrices(equations.jacobian(x, u), np.zeros((len(x), 1)), C, E=mass, device=system.device)
