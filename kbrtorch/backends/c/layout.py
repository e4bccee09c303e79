"""A model as the C source sees it: macros for its shape, its sizes, and one flat array of weights."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from importlib.resources import files

import numpy as np
import torch

from kbrtorch.backends.c.build import Build, widened
from kbrtorch.backends.c.formula import translate
from kbrtorch.backends.c.parameters import ChainRule, PackedFunction
from kbrtorch.model.algebra import UnsupportedModelError
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.envelope import Envelope
from kbrtorch.model.expansion import Expansion
from kbrtorch.support.arrays import to_numpy
from kbrtorch.support.eager import eager

CORE = ("packs.c", "expansion.c", "steps.c")


@dataclass(frozen=True)
class Layout:
    """It stays valid while only the model's trained parameters change, in place."""

    build: Build
    shape_macros: str
    step_macros: str
    sizes: np.ndarray
    functions: tuple[PackedFunction, PackedFunction]
    fixed_weights: np.ndarray  # all of them, but with zeros at `trained`
    trained: np.ndarray  # the places of the coefficients and the directions
    of_envelope: np.ndarray  # the places of the envelope's numbers

    def weights(self) -> np.ndarray:
        """Returns the array for the model's present parameters."""
        weights = self.build.aligned(self.fixed_weights)
        parts = [part for each in self.functions for part in (each.coefficients(), each.vectors())]
        weights[self.trained] = np.concatenate(parts, None)
        return weights

    def with_envelope(self, envelope: Envelope) -> Layout:
        """Returns the layout after a change to the numbers of the envelope."""
        weights = self.fixed_weights.copy()
        weights[self.of_envelope] = np.concatenate(_envelope_arrays(envelope, self.build), None)
        return replace(self, step_macros=_step_macros(envelope, self.build), fixed_weights=weights)

    @property
    def max_step(self) -> float:
        return float(self.fixed_weights[0])

    @cached_property
    def macros(self) -> str:
        return self.shape_macros + self.step_macros

    def chain_rule(self) -> ChainRule:
        """Returns that at the model's present parameters."""
        dynamics, output = self.functions
        return ChainRule(
            dynamics, output, dynamics.n_outputs * output.n_outputs if self.build.observes else 0
        )

    @property
    def source(self) -> str:
        return f"{self.macros}\n{c_text(*CORE)}"


@cache
def c_text(*names: str, package: str = "kbrtorch.backends.c") -> str:
    folder = files(package)
    return "".join(folder.joinpath(name).read_text(encoding="utf-8") for name in names)


def check_closure(model: Dynamics) -> None:
    if not model.is_projected:
        raise UnsupportedModelError(
            f"A model with a {type(model.closure).__name__} needs the original states at every step, and "
            "runs only in torch. Reduce with closure='projected'."
        )


@eager
@torch.no_grad()
def lay_out(model: Dynamics, build: Build) -> Layout:
    check_closure(model)
    n_affine = 1 + model.order + model.n_inputs
    dynamics, output = (PackedFunction(each, n_affine, build) for each in model.functions)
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
    if build.observes:
        macros["KBR_OBSERVES"] = 1
    head, *continuations = _envelope_arrays(model.envelope, build)
    parts, of_envelope, trained, sizes = [head], [np.arange(head.size)], [], []
    for prefix, function, packed, continuation in zip(
        ("FIELD", "OUTPUT"), model.functions, (dynamics, output), continuations, strict=True
    ):
        first = sum(each.size for each in parts)
        shape, counts, arrays, places = _expansion(function, packed, build)
        macros |= {f"{prefix}_{name}": value for name, value in shape.items()}
        parts += [continuation, *map(build.padded, arrays)]
        of_envelope.append(first + np.arange(continuation.size))
        trained += [first + continuation.size + each for each in places]
        sizes += counts
    return Layout(
        build,
        defined(macros),
        _step_macros(model.envelope, build),
        np.array(sizes, np.intc),
        (dynamics, output),
        *(np.concatenate(each, None) for each in (parts, trained, of_envelope)),
    )


def _envelope_arrays(envelope: Envelope, build: Build) -> list[np.ndarray]:
    """Returns `struct weights`, and the slopes of the two functions beyond the limits. All are padded."""
    values = {name: to_numpy(each).astype(float) for name, each in envelope.named_buffers()}
    head = [np.array([values[name] for name in ("max_step", "stiff", "stages")])]
    head += [values["u_shift"], 1 / values["u_scale"], values["y_shift"], values["y_scale"]]
    head += [values[name] for name in ("y_limits", "z_limits", "u_limits")]
    head += [values[name] for name in ("z_region", "u_region", "axes", "axes_region")]
    both = (
        np.hstack([values[f"{name}_slope"], values[f"{name}_input_slope"]]) for name in ("dynamics", "output")
    )
    slopes = (build.padded(each.T) for each in both)
    return [np.concatenate([build.padded(each) for each in head], None), *slopes]


def _step_macros(envelope: Envelope, build: Build) -> str:
    if not build.fixed_sizes:
        return ""
    return defined({"KBR_EXPONENTIAL": int(envelope.stiff), "KBR_STAGES": int(envelope.stages)})


def defined(macros: dict[str, object]) -> str:
    return "".join(f"#define {name} {value}\n" for name, value in macros.items())


@lru_cache(64)
def monomial_tables(monomials: tuple[tuple[int, ...], ...], n_affine: int) -> tuple[list[int], np.ndarray]:
    """Returns how C computes the monomials, and their derivatives. Places count through (a, monomials).

    The first result holds, for each monomial, an earlier term and the affine term that multiplies it. The
    second has rows (k, j, n, i), which say that ∂ monomial k/∂a_j is n times term i.
    """
    place: dict[tuple[int, ...], int] = {(j,): j for j in range(n_affine)}
    place |= {each: k for k, each in enumerate(monomials, n_affine)}
    pairs = [place[half] for each in monomials for half in (each[:-1], each[-1:])]
    derivatives = [
        (k, j, n, place[each[: each.index(j)] + each[each.index(j) + 1 :]])
        for k, each in enumerate(monomials)
        for j, n in Counter(each).items()
    ]
    return pairs, np.array(derivatives, int).reshape(-1, 4)


def polynomial_derivative(function: PackedFunction, variables: tuple[int, ...], build: Build) -> np.ndarray:
    """Returns the coefficients (variables, terms, outputs) of `struct derivative`, for places in (z, u)."""
    coefficients = np.zeros((function.n_terms, function.n_outputs))
    coefficients[function.places] = function.coefficients()
    rows, terms, powers, sources = _derivative_table(function.factors, function.n_affine, variables)
    values = np.zeros((len(variables), 1 + terms.max(), build.whole(function.n_outputs)))
    values[rows, terms, : function.n_outputs] = powers[:, None] * coefficients[sources]
    return values


@lru_cache(64)
def _derivative_table(
    monomials: tuple[tuple[int, ...], ...], n_affine: int, variables: tuple[int, ...]
) -> np.ndarray:
    """Returns four rows, with a column for each nonzero coefficient of the derivative.

    They hold its variable, its term, and the power and the polynomial's term that it is the product of.
    """
    row_of = {1 + place: row for row, place in enumerate(variables)}
    of_monomials = (monomial_tables(monomials, n_affine)[1] + [n_affine, 0, 0, 0]).tolist()
    every = [(j, j, 1, 0) for j in row_of] + of_monomials
    return np.array([(row_of[j], term, power, source) for source, j, power, term in every if j in row_of]).T


def _expansion(
    function: Expansion, packed: PackedFunction, build: Build
) -> tuple[dict[str, object], list[int], list[np.ndarray], list[np.ndarray]]:
    """Returns its macros, its sizes, its arrays as in `struct expansion`, and the places that are trained."""
    n_affine, outputs = packed.n_affine, packed.n_outputs
    kernel = translate(function.kernel, to_numpy(function.centres).astype(float))

    def in_packs(rows: np.ndarray) -> np.ndarray:
        """Arranges (..., count, at most n_affine) as (packs, ..., n_affine, in_pack)."""
        columns = build.padded(widened(rows, n_affine).swapaxes(-1, -2))
        return np.moveaxis(columns.reshape(*columns.shape[:-1], -1, build.in_pack), -2, 0)

    centres, directions = in_packs(kernel.quadratics), in_packs(np.zeros((packed.n_directions, n_affine)))
    pairs = monomial_tables(packed.factors, n_affine)[0]
    n_pinned = function.n_columns - 1 if function.pinned else 0
    sizes = [packed.n_monomials, len(centres), packed.n_copies, len(directions), n_pinned, *pairs]
    shape: dict[str, object] = {
        "LEAVES": len(kernel.slopes),
        "KERNEL(a)": kernel.value,
        "SLOPES(a, kernel)": ", ".join(kernel.slopes),
    }
    if build.fixed_sizes:
        shape |= {"SIZES": ", ".join(map(str, sizes)), "TERM_PACKS": packed.n_terms // build.in_pack}
    if build.fixed_sizes and build.lanes > 1:
        shape["POLYNOMIAL(C, a)"] = _by_horners_rule(n_affine, pairs)
    arrays = [np.zeros((packed.n_terms, outputs)), widened(kernel.curvature, n_affine), centres]
    of_coefficients = packed.places[:, None] * build.whole(outputs) + np.arange(outputs)
    numbers = sum(build.padded(each).size for each in arrays) + np.arange(directions.size)
    by_direction = numbers.reshape(directions.shape).swapaxes(1, 2).reshape(-1, n_affine)
    count, width = packed.vectors().shape
    return shape, sizes, [*arrays, directions], [of_coefficients, by_direction[:count, :width]]


def _by_horners_rule(n_affine: int, pairs: list[int]) -> str:
    """Returns C in the coefficients C(k) and the affine terms a. Loops would take far longer to compile."""
    links = [(0, k) for k in range(n_affine)] + list(zip(pairs[::2], pairs[1::2], strict=True))
    sums = [f"C({k})" for k in range(len(links))]
    for k in range(len(links) - 1, 0, -1):
        earlier, factor = links[k]
        sums[earlier] += f" + ({sums[k]}) * a[{factor}]"
    return sums[0]
