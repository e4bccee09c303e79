"""`MPC`: the model-predictive controller as users meet it."""

from __future__ import annotations

import warnings
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor, nn

from kbrtorch.control import specification as asked
from kbrtorch.control.compiled import Library, Loop
from kbrtorch.control.design import Design, Status
from kbrtorch.control.plan import Plan, make_plan
from kbrtorch.control.predictor import Predictor, fingerprint, output_units
from kbrtorch.control.specification import Specification
from kbrtorch.control.timing import Timing
from kbrtorch.errors import ExtrapolationWarning
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.support.arrays import CPU, ArrayLike, as_vector, check_count, to_numpy
from kbrtorch.support.limits import Chosen, limits_of

_USUAL_MOVE_WEIGHT = 0.1  # of a move by the input's spread, beside an error by the output's


class MPC(nn.Module):
    """A nonlinear model-predictive controller, with its Kalman filter.

    It minimises Σ w (y − reference)² + Σ v (Δu)² over the horizon, plus the cost of the linear-quadratic
    regulator from there on. Channels go by name or by position. Limits are (low, high), each a number, None
    or one for each channel, or else a mapping from channels to such pairs.

    Args:
        model: from `reduce` or `load`.
        dt: the time between steps.
        horizon: the steps that are planned, from when an input first acts. By default 20, plus the steps by
            which the dead times of the manipulated inputs differ.
        output_weights: w, in the user's units. By default 1 / spread².
        move_weights: v, likewise. By default a move by an input's spread costs a tenth of such an error.
        input_limits: hard limits. By default the trained range, and with None there are none.
        move_limits: hard limits on the change of an input in one step. A number limits both directions.
        output_limits: soft limits.
        measured: inputs that the controller is told, and does not set.
        unknown: inputs that it estimates, as `model.filter` does.
        noise: the sensors' standard deviation, a number or (p,). By default, what training saw.
        offset_gain: the share of a new model error that each step takes into the offsets, which remove any
            steady error. A smaller one is slower and more robust, and 0 switches them off.
        keep_to_region: whether the trained region is a soft limit on the states of a nonlinear model.
        terminal_cost: whether the regulator's cost is added.
        max_iterations: the most Gauss–Newton iterations in a `step`.
    """

    Status: TypeAlias = Status
    model: ReducedODE
    _built: _Built
    _inputs: Chosen
    _outputs: Chosen
    _specification: Specification

    def __init__(
        self,
        model: ReducedODE,
        dt: float,
        horizon: int | None = None,
        *,
        output_weights: Any = None,
        move_weights: Any = None,
        input_limits: Any = "trained",
        move_limits: Any = None,
        output_limits: Any = None,
        measured: Any = (),
        unknown: Any = (),
        noise: ArrayLike | None = None,
        offset_gain: float = 0.1,
        keep_to_region: bool = True,
        terminal_cost: bool = True,
        max_iterations: int = 10,
    ) -> None:
        super().__init__()
        if not isinstance(model, ReducedODE):
            raise TypeError(f"MPC takes a model from kbr.reduce or kbr.load, got {type(model).__name__}.")
        if not (isinstance(offset_gain, Real) and 0 <= offset_gain <= 1):
            raise ValueError(f"offset_gain must lie from 0 to 1, got {offset_gain!r}.")
        check_count(max_iterations, "max_iterations")
        measured, unknown = (() if each is None else each for each in (measured, unknown))
        manipulated, are_measured, are_unknown = asked.roles_of_inputs(model, measured, unknown)
        self.model, self._built = model, _Built()
        self._inputs = Chosen(model.channels.input_names, manipulated)
        self._outputs = Chosen(model.channels.output_names, range(model.n_outputs))
        self._specification = Specification(
            Timing(model, dt, horizon, manipulated, are_unknown),
            are_measured,
            unknown,
            noise,
            asked.input_limits_of(input_limits, model, self._inputs),
            asked.move_limits_of(move_limits, self._inputs),
            limits_of(output_limits, self._outputs, "output_limits"),
            float(offset_gain),
            keep_to_region,
            terminal_cost,
            max_iterations,
        )
        self._set_weights(output_weights, move_weights)
        self.design()  # any fault of the problem shows now, and not in the first step
        self._warn_of_wide_limits()

    @property
    def dt(self) -> float:
        return self._specification.timing.dt

    @property
    def horizon(self) -> int:
        return self._specification.timing.horizon

    def step(
        self, y: ArrayLike, reference: ArrayLike, measured: ArrayLike | None = None, *, applied: Any = None
    ) -> np.ndarray:
        """Filter, plan and shift in one compiled call. Returns all the model's inputs (m,), to hold for dt.

        They keep their limits whatever the values are, and `status` says what was unusual.

        Args:
            y: the outputs (p,) that are measured now, with NaN for any that are missing.
            reference: a set point (p,), or (horizon, p) with its first row one step ahead.
            measured: the present values of the measured inputs.
            applied: the inputs (m,) that the plant got in the last step, if they were not those returned.
        """
        built = self._built
        if built.loop is None or built.versions != [each._version for each in built.watched]:
            self._renew_loop()
        assert built.loop is not None
        if applied is not None:
            built.loop.state["applied"] = to_numpy(as_vector(applied, "applied", self.model.n_inputs, CPU))
        return built.loop.step(y, reference, measured)

    def reset(self, *, u: ArrayLike | None = None, z0: ArrayLike | None = None) -> None:
        """Forget everything. The plant's input u (m,) is at rest by default, and its state z0 is unknown."""
        inputs = None if u is None else as_vector(u, "u", self.model.n_inputs, CPU)
        start = None if z0 is None else as_vector(z0, "z0", self.model.order, CPU)
        self._built.state = None
        state = self._renew_loop().state
        if inputs is not None:
            state["applied"] = to_numpy(inputs)
        if start is not None:
            state["estimates"][: len(start)], state["is_blind"] = to_numpy(start), 0

    def plan(
        self,
        z: ArrayLike,
        reference: ArrayLike,
        u_last: ArrayLike | None = None,
        *,
        earlier: ArrayLike | None = None,
    ) -> Plan:
        """Solve problems to convergence, over threads. It neither uses nor changes the memory of `step`.

        Gradients reach its arguments, the weights and the model's trained parameters.

        Args:
            z: the state, (q,) or (problems, q).
            reference: as in `step`, or (problems, p), or (problems, horizon, p).
            u_last: the last inputs, (m,) or (problems, m), by default at rest. Measured and unknown ones
                keep these values.
            earlier: for a dead time or a hysteresis, the inputs before those, (..., steps, m), the latest
                last. By default they were the same.
        """
        like = self.model.envelope.z_rest
        *numbers, converged = make_plan(
            self._library(), self._weights(), self.model, z, reference, u_last, earlier
        )
        return Plan(*(each.to(like) for each in numbers), converged.to(like.device))  # type: ignore[call-arg]

    forward = plan

    @property
    def status(self) -> Status:
        """The flags of the latest step."""
        return Status(int(self._state()["status"]))

    @property
    def iterations(self) -> int:
        """The Gauss–Newton iterations of the latest step."""
        return int(self._state()["iterations"])

    @property
    def z(self) -> np.ndarray:
        """The estimate of the state at the latest step, (q,)."""
        return self._state()["estimates"][: self.model.order].copy()

    @property
    def y(self) -> np.ndarray:
        """The estimate of the outputs at the latest step, (p,)."""
        return self._state()["outputs"].copy()

    def design(self) -> Design:
        """Returns the controller's constants, for the model and the weights as they are now."""
        built, weights = self._built, [each.detach() for each in self._weights()]
        design = built.design
        if design is None or design.predictor.fingerprint != fingerprint(self.model):
            design = Design(Predictor(self.model, self._specification), self._specification, *weights)
        elif not np.array_equal(design.given_weights, np.concatenate(list(map(to_numpy, weights)))):
            design = Design(design.predictor, self._specification, *weights)
        built.design = design
        return design

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if "_built" in vars(self):
            self._built.loop = None  # the next step looks at the model and the weights again

    def __repr__(self) -> str:
        specification, (w, v) = self._specification, self._weights()
        lines = [f"steps of {self.dt:g}, a horizon of {self.horizon}, on a model of order {self.model.order}"]
        for k, place in enumerate(self._inputs.places):
            limits = _span(specification.input_limits[:, k]), _span(specification.move_limits[:, k])
            lines.append(
                f"sets {self._inputs.names[place]}{limits[0]}, with moves{limits[1]} of weight {v[k]:.3g}"
            )
        for k, name in enumerate(self._outputs.names):
            lines.append(f"keeps {name}{_span(specification.output_limits[:, k])}, with weight {w[k]:.3g}")
        return "\n  ".join(["MPC(", *lines]) + "\n)"

    def _set_weights(self, of_outputs: Any, of_moves: Any) -> None:
        units = to_numpy(output_units(self.model)[1])
        self.output_weights = asked.weights_of(of_outputs, self._outputs, "output_weights", units**-2)
        relative = to_numpy(asked.checked_weights(self.output_weights, self._outputs, "")) * units**2
        spreads = to_numpy(self.model.envelope.u_scale).astype(float)[self._inputs.places]
        usual = _USUAL_MOVE_WEIGHT * relative.max() / spreads**2
        self.move_weights = asked.weights_of(of_moves, self._inputs, "move_weights", usual)

    def _weights(self) -> tuple[Tensor, Tensor]:
        return (
            asked.checked_weights(self.output_weights, self._outputs, "output_weights"),
            asked.checked_weights(self.move_weights, self._inputs, "move_weights"),
        )

    def _warn_of_wide_limits(self) -> None:
        region = to_numpy(self.model.input_region)[:, self._inputs.places]
        low, high = self._specification.input_limits
        is_beyond = (np.isfinite(low) & (low < region[0])) | (np.isfinite(high) & (high > region[1]))
        if is_beyond.any() and not self.model.is_linear:
            k = int(is_beyond.argmax())
            warnings.warn(
                f"input_limits let {self._inputs.names[self._inputs.places[k]]!r} leave the range that the "
                f"model is valid for,{_span(region[:, k])}. Narrow them, or reduce again with larger inputs.",
                ExtrapolationWarning,
                stacklevel=3,
            )

    def _library(self) -> Library:
        built, design = self._built, self.design()
        if built.library is None or built.library.design is not design:
            built.library = Library(design)
        return built.library

    def _renew_loop(self) -> Loop:
        built = self._built
        built.loop = Loop(self._library(), built.state)
        tensors = {*self.parameters(), self.output_weights, self.move_weights}
        built.state, built.watched = built.loop.state, [each for each in tensors if not each.is_inference()]
        built.versions = [each._version for each in built.watched]
        return built.loop

    def _state(self) -> np.ndarray:
        return self._renew_loop().state if self._built.state is None else self._built.state


class _Built:
    """What a controller has built so far. A copy keeps only the memory of its steps.

    Attributes:
        watched: tensors whose `versions` tell a step, quickly, that the loop is out of date.
    """

    def __init__(self, state: np.ndarray | None = None) -> None:
        self.state = state
        self.design: Design | None = None
        self.library: Library | None = None
        self.loop: Loop | None = None
        self.watched: list[Tensor] = []
        self.versions: list[int] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return _Built, (self.state,)


def _span(limits: np.ndarray) -> str:
    ends = zip(("from", "up to"), limits, strict=True)
    return "".join(f" {word} {limit:.4g}" for word, limit in ends if np.isfinite(limit))
