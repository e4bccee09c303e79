"""Steady states of a model: F(z, u) = 0, with some of the inputs or the outputs given."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from kbrtorch.errors import ExtrapolationWarning
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.support.arrays import CPU, ArrayLike, as_tensor, as_vector, is_transformed, to_numpy
from kbrtorch.support.channels import by_channel
from kbrtorch.support.warning import warn_user

_TOLERANCE = 1e-7  # of the typical rates, and of the outputs' spread
_EVALUATIONS = 60  # from each start
_NUDGE = 1e-6
_NOTABLE_RATE = 0.01  # of the typical rates


class SteadyState(NamedTuple):
    z: Tensor  # (q,)
    u: Tensor  # (m,)


@torch.no_grad()
def steady_state(model: Dynamics, u: Any, y: Any, z0: ArrayLike | None) -> SteadyState:
    """As `ReducedODE.steady_state`. It tries starts in turn, until one ends in the trained region."""
    own, names = model.equations_only().to(CPU).without_output_limits(), model.channels
    envelope = own.envelope
    inputs = envelope.u_rest if u is y is None else _partly_given(u, names.input_names, "u")
    if y is None:
        inputs = inputs.where(~inputs.isnan(), envelope.u_rest)
    outputs = _partly_given(y, names.output_names, "y")
    targets = own.output_transform.to_core(outputs)
    if (targets.isnan() != outputs.isnan()).any():
        raise ValueError(f"A positive output cannot be {outputs.tolist()}. Give values above zero.")
    low, high = model.output_limits.to(outputs)
    if ((outputs < low) | (outputs > high)).any():
        raise ValueError(
            f"y = {outputs.tolist()} lies outside the model's output limits, from {low.tolist()} to "
            f"{high.tolist()}. Give values within them."
        )
    equations = _Equations(own, inputs, targets)
    starts = [envelope.z_rest, *envelope.anchors] if z0 is None else [as_vector(z0, "z0", own.order, CPU)]
    trials = []
    for start in starts:
        misfit, found = equations.solved_from(start)
        is_outside = bool(envelope.leaves_region(*(each[None, None] for each in found)))
        trials.append((max(misfit, _TOLERANCE), is_outside, found))
        if misfit <= _TOLERANCE and not is_outside:
            break
    misfit, is_outside, found = min(trials, key=lambda each: each[:2])
    if misfit > _TOLERANCE:
        raise ValueError(_why_none(own, found, y is not None))
    if is_outside:
        warn_user(
            "This steady state lies outside the region that the model was trained on, so its validation "
            "error does not hold there. Reduce again with larger inputs.",
            ExtrapolationWarning,
        )
    return SteadyState(*(each.to(model.envelope.z_rest) for each in found))


@torch.no_grad()
def warn_unless_steady(model: Dynamics, z: Tensor, u: Tensor) -> None:
    """For a linearisation at z (q,) and u (m,)."""
    if is_transformed():
        return
    share = float((model(0.0, z, u) / _typical_rates(model)).abs().max())
    if share > _NOTABLE_RATE:
        warn_user(
            f"This z and u are no equilibrium: ż is {share:.2g} times its typical size. The Jacobians hold "
            "only for that moment. For an operating point, use linearize(*model.steady_state(u=...))."
        )


class _Equations:
    """The unknowns are z, and the scaled inputs that are NaN. Targets that are NaN are left out."""

    def __init__(self, model: Dynamics, inputs: Tensor, targets: Tensor) -> None:
        self._model, self._inputs, self._targets = model, inputs, targets
        self._is_free, self._rates = inputs.isnan(), _typical_rates(model)

    def solved_from(self, start: Tensor) -> tuple[float, SteadyState]:
        """Returns the largest residual too. Steps of least norm leave alone what the equations leave open."""
        envelope = self._model.envelope
        guess = to_numpy(torch.cat([start, envelope.scaled_input(envelope.u_rest)[self._is_free]]))
        with np.errstate(all="ignore"):
            found = scipy.optimize.least_squares(
                self._residuals,
                guess,
                self._jacobian,
                method="dogbox",
                ftol=1e-10,
                xtol=1e-13,
                gtol=None,
                max_nfev=_EVALUATIONS,
            )
        return float(np.abs(found.fun).max()), self._point(found.x)

    def _point(self, unknowns: np.ndarray) -> SteadyState:
        envelope, free = self._model.envelope, self._is_free
        z, scaled = torch.from_numpy(unknowns).tensor_split([self._model.order], -1)
        u = self._inputs.expand(*z.shape[:-1], -1).clone()
        u[..., free] = envelope.u_shift[free] + envelope.u_scale[free] * scaled
        return SteadyState(z, u)

    def _residuals(self, unknowns: np.ndarray) -> np.ndarray:
        model, point = self._model, self._point(unknowns)
        errors = (model.core_output(*point) - self._targets) / model.envelope.y_scale
        return to_numpy(
            torch.cat([model(0.0, *point) / self._rates, errors[..., ~self._targets.isnan()]], -1)
        )

    def _jacobian(self, unknowns: np.ndarray) -> np.ndarray:
        moves = _NUDGE * np.eye(len(unknowns))
        ahead, behind = self._residuals(np.stack([unknowns + moves, unknowns - moves]))
        return (ahead - behind).T / (2 * _NUDGE)


def _typical_rates(model: Dynamics) -> Tensor:
    """Returns (q,), the size of ż at typical states under the extreme inputs of training."""
    envelope = model.envelope
    extremes = envelope.u_range.where(envelope.u_range.isfinite(), envelope.u_rest)
    rates = model(0.0, envelope.anchors[:, None], extremes).square().mean((0, 1)).sqrt()
    return rates.clamp_min(1e-9 * rates.max()).clamp_min(torch.finfo(rates.dtype).tiny)


def _partly_given(values: Any, names: list[str], argument: str) -> Tensor:
    """Returns one number for each channel, with NaN where none is given."""
    if values is None or isinstance(values, Mapping):
        values = by_channel(values or {}, names, argument, math.nan)
    given = as_tensor(values, argument, CPU, gaps=True).detach()
    if given.shape not in ((), (len(names),)):
        raise ValueError(f"{argument} has shape {tuple(given.shape)}. Give one number for each of {names}.")
    return given.expand(len(names))


def _why_none(model: Dynamics, nearest: SteadyState, has_targets: bool) -> str:
    if has_targets:
        y, u = ([float(f"{each:.4g}") for each in values] for values in (model.output(*nearest), nearest.u))
        return (
            f"No steady state with those outputs was found. The nearest has about y = {y} under u = {u}. "
            "Ask for outputs that the inputs can reach, and give NaN for any that may be anything."
        )
    remedy = "Give y= in place of u=." if model.states.n_leading else "Pass a guess as z0=, or try another u."
    cause = ", and an integrator rests only under one input" if model.states.n_leading else ""
    return f"No steady state under that input was found{cause}. {remedy}"
