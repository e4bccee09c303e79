"""From two sets of Gramian samples to the map Π and its singular values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from kbrtorch.balancing.maps import BalancingMap, GradientMap, KernelMap
from kbrtorch.gramians import Samples
from kbrtorch.kernels import Kernel, Linear
from kbrtorch.solvers.equations import DENSE_STATES
from kbrtorch.support.arrays import check_count, identity

MOST_DIRECTIONS = 200  # found when a full SVD would be too large


@dataclass(frozen=True)
class Balancing:
    """Balanced coordinates in order of importance, with the samples that they came from."""

    singular_values: Tensor
    full_map: BalancingMap  # to as many coordinates as the numerical rank
    kernel: Kernel
    controllability: Samples
    observability: Samples

    @property
    def rank(self) -> int:
        return self.full_map.weights.shape[1]

    def truncate(self, order: int) -> BalancingMap:
        """Π to the first `order` coordinates."""
        check_count(order, "order")
        if order > self.rank:
            raise ValueError(
                f"order is {order}, but the numerical rank of the balancing is {self.rank}. "
                "Lower the order, or use richer inputs or a nonlinear kernel."
            )
        return self.full_map.with_weights(self.full_map.weights[:, :order])


@torch.no_grad()
def paper(reached: Samples, seen: Samples, kernel: Kernel, x_rest: Tensor, jitter: float = 1e-3) -> Balancing:
    """K_c and K_o diagonalised together: L Lᵀ = K_c + jitter · I, Lᵀ K_o L = U Σ² Uᵀ, T = Σ^½ Uᵀ L⁻¹."""
    if len(reached.points) != len(seen.points):
        raise ValueError(
            f"The paper's method pairs its samples, but there are {len(reached.points)} for controllability "
            f"and {len(seen.points)} for observability. Use method='hankel', which takes any numbers."
        )
    K_c, K_o = reached.kernel_matrix(kernel), seen.kernel_matrix(kernel)
    L, failed = torch.linalg.cholesky_ex(K_c + jitter * identity(len(K_c), K_c))
    if failed:
        raise ValueError(f"K_c + {jitter} I is not positive definite. Use smaller amplitudes, or 'hankel'.")
    squares, U = torch.linalg.eigh(L.T @ K_o @ L)
    squares, U = squares.flip(0).clamp_min(0), U.flip(1)
    rank = _rank(squares)
    weights = torch.linalg.solve_triangular(L.T, U[:, :rank], upper=True) * squares[:rank] ** 0.25
    full_map = KernelMap(weights, x_rest, kernel, reached.points)
    return Balancing(squares.sqrt(), full_map, kernel, reached, seen)


@torch.no_grad()
def hankel(reached: Samples, seen: Samples, kernel: Kernel, x_rest: Tensor) -> Balancing:
    """U Σ Vᵀ = √w_o K(d, x) √w_c with features centred on rest, and Π(x) = Σ^-½ Uᵀ √w_o k_o(x)."""
    if isinstance(kernel, Linear):
        return _linear(reached, seen, kernel, x_rest)
    reached.check_size()
    seen.check_size()
    points = torch.cat([seen.points, torch.zeros_like(x_rest)[None]])
    # Centring d on the rest point is the same as one more section, at the rest point.
    mix = torch.cat([seen.weights.sqrt().diag(), -seen.weights.sqrt()[None]])
    return _from_sections(KernelMap(mix, x_rest, kernel, points), reached, seen, kernel)


@torch.no_grad()
def gradient(reached: Samples, seen: Samples, kernel: Kernel, x_rest: Tensor) -> Balancing:
    """States balanced against output gradients (kernel CoBRAS).

    The kernel sees each state in proportion to its effect on the outputs, scaled so that the samples lie
    about one unit from their mean. Its length scale therefore has no unit.
    """
    if isinstance(kernel, Linear):
        return _linear(reached, seen, kernel, x_rest)
    if seen.anchors is None:
        raise ValueError("A nonlinear kernel needs gradient samples with anchors, from gramians.gradients.")
    relevance = seen.factor().norm(dim=0)
    relevance = relevance / (reached.points * relevance).var(0).sum().sqrt()
    slopes = seen.points / torch.where(relevance > 0, relevance, torch.inf)
    sections = GradientMap(
        seen.weights.sqrt().diag(), x_rest, kernel, seen.anchors * relevance, slopes, relevance
    )
    return _from_sections(sections, reached, seen, kernel)


@torch.no_grad()
def kernel_pca(samples: Samples, kernel: Kernel, x_rest: Tensor | None = None) -> Balancing:
    """Principal components in feature space, about the weighted mean.

    The `singular_values` are the eigenvalues of the covariance. The map is shifted to vanish at `x_rest`.
    """
    share = samples.weights / samples.weights.sum()
    K = samples.kernel_matrix(kernel)
    centring = (identity(len(K), K) - share[:, None]) * share.sqrt()
    values, vectors = torch.linalg.eigh(centring.T @ K @ centring)
    values, vectors = values.flip(0).clamp_min(0), vectors.flip(1)
    rank = _rank(values)
    origin = torch.zeros_like(samples.points[0]) if x_rest is None else x_rest
    components = KernelMap(
        centring @ vectors[:, :rank] / values[:rank].sqrt(), origin, kernel, samples.points
    )
    return Balancing(values, components, kernel, samples, samples)


def multiply_adds(reached: Samples, seen: Samples, kernel: Kernel) -> float:
    """Returns roughly the work of balancing those samples."""
    (n_reached, n), n_seen = reached.points.shape, len(seen.points)
    if isinstance(kernel, Linear):  # a QR decomposition of each factor, or five products with a sketch
        return (n_reached + n_seen) * n * (n if n <= DENSE_STATES else 5 * MOST_DIRECTIONS)
    return n_reached * n_seen * (n + min(n_reached, n_seen))


def _from_sections(sections: BalancingMap, reached: Samples, seen: Samples, kernel: Kernel) -> Balancing:
    cross = sections(reached.points + sections.x_rest) * reached.weights.sqrt()[:, None]
    values, directions = _leading(cross.T, None)
    return Balancing(values, sections.with_weights(sections.weights @ directions), kernel, reached, seen)


def _linear(reached: Samples, seen: Samples, kernel: Linear, x_rest: Tensor) -> Balancing:
    """Works on the Gramians' factors, so the cost is linear in the number of samples."""
    left, right = kernel.scaled(kernel.scaled(seen.factor())), reached.factor()
    if len(x_rest) <= DENSE_STATES:
        left, right = (torch.linalg.qr(factor, mode="r").R for factor in (left, right))
    values, directions = _leading(left, right.T)
    return Balancing(values, BalancingMap(left.T @ directions, x_rest), kernel, reached, seen)


def _leading(left: Tensor, right: Tensor | None) -> tuple[Tensor, Tensor]:
    """Σ and U Σ^-½ of the product left · right. A large one is never formed, but sketched at random."""
    factors = [left] if right is None else [left, right]
    if not all(factor.isfinite().all() for factor in factors):
        raise ValueError(
            "The kernel overflows on these samples. Use a longer length scale or a lower degree."
        )
    basis = None
    if min(len(left), factors[-1].shape[1]) > DENSE_STATES:
        basis = left.new_tensor(np.random.default_rng(0).standard_normal((len(left), MOST_DIRECTIONS + 20)))
        for _ in range(2):
            across = torch.linalg.qr(torch.linalg.multi_dot([basis.T, *factors]).T).Q
            basis = torch.linalg.qr(torch.linalg.multi_dot([*factors, across])).Q
        factors.insert(0, basis.T)
    product = torch.linalg.multi_dot(factors) if len(factors) > 1 else left
    U, values, _ = torch.linalg.svd(product, full_matrices=False)
    if basis is not None:
        U, values = basis @ U, values[:MOST_DIRECTIONS]
    rank = _rank(values)
    return values, U[:, :rank] / values[:rank].sqrt()


def _rank(values: Tensor) -> int:
    if not values[0] > 0:
        raise ValueError(
            "The inputs have no effect on the outputs in these samples. Check f, h and the inputs."
        )
    return int((values > 500 * torch.finfo(values.dtype).eps * values[0]).sum())
