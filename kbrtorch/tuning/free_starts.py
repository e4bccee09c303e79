"""Training on runs whose starts are not known."""

import torch
from torch import Tensor

from kbrtorch.reduced.envelope import Envelope
from kbrtorch.support.arrays import identity
from kbrtorch.tuning.sensitivities import Linearisation


class FreeStarts:
    """Unknown starts, taken out of the problem by variable projection: each is always at its best.

    What the outputs do not reveal of a start is drawn towards a typical state, as it will be in use.

    Args:
        slopes: ∂residuals/∂start, (runs, K, p, q).
        envelope: tells what is typical.
        noise: the variance of a residual, times the number of them that are worth an independent one.
    """

    def __init__(self, slopes: Tensor, envelope: Envelope, noise: float) -> None:
        self._slopes, self._flat = slopes, slopes.flatten(1, 2)
        normal = self._flat.mT @ self._flat
        self._typical = envelope.anchors.mean(0)
        self._pull = noise / (envelope.z_region.diff(dim=0)[0].clamp_min(1e-3) / 4).square()
        self._damping = self._pull.diag() + 1e-10 * normal.amax((1, 2), keepdim=True) * identity(
            slopes.shape[3], slopes
        )
        self._inverse = torch.linalg.inv_ex(normal + self._damping)[0].nan_to_num(0, 0, 0)

    def cost(self, starts: Tensor) -> float:
        return float((self._pull * (starts - self._typical).square()).sum())

    def correction(self, residuals: Tensor, starts: Tensor) -> Tensor:
        """The move (runs, q) of the `starts` that best explains their residuals."""
        gradient = self._flat.mT @ residuals.flatten(1)[..., None]
        return -(self._inverse @ (gradient + (self._pull * (starts - self._typical))[..., None]))[..., 0]

    def remainder(self, residuals: Tensor, starts: Tensor) -> Tensor:
        """The residuals after that move, to first order."""
        return residuals + (self._flat @ self.correction(residuals, starts)[..., None]).view_as(residuals)

    def project(self, linear: Linearisation) -> None:
        """Take from each run's rows what a move of its start can do as well."""
        sketch = linear.sketch(self._slopes)
        moves = torch.linalg.solve_ex(sketch.mT @ sketch + self._damping, sketch.mT)[0] @ linear.rows
        linear.rows.baddbmm_(sketch, moves, alpha=-1)
