"""Structures: M q″ + D q′ + K q = B u + g(q, q′, u), y = C q."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from kbrtorch.solvers.jobs import Advance
from kbrtorch.solvers.matrices import as_matrix
from kbrtorch.solvers.modal import ModalIntegrator, Modes
from kbrtorch.support.arrays import resolve_device
from kbrtorch.systems.linear import LinearSystem, Products, input_and_output_matrices
from kbrtorch.systems.system import System

Nonlinear = Callable[[Tensor, Tensor, Tensor], Tensor]

_LARGE = 40  # unknowns, past which the outputs' gradients come from the linearisation


def from_second_order(
    M: Any, D: Any, K: Any, B: Any, C: Any, *, nonlinear: Nonlinear | None = None, **options: Any
) -> System:
    """M q″ + D q′ + K q = B u + nonlinear(q, q′, u), y = C q, from dense or sparse matrices.

    The state is (q, q′). `nonlinear` is a batched torch function that gives forces. D may be None.
    `options` are those of `System`.
    """
    n = as_matrix(M, "M").shape[0]
    empty = sp.csr_array((n, n))
    M, D, K = (
        as_matrix(empty if each is None else each, name, (n, n))
        for name, each in zip("MDK", (M, D, K), strict=True)
    )
    B, C = input_and_output_matrices(B, C, n)
    device, eye = resolve_device(options.get("device", "cpu")), sp.eye_array(n)
    A, E = (
        sp.csr_array(sp.block_array(each)) for each in ([[empty, eye], [-K, -D]], [[eye, None], [None, M]])
    )
    force = Products(A, sp.csr_array(sp.vstack([0 * B, B])), device)
    output = Products(sp.csr_array(sp.hstack([C, 0 * C])), sp.csr_array((C.shape[0], B.shape[1])), device)
    if nonlinear is None:
        return _LinearStructure(force, output, E, **options).with_matrices(M, D, K, B, None)

    def f(x: Tensor, u: Tensor) -> Tensor:
        forces = nonlinear(x[..., :n], x[..., n:], u)
        if forces.shape != (*x.shape[:-1], n):
            raise ValueError(f"nonlinear gave shape {tuple(forces.shape)}, but needs one force for each of q")
        return force(x, u) + torch.nn.functional.pad(forces, (n, 0))

    system = _Structure(f, output, 2 * n, B.shape[1], mass=E, **options)
    system.balance_linearised = n > _LARGE  # its adjoints would have to follow every swing
    return system.with_matrices(M, D, K, B, nonlinear)


class _Structure(System):
    """Stepped in its modes for as long as that works, and by the general solver from then on."""

    def with_matrices(
        self, M: sp.csr_array, D: sp.csr_array, K: sp.csr_array, B: sp.csr_array, nonlinear: Nonlinear | None
    ) -> System:
        self._matrices, self._nonlinear = (M, D, K), nonlinear
        self._input_matrix = torch.from_numpy(B.toarray()).to(self.device)
        return self

    @cached_property
    def _modes(self) -> Modes | None:
        return Modes.of(*self._matrices, self.device)

    def _forces(self, x: Tensor, u: Tensor) -> Tensor:
        forces, (q, speed) = u @ self._input_matrix.T, x.chunk(2, -1)
        return forces if self._nonlinear is None else forces + self._nonlinear(q, speed, u)

    def advancer(self, starts: Tensor, tolerance: float) -> Advance:
        general = super().advancer
        if self.is_stepped_exactly or self._modes is None:
            return general(starts, tolerance)
        modal, fallback = ModalIntegrator(self._modes, self._forces, tolerance), list[Advance]()

        def advance(x: Tensor, pieces: Tensor, start: float, duration: float) -> Tensor:
            if not fallback and (reached := modal.advance(x, pieces, duration)) is not None:
                return reached
            fallback[:] = fallback or [general(x, tolerance)]
            return fallback[0](x, pieces, start, duration)

        return advance


class _LinearStructure(_Structure, LinearSystem):
    pass
