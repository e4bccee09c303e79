"""Runs with a field, many outputs or many states, as small ones. Nothing after this grows with the mesh."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset
from kbrtorch.data.drive import Drive
from kbrtorch.data.snapshots import BLOCK_NUMBERS, Snapshots
from kbrtorch.fields import coordinates
from kbrtorch.fields.basis import Basis
from kbrtorch.fields.compression import compress, most_modes
from kbrtorch.fields.restoring import Modes
from kbrtorch.runtime.observing import MOST_OUTPUTS
from kbrtorch.selection.training_data import TrainingData
from kbrtorch.settings import Settings
from kbrtorch.sources.dead_time import likely_dead_times
from kbrtorch.sources.delays import Delays, from_rest
from kbrtorch.sources.logs import Logs
from kbrtorch.sources.maps import Prepared, SourceMap
from kbrtorch.sources.recorded import by_energy
from kbrtorch.sources.resting import pinned
from kbrtorch.sources.spikes import without_spikes
from kbrtorch.support.arrays import spread, to_numpy
from kbrtorch.support.monitor import Monitor
from kbrtorch.trajectories import Trajectories

_MANY_OUTPUTS, _MANY_STATES = 24, 500
_FEWEST_STATES, _STATES_PER_ORDER = 16, 4
_WORK, _WORK_PER_ORDER, _MOST_WORK = 1.4, 0.07, 8  # the second is times the order to the power 1.5


def has_many_outputs(count: int, settings: Settings) -> bool:
    return count > max(_MANY_OUTPUTS, 2 * (settings.order or 0))


def is_wide(runs: Trajectories, settings: Settings) -> bool:
    outputs = runs.y.shape[-1]
    has_many_states = runs.n_states > _MANY_STATES and settings.kernel is None
    return settings.field or not outputs or has_many_outputs(outputs, settings) or has_many_states


def check_outputs(count: int) -> None:
    if count > MOST_OUTPUTS:
        raise ValueError(f"There are {count} outputs, but a model can have {MOST_OUTPUTS}. Pass field=True.")


class Runs(NamedTuple):
    """On one time grid, with their own outputs (runs, T, p), of which there may be none."""

    drive: Drive
    y: Tensor


@dataclass
class Compressed:
    """Runs, and the bases in which their states and outputs are known. Snapshots are numbered run by run.

    Attributes:
        states: of the states or the field.
        settings: the user's. `field` says whether the states matter for themselves.
        source: that made the runs, if any.
        has_varied: whether the last of the `recordings` only report.
        n_given_outputs: that the source has. A field with too many for a model keeps none of them.
        field_is_outputs: whether the source shows no states, so that its outputs are the field.
        maps: those of the source that made the runs.
        outputs: the basis of the outputs, unless they are few and all that matters.
    """

    recordings: list[Runs]
    states: Basis | None
    settings: Settings
    input_names: list[str]
    output_names: list[str]
    columns: dict[str, Any] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    source: Any = None
    has_varied: bool = False
    n_given_outputs: int = 0
    field_is_outputs: bool = False
    maps: tuple[SourceMap, ...] = ()
    outputs: Basis | None = None

    @classmethod
    def of(
        cls, recordings: list[Trajectories], settings: Settings, client: Any, monitor: Monitor
    ) -> Compressed:
        first, count, cautions = recordings[0], recordings[0].y.shape[-1], list[str]()
        settings = replace(settings, field=settings.field or not count)
        if settings.field and count > MOST_OUTPUTS:
            count = 0
        check_outputs(count)
        states = _states_basis(recordings, settings, client, monitor)
        if count and (settings.field or has_many_outputs(count, settings)):
            recordings = [without_spikes(each, k, cautions) for k, each in enumerate(recordings)]
        runs = [
            Runs(
                replace(each.drive, single=False),
                each.y[..., :count].reshape(each.drive.runs, len(each.t), count),
            )
            for each in recordings
        ]
        channels = first.input_names, first.output_names[:count], first.columns
        return cls(runs, states, settings, *channels, cautions, field_is_outputs=not first.n_states)

    def __post_init__(self) -> None:
        settings, y = self.settings, [run for each in self.recordings for run in to_numpy(each.y)]
        count = len(self.output_names)
        self._lengths = np.array([len(run) for run in y])
        self._order = settings.order or _FEWEST_STATES // 2
        self.is_usable = np.isnan(np.vstack(y)).sum(1) <= coordinates.MOST_GAPS * count
        if count and (settings.field or has_many_outputs(count, settings)):
            unseen = np.isnan(np.vstack(y)).all(0)
            if unseen.any():
                raise ValueError(f"{self.output_names[unseen.argmax()]} is missing everywhere. Leave it out.")
            if self.is_usable.sum() < 10 * self._order:
                raise ValueError(
                    "Nearly every sample lacks many outputs. Leave out those that are seldom logged."
                )
            y = coordinates.completed(y, 2 * self._order)
            units = to_numpy(spread(torch.from_numpy(np.vstack(y))))
            self.outputs = compress(
                [Snapshots.of(run / units) for run in y], most_modes(settings.order), units=units
            )

    @property
    def learns_coordinates(self) -> bool:
        """Whether the search sees coordinates as outputs.

        Otherwise the outputs are learned as they are, and only the states were compressed.
        """
        return self.settings.field or self.outputs is not None

    @property
    def state_basis(self) -> Basis | None:
        """Many outputs stand for the states where all runs start alike, so that their start is known."""
        outputs = self.outputs
        if self.states is not None or outputs is None or len(self._lengths) < 2 or not self.is_usable.all():
            return self.states
        return outputs if outputs.shares_start and outputs.rank >= self._order else None

    @property
    def state_count(self) -> int:
        """How many of that basis's coordinates are states. Any others are their rates."""
        basis = self.state_basis
        return 0 if basis is None else min(basis.rank, max(_FEWEST_STATES, _STATES_PER_ORDER * self._order))

    def prepare(self, monitor: Monitor) -> Prepared:
        """Returns small training data, with the settings that suit them and the maps back."""
        settings, source = replace(self.settings, field=False, decoder=False, extra_runs=None), self.source
        y, names = (
            [each.y for each in self.recordings],
            self.output_names if not self.learns_coordinates else None,
        )
        is_linear = source is not None and bool(source.is_linear)
        if self.learns_coordinates:
            if settings.output_weights is not None:
                raise ValueError(
                    "A field or many outputs are learned by their leading modes. Leave output_weights unset."
                )
            y, settings = self._learned_outputs(settings)
            settings = replace(settings, output_kernel=None if is_linear else "linear")
        runs = self._trajectories(y, self._states(), names)
        training = slice(-1 if self.has_varied else None)
        # An order above the field's rank gets idle states.
        lower = replace(
            settings, order=settings.order and min(settings.order, runs[0].n_states or settings.order)
        )
        logs = Logs(runs[training], lower, is_clean=self.learns_coordinates)
        if source is None:
            maps = list(map(logs.map_for, likely_dead_times(logs, lower, monitor)))
        else:
            maps = [
                from_rest(settings.dead_time, source.u_rest.tolist(), float(runs[0].t[-1] - runs[0].t[0]))
            ]
        return Prepared.any_of([self._prepared(logs, each, runs, settings) for each in maps])

    def _prepared(self, logs: Logs, delays: Delays, runs: list[Trajectories], settings: Settings) -> Prepared:
        source, training = self.source, slice(-1 if self.has_varied else None)
        data = logs.training_data(delays)
        data = replace(
            data,
            cautions=self.cautions + (data.cautions if source is None else []),
            channels=replace(data.channels, columns=self.columns),
            linear=data.linear or (source is not None and bool(source.is_linear)),
        )
        if self.learns_coordinates:
            data = self._for_coordinates(data, settings)
        numbered = self._numbered(runs)
        modes = self._modes(logs.runs(delays, of=numbered[training]), delays, runs[-1], numbered[-1])
        return Prepared(data, self.settings, (delays, modes, *self.maps), settings)

    def _for_coordinates(self, data: TrainingData, settings: Settings) -> TrainingData:
        most_work = min(max(_WORK, _WORK_PER_ORDER * (settings.order or np.inf) ** 1.5), _MOST_WORK)
        initialisations = data.initialisations + by_energy(data, settings)
        data = replace(
            data,
            work=_WORK,
            most_work=most_work,
            outputs_are_coordinates=True,
            initialisations=initialisations,
        )
        lost_at_start = sum(each.lost[each.starts].sum(1).mean() for each in self._wanted) ** 0.5
        return pinned(data, None if self.source is None else self.source.u_rest, lost_at_start)

    def _modes(
        self, numbered: Dataset, delays: Delays, last: Trajectories, last_numbered: Trajectories
    ) -> Modes:
        def numbers_of(runs: Dataset) -> Tensor:
            return runs.y[..., 0].nan_to_num(-1).long()

        source, varied, start = self.source, None, None
        if self.has_varied:
            varied = (
                Dataset.of(delays.applied_to(last)),
                numbers_of(Dataset.of(delays.applied_to(last_numbered))),
            )
        if source is not None and source.x_start is not None and getattr(source, "starts_are_states", True):
            start = source.x_start, source.u_rest
        bases = self.states, self.state_count, self.outputs
        samples = numbers_of(numbered), self.is_usable, varied
        return Modes(self.settings, *bases, self.output_names, *samples, start, self.field_is_outputs)

    def _numbered(self, runs: list[Trajectories]) -> list[Trajectories]:
        """Returns the runs with the snapshots' numbers as their output, so that those are cut as they are."""
        numbers = self._by_recording(np.arange(self._lengths.sum(), dtype=float)[:, None])
        is_missing = (each.y.isnan().all(2, keepdim=True) for each in runs)
        numbers = [
            each.masked_fill(missing, torch.nan) for each, missing in zip(numbers, is_missing, strict=True)
        ]
        return self._trajectories(numbers, [each.x for each in runs], None)

    def _trajectories(
        self, y: Sequence[Tensor], x: Sequence[Tensor | None], names: list[str] | None
    ) -> list[Trajectories]:
        return [
            Trajectories(each.drive.t, each.drive, *values, input_names=self.input_names, output_names=names)
            for each, *values in zip(self.recordings, y, x, strict=True)
        ]

    @property
    def _wanted(self) -> list[Basis]:
        return [each for each in (self.states if self.settings.field else None, self.outputs) if each]

    def _learned_outputs(self, settings: Settings) -> tuple[list[Tensor], Settings]:
        """Returns the leading coordinates of all that matters.

        An input that acts directly can give one more.
        """
        joint = coordinates.principal(np.hstack([each.coordinates for each in self._wanted]))
        inputs = len(self.input_names)
        if settings.tol is not None:
            count, tol = coordinates.count_for(joint, settings.tol)
            settings = replace(settings, tol=tol)
        else:
            count = self._order if settings.feedthrough is False else self._order + min(inputs, self._order)
        y = coordinates.evened(joint[:, :count])
        if not self.settings.field:
            y[~self.is_usable] = np.nan
        return self._by_recording(y), settings

    def _states(self) -> Sequence[Tensor | None]:
        basis = self.state_basis
        if basis is None:
            return [None] * len(self.recordings)
        x = basis.coordinates[:, : self.state_count]
        runs = np.split(x, self._lengths.cumsum()[:-1])
        drives = [each.drive for each in self.recordings]
        times = [to_numpy(each.t) for each in drives for _ in range(each.runs)]
        inputs = [u for each in drives for u in to_numpy(each.for_user(each.nodes))]
        if coordinates.hides_rates(runs, inputs, self._order):
            rates = np.vstack(
                [coordinates.rates(*each, basis.shares_start) for each in zip(runs, times, strict=True)]
            )
            x = np.hstack([x, rates * np.linalg.norm(x) / np.linalg.norm(rates)])
        return self._by_recording(x)

    def _by_recording(self, values: np.ndarray) -> list[Tensor]:
        """Splits `values` (snapshots, c) into (runs, T, c) for each recording."""
        shapes = [each.y.shape[:2] for each in self.recordings]
        parts = self.recordings[0].y.new_tensor(values).split([each.numel() for each in shapes])
        return [part.unflatten(0, shape) for part, shape in zip(parts, shapes, strict=True)]


def _states_basis(
    recordings: list[Trajectories], settings: Settings, client: Any, monitor: Monitor
) -> Basis | None:
    given = [each.snapshots for each in recordings if each.snapshots is not None]
    if settings.field and not given:
        if any(each.y.isnan().any() for each in recordings):
            raise ValueError("A field may have no gaps, but y has. Leave field unset, or fill them in.")
        given = [Snapshots.of(each.y) for each in recordings]
    if not given:
        return None
    count, size, units = sum(math.prod(each.shape[:-1]) for each in given), given[0].shape[-1], np.ones(1)
    if not settings.field and count * size <= BLOCK_NUMBERS:  # units must not decide which states are kept
        states = [each.whole() for each in given]
        units = to_numpy(spread(torch.from_numpy(np.concatenate([x.reshape(-1, size) for x in states]))))
        given = [Snapshots.of(x / units) for x in states]
    progress = monitor.counter(f"Compressing {count:,} snapshots of {size:,} entries")
    return compress(given, most_modes(settings.order), client, progress, units)
