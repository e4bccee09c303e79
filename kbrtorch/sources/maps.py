"""The interface between a source and the search, which knows nothing of how its training data were made.

A source may change the user's runs, for instance by taking logarithms or by shifting the inputs by their dead
time. It then hands over a `SourceMap`, which gives the trained model the part that makes up for the change.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.selection.distillation import Selection
from kbrtorch.selection.training_data import TrainingData
from kbrtorch.settings import Settings
from kbrtorch.support.monitor import Monitor


class Training(NamedTuple):
    """How a model was made."""

    data: TrainingData
    selection: Selection
    monitor: Monitor


class SourceMap:
    """One change of the user's runs. Both methods may change the model in place, and do nothing by default.

    Attributes:
        keeps_runs: whether the restored model can still run on the training data.
    """

    keeps_runs: ClassVar[bool] = True

    @property
    def keeps_outputs(self) -> bool:
        """Whether the training data have the user's outputs, channel by channel."""
        return True

    def before_assessment(self, model: ReducedODE, data: TrainingData) -> TrainingData:
        """Changes the model before its errors are measured. Returns the data to measure them on."""
        return data

    def restore(self, model: ReducedODE, training: Training) -> ReducedODE:
        """Returns the model for the runs as they were before this change."""
        return model


@dataclass(frozen=True)
class Prepared:
    """What a source hands to `reduce`.

    Attributes:
        data: what to train on.
        settings: the user's, with every channel given by its position.
        maps: the changes that led to `data`, in the order in which they are undone.
        search_settings: those for `data`, if they differ from the user's.
        alternatives: other ways to prepare the same runs. The search chooses.
    """

    data: TrainingData
    settings: Settings
    maps: tuple[SourceMap, ...] = ()
    search_settings: Settings | None = None
    alternatives: tuple[Prepared, ...] = ()

    @classmethod
    def any_of(cls, versions: Sequence[Prepared]) -> Prepared:
        return replace(versions[0], alternatives=tuple(versions[1:]))

    @property
    def versions(self) -> list[Prepared]:
        return [self, *self.alternatives]

    def then(self, *maps: SourceMap) -> Prepared:
        """Returns it with changes that were made earlier, and so are undone later."""
        alternatives = tuple(each.then(*maps) for each in self.alternatives)
        return replace(self, maps=(*self.maps, *maps), alternatives=alternatives)
