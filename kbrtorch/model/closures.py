"""Three ways to close ż = J_Π(x) f(x, u) when only z = Π(x) is known."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from kbrtorch.balancing.maps import BalancingMap, GradientMap, KernelMap
from kbrtorch.kernels import Gaussian, Polynomial
from kbrtorch.model.expansion import Expansion, Function
from kbrtorch.model.storage import storable
from kbrtorch.support.arrays import check_count


class Closure(nn.Module):
    """Maps z (..., q) and u (..., m) to ż, through the RLS function `regression`."""

    def __init__(self, regression: Expansion) -> None:
        super().__init__()
        self.regression = regression

    def bind(self) -> Function:
        """The vector field, with its constants worked out once for many calls."""
        raise NotImplementedError

    def forward(self, z: Tensor, u: Tensor) -> Tensor:
        return self.bind()(z, u)


@storable
class ProjectedClosure(Closure):
    """ż = Cᵀ k(z, u), fitted to J_Π(x_j) f(x_j, u_j) at the true samples. It needs no preimage."""

    def bind(self) -> Function:
        return self.regression.bind()


@storable
class TaylorClosure(Closure):
    """ż = J_Π(x̂) Cᵀ k(z, u), at the first-order preimage x̂ = a + J_Π(a)⁺ (z − Π(a)).

    The expansion point a is the rest point, then moved to x̂ `refreshes` times. That is done anew in every
    call, so ż depends on z and u alone, as adaptive solvers and adjoints need.
    """

    inverse: Tensor

    def __init__(self, regression: Expansion, balancing_map: BalancingMap, refreshes: int = 0) -> None:
        super().__init__(regression)
        check_count(refreshes, "refreshes", 0)
        self.balancing_map, self.refreshes = balancing_map, refreshes
        self.register_buffer(
            "inverse", torch.linalg.pinv(balancing_map.jacobian(balancing_map.x_rest)).detach()
        )

    def preimage(self, z: Tensor) -> Tensor:
        x = self.balancing_map.x_rest + z @ self.inverse.T
        for _ in range(self.refreshes):
            J = self.balancing_map.jacobian(x)
            # solve_ex gives NaN at a singular point, which the caller reports with its run and time.
            multipliers = torch.linalg.solve_ex(J @ J.mT, (z - self.balancing_map(x))[..., None])[0]
            x = x + (J.mT @ multipliers)[..., 0]
        return x

    def bind(self) -> Function:
        velocity = self.regression.bind()
        return lambda z, u: self.balancing_map.pushforward(self.preimage(z), velocity(z, u))


@storable
class KernelClosure(TaylorClosure):
    """ż = Tᵀ J_k Cᵀ k(z, u), with J_k written in the kernel values K(x̂, p_i) and those found from z.

    The least-norm feature of z gives K(x̂, p_i) = K(x_rest, p_i) + zᵀ (Tᵀ K T)⁻¹ (Tᵀ K)_i. Then ∂K/∂x is
    d K^((d−1)/d) p_i/ℓ² for a polynomial kernel, and K (p_i − x̂)/ℓ² for a Gaussian.
    """

    at_rest: Tensor
    lift: Tensor

    def __init__(self, regression: Expansion, balancing_map: BalancingMap) -> None:
        super().__init__(regression, balancing_map)
        sections = balancing_map
        if type(sections) is not KernelMap or not isinstance(sections.kernel, Polynomial | Gaussian):
            name = "gradient" if isinstance(sections, GradientMap) else "linear or composed"
            raise ValueError(
                "The 'kernel' closure needs the 'paper' or 'hankel' method with one polynomial or Gaussian "
                f"kernel, not a {name} map. Use closure='projected' or 'taylor'."
            )
        images = sections.kernel(sections.points, sections.points) @ sections.weights
        self.register_buffer("lift", torch.linalg.solve(sections.weights.T @ images, images.T))
        self.register_buffer("at_rest", sections.sections(torch.zeros_like(sections.x_rest)))

    def bind(self) -> Function:
        sections, velocity = self.balancing_map, self.regression.bind()
        assert isinstance(sections, KernelMap)
        kernel = sections.kernel
        assert isinstance(kernel, Polynomial | Gaussian)
        points = kernel.scaled(sections.points)

        def field(z: Tensor, u: Tensor) -> Tensor:
            values, direction = self.at_rest + z @ self.lift, kernel.scaled(velocity(z, u))
            along = direction @ points.T
            if isinstance(kernel, Gaussian):
                offset = kernel.scaled(z @ self.inverse.T)
                return (values * (along - (offset * direction).sum(-1, keepdim=True))) @ sections.weights
            # The estimate of K may be negative. An odd degree has a real root there; an even one has none.
            size = (values.abs() if kernel.degree % 2 else values).clamp_min(1e-12)
            return (kernel.degree * size ** (1 - 1 / kernel.degree) * along) @ sections.weights

        return field
