"""A model as the C source sees it: macros for its shape, and one flat array for `struct weights`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np
import torch

from kbrtorch import kernels
from kbrtorch.arrays import to_numpy
from kbrtorch.closures import ProjectedClosure
from kbrtorch.expansion import KernelExpansion
from kbrtorch.reduced.dynamics import Dynamics

_LOG2_E = 1 / math.log(2)
_MATERN_TERMS = {0.5: "0, 0", 1.5: "1, 0", 2.5: "1, (real)1 / 3"}


class UnsupportedModelError(ValueError):
    """The model has a part that the C source cannot compute."""


@dataclass(frozen=True)
class _Leaf:
    """The quadratic offset_j + slope_j · v + curvature · v², for each centre j."""

    offset: np.ndarray  # (M,)
    slope: np.ndarray  # (M, d)
    curvature: np.ndarray  # (d,)


@cache
def c_text(name: str) -> str:
    return files("kbrtorch.reduced.native").joinpath(name).read_text(encoding="utf-8")


@torch.no_grad()
def lay_out(
    model: Dynamics, lanes: int = 1, across_runs: bool = False, real: str = "double"
) -> tuple[str, np.ndarray]:
    """The C source specialised to the model's shape, and the model's weights."""
    if not isinstance(model.closure, ProjectedClosure):
        raise UnsupportedModelError(
            f"A model with a {type(model.closure).__name__} needs the original states at every step, and "
            "has no C form. Reduce with closure='projected'."
        )
    envelope = {name: to_numpy(values).astype(float) for name, values in model.envelope.named_buffers()}
    macros: dict[str, object] = {
        "KBR_REAL": real,
        "KBR_MATH(name)": "name" if real == "double" else "name##f",
        "KBR_LANES": lanes,
        "KBR_ACROSS_RUNS": int(across_runs),
        "KBR_ORDER": model.order,
        "KBR_INPUTS": model.n_inputs,
        "KBR_OUTPUTS": model.n_outputs,
    }
    parts = [envelope["max_step"], envelope["stiff"], envelope["u_shift"], 1 / envelope["u_scale"]]
    parts += [envelope[name] for name in ("y_shift", "y_scale", "z_limits", "z_region", "u_region")]
    centres: list[np.ndarray] = []
    for prefix, function, beyond in (
        ("FIELD", model.closure.regression, envelope["dynamics_slope"]),
        ("OUTPUT", model.output_map, envelope["output_slope"]),
    ):
        shape, arrays, blocks = _expansion(
            function, beyond, model.order + model.n_inputs, 1 if across_runs else lanes
        )
        macros |= {f"{prefix}_{name}": value for name, value in shape.items()}
        parts += arrays
        centres.append(blocks)
    source = "".join(f"#define {name} {value}\n" for name, value in macros.items())
    return f"{source}\n{c_text('core.c')}", np.concatenate([part.ravel() for part in parts + centres])


def _expansion(
    function: KernelExpansion, beyond: np.ndarray, width: int, block: int
) -> tuple[dict[str, object], list[np.ndarray], np.ndarray]:
    """Its macros, its part of `struct weights`, and its centres (blocks, rows, block)."""
    centres, coefficients = (
        to_numpy(each).astype(float) for each in (function.centres, function.coefficients())
    )
    count, dimensions = centres.shape
    leaves: list[_Leaf] = []
    formula = _formula(function.kernel, centres, leaves)
    affine, weights = np.split(coefficients, [function.n_affine])
    columns = [np.column_stack([leaf.offset, leaf.slope]) for leaf in leaves]
    rows = np.hstack([*columns, *np.split(weights, function.n_copies)])
    padded = np.zeros((math.ceil(count / block) * block, rows.shape[1]))  # spare centres have no weight
    padded[:count] = rows
    shape: dict[str, object] = {
        "INPUTS": function.n_inputs,
        "DIMENSIONS": dimensions,
        "BLOCKS": len(padded) // block,
        "ROWS": rows.shape[1],
        "COPIES": function.n_copies,
        "LEAVES": len(leaves),
        "PINNED": int(function.pinned),
        "KERNEL(a)": formula,
    }
    curvature = np.stack([leaf.curvature for leaf in leaves])
    blocked = padded.reshape(-1, block, rows.shape[1]).transpose(0, 2, 1)
    return shape, [_widened(affine.T, 1 + width), beyond, _widened(curvature, width)], blocked


def _widened(matrix: np.ndarray, width: int) -> np.ndarray:
    return np.hstack([matrix, np.zeros((len(matrix), width - matrix.shape[1]))])


def _formula(kernel: kernels.Kernel, centres: np.ndarray, leaves: list[_Leaf]) -> str:
    """The kernel as a C expression in a[i], appending the quadratic behind each a[i] to `leaves`."""
    if type(kernel).__module__ != kernels.__name__:
        raise UnsupportedModelError(f"{type(kernel).__name__} has no C form. Compose those in kbr.kernels.")
    if isinstance(kernel, kernels.Pair):
        sign = "+" if isinstance(kernel, kernels.Sum) else "*"
        return f"({_formula(kernel.left, centres, leaves)} {sign} {_formula(kernel.right, centres, leaves)})"
    a, ones, flat = f"a[{len(leaves)}]", np.ones(len(centres)), np.zeros(centres.shape[1])
    if isinstance(kernel, kernels.Constant):
        leaves.append(_Leaf(kernel.value * ones, 0 * centres, flat))
        return a
    assert isinstance(kernel, kernels.ScaledKernel)
    metric = flat + to_numpy(kernel.length_scale).astype(float) ** -2
    if isinstance(kernel, kernels.Linear):
        leaves.append(_Leaf(0 * ones, centres * metric, flat))
        return a
    if isinstance(kernel, kernels.Polynomial):
        leaves.append(_Leaf(ones, centres * metric, flat))
        return f"power({a}, {kernel.degree})"
    metric = metric * (2 * kernel.nu if isinstance(kernel, kernels.Matern) else -_LOG2_E / 2)
    leaves.append(_Leaf(centres**2 @ metric, -2 * centres * metric, metric))
    return (
        f"matern({a}, {_MATERN_TERMS[kernel.nu]})"
        if isinstance(kernel, kernels.Matern)
        else f"power_of_two({a})"
    )
