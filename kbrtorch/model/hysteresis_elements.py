"""The elements of a hysteresis. The state h of each begins at zero, and follows u towards ± its width r:

    dh/du = min(1, (1 − sign(du) h/r)/softness).

With a softness near 0 it is a stop operator. One of those with a weight of 1 is backlash, and several make a
Prandtl–Ishlinskii model. A softness of 1 gives the Bouc-Wen model with β = γ, and 2 gives Dahl's.
"""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kbrtorch.model.storage import storable
from kbrtorch.model.transforms import Array
from kbrtorch.support.arrays import is_transformed, pad, to_numpy
from kbrtorch.support.compiler import CompilerError, load_library

_LOOP = """
#ifdef _WIN32
__declspec(dllexport)
#endif
void kbr_follow(double *x, const double *softness, long long runs, long long times, long long count) {
    for (long long at = 0; at < runs * times; at++) for (long long e = 0; e < count; e++, x++)
        *x = after_move(at % times ? x[-count] : 0, *x, softness[e]);
}
"""


@storable
@dataclass(frozen=True)
class Element:
    channel: int
    width: float
    softness: float
    weight: float


def after_move(x: Array, change: Array, softness: Array) -> tuple[Array, Array]:
    """Returns x = h/r after the input has changed by that many widths, and its derivative by the old x."""
    maths: Any = torch if isinstance(x, Tensor) else np
    sign = maths.where(change < 0, -1, 1)
    x, distance = sign * x, sign * change
    to_knee = (1 - softness - x).clip(0)
    elastic = maths.where(distance < to_knee, distance, to_knee)
    fading = maths.expm1((elastic - distance) / softness)
    return sign * (x + elastic - (1 - x - elastic) * fading), 1 + fading


@cache
def element_source() -> str:
    """Returns `after_move` in C."""
    return files("kbrtorch.model").joinpath("hysteresis_elements.c").read_text(encoding="utf-8")


def element_states(elements: Sequence[Element], path: Tensor, before: Tensor | None = None) -> Tensor:
    """Returns h (..., K, elements) along the inputs `path` (..., K, m), which may begin `before` (m,)."""
    first = path[..., :1, :] if before is None else before.to(path).expand_as(path[..., :1, :])
    widths, softness = path.new_tensor([(each.width, each.softness) for each in elements]).T
    changes = (path - torch.cat([first, path[..., :-1, :]], -2))[
        ..., [each.channel for each in elements]
    ] / widths
    x = _Following.apply(changes.detach(), softness)
    if changes.requires_grad or is_transformed():  # a Newton step of zero length gives them their gradient
        moved, slopes = after_move(pad(x[..., :-1, :], (0, 0, 1, 0)), changes, softness)
        x = x + _recursion(slopes, moved - x)
    return widths * x


class _Following(torch.autograd.Function):
    """The states x along the `changes` (..., K, elements), without a gradient. It also serves `vmap`."""

    @staticmethod
    def forward(changes: Tensor, softness: Tensor) -> Tensor:
        x, softnesses = (np.array(to_numpy(each), float, order="C") for each in (changes, softness))
        if (library := _library()) is not None:
            sizes = map(ctypes.c_longlong, (x[..., 0, 0].size, *x.shape[-2:]))
            library.kbr_follow(x.ctypes, softnesses.ctypes, *sizes)
        else:
            for k in range(x.shape[-2]):
                x[..., k, :] = after_move(x[..., k - 1, :] * (k > 0), x[..., k, :], softnesses)[0]
        return torch.from_numpy(x).to(changes)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, changes: Tensor, softness: Tensor) -> tuple[Tensor, int]:
        return _Following.apply(changes.movedim(in_dims[0], 0), softness), 0


@cache
def _library() -> ctypes.CDLL | None:
    head = "#include <math.h>\n#define KBR_MATH(name) name\ntypedef double real;\n"
    try:
        return load_library(head + element_source() + _LOOP)
    except CompilerError:
        return None


def _recursion(factors: Tensor, terms: Tensor) -> Tensor:
    """Returns x_k = factors_k x_(k−1) + terms_k along axis −2, from zero, by joining pairs of steps."""
    count = terms.shape[-2]
    if count == 1:
        return terms
    first, second = (..., slice(0, count - 1, 2), slice(None)), (..., slice(1, None, 2), slice(None))
    odd = _recursion(factors[second] * factors[first], factors[second] * terms[first] + terms[second])
    even = factors[..., ::2, :] * pad(odd, (0, 0, 1, 0))[..., : (count + 1) // 2, :] + terms[..., ::2, :]
    pairs = torch.stack([even[..., : count // 2, :], odd], -2).flatten(-3, -2)
    return torch.cat([pairs, even[..., count // 2 :, :]], -2)
