"""Everything that a search for a model needs to know of the original, whatever its source."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from kbrtorch.balancing.methods import Balancing
from kbrtorch.data.dataset import Dataset
from kbrtorch.evidence.lines import Lines
from kbrtorch.evidence.stress import Stress
from kbrtorch.reduced.envelope import Envelope
from kbrtorch.solvers.equations import Equations
from kbrtorch.support.arrays import spread


@dataclass(frozen=True)
class Evidence:
    training: Dataset
    validation: Dataset
    pilot: Dataset  # some training runs, with their states or what stands for them
    balancings: dict[str, Balancing]  # the candidates, by description
    u_shift: Tensor
    y_shift: Tensor
    input_names: list[str]
    output_names: list[str]
    feedthrough: bool | None  # None if not known
    has_states: bool  # else a window of past samples stands for them
    pinned: bool = False  # the shifts are a true rest point
    linear: bool = False
    equations: Equations | None = None  # if they are known
    x_start: Tensor | None = None  # where runs begin by default, if the source says
    lines: Lines | None = None
    columns: dict[str, Any] | None = None  # of the file that recordings came from
    cautions: list[str] = field(default_factory=list)  # what the data have wrong, or cannot tell
    everything: Dataset | None = None  # training and validation together, when data are too scarce to spare
    audit: Dataset | None = None  # runs like the others, that decide nothing
    varied: Dataset | None = None  # and runs of other kinds
    is_short: bool = False  # they leave much unvisited
    uncut: Dataset | None = None  # all the runs at their full length, if they are logs
    stress: Stress | None = None
    delays: tuple[float, ...] = ()  # that the inputs have been shifted by

    @property
    def rank(self) -> int:
        """The highest order that it allows."""
        return max(each.rank for each in self.balancings.values())

    def reading(self) -> dict[str, str]:
        """What it takes the original to have, in words."""
        found, lines = {}, self.lines
        if self.delays:
            found["dead_time"] = ", ".join(f"{each:.4g}" for each in self.delays)
        if lines is not None:
            found["integrators"] = (
                "unbounded" if lines.unbounded else "conserved" if lines.conserved else "bounded"
            )
        return found

    def blank_envelope(self, order: int) -> Envelope:
        seen = self.training.observed
        size = (self.training.y[seen] - self.y_shift).square().nanmean(0).sqrt()
        moves = size > 1e-12 * self.y_shift.abs()
        if not moves.any():
            raise ValueError("The outputs never change in these runs. Use inputs that excite the system.")
        y_scale = size.where(moves, spread(self.y_shift[None]))
        return Envelope.blank(
            order, self.u_shift, spread(self.training.nodes[seen] - self.u_shift), self.y_shift, y_scale
        )
