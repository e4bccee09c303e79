"""Hysteresis: an input reaches the core through a memory of its path, as v = u − Σ θ_j h_j.

The h_j are the states of `hysteresis_elements`. `backends/c/hysteresis.c` is the same in C.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.drive import Drive, evaluate
from kbrtorch.model.algebra import Algebra, Rows
from kbrtorch.model.hysteresis_elements import Element, after_move, element_states
from kbrtorch.model.storage import storable
from kbrtorch.model.transforms import Held, InputTransform, OnlineInputs, Start, StepPart, SymbolicStep
from kbrtorch.support.arrays import to_numpy
from kbrtorch.trajectories import Trajectories


@storable
@dataclass
class Hysteresis(InputTransform):
    """The elements act first, and `then` any dead time.

    Attributes:
        step: an input that changes within an interval is followed in pieces of about this length.
        margins: (2, m), the range of u in training less that of v.
        earlier: the inputs before the training runs began, if those are known.
        begins_at_first_input: whether even a run from rest begins with an empty memory at its first input.
            Otherwise the input jumps there from rest.
    """

    elements: list[Element]
    step: float
    margins: list[list[float]]
    earlier: list[float] | None = None
    begins_at_first_input: bool = False
    then: InputTransform = field(default_factory=InputTransform)

    @property
    def memory(self) -> float:
        return self.then.memory

    @property
    def has_memory(self) -> bool:
        return True

    @property
    def late_part(self) -> InputTransform:
        return self.then

    @property
    def channels(self) -> list[int]:
        return sorted({each.channel for each in self.elements})

    def with_late_part(self, late: InputTransform) -> Hysteresis:
        return replace(self, then=late)

    def range_for_user(self, of_core: Tensor) -> Tensor:
        return of_core + of_core.new_tensor(self.margins)

    def input_before(self, start: Start, u_rest: Tensor) -> Tensor | None:
        """Returns the inputs (m,) at which a run's memory is empty. None means its first ones."""
        if start == "other" or self.begins_at_first_input:
            return None
        if self.earlier is not None:
            return u_rest.new_tensor(self.earlier)
        return u_rest if start == "rest" else None

    def weight_matrix(self) -> np.ndarray:
        """Returns W (elements, m), with v = u − h W."""
        channels, weights = zip(*((each.channel, each.weight) for each in self.elements), strict=True)
        return np.eye(len(self.margins[0]))[list(channels)] * np.array(weights)[:, None]

    def moved(self, h: Tensor, last: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """Returns h (..., elements) and v (..., m), after the inputs have gone straight from `last` to u."""
        widths, softness = u.new_tensor([(each.width, each.softness) for each in self.elements]).T
        changes = (u - last)[..., [each.channel for each in self.elements]]
        h = widths * after_move(h / widths, changes / widths, softness)[0]
        return h, u - h @ u.new_tensor(self.weight_matrix())

    def through(self, drive: Drive, before: Tensor | None) -> Drive:
        """Returns v. On each interval it is a polynomial of the input's degree, through even points."""
        n_terms, weights = drive.pieces.shape[2], drive.nodes.new_tensor(self.weight_matrix())
        if n_terms == 1:
            lags = element_states(self.elements, drive.nodes, before) @ weights
            return replace(drive, pieces=drive.pieces - lags[:, :-1, None], nodes=drive.nodes - lags)
        shares = np.linspace(0, 1, n_terms)
        within = evaluate(drive.pieces[:, :, None], weights.new_tensor(shares)[:, None])
        path = torch.cat([drive.nodes[:, :-1, None], within], 2).flatten(1, 2)
        lags = element_states(self.elements, torch.cat([path, drive.nodes[:, -1:]], 1), before) @ weights
        to_polynomial = weights.new_tensor(np.linalg.inv(np.vander(shares, increasing=True)))
        of_pieces = to_polynomial @ lags[:, :-1].unflatten(1, (-1, 1 + n_terms))[:, :, 1:]
        return replace(drive, pieces=drive.pieces - of_pieces, nodes=drive.nodes - lags[:, :: 1 + n_terms])

    def applied_to(self, runs: Trajectories) -> Trajectories:
        """Returns recorded runs with v as their inputs."""
        before = None if self.earlier is None else runs.t.new_tensor(self.earlier)
        return runs.with_inputs(self.through(runs.drive, before))

    def apply(self, drive: Drive, start: Start, u_rest: Tensor) -> Drive:
        changes_within = drive.pieces.shape[2] > 1
        followed = drive.subdivided(self.step) if changes_within else drive
        return self.then.apply(self.through(followed, self.input_before(start, u_rest)), start, u_rest)

    def to_core(self, runs: Trajectories) -> Trajectories:
        return self.then.to_core(self.applied_to(runs))

    def at(self, signal: Callable[[Tensor], Tensor], t: Tensor) -> Tensor:
        raise ValueError("A model with hysteresis is no differential equation in z alone. Use rollout.")

    def online(self, start: Start, u_rest: Tensor) -> OnlineInputs:
        before = self.input_before(start, u_rest)
        return _Memory(self, None if before is None else to_numpy(before), self.then.online(start, u_rest))

    def initial_memory(self, dt: float, u_rest: Tensor) -> np.ndarray:
        """The memory holds h, the last inputs, 1 or else 0 if there have been none, and any dead time's."""
        before = self.input_before("rest", u_rest)
        last = to_numpy(u_rest if before is None else before)
        own = [*np.zeros(len(self.elements)), *last, float(before is not None)]
        return np.append(own, self.then.initial_memory(dt, u_rest))

    def symbolic_step(self, algebra: Algebra, state: Rows, order: int, u: Rows, dt: float) -> SymbolicStep:
        count, channels = len(self.elements), [each.channel for each in self.elements]
        widths, softness = np.array([(each.width, each.softness) for each in self.elements]).T
        row, flag = algebra.row, order + count + len(self.margins[0])

        def risen(x: Rows, change: Rows) -> Rows:
            distance = algebra.maximum(change, row(0 * widths))
            elastic = algebra.minimum(distance, algebra.maximum(row(1 - softness) - x, row(0 * widths)))
            return (x + elastic - 1) * algebra.exp((elastic - distance) / row(softness)) + 1

        last = algebra.columns(state, [order + count + each for each in channels])
        change = (algebra.columns(u, channels) - last) * algebra.columns(state, [flag] * count) / row(widths)
        x = risen(algebra.columns(state, range(order, order + count)) / row(widths), change)
        h = risen(x * -1, change * -1) * row(-widths)
        late = self.then.symbolic_step(
            algebra, state, flag + 1, u - algebra.product(h, self.weight_matrix()), dt
        )
        return late._replace(memory=[h, u, algebra.columns(state, [flag]) * 0 + 1, *late.memory])

    def parts_of_step(self, dt: float, n_inputs: int) -> list[StepPart]:
        return self.then.parts_of_step(dt, n_inputs)

    def is_direct(self, channel: int) -> bool:
        return self.then.is_direct(channel)

    def for_inputs(self, kept: Sequence[int]) -> InputTransform:
        places, late = {old: new for new, old in enumerate(kept)}, self.then.for_inputs(kept)
        elements = [
            replace(each, channel=places[each.channel]) for each in self.elements if each.channel in places
        ]
        margins = [[side[k] for k in kept] for side in self.margins]
        earlier = self.earlier and [self.earlier[k] for k in kept]
        return (
            replace(self, elements=elements, margins=margins, earlier=earlier, then=late)
            if elements
            else late
        )

    def describe(self, names: Sequence[str]) -> dict[str, str]:
        def loop(channel: int) -> str:
            width = 2 * abs(
                sum(each.weight * each.width for each in self.elements if each.channel == channel)
            )
            return f"{names[channel]}, in a loop up to {width:.3g} wide"

        return {"hysteresis": "; ".join(map(loop, self.channels))} | self.then.describe(names)

    def fault(self, n_inputs: int) -> str | None:
        def is_sound(each: Element) -> bool:
            is_input = type(each.channel) is int and 0 <= each.channel < n_inputs
            return (
                is_input
                and 0 < each.width < math.inf
                and 0 < each.softness <= 2
                and math.isfinite(each.weight)
            )

        if not (self.elements and all(map(is_sound, self.elements)) and 0 < self.step < math.inf):
            return "has elements of hysteresis without an input, a width or a weight"
        by_input = [*self.margins, *([] if self.earlier is None else [self.earlier])]
        if len(self.margins) != 2 or any(
            np.isfinite(each).tolist() != [True] * n_inputs for each in by_input
        ):
            return "has a hysteresis that does not fit its inputs"
        return self.then.fault(n_inputs)


class _Memory(OnlineInputs):
    def __init__(self, hysteresis: Hysteresis, last: np.ndarray | None, late: OnlineInputs) -> None:
        elements = hysteresis.elements
        self._channels, self._weights = [each.channel for each in elements], hysteresis.weight_matrix()
        self._widths, self._softness = np.array([(each.width, each.softness) for each in elements]).T
        self._h, self._last, self._late = np.zeros(len(elements)), last, late

    def send(self, time: float, u: np.ndarray, duration: float) -> tuple[Held, _Memory]:
        after = copy.copy(self)
        after._h, after._last = self._moved(u), u.copy()
        held, after._late = self._late.send(time, u - after._h @ self._weights, duration)
        return held, after

    def now(self, time: float, u: np.ndarray, step: float) -> np.ndarray:
        return self._late.now(time, u - self._moved(u) @ self._weights, step)

    def _moved(self, u: np.ndarray) -> np.ndarray:
        if self._last is None:
            return self._h
        changes, widths = (u - self._last)[self._channels], self._widths
        return widths * after_move(self._h / widths, changes / widths, self._softness)[0]
