"""The initialisations for logs of one sample rate: with stable states, with integrators, or unstable."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from kbrtorch.balancing.methods import Balancing
from kbrtorch.data.dataset import Dataset
from kbrtorch.selection.training_data import Initialisation
from kbrtorch.settings import Settings
from kbrtorch.sources import recorded
from kbrtorch.sources.input_integrals import from_integrals
from kbrtorch.sources.instability import Instability
from kbrtorch.sources.integrators import SETTLING, Integrators, leading_directions
from kbrtorch.sources.lags import Lags
from kbrtorch.sources.long_arx import LongARX
from kbrtorch.support.arrays import identity, pad, spread

_AS_SLOW = 1 / 3  # of the slowest, or of a run: a faster mode is a lag before the integrator


class LogInitialisations:
    """Those from a `subsample` of the runs. If they hold states, z is zero at the state `origin`."""

    def __init__(self, subsample: Dataset, origin: Tensor | None, settings: Settings) -> None:
        self._subsample, self._origin, self._settings = subsample, origin, settings
        uses_arx = origin is None and settings.window is None and settings.kernel is None
        self._arx = LongARX.of(subsample, settings) if uses_arx else None

    def unstable(self, instability: Instability) -> list[Initialisation]:
        if self._arx is not None:
            return self._arx.by_prediction(instability) or recorded.initialisations(*self._plain, instability)
        if self._origin is None:
            return recorded.initialisations(*self._plain, instability)
        balancings = recorded.from_states(self._subsample, self._origin, self._settings, instability.horizon)
        return recorded.initialisations(self._subsample, balancings, instability)

    def stable(self, lags: Lags, slow: float, u_mean: Tensor) -> list[Initialisation]:
        """Returns some with stable states. A mode that is slower than that share of a run may integrate."""
        stated, (constants, shapes) = self._settings.integrators, lags.slow_modes()
        found = [] if stated else recorded.initialisations(*self._plain, None)
        if self._arx is not None and not stated:
            found += self._arx.by_prediction(None) + self._arx.by_simulation()
        if stated is None:
            slowest = min(constants.max(initial=0), lags.length)
            shapes = shapes[constants > max(slow * lags.length, _AS_SLOW * slowest)]
        else:
            shapes = np.vstack([shapes, np.eye(shapes.shape[1])])[:stated]
        if not len(shapes) or self._settings.kernel is not None:
            return found
        return found + self._integrating(u_mean.new_tensor(shapes), u_mean)

    @cached_property
    def _plain(self) -> tuple[Dataset, dict[str, Balancing]]:
        """The runs with their states or with windows of their past, and the balancings of those."""
        if self._origin is None:
            return recorded.from_windows(self._subsample, self._settings)
        return self._subsample, recorded.from_states(self._subsample, self._origin, self._settings)

    def _integrating(self, shapes: Tensor, u_mean: Tensor) -> list[Initialisation]:
        """Returns both kinds of integrators, for the slow modes whose outputs are `shapes` (k, p)."""
        subsample, plain, stated, found = self._subsample, self._plain, self._settings.integrators, []
        settling, has_states = SETTLING / subsample.horizon, self._origin is not None
        directions = (
            _least_influential(subsample, len(shapes)) if has_states else _level_shifts(plain[0], shapes)
        )
        if not stated or len(directions) == stated:
            found += recorded.initialisations(*plain, Integrators(directions, True, False, settling))
            if self._arx is not None:
                found += self._arx.by_prediction(
                    Integrators(_moves(subsample, shapes), True, False, settling)
                )
        low, high = subsample.nodes[subsample.observed].aminmax(dim=0)
        flows = (low <= 0.05 * (high - low)) & (high >= -0.05 * (high - low))  # inputs that reach zero
        count = min(len(shapes), int(flows.sum()))
        if count >= (stated or 1):
            if not has_states:
                plain = from_integrals(subsample, subsample.nodes[..., flows], count, self._settings)
                directions = identity(len(next(iter(plain[1].values())).full_map.x_rest), shapes)
            conserved = Integrators(directions[:count], False, True, settling, u_mean.where(~flows, 0))
            found += recorded.initialisations(*plain, conserved)
        if stated and not found:
            raise ValueError(
                f"These logs can show {max(len(directions), count)} integrators at most, not {stated}. "
                "Of a chain, such as a free mass's speed and position, count only the last."
            )
        return found


def _moves(runs: Dataset, outputs: Tensor) -> Tensor:
    """Returns independent moves of the outputs that span `outputs` (k, p)."""
    units = spread(runs.y[runs.observed])
    return leading_directions(outputs / (outputs / units).norm(dim=1, keepdim=True), units, 0)


def _level_shifts(windows: Dataset, outputs: Tensor) -> Tensor:
    """Directions in which the whole window of outputs moves along `outputs` (k, p), and the inputs stay."""
    assert windows.x is not None
    directions = pad(_moves(windows, outputs), (0, windows.nodes.shape[2]))
    return directions.repeat_interleave(windows.x.shape[2] // directions.shape[1], 1)


def _least_influential(subsample: Dataset, count: int) -> Tensor:
    """The `count` directions of the recorded states on which their changes depend least."""
    assert subsample.x is not None
    pairs = subsample.observed[:, 1:] & subsample.observed[:, :-1]
    x, changes, u = subsample.x[:, :-1][pairs], subsample.x.diff(dim=1)[pairs], subsample.nodes[:, :-1][pairs]
    causes = torch.cat([x, u], 1)
    slopes = torch.linalg.pinv((causes - causes.mean(0)) / spread(causes), rtol=1e-6) @ (changes / spread(x))
    return torch.linalg.svd(slopes[: x.shape[1]].T).Vh[-count:] * spread(x)
