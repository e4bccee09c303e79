"""The choices that `reduce` makes, any of which a user can fix. Imports nothing heavy, for a quick --help."""

from __future__ import annotations

import difflib
import functools
import inspect
import math
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

ChannelList = str | int | Sequence[str | int]  # one channel or several, each by its name or its position
# One number for all channels, one for each, or some by channel.
ByChannel = float | Sequence[float] | Mapping[Any, float]
Limits = Sequence[Any] | Mapping[Any, Sequence[Any]]  # (low, high) for all channels, or for some by channel
Objective = Literal["simulation", "prediction"]


class Effort(NamedTuple):
    steps: int  # the runs are topped up to about this many time steps in all
    candidates: int  # that enter successive halving
    iterations: int
    work: float  # of all training at a low order, in units of about a second of one core
    weights: int  # the size of a model at a low order


EFFORTS = {
    "quick": Effort(24_000, 2, 30, 3.0, 300),
    "normal": Effort(120_000, 4, 300, 24.0, 600),
    "thorough": Effort(300_000, 8, 1500, 300.0, 1200),
}
SENSITIVITIES = ("compiled", "autograd")
OBJECTIVES: tuple[Objective, ...] = ("simulation", "prediction")

_OF_A_FREE_FORM = ("kernel", "dynamics_kernel", "output_kernel", "centres", "ridge", "control_affine")
_MOST_PASSIVE_STATES = 40
_LEAST_COUNTS = {
    **dict.fromkeys(("refreshes", "centres", "directions", "extra_runs", "varied_runs", "iterations"), 0),
    **{"seed": 0, "integrators": 0, "order": 1, "window": 1, "gramian_samples": 2},
}


@dataclass(frozen=True)
class Settings:
    """How to reduce. Whatever is left as None is chosen by free-run error on held-out runs.

    Args:
        order: The number of reduced states.
        tol: In place of an order, the relative validation error to meet with the smallest one.
        effort: How much to search and train.
        method: The balancing method.
        kernel: The kernel of the balancing map, such as "polynomial(3)".
        probes: The impulses and initial conditions of "hankel" and "paper": amplitudes, signs, rotations.
        gramian_samples: Sample those responses at this many even times, in place of a graded grid.
        closure: How the reduced dynamics are closed.
        refreshes: How many times the "taylor" closure moves its expansion point.
        dynamics_kernel: The kernel of the dynamics, on states and inputs scaled to unit spread.
        output_kernel: The kernel of the output map.
        control_affine: Whether the reduced dynamics are affine in the input.
        feedthrough: Whether the outputs depend directly on the input.
        centres: The most centres or monomials. A direction counts as two. Fewer make a faster model.
        directions: How many ridge functions, each along a learned direction, to add to the kernel's features.
        ridge: The regularisation λ, in least squares and in fine-tuning.
        window: For recordings without states, how many past samples stand for the state.
        extra_runs: How many more runs like the given ones to simulate.
        iterations: The most fine-tuning iterations. With 0 the least-squares model is kept.
        time_budget: Seconds of fine-tuning, in place of a fixed amount of work.
        decoder: Also learn the map from z back to the original states.
        seed: Fixes every random choice.
        varied_runs: How many runs of other kinds to simulate, only to report the error on.
        sensitivities: Whether fine-tuning differentiates in C, where it can, or through torchdiffeq.
        field: The whole state is what matters, and `decode` gives it. Runs with no outputs imply it.
        integrators: How many states stay where the inputs leave them, as a charge or a position does.
        dead_time: That of the inputs: a time, one for each, or a mapping of some. With 0 none is sought.
        positive: The outputs that stay above zero and may span decades. Their logarithms are learned.
        output_weights: How much each output's relative error counts: a list, or a mapping of some.
        objective: Train by the error in free run, or by that of an observer's prediction one sample ahead.
        output_limits: The (low, high) that outputs never leave and may sit at, or a mapping of some.
        passive: The model cannot deliver energy, from each input to the output in the same position.
        hysteresis: The inputs that act through a memory of their path, as with backlash or in a piezo.
    """

    order: int | None = None
    tol: float | None = None
    effort: Literal["quick", "normal", "thorough"] = "normal"
    method: Literal["gradient", "hankel", "paper"] | None = None
    kernel: Any = None
    probes: Any = None
    gramian_samples: int | None = None
    closure: Literal["projected", "taylor", "kernel"] = "projected"
    refreshes: int = 0
    dynamics_kernel: Any = None
    output_kernel: Any = None
    control_affine: bool | None = None
    feedthrough: bool | None = None
    centres: int | None = None
    ridge: float | None = None
    window: int | None = None
    extra_runs: int | None = None
    iterations: int | None = None
    time_budget: float | None = None
    decoder: bool = False
    seed: int = 0
    directions: int | None = None
    sensitivities: Literal["compiled", "autograd"] = "compiled"
    varied_runs: int | None = None
    field: bool = False
    integrators: int | None = None
    dead_time: Any = None
    positive: Any = None
    output_weights: Any = None
    objective: Objective | None = None
    output_limits: Any = None
    passive: bool = False
    hysteresis: Any = None

    def __post_init__(self) -> None:
        if (self.order is None) == (self.tol is None):
            raise ValueError("Give either order, the number of reduced states, or tol, the error to meet.")
        choices: dict[str, tuple[str | None, ...]] = {
            "effort": tuple(EFFORTS),
            "method": (None, "gradient", "hankel", "paper"),
            "closure": ("projected", "taylor", "kernel"),
            "sensitivities": SENSITIVITIES,
            "objective": (None, *OBJECTIVES),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} must be one of {allowed}, got {getattr(self, name)!r}.")
        for name, least in _LEAST_COUNTS.items():
            value = getattr(self, name)
            is_whole = isinstance(value, Integral) and not isinstance(value, bool)
            if value is not None and not (is_whole and value >= least):
                raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
        for name in ("tol", "ridge", "time_budget"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise ValueError(f"{name} must be a positive number, got {value!r}.")
        if self.integrators:
            self._check_room_for_integrators(self.integrators)
        if self.field and self.hysteresis is not None and self.hysteresis is not False:
            raise ValueError(
                "A hysteresis is learned from a few outputs, not from a field. Leave one of the two unset."
            )
        if self.passive:
            self._check_room_for_passivity()
        for name, value in vars(self).items():
            if isinstance(value, Real) and hasattr(value, "item"):  # JSON cannot hold NumPy's numbers
                object.__setattr__(self, name, value.item())

    def _check_room_for_integrators(self, count: int) -> None:
        if count > (self.order or count):
            raise ValueError(f"integrators is {count}, above the order of {self.order}. Raise the order.")
        if not self.allows_integrators:
            raise ValueError(
                "Integrators need the projected closure, a linear map, and no kernels but linear or "
                "polynomial ones. Leave those settings unset."
            )

    def _check_room_for_passivity(self) -> None:
        if self.passive not in (True, False):
            raise ValueError(f"passive must be True or False, got {self.passive!r}.")
        given = {name: getattr(self, name) is not None for name in _OF_A_FREE_FORM}
        given |= {
            "closure": self.closure != "projected",
            "method": self.method == "paper",
            "field": self.field,
        }
        given |= {"objective": self.objective == "prediction"}
        if conflicts := [name for name, is_given in given.items() if is_given]:
            raise ValueError(
                f"A passive model has its own form, and trains in free run. Leave {conflicts[0]} unset."
            )
        if (self.order or 0) > _MOST_PASSIVE_STATES:
            raise ValueError(
                f"A passive model may have {_MOST_PASSIVE_STATES} states at most. Lower the order."
            )

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> Settings:
        _check_names(keywords, [field.name for field in fields(cls)])
        return cls(**keywords)

    def report(self) -> dict[str, Any]:
        """Returns those that are set, as plain data that `reduce` takes again."""
        given = {name: _plain(each) for name, each in vars(self).items() if each is not None}
        return given | {"dead_time": 0} if given.get("dead_time") == [] else given

    @property
    def needs_no_centres(self) -> bool:
        """Sections at centres would see every state, so that none could be an integrator."""
        named = (str(each).lower() for each in (self.dynamics_kernel, self.output_kernel) if each is not None)
        explicit = all(re.fullmatch(r"\s*(linear|polynomial)\s*(\([^()]*\))?\s*", each) for each in named)
        return explicit and self.closure == "projected"

    @property
    def allows_integrators(self) -> bool:
        return self.needs_no_centres and self.kernel is None and self.method != "paper"

    @property
    def leaves_size_open(self) -> bool:
        """Whether a model may be given more directions, or fewer terms."""
        return self.dynamics_kernel is self.centres is self.directions is None

    @property
    def budget(self) -> Effort:
        effort = EFFORTS[self.effort]
        iterations = effort.iterations if self.iterations is None else self.iterations
        return effort._replace(iterations=iterations)


def _plain(value: Any) -> Any:
    """Returns what JSON can hold. An infinite limit becomes None, and a kernel its formula."""
    if is_dataclass(value):
        value = vars(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, int | float):
        return value if math.isfinite(value) else None
    return str(value)


def takes_settings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Adds the settings' descriptions to the function's docstring, and suggests a name for a misspelt one."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        _check_names(keywords, known)
        return function(*arguments, **keywords)

    if function.__doc__:  # python -OO removes it
        described = textwrap.dedent(inspect.cleandoc(Settings.__doc__ or "").partition("Args:\n")[2])
        checked.__doc__ = f"{inspect.cleandoc(function.__doc__)}\n{textwrap.indent(described, '    ')}"
    return checked


def _check_names(keywords: Mapping[str, Any], known: list[str]) -> None:
    for name in keywords.keys() - set(known):
        close = difflib.get_close_matches(name, known, 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"The settings are {', '.join(known)}."
        raise TypeError(f"reduce has no setting {name!r}. {hint}")
