"""A model as the C source sees it: macros for its shape, its sizes, and one flat array of weights."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING

import numpy as np
import torch

from kbrtorch.closures import ProjectedClosure
from kbrtorch.native.formula import UnsupportedModelError, translate
from kbrtorch.regression.expansion import KernelExpansion
from kbrtorch.support.arrays import to_numpy

if TYPE_CHECKING:
    from kbrtorch.reduced.dynamics import Dynamics

CORE = ("packs.c", "expansion.c", "steps.c")


@dataclass(frozen=True)
class Build:
    """How the source is compiled."""

    lanes: int = 1
    across_runs: bool = False
    fixed_sizes: bool = True  # faster, but each size of model needs its own library
    real: str = "double"
    unknown: int = 0  # how many inputs the filter estimates

    @property
    def in_pack(self) -> int:
        return 1 if self.across_runs else self.lanes

    @property
    def dtype(self) -> type[np.floating]:
        return np.float32 if self.real == "float" else np.float64

    @property
    def optimisation(self) -> str:
        """The code for one run is unrolled by hand, and would only compile slower."""
        return "-O3" if self.across_runs else "-O2"

    def padded(self, values: np.ndarray) -> np.ndarray:
        """With zeros along the last axis, up to whole packs."""
        return widened(values, self.whole(values.shape[-1]))

    def aligned(self, values: np.ndarray) -> np.ndarray:
        """A flat copy in its reals, that begins where a pack can."""
        room = np.empty(values.size + self.lanes, self.dtype)
        inside = room[-room.ctypes.data // room.itemsize % self.lanes :][: values.size]
        inside[:] = values.ravel()
        return inside

    def whole(self, count: int) -> int:
        return math.ceil(count / self.in_pack) * self.in_pack


@dataclass(frozen=True)
class Layout:
    macros: str
    sizes: np.ndarray
    weights: np.ndarray
    trained: np.ndarray  # the places in `weights` of the coefficients and the directions

    @torch.no_grad()
    def retrained(self, model: Dynamics) -> Layout:
        """For a model in which only those have changed. It takes a tenth of the time of `lay_out`."""
        weights, functions = self.weights.copy(), (model.closure.regression, model.output_map)
        weights[self.trained] = np.concatenate([part for each in functions for part in _trained(each)], None)
        return replace(self, weights=weights)

    @property
    def source(self) -> str:
        return f"{self.macros}\n{c_text(*CORE)}"


@cache
def c_text(*names: str) -> str:
    folder = files("kbrtorch.native")
    return "".join(folder.joinpath(name).read_text(encoding="utf-8") for name in names)


def check_closure(model: Dynamics) -> None:
    if not isinstance(model.closure, ProjectedClosure):
        raise UnsupportedModelError(
            f"A model with a {type(model.closure).__name__} needs the original states at every step, and "
            "runs only in torch. Reduce with closure='projected'."
        )


@torch.no_grad()
def lay_out(model: Dynamics, build: Build) -> Layout:
    check_closure(model)
    envelope = {name: to_numpy(values).astype(float) for name, values in model.envelope.named_buffers()}
    macros: dict[str, object] = {
        "KBR_SINGLE": int(build.real == "float"),
        "KBR_LANES": build.lanes,
        "KBR_ACROSS_RUNS": int(build.across_runs),
        "KBR_ORDER": model.order,
        "KBR_INPUTS": model.n_inputs,
        "KBR_OUTPUTS": model.n_outputs,
    }
    if build.unknown:
        macros["KBR_UNKNOWN"] = build.unknown
    if build.fixed_sizes:
        macros |= {"KBR_EXPONENTIAL": int(envelope["stiff"]), "KBR_STAGES": int(envelope["stages"])}
    lists = [np.array([envelope[name] for name in ("max_step", "stiff", "stages")])]
    lists += [envelope["u_shift"], 1 / envelope["u_scale"]]
    lists += [
        envelope[name]
        for name in ("y_shift", "y_scale", "z_limits", "z_region", "u_region", "axes", "axes_region")
    ]
    sizes: list[int] = []
    trained: list[np.ndarray] = []
    for prefix, function, beyond in (
        ("FIELD", model.closure.regression, envelope["dynamics_slope"]),
        ("OUTPUT", model.output_map, envelope["output_slope"]),
    ):
        lists.append(beyond.T)
        first = sum(build.padded(each).size for each in lists)
        shape, counts, arrays, places = _expansion(function, 1 + model.order + model.n_inputs, build)
        macros |= {f"{prefix}_{name}": value for name, value in shape.items()}
        lists += arrays
        sizes += counts
        trained += [first + each for each in places]
    return Layout(
        "".join(f"#define {name} {value}\n" for name, value in macros.items()),
        np.array(sizes, np.intc),
        np.concatenate([build.padded(each) for each in lists], None),
        np.concatenate(trained, None),
    ).retrained(model)


def term_places(function: KernelExpansion, affine: int, build: Build) -> tuple[np.ndarray, int]:
    """Where each of the function's terms lies among those of the C source, and how many that has."""
    places = [np.arange(function.n_affine)]
    monomials = affine + np.arange(function.n_monomials)
    end, groups = build.whole(affine + len(monomials)), []
    for count in [len(function.centres)] * function.n_copies + [function.n_directions] * 2:
        groups.append(end + np.arange(count))
        end += build.whole(count)
    places += [*groups[:-2], monomials, *groups[-2:]]
    return np.concatenate(places), end


def _trained(function: KernelExpansion) -> list[np.ndarray]:
    vectors = [] if function.directions is None else [function.directions.seen()]
    return [to_numpy(each) for each in (function.coefficients(), *vectors)]


def _expansion(
    function: KernelExpansion, affine: int, build: Build
) -> tuple[dict[str, object], list[int], list[np.ndarray], list[np.ndarray]]:
    """Its macros, its sizes, its arrays in the order of `struct expansion`, and where `_trained` goes."""
    places, terms = term_places(function, affine, build)
    outputs, count = len(function.scale), function.n_directions
    kernel = translate(function.kernel, to_numpy(function.centres).astype(float))

    def in_packs(rows: np.ndarray) -> np.ndarray:
        """(..., count, at most `affine`) as (packs, ..., affine, in_pack)."""
        columns = build.padded(widened(rows, affine).swapaxes(-1, -2))
        return np.moveaxis(columns.reshape(*columns.shape[:-1], -1, build.in_pack), -2, 0)

    centres, directions = in_packs(kernel.quadratics), in_packs(np.zeros((count, affine)))
    sizes = [function.n_monomials, len(centres), function.n_copies, len(directions)]
    sizes.append(function.pinned * (function.n_affine - 1))
    sizes += (pairs := [] if function.monomials is None else function.monomials.pairs(affine))
    shape: dict[str, object] = {
        "LEAVES": len(kernel.slopes),
        "KERNEL(a)": kernel.value,
        "SLOPES(a, kernel)": ", ".join(kernel.slopes),
    }
    if build.fixed_sizes:
        shape |= {"SIZES": ", ".join(map(str, sizes)), "TERM_PACKS": terms // build.in_pack}
    if build.fixed_sizes and build.lanes > 1:
        shape["POLYNOMIAL(C, a)"] = _by_horners_rule(affine, pairs)
    arrays = [np.zeros((terms, outputs)), widened(kernel.curvature, affine), centres]
    trained = [places[:, None] * build.whole(outputs) + np.arange(outputs)]
    if function.directions is not None:
        numbers = sum(build.padded(each).size for each in arrays) + np.arange(directions.size)
        by_direction = numbers.reshape(directions.shape).swapaxes(1, 2).reshape(-1, affine)
        trained.append(by_direction[:count, : function.directions.vectors.shape[1]])
    return shape, sizes, [*arrays, directions], trained


def _by_horners_rule(affine: int, pairs: list[int]) -> str:
    """C in the coefficients C(k) and the affine terms a. Loops would take far longer to compile."""
    links = [(0, k) for k in range(affine)] + list(zip(pairs[::2], pairs[1::2], strict=True))
    sums = [f"C({k})" for k in range(len(links))]
    for k in range(len(links) - 1, 0, -1):
        earlier, factor = links[k]
        sums[earlier] += f" + ({sums[k]}) * a[{factor}]"
    return sums[0]


def widened(values: np.ndarray, width: int) -> np.ndarray:
    if values.shape[-1] == width:
        return values
    wide = np.zeros((*values.shape[:-1], width))
    wide[..., : values.shape[-1]] = values
    return wide
