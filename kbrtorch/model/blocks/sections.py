"""Kernel sections at centres, which suit any kernel."""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from kbrtorch import kernels
from kbrtorch.model.algebra import Algebra, Rows, UnsupportedModelError, affine_map
from kbrtorch.model.blocks.block import ColumnChange, Dependence, FeatureBlock, Rebuilt
from kbrtorch.model.storage import storable
from kbrtorch.support.arrays import to_numpy


@storable
class Sections(FeatureBlock):
    """The terms k_j = K(v, c_j). In the control-affine form v = z, and the terms u_i k_j follow them.

    The coefficients are L⁻ᵀ times the weights, where L Lᵀ = K(c, c). Those of a wide kernel are large and
    cancel. The centres and length scales are frozen until `requires_grad_()` is called on them.

    Args:
        centres: (M, d). v is the first d entries of (z, u).
        kernel: K.
        n_factors: the number of inputs that multiply the sections. It is 0 in the general form.
    """

    name = "sections"
    terms_cancel = True

    def __init__(self, centres: Tensor, kernel: kernels.Kernel, n_factors: int = 0) -> None:
        super().__init__()
        self.centres = nn.Parameter(centres, requires_grad=False)
        self.kernel = copy.deepcopy(kernel).to(centres).requires_grad_(False)
        self.n_factors = n_factors

    @property
    def size(self) -> int:
        return (1 + self.n_factors) * len(self.centres)

    def forward(self, affine: Tensor) -> Tensor:
        return self.bind()(affine)

    def bind(self) -> Callable[[Tensor], Tensor]:
        kernel, end = self.kernel.against(self.centres.double()), 1 + self.centres.shape[1]

        def terms(affine: Tensor) -> Tensor:
            plain = kernel(affine[..., 1:end])
            products = [plain * affine[..., end + k, None] for k in range(self.n_factors)]
            return torch.cat([plain, *products], -1) if products else plain

        return terms

    def gram_root(self) -> Tensor:
        """Returns L, (M, M)."""
        gram = self.kernel(self.centres.double(), self.centres.double())
        return torch.linalg.cholesky_ex(gram + 1e-13 * gram.diagonal().diag()).L

    def coefficients(self, weights: Tensor) -> Tensor:
        by_factor = weights.unflatten(0, (1 + self.n_factors, -1))
        return torch.linalg.solve_triangular(self.gram_root().T, by_factor, upper=True).flatten(0, 1)

    def symbolic(self, algebra: Algebra, arguments: Rows) -> Rows:
        count, width = self.centres.shape
        v = algebra.columns(arguments, range(width))
        plain = _symbolic_kernel(algebra, self.kernel, v, to_numpy(self.centres))
        products = [plain * algebra.columns(arguments, [width + k] * count) for k in range(self.n_factors)]
        return algebra.joined([plain, *products])

    def cost(self, n_columns: int) -> float:
        return len(self.centres) * (n_columns + 12)

    def dependence(self, n_columns: int) -> Dependence:
        count, width = self.centres.shape
        factors = np.zeros((1 + self.n_factors, count, n_columns), bool)
        for k in range(self.n_factors):
            factors[1 + k, :, 1 + width + k] = True
        reads = factors.copy()
        reads[..., 1 : 1 + width] = True
        if isinstance(self.kernel, kernels.ScaledKernel):
            reads[..., 1 : 1 + width] &= to_numpy(self.kernel.length_scale) < kernels.UNSEEN / 2
        return Dependence(reads.reshape(-1, n_columns), factors.reshape(-1, n_columns))

    def with_columns(self, change: ColumnChange) -> Rebuilt:
        """The centres lose the columns that become constants. No section stays exactly the same."""
        width = self.centres.shape[1]
        kept = [column - 1 for column in change.kept[1:] if column <= width]
        kernel = copy.deepcopy(self.kernel)
        for each in kernel.modules():
            if isinstance(each, kernels.ScaledKernel) and each.log_length_scale.ndim:
                each.log_length_scale = nn.Parameter(each.log_length_scale[kept])
            if isinstance(each, kernels.Periodic):
                each.frequencies = nn.Parameter(each.frequencies[kept])
        block = Sections(self.centres.detach()[:, kept], kernel, change.n_inputs if self.n_factors else 0)
        return Rebuilt(block, [None] * block.size)

    def describe(self) -> str:
        # A length scale for each dimension would fill the line.
        kernel = re.sub(r"(length_scale|frequencies)=\[[^]]*]", "…", str(self.kernel))
        return f"{kernel} on {len(self.centres)} centres"

    def fault(self, n_columns: int) -> str | None:
        if self.centres.ndim != 2 or 1 + self.centres.shape[1] + self.n_factors != n_columns:
            return "do not fit the function's arguments"
        return None


def _symbolic_kernel(algebra: Algebra, kernel: kernels.Kernel, v: Rows, centres: np.ndarray) -> Rows:
    """Returns K(v, c_j) for every centre."""
    ones = np.ones(len(centres))
    if not kernels.is_built_in(kernel):
        raise UnsupportedModelError(
            f"{type(kernel).__name__} cannot be exported. Compose those in kbr.kernels."
        )
    if isinstance(kernel, kernels.Pair):
        left, right = (_symbolic_kernel(algebra, each, v, centres) for each in (kernel.left, kernel.right))
        return left * right if isinstance(kernel, kernels.Product) else left + right
    if isinstance(kernel, kernels.Constant):
        return affine_map(algebra, v, np.vstack([kernel.value * ones, 0 * centres.T]))
    if isinstance(kernel, kernels.Periodic):
        halves = to_numpy(kernel.frequencies) / 2
        sine = algebra.sin(affine_map(algebra, v, np.vstack([-centres @ halves, np.outer(halves, ones)])))
        return _power(sine * sine * -1 + 1, kernel.harmonics)
    assert isinstance(kernel, kernels.ScaledKernel)
    metric = np.ones(centres.shape[1]) / to_numpy(kernel.length_scale) ** 2
    inner = algebra.product(v, (centres * metric).T)
    if isinstance(kernel, kernels.Linear):
        return inner
    if isinstance(kernel, kernels.Polynomial):
        return _power(inner + 1, kernel.degree)
    squares = affine_map(algebra, v * v, np.vstack([centres**2 @ metric, np.outer(metric, ones)]))
    squared_distance = squares - inner * 2
    if not isinstance(kernel, kernels.Matern):
        return algebra.exp(squared_distance * -0.5)
    s = algebra.sqrt(algebra.maximum(squared_distance * (2 * kernel.nu), algebra.row(1e-30 * ones)))
    linear, quadratic = {0.5: (0.0, 0.0), 1.5: (1.0, 0.0), 2.5: (1.0, 1 / 3)}[kernel.nu]
    return (s * (s * quadratic + linear) + 1) * algebra.exp(s * -1)


def _power(base: Rows, exponent: int) -> Rows:
    return math.prod([base] * (exponent - 1), start=base)
