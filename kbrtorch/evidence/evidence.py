"""What every kind of source hands to the search: runs, folds, and initialisations to try."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from kbrtorch.balancing.methods import Balancing
from kbrtorch.data.dataset import Dataset, Fold
from kbrtorch.evidence.angles import Angle
from kbrtorch.evidence.integrators import Integrators
from kbrtorch.reduced.envelope import Envelope
from kbrtorch.solvers.equations import Equations
from kbrtorch.support.arrays import spread


class Sampling(NamedTuple):
    """Where least squares gets its rates from."""

    span: int = 0  # 0 takes derivatives; more takes the changes over that many intervals
    decoded: bool = False  # f is evaluated at decoded states, not at the true ones


@dataclass(frozen=True, eq=False)
class Initialisation:
    """Coordinates in which least squares can fit a first model."""

    name: str
    balancing: Balancing
    subsample: Dataset  # some training runs, with their states or what stands for them
    samplings: list[Sampling]
    integrators: Integrators | None = None
    equations: Equations | None = None  # that give the derivatives, unless the runs hold them

    @property
    def kind(self) -> str | None:
        """Of its integrators."""
        if (found := self.integrators) is None:
            return None
        return "unbounded" if found.unbounded else "conserved" if found.conserved else "bounded"


@dataclass(frozen=True)
class Evidence:
    runs: Dataset  # all that the final model may train on
    folds: list[Fold]
    initialisations: list[Initialisation]
    u_shift: Tensor
    y_shift: Tensor
    input_names: list[str]
    output_names: list[str]
    feedthrough: bool | None  # None if not known
    has_states: bool  # else a window of past samples stands for them
    cross_validates: bool = False  # the folds divide `runs`. Else there is one, and it trains on them all
    work: float = 1  # that training deserves, relative to the effort's
    most_work: float = 8  # likewise, at any order
    pinned: bool = False  # the shifts are a true rest point
    linear: bool = False  # only a linear model is called for
    is_field: bool = False  # the outputs are its leading coordinates, and a decoder will do the rest
    x_start: Tensor | None = None  # where runs begin by default, if the source says
    columns: dict[str, Any] | None = None  # of the file that recordings came from
    cautions: list[str] = field(default_factory=list)  # what the data have wrong, or cannot tell
    advice: Callable[[float, float], str] | None = None  # for a poor model, from its two errors
    test: Dataset | None = None  # runs like the others, that decide nothing
    varied: Dataset | None = None  # and runs of other kinds
    n_states: int | None = None  # of the original, if its equations are known
    delays: tuple[float, ...] = ()  # that the inputs have been shifted by
    starts: tuple[Tensor, Tensor] | None = None  # a black box's usual one, and a matrix from others to x
    angle: Angle | None = None  # that the source's outputs are periodic in. Those here stand for them

    @property
    def rank(self) -> int:
        """The highest order that it allows."""
        return max(each.balancing.rank for each in self.initialisations)

    @property
    def dead_time(self) -> dict[str, str]:
        """In words, if there is one."""
        return {"dead_time": ", ".join(f"{each:.4g}" for each in self.delays)} if self.delays else {}

    def blank_envelope(self, order: int, u_shift: Tensor | None = None) -> Envelope:
        seen, u_shift = self.runs.observed, self.u_shift if u_shift is None else u_shift
        size = (self.runs.y[seen] - self.y_shift).square().nanmean(0).sqrt()
        moves = size > 1e-12 * self.y_shift.abs()
        if not moves.any():
            raise ValueError("The outputs never change in these runs. Use inputs that excite the system.")
        y_scale = size.where(moves, spread(self.y_shift[None]))
        return Envelope.blank(order, u_shift, spread(self.runs.nodes[seen] - u_shift), self.y_shift, y_scale)
