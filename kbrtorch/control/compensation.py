"""Controlling through hysteresis. A plan is made for the core's inputs v, and u then follows from it.

A plan in u would have no slope within a backlash, and could never cross it.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from kbrtorch.backends.c.adjoint import run_with_adjoint
from kbrtorch.control.specification import Specification
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.model.hysteresis import Hysteresis
from kbrtorch.model.hysteresis_elements import element_states
from kbrtorch.support.arrays import to_numpy

LEAST_CHANGE = 1e-4  # of an input's spread. For a smaller change of v, u stays where it is

_HALVINGS = 48
_LEAST_SLOPE = 0.05
_FAR = 100  # times the widest element, which stands for an infinite limit


def limits_of_the_core(model: Dynamics, specification: Specification) -> np.ndarray:
    """Returns the values (2, manipulated) of v that each input reaches, going from one limit to the other."""
    transform, limits = model.input_transform, specification.input_limits
    if not isinstance(transform, Hysteresis):
        return limits
    spans, manipulated = np.zeros(model.n_inputs), specification.timing.manipulated
    spans[manipulated] = np.minimum(
        limits[1] - limits[0], _FAR * max(each.width for each in transform.elements)
    )
    h = element_states(transform.elements, torch.from_numpy(np.outer([0, 1, 0, 1], spans)))[2:]
    return np.sort(limits - (to_numpy(h) @ transform.weight_matrix())[:, manipulated], 0)


def steepest_slopes(model: Dynamics) -> np.ndarray:
    """Returns a bound (m,) on dv/du, which only an element of negative weight raises above 1."""
    transform = model.input_transform
    if not isinstance(transform, Hysteresis):
        return np.ones(model.n_inputs)
    return 1 - transform.weight_matrix().clip(max=0).sum(0)


class Compensation:
    """The memory of a batch of problems, which is empty at the oldest of their inputs `sent`.

    Attributes:
        sent: the last of those, (problems, past + 1, m), as the core has got them.
    """

    def __init__(self, model: Dynamics, specification: Specification, sent: Tensor) -> None:
        assert isinstance(model.input_transform, Hysteresis)
        self._model, self._specification, self._hysteresis = model, specification, model.input_transform
        h, weights = element_states(self._hysteresis.elements, sent), self._hysteresis.weight_matrix()
        self.sent = (sent - h @ sent.new_tensor(weights))[:, -specification.timing.past - 1 :]
        self._h, self._last = h[:, -1], sent[:, -1]
        self._widest = sent.new_tensor([each.width for each in self._hysteresis.elements] @ abs(weights))

    def follow(self, starts: Tensor, planned: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the allowed inputs u that come nearest to the `planned` v, and their outputs."""
        specification, manipulated = self._specification, self._specification.timing.manipulated
        h, u, steps = self._h, self._last, []
        for wanted in planned.unbind(1):
            last, u = u, u.clone()
            moves = (self._input_for(h, last, wanted) - last)[:, manipulated]
            chosen = last[:, manipulated] + moves.clamp(*torch.from_numpy(specification.move_limits))
            u[:, manipulated] = chosen.clamp(*torch.from_numpy(specification.input_limits))
            h, v = self._hysteresis.moved(h, last, u)
            steps.append((u, v))
        u, v = (torch.stack(each, 1) for each in zip(*steps, strict=True))
        return u, self._outputs(starts, v)

    def _input_for(self, h: Tensor, last: Tensor, wanted: Tensor) -> Tensor:
        """Bisection finds it, and a Newton step of zero length gives it its gradient."""

        def excess(u: Tensor) -> Tensor:
            return self._hysteresis.moved(h, last, u)[1] - wanted

        with torch.no_grad():
            change, unit = -excess(last), self._model.envelope.u_scale.to(last)
            near, far = last, wanted + change.sign() * self._widest
            for _ in range(_HALVINGS):
                middle = (near + far) / 2
                is_short = excess(middle) * change < 0
                near, far = middle.where(is_short, near), far.where(is_short, middle)
            nudge = 1e-7 * unit * change.sign().where(change != 0, 1)
            slopes = ((excess(far + nudge) - excess(far)) / nudge).clamp_min(_LEAST_SLOPE)
        left = excess(far)
        found = (far - (left - left.detach()) / slopes).where(change.abs() > LEAST_CHANGE * unit, last)
        return found.where(self._widest > 0, wanted)

    def _outputs(self, starts: Tensor, v: Tensor) -> Tensor:
        model, timing = self._model, self._specification.timing
        times = timing.past + np.arange(timing.horizon)[:, None, None] - timing.lags
        arriving = torch.cat([self.sent[:, :-1], v], 1)[:, times, np.arange(model.n_inputs)].flatten(1, 2)
        durations = torch.from_numpy(np.tile(timing.durations, timing.horizon))
        inputs = durations, arriving[:, :, None], torch.cat([arriving[:, :1], arriving], 1), starts
        y = run_with_adjoint(model, *(each.to(model.envelope.z_rest.device) for each in inputs))[0]
        n_parts = len(timing.durations)
        return model.output_transform.to_user(y[:, n_parts::n_parts]).to(v)
