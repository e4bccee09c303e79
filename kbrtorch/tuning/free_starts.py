"""Training on runs whose starts are not known."""

import torch
from torch import Tensor

from kbrtorch.arrays import identity
from kbrtorch.tuning.sensitivities import Linearisation


class FreeStarts:
    """Unknown starts, taken out of the problem by variable projection: each is always at its best."""

    def __init__(self, slopes: Tensor, noise: float) -> None:
        self._slopes = slopes  # ∂residuals/∂start, (runs, K, p, q)
        self._flat = slopes.flatten(1, 2)
        normal = self._flat.mT @ self._flat
        # What the outputs do not reveal of a start stays where it is.
        self._damping = (noise + 1e-10 * normal.amax((1, 2), keepdim=True)) * identity(
            slopes.shape[3], slopes
        )
        self._inverse = torch.linalg.inv_ex(normal + self._damping)[0]

    def correction(self, residuals: Tensor) -> Tensor:
        """The move (runs, q) of the starts that best explains the residuals."""
        return -(self._inverse @ (self._flat.mT @ residuals.flatten(1)[..., None]))[..., 0]

    def remainder(self, residuals: Tensor) -> Tensor:
        """The residuals after that move, to first order."""
        return residuals + (self._flat @ self.correction(residuals)[..., None]).view_as(residuals)

    def project(self, linear: Linearisation) -> None:
        """Take from each run's rows what a move of its start can do as well."""
        sketch = linear.sketch(self._slopes)
        moves = torch.linalg.solve_ex(sketch.mT @ sketch + self._damping, sketch.mT)[0] @ linear.rows
        linear.rows.baddbmm_(sketch, moves, alpha=-1)
