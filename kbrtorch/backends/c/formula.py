"""A kernel as a formula in a few quadratics of the point, which C and symbolic exports can evaluate."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kbrtorch import kernels
from kbrtorch.model.algebra import UnsupportedModelError
from kbrtorch.support.arrays import to_numpy

_MATERN_TERMS = {0.5: "0, 0", 1.5: "1, 0", 2.5: "1, (real)1 / 3"}


@dataclass(frozen=True)
class Formula:
    """K(v, c_j) as C in the leaves a[i] = quadratics[i, j] · (1, v) + curvature[i] · (0, v²)."""

    value: str
    slopes: list[str]  # ∂K/∂a[i], which may use the value as `kernel`
    quadratics: np.ndarray  # (leaves, M, 1 + d)
    curvature: np.ndarray  # (leaves, 1 + d)


def translate(kernel: kernels.Kernel, centres: np.ndarray) -> Formula:
    """For centres (M, d). With none, any formula will do, and the commonest saves compiling another."""
    if not len(centres):
        value, nothing = "power_of_two(a[0])", np.zeros((1, 1))
        return Formula(value, [f"(real){math.log(2)} * kernel"], nothing[:, :0, None], nothing)
    formula = _translate(kernel, centres, 0)
    slopes = [each.replace(formula.value, "kernel") for each in formula.slopes]
    return Formula(formula.value, slopes, formula.quadratics, formula.curvature)


def _translate(kernel: kernels.Kernel, centres: np.ndarray, first: int) -> Formula:
    if not kernels.is_built_in(kernel):
        raise UnsupportedModelError(f"{type(kernel).__name__} has no C form. Compose those in kbr.kernels.")
    if isinstance(kernel, kernels.Pair):
        left = _translate(kernel.left, centres, first)
        right = _translate(kernel.right, centres, first + len(left.slopes))
        sign, slopes = "+", left.slopes + right.slopes
        if isinstance(kernel, kernels.Product):
            sides = (left, right), (right, left)
            sign, slopes = "*", [f"({each}) * {other.value}" for one, other in sides for each in one.slopes]
        arrays = (left.quadratics, right.quadratics), (left.curvature, right.curvature)
        return Formula(f"({left.value} {sign} {right.value})", slopes, *map(np.concatenate, arrays))
    a, ones, flat = f"a[{first}]", np.ones(len(centres)), np.zeros(centres.shape[1])

    def leaf(value: str, slope: str, offsets: np.ndarray, rows: np.ndarray, squares: np.ndarray) -> Formula:
        return Formula(value, [slope], np.column_stack([offsets, rows])[None], np.append(0, squares)[None])

    if isinstance(kernel, kernels.Constant):
        return leaf(a, "no_pack", kernel.value * ones, 0 * centres, flat)
    if isinstance(kernel, kernels.Periodic):
        halves, count = to_numpy(kernel.frequencies).astype(float) / 2, kernel.harmonics
        slope = f"-{count} * sine(2 * {a}) * power(cosine_squared({a}), {count - 1})"
        return leaf(
            f"power(cosine_squared({a}), {count})", slope, -centres @ halves, np.outer(ones, halves), flat
        )
    assert isinstance(kernel, kernels.ScaledKernel)
    metric = flat + to_numpy(kernel.length_scale).astype(float) ** -2
    if isinstance(kernel, kernels.Linear):
        return leaf(a, "1 - no_pack", 0 * ones, centres * metric, flat)
    if isinstance(kernel, kernels.Polynomial):
        degree = kernel.degree
        return leaf(
            f"power({a}, {degree})", f"{degree} * power({a}, {degree - 1})", ones, centres * metric, flat
        )
    if isinstance(kernel, kernels.Matern):
        metric, arguments = metric * 2 * kernel.nu, f"({a}, {_MATERN_TERMS[kernel.nu]})"
        value, slope = f"matern{arguments}", f"matern_slope{arguments}"
    else:
        metric, value = metric / (-2 * math.log(2)), f"power_of_two({a})"
        slope = f"(real){math.log(2)} * {value}"
    return leaf(value, slope, centres**2 @ metric, -2 * centres * metric, metric)
