"""Users' matrices as checked sparse ones, and their products with tensors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu
from torch import Tensor

from kbrtorch.support.arrays import to_numpy


def as_matrix(values: Any, name: str, shape: tuple[int | None, int | None] = (None, None)) -> sp.csr_array:
    """A dense or sparse matrix of any real dtype, as finite float64 CSR."""
    if isinstance(values, Tensor) and values.layout != torch.strided and values.ndim == 2:
        entries = values.detach().to_sparse_coo().coalesce()
        values = sp.coo_array((to_numpy(entries.values()), tuple(to_numpy(entries.indices()))), entries.shape)
    elif isinstance(values, Tensor):
        values = to_numpy(values.to_dense())
    if not sp.issparse(values):
        values = np.atleast_2d(values)
    if values.dtype.kind not in "biuf" or values.ndim != 2:
        raise ValueError(f"{name} must be a matrix of real numbers, got {values.dtype} {values.shape}.")
    matrix = sp.csr_array(values.astype(float))
    if any(size not in (None, actual) for size, actual in zip(shape, matrix.shape, strict=True)):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise ValueError(f"{name} has shape {matrix.shape}, expected ({wanted}).")
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} holds NaN or infinity. Every entry must be finite.")
    return matrix


def on_rows(operator: Callable[[np.ndarray], np.ndarray], vectors: Tensor) -> Tensor:
    """Apply a SciPy operator on columns to `vectors` (..., n)."""
    columns = operator(to_numpy(vectors).reshape(-1, vectors.shape[-1]).T)
    return torch.from_numpy(columns.T).reshape(*vectors.shape[:-1], -1).to(vectors.device)


def is_singular(matrix: sp.csr_array, precision: float) -> bool:
    """Judged by its pivots, with rows and columns of equal size, so that units do not matter."""
    matrix = sp.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    pattern = sp.csr_matrix(matrix, copy=True)
    # Older SciPy takes no wider indices here.
    pattern.indices, pattern.indptr = pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32)
    if structural_rank(pattern) < matrix.shape[0]:
        return True
    matrix = sp.diags_array(1 / abs(matrix).sum(axis=1)) @ matrix
    try:
        pivots = abs(splu(sp.csc_array(matrix @ sp.diags_array(1 / abs(matrix).sum(axis=0)))).U.diagonal())
    except RuntimeError:
        return True
    return bool(pivots.min() <= precision * pivots.max())


def balancing_scales(sizes: np.ndarray) -> np.ndarray:
    """Powers of two d (n,), such that the rows and columns of sizes · d / d[:, None] are alike."""
    with np.errstate(invalid="ignore"):  # SciPy casts them to whole numbers too, for a permutation
        return scipy.linalg.matrix_balance(sizes, permute=False, separate=True)[1][0]
