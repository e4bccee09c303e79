"""What every kind of source hands to the search: runs, folds, and initialisations to try."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

from torch import Tensor

from kbrtorch.balancing.maps import BalancingMap
from kbrtorch.balancing.methods import Balancing
from kbrtorch.data.dataset import Dataset, Fold
from kbrtorch.model.channels import Channels
from kbrtorch.model.envelope import Envelope
from kbrtorch.model.parameters import Parameters
from kbrtorch.model.states import States
from kbrtorch.solvers.equations import Equations
from kbrtorch.support.arrays import spread

_MANY_EXPERIMENTS = 16

Places = tuple[Tensor, ...]  # of samples in a dataset: their runs, and their times


class Sampling(NamedTuple):
    """Where least squares gets its rates ż from."""

    span: int = 0  # 0 takes derivatives, and more takes the changes over that many intervals
    decoded: bool = False  # whether f is evaluated at decoded states, and not at the true ones
    displaced: bool = False  # whether each state is first moved a little, at random


class StateHypothesis(Protocol):
    """What a source knows or suspects of states that are not stable."""

    @property
    def kind(self) -> str:
        """Its name. Initialisations of one kind share a linear model."""

    @property
    def u_rest(self) -> Tensor | None:
        """The input under which those states stand still, unless that is the source's own rest input."""

    def states(self, order: int) -> States:
        """Returns the state groups of a model of that order."""

    def alignment(
        self, projection: BalancingMap, z: Tensor, runs: Dataset, places: Places, u_rest: Tensor
    ) -> Tensor:
        """Returns the matrix (q, q) that brings those states first.

        z are the projected states at `places`.
        """


@dataclass(frozen=True, eq=False)
class Initialisation:
    """Coordinates in which least squares can fit a first model."""

    name: str
    balancing: Balancing
    subsample: Dataset  # some training runs, with their states or what stands for them
    samplings: list[Sampling]
    hypothesis: StateHypothesis | None = None  # without one, all states are stable
    equations: Equations | None = None  # which give the derivatives, unless the runs hold them
    is_unbiased: bool = False  # by feedback, so that it is the one to begin a prediction model from
    # The subsample's outputs without their noise, as estimated without what a fold holds out, or from all.
    denoised: Callable[[int | None], Dataset] | None = None
    complexity: int = 0  # how many things it assumes beyond the simplest one

    @property
    def kind(self) -> str | None:
        return None if self.hypothesis is None else self.hypothesis.kind

    def more_complex(self, by: int) -> Initialisation:
        return replace(self, complexity=self.complexity + by)


@dataclass(frozen=True)
class TrainingData:
    """Runs with the inputs and outputs of a model's core, and what is known of the plant that made them."""

    runs: Dataset  # all that the final model may train on
    folds: list[Fold]
    initialisations: list[Initialisation]
    u_shift: Tensor
    y_shift: Tensor
    channels: Channels
    feedthrough: bool | None  # None if that is not known
    has_states: bool  # otherwise a window of past samples stands for them
    cross_validates: bool = False  # the folds divide `runs`. Otherwise one fold trains on them all
    work: float = 1  # that training deserves, relative to the effort's
    most_work: float = 8  # the limit of that, at any order
    pinned: bool = False  # the shifts are a true rest point
    may_be_under_feedback: bool = False  # so that the inputs may have answered the disturbances
    records: Dataset | None = None  # the same runs in full length, if `runs` are stretches of them
    choices: dict[str, str] = field(default_factory=dict)  # the source's, for the account of the search
    linear: bool = False  # only a linear model is called for
    bilinear: bool = False  # it is linear in the states, with coefficients that are affine in its parameters
    outputs_are_coordinates: bool = False  # of the state, so that a linear output map is enough
    x_start: Tensor | None = None  # where runs begin by default, if the source says
    # If `runs` lack the beginning of the user's first run: that beginning, in each version that is plausible.
    whole_first_run: list[Dataset] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)  # what the data have wrong, or cannot tell
    advice: Callable[[float, float], str] | None = None  # from a poor model's validation and training errors
    test: Dataset | None = None  # runs like the others, which decide nothing
    varied: Dataset | None = None  # runs of other kinds, which decide nothing either
    n_states: int | None = None  # of the original, if its equations are known
    y_limits: Tensor | None = None  # (2, p)

    @cached_property
    def parameters(self) -> Parameters | None:
        """The inputs that are constant in each run, if there are runs enough to show their effect."""
        runs = self.records or self.runs
        return Parameters.among(runs.nodes) if runs.has_runs_to_spare else None

    @property
    def has_many_experiments(self) -> bool:
        """Whether many whole runs have inputs of their own, so that held-out runs stand for new inputs."""
        inputs = self.runs.nodes.flatten(1)
        if self.records is not None or not inputs.numel():
            return False
        return len(inputs.unique(dim=0)) >= _MANY_EXPERIMENTS

    @property
    def rests_at_a_limit(self) -> bool:
        """Whether an output does. Before it is clipped, it may then have any value beyond that limit."""
        return self.y_limits is not None and bool((self.y_shift == self.y_limits).any())

    @property
    def rank(self) -> int:
        """The highest order that the balancings allow."""
        return max(each.balancing.rank for each in self.initialisations)

    @property
    def is_unstable(self) -> bool:
        """Whether the plant is, so that no model of it can run free for long."""
        hypothesis = self.initialisations[0].hypothesis
        return hypothesis is not None and math.isfinite(hypothesis.states(1).horizon)

    def blank_envelope(self, order: int, u_shift: Tensor | None = None) -> Envelope:
        """Returns an envelope that has only the units of these runs."""
        seen, u_shift = self.runs.observed, self.u_shift if u_shift is None else u_shift
        size = (self.runs.y[seen] - self.y_shift).square().nanmean(0).sqrt()
        moves = size > 1e-12 * self.y_shift.abs()
        if not moves.any():
            raise ValueError("The outputs never change in these runs. Use inputs that excite the system.")
        y_scale = size.where(moves, spread(self.y_shift[None]))
        blank = Envelope.blank(order, u_shift, spread(self.runs.nodes[seen] - u_shift), self.y_shift, y_scale)
        return blank if self.y_limits is None else blank.with_buffers(y_limits=self.y_limits)
