"""Kernels as modules that compose with `+` and `*`.

A kernel maps a (..., d) and b (M, d) to (..., M). A length scale ℓ is one number or one per dimension,
and is a trainable parameter.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from kbrtorch.support.arrays import ArrayLike, as_tensor, check_count
from kbrtorch.support.formulas import read_formula

__all__ = [
    "Constant",
    "Gaussian",
    "Kernel",
    "Linear",
    "Matern",
    "Periodic",
    "Polynomial",
    "Product",
    "Sum",
    "parse",
]

UNSEEN = 1e12  # a length scale that hides its dimension


class Kernel(nn.Module):
    """Base class. `str(kernel)` is a formula for `parse`, with length scales to four digits."""

    def against(self, b: Tensor) -> Callable[[Tensor], Tensor]:
        """a → K(a, b), with whatever depends on b alone worked out once."""
        return lambda a: self(a, b)

    def __add__(self, other: Kernel | float) -> Kernel:
        return Sum(self, other if isinstance(other, Kernel) else Constant(other))

    def __mul__(self, other: Kernel | float) -> Kernel:
        return Product(self, other if isinstance(other, Kernel) else Constant(other))

    # The order is kept, so that a formula gives back the very tree that it was written from.
    def __radd__(self, other: float) -> Kernel:
        return Sum(Constant(other), self)

    def __rmul__(self, other: float) -> Kernel:
        return Product(Constant(other), self)


class Constant(Kernel):
    """K(a, b) = value."""

    def __init__(self, value: float) -> None:
        super().__init__()
        if not 0 < value < math.inf:
            raise ValueError(f"A constant in a kernel must be positive, got {value}.")
        self.value = float(value)

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return a.new_full((*a.shape[:-1], len(b)), self.value)

    def __repr__(self) -> str:
        return repr(self.value)


class ScaledKernel(Kernel):
    """A kernel of a/ℓ and b/ℓ."""

    def __init__(self, length_scale: ArrayLike = 1.0) -> None:
        super().__init__()
        scale = as_tensor(length_scale, "length_scale").detach()
        if scale.ndim > 1 or not (scale > 0).all():
            raise ValueError(f"length_scale must be a positive number or a list of them, got {length_scale}.")
        self.log_length_scale = nn.Parameter(scale.log())

    @property
    def length_scale(self) -> Tensor:
        return self.log_length_scale.exp()

    def scaled(self, points: Tensor) -> Tensor:
        scale = self.length_scale
        if scale.ndim and len(scale) != points.shape[-1]:
            raise ValueError(
                f"The kernel has {len(scale)} length scales, but its points have {points.shape[-1]} "
                "dimensions. Give one length scale, or one per dimension."
            )
        return points / scale.to(points)

    def _arguments(self) -> str:
        return ""

    def __repr__(self) -> str:
        scale = self.length_scale
        numbers = ", ".join(f"{value:.4g}" for value in scale.flatten().tolist())
        scales = f"[{numbers}]" if scale.ndim else numbers
        return f"{type(self).__name__.lower()}({self._arguments()}length_scale={scales})"


class Linear(ScaledKernel):
    """K(a, b) = a·b / ℓ²."""

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return self.scaled(a) @ self.scaled(b).T


class Polynomial(ScaledKernel):
    """K(a, b) = (1 + a·b / ℓ²)^degree."""

    def __init__(self, degree: int = 3, length_scale: ArrayLike = 1.0) -> None:
        super().__init__(length_scale)
        check_count(degree, "degree")
        self.degree = int(degree)

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return (1 + self.scaled(a) @ self.scaled(b).T) ** self.degree

    def _arguments(self) -> str:
        return f"degree={self.degree}, "


class Gaussian(ScaledKernel):
    """K(a, b) = exp(−r²/2), with r = ‖(a − b)/ℓ‖."""

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return self.against(b)(a)

    def against(self, b: Tensor) -> Callable[[Tensor], Tensor]:
        b, scale = self.scaled(b), self.length_scale.to(b)
        # Moving the origin to far points keeps the expanded square from cancelling.
        origin = (b.detach().mean(0) / 16).round() * 16
        b = b - origin
        ones = torch.ones_like(b[:, :1])
        right = torch.cat([b, -ones / 2, (b * b).sum(1, keepdim=True) / -2], 1).T / math.log(2)

        def sections(a: Tensor) -> Tensor:
            a = a / scale - origin
            square = (a * a).sum(-1, keepdim=True)
            return (torch.cat([a, square, torch.ones_like(square)], -1) @ right).exp2()  # quicker than exp

        return sections


class Matern(ScaledKernel):
    """K = e⁻ˢ, (1 + s)e⁻ˢ or (1 + s + s²/3)e⁻ˢ for ν = 0.5, 1.5 or 2.5, with s = √(2ν)‖(a − b)/ℓ‖."""

    def __init__(self, nu: float = 2.5, length_scale: ArrayLike = 1.0) -> None:
        super().__init__(length_scale)
        if nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5, got {nu}.")
        self.nu = float(nu)

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        a, b = self.scaled(a), self.scaled(b)
        if b.shape[-1] <= 16:
            squared = (a.unsqueeze(-2) - b).square().sum(-1)
        else:  # less exact at r = 0, but needs no (..., M, d) array
            squared = (a * a).sum(-1, keepdim=True) - 2 * a @ b.T + (b * b).sum(-1)
        s = (2 * self.nu * squared.clamp_min(1e-30)).sqrt()  # the floor keeps the gradient finite
        factor = 1 if self.nu == 0.5 else 1 + s if self.nu == 1.5 else 1 + s + s * s / 3
        return factor * (-s).exp()

    def _arguments(self) -> str:
        return f"nu={self.nu}, "


class Periodic(Kernel):
    """K(a, b) = cos²ⁿ(ω·(a − b)/2), which spans the first n harmonics of the angle ω·a."""

    def __init__(self, frequencies: ArrayLike, harmonics: int = 1) -> None:
        super().__init__()
        check_count(harmonics, "harmonics")
        self.frequencies = nn.Parameter(as_tensor(frequencies, "frequencies").detach().flatten().clone())
        self.harmonics = int(harmonics)

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        if len(self.frequencies) != b.shape[-1]:
            raise ValueError(f"The kernel needs {b.shape[-1]} frequencies, one for each dimension.")
        halves = self.frequencies.to(b) / 2
        return ((a @ halves)[..., None] - b @ halves).cos() ** (2 * self.harmonics)

    def __repr__(self) -> str:
        numbers = ", ".join(f"{value:.4g}" for value in self.frequencies.tolist())
        return f"periodic(harmonics={self.harmonics}, frequencies=[{numbers}])"


class Pair(Kernel):
    """Two kernels combined."""

    def __init__(self, left: Kernel, right: Kernel) -> None:
        super().__init__()
        self.left, self.right = left, right


class Sum(Pair):
    """K = left + right."""

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return self.left(a, b) + self.right(a, b)

    def __repr__(self) -> str:
        return f"({self.left} + {self.right})"


class Product(Pair):
    """K = left · right."""

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return self.left(a, b) * self.right(a, b)

    def __repr__(self) -> str:
        return f"({self.left} * {self.right})"


_BY_NAME = {kind.__name__.lower(): kind for kind in (Linear, Polynomial, Gaussian, Matern, Periodic)}


def is_built_in(kernel: nn.Module) -> bool:
    """Whether it is one of this module's classes, which files, C and the exports can represent."""
    return type(kernel).__module__ == __name__


def parse(formula: str | Kernel) -> Kernel:
    """The kernel for a formula such as "linear + 0.5 * gaussian([1, 2])". A kernel is returned as it is."""
    if isinstance(formula, Kernel):
        return formula
    kernel = read_formula(formula, _BY_NAME, "linear + gaussian(length_scale=2)")
    return kernel if isinstance(kernel, Kernel) else Constant(kernel)
