"""When each input acts within a controller's horizon, given the model's dead times."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np

from kbrtorch.model.dynamics import Dynamics
from kbrtorch.support.arrays import check_count

_USUAL_HORIZON = 20
_MOST_INTERVALS, _MOST_SUBSTEPS = 2000, 1000
_MOST_VARIABLES = 128  # of the Riccati recursion, whose matrices lie on the stack


class Timing:
    """The horizon begins after the shortest dead time, since no input can change the outputs before that.

    Attributes:
        durations: (parts,). Dead times that are no multiples of dt split each interval into parts.
        lags: (parts, m), how many steps earlier the inputs that arrive in each part were sent.
        delay: the least lag of a manipulated input.
        intervals: that many steps, and then those of the horizon.
        past: how many earlier inputs the plan and the filter need.
        sources: each manipulated input, by its position among those, with each of its lags less `delay`.
        extra_lags: the largest of those, for each manipulated input.
    """

    def __init__(
        self, model: Dynamics, dt: float, horizon: int | None, manipulated: list[int], unknown: Sequence[int]
    ) -> None:
        _check_step(model, dt)
        parts = model.input_transform.parts_of_step(float(dt), model.n_inputs)
        self.dt, self.manipulated = float(dt), manipulated
        self.durations = np.array([each.duration for each in parts])
        self.lags = np.array([each.lags for each in parts])
        self.lags[:, list(unknown)] = 0  # the filter estimates them as they arrive
        self.delay, self.past = int(self.lags[:, manipulated].min()), int(self.lags.max()) + 1
        own = self.lags[:, manipulated] - self.delay
        self.sources = sorted({pair for part in own.tolist() for pair in enumerate(part)})
        self.part_sources = np.array([[self.sources.index(pair) for pair in enumerate(each)] for each in own])
        self.extra_lags: list[int] = own.max(0).tolist()
        self.horizon = _USUAL_HORIZON + max(self.extra_lags) if horizon is None else horizon
        check_count(self.horizon, "horizon")
        self.intervals, self.n_slots = self.delay + self.horizon, sum(self.extra_lags) + len(manipulated)
        self._check_size(model.order)

    def _check_size(self, order: int) -> None:
        if max(self.intervals, self.past) > _MOST_INTERVALS:
            raise ValueError(
                f"The horizon and the dead time together may have {_MOST_INTERVALS} steps, not "
                f"{max(self.intervals, self.past)}. Use a longer dt, or a shorter horizon."
            )
        if order + self.n_slots > _MOST_VARIABLES:
            raise ValueError(
                f"The order, the manipulated inputs, and the steps by which their dead times differ may add "
                f"up to {_MOST_VARIABLES}, not {order + self.n_slots}. Use a longer dt, or a lower order."
            )
        if self.horizon <= max(self.extra_lags):
            raise ValueError(
                f"The dead times of the manipulated inputs differ by {max(self.extra_lags)} steps, and the "
                "horizon must be longer than that. Raise it, or leave it unset."
            )


def _check_step(model: Dynamics, dt: float) -> None:
    if not isinstance(dt, Real) or not 0 < float(dt) < math.inf:
        raise ValueError(f"dt must be a positive time, got {dt!r}.")
    longest = float(model.envelope.max_step)
    if dt > _MOST_SUBSTEPS * longest:
        raise ValueError(
            f"dt needs over {_MOST_SUBSTEPS} of the model's steps of {longest:.3g}. Check its unit, or "
            "shorten it."
        )
