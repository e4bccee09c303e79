"""State groups: the kinds of state that a model can have, and what each kind implies.

Training alone never puts a pole at exactly zero, so a learned integrator would drift. A state group builds
the property into the form of the dynamics instead, by allowing only the features that keep it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from kbrtorch.model.blocks import Dependence
from kbrtorch.model.expansion import Expansion
from kbrtorch.model.parameters import Parameters
from kbrtorch.model.penalty import Penalty
from kbrtorch.model.settling import SlowModes, UnstableModes
from kbrtorch.model.storage import storable
from kbrtorch.support.arrays import identity

_LEAST_DECAY = 0.2  # of the linear continuation of stable states, in e-folds over a training run
_BARELY_STABLE = 0.003  # likewise, of the slowest mode at any parameters


@dataclass(frozen=True)
class StateGroup:
    """Some consecutive states of one kind.

    Attributes:
        size: the number of states.
        moved_by_inputs_alone: whether their rates are zero under the rest input, wherever the model is.
    """

    size: int
    moved_by_inputs_alone: ClassVar[bool] = False

    @property
    def has_limits(self) -> bool:
        """Whether the trained region and the limits of the learned functions apply to these states."""
        return True

    @property
    def is_unread(self) -> bool:
        """Whether a feature of the dynamics may read these states only as a factor of something else."""
        return False

    def allowed(self, features: Dependence, own: slice, order: int) -> np.ndarray:
        """Returns which weights (features, order) the dynamics may use. `own` are the group's states."""
        allowed = np.ones((len(features.reads), order), bool)
        if self.is_unread:
            other_factors = features.factors[:, 1:].copy()
            other_factors[:, own] = False
            allowed[features.reads[:, 1:][:, own].any(1) & ~other_factors.any(1)] = False
        if self.moved_by_inputs_alone:
            allowed[:, own] &= features.factors[:, 1 + order :].any(1, keepdims=True)
        return allowed

    def adjust_continuation(self, slope: Tensor, own: slice, horizon: float) -> None:
        """Changes in place the slope (q, q) with which the dynamics are continued beyond the limits."""
        raise NotImplementedError

    def penalties(self, states: States) -> list[Penalty]:
        """Returns what training must add to its loss, for the sake of these states."""
        return []

    def relaxed(self) -> StateGroup:
        """Returns the group with no more restrictions than its kind needs, for a correction of the model."""
        return self


@storable
@dataclass(frozen=True)
class Stable(StateGroup):
    """States that return to rest.

    Attributes:
        settling_rate: a rate of decay that all their modes are known to exceed, or 0.
    """

    settling_rate: float = 0.0

    def adjust_continuation(self, slope: Tensor, own: slice, horizon: float) -> None:
        """Makes their block Hurwitz, so that bounded inputs give bounded states."""
        if self.size:
            excess = torch.linalg.eigvals(slope[own, own]).real.max() + _LEAST_DECAY / horizon
            slope[own, own] -= excess.clamp_min(0) * identity(self.size, slope)

    def penalties(self, states: States) -> list[Penalty]:
        applies = self.settling_rate > 0 and 0 < self.size < states.order
        return [SlowModes(self.settling_rate)] if applies else []


@storable
@dataclass(frozen=True, kw_only=True)
class StableAtAnyParameters(Stable):
    """Stable states whose poles depend on some `parameters`, and must decay at the `least_rate` for any."""

    parameters: Parameters
    least_rate: float

    def penalties(self, states: States) -> list[Penalty]:
        of_parameters = [UnstableModes(self.parameters, self.least_rate)] if self.size else []
        return [*super().penalties(states), *of_parameters]

    def for_inputs(self, kept: Sequence[int]) -> Stable:
        left = self.parameters.for_inputs(kept)
        return Stable(self.size, self.settling_rate) if left is None else replace(self, parameters=left)


@storable
@dataclass(frozen=True)
class Unstable(StateGroup):
    """States among which some mode grows, so that a model can only predict for a limited time.

    Attributes:
        horizon: that time. Errors are measured over it, from the states of the model's observer.
    """

    horizon: float

    def adjust_continuation(self, slope: Tensor, own: slice, horizon: float) -> None:
        """They go on growing beyond the limits, as the plant's would."""


@storable
@dataclass(frozen=True)
class Integrating(StateGroup):
    """States that stay where they are once the other states have come to rest, as a position does.

    Attributes:
        bounded: whether the model depends on their values. Otherwise only the outputs do, and linearly.
        rests_on_axis: whether the model rests wherever only these states differ from zero. Otherwise the
            rest point of the other states may move with them.
    """

    bounded: bool = True
    rests_on_axis: bool = True

    @property
    def has_limits(self) -> bool:
        return self.bounded

    @property
    def is_unread(self) -> bool:
        return self.rests_on_axis

    def adjust_continuation(self, slope: Tensor, own: slice, horizon: float) -> None:
        """Even from beyond the limits, an integrator is not pulled back."""
        slope[:, own] = 0


@storable
@dataclass(frozen=True)
class Conserved(Integrating):
    """Integrators that only the inputs move, as a battery's charge. They stop as soon as the input does."""

    moved_by_inputs_alone: ClassVar[bool] = True

    def adjust_continuation(self, slope: Tensor, own: slice, horizon: float) -> None:
        slope[:, own] = slope[own] = 0

    def relaxed(self) -> Conserved:
        return replace(self, rests_on_axis=False)

    def without_conservation(self) -> Integrating:
        """Returns the group for a model in which an input that drains these states has become a constant."""
        return Integrating(self.size, self.bounded, rests_on_axis=False)


@storable
@dataclass(frozen=True)
class States:
    """The state groups of a model, in the order of z. The ordinary states come last, and may be none.

    Attributes:
        leading: the groups of states that do not return to rest. Those without limits come first.
        last: the others, which are stable unless the plant is not.
    """

    leading: Sequence[StateGroup]
    last: Stable | Unstable

    @classmethod
    def stable_only(cls, order: int) -> States:
        return cls([], Stable(order))

    @property
    def groups(self) -> list[tuple[StateGroup, slice]]:
        """Each group with its places in z."""
        groups = [*self.leading, self.last]
        ends = accumulate(each.size for each in groups)
        return [(each, slice(end - each.size, end)) for each, end in zip(groups, ends, strict=True)]

    @property
    def order(self) -> int:
        return self.n_leading + self.last.size

    @property
    def horizon(self) -> float:
        """The time for which a model with these states can predict."""
        return self.last.horizon if isinstance(self.last, Unstable) else math.inf

    @property
    def parameters(self) -> Parameters | None:
        """Those on which the poles depend, with the ranges in which the model must be stable."""
        return self.last.parameters if isinstance(self.last, StableAtAnyParameters) else None

    @property
    def n_leading(self) -> int:
        """The number of states that do not return to rest, and so keep any error."""
        return sum(each.size for each in self.leading)

    @property
    def n_unlimited(self) -> int:
        """The number of first states that have no limits, and on which no nonlinear term depends."""
        return sum(each.size for each in self.leading if not each.has_limits)

    @property
    def n_unread(self) -> int:
        """The number of first states that the dynamics read only as a factor of something else."""
        return sum(each.size for each in self.leading if each.is_unread)

    @property
    def n_input_driven(self) -> int:
        """The number of first states that only the inputs move."""
        return sum(each.size for each in self.leading if each.moved_by_inputs_alone)

    @property
    def stable(self) -> slice:
        return slice(self.n_leading, self.order)

    def restrict(self, dynamics: Expansion) -> Expansion:
        """Switches off, in place, the weights of `dynamics` that a group forbids. Returns `dynamics`."""
        if self.leading:
            features = dynamics.dependence()
            dynamics.restrict(
                np.all([each.allowed(features, own, self.order) for each, own in self.groups], 0)
            )
        return dynamics

    def continuation(self, mean_slope: Tensor, horizon: float) -> Tensor:
        """Returns the slope (q, q) of the dynamics beyond the limits, from their mean slope within."""
        slope = mean_slope.clone()
        for group, own in self.groups:
            group.adjust_continuation(slope, own, horizon)
        return slope

    def penalties(self) -> list[Penalty]:
        return [penalty for group, _ in self.groups for penalty in group.penalties(self)]

    def with_order(self, order: int) -> States:
        """Returns the same groups, with as many stable states as make up that order."""
        return replace(self, last=replace(self.last, size=order - self.n_leading))

    def stable_at_any(self, parameters: Parameters, horizon: float) -> States:
        """Returns the groups for a model that depends on those, and trains on runs of that length."""
        if not isinstance(self.last, Stable):
            return self
        size, settling_rate, least_rate = self.last.size, self.last.settling_rate, _BARELY_STABLE / horizon
        last = StableAtAnyParameters(
            size, settling_rate, parameters=parameters.widened(), least_rate=least_rate
        )
        return replace(self, last=last)

    def for_inputs(self, kept: Sequence[int]) -> States:
        """Returns the groups for a model that has only those of its inputs."""
        last = self.last
        return replace(self, last=last.for_inputs(kept)) if isinstance(last, StableAtAnyParameters) else self

    def relaxed(self) -> States:
        return replace(self, leading=[each.relaxed() for each in self.leading])

    def without_conservation(self) -> States:
        leading = [
            each.without_conservation() if isinstance(each, Conserved) else each for each in self.leading
        ]
        return replace(self, leading=leading)

    def describe(self) -> dict[str, str]:
        """Returns lines for the model's summary."""
        count = sum(each.size for each in self.leading if isinstance(each, Integrating))
        lines = {"integrators": str(count)} if count else {}
        if isinstance(self.last, Unstable):
            lines["unstable"] = f"errors and bands hold for {self.horizon:.3g} after the last measured output"
        return lines
