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
from kbrtorch.evidence import diagnosis
from kbrtorch.evidence.evidence import Evidence
from kbrtorch.evidence.logs import Logs
from kbrtorch.evidence.recorded import by_energy
from kbrtorch.evidence.resting import pinned
from kbrtorch.fields import coordinates
from kbrtorch.fields.basis import Basis
from kbrtorch.fields.compression import compress, most_modes
from kbrtorch.reduced.observing import MOST_OUTPUTS
from kbrtorch.search.dead_time import dead_times
from kbrtorch.settings import Settings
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
        outputs: the basis of those, unless they are few and all that matters.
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
    outputs: Basis | None = None

    @classmethod
    def of(
        cls, recordings: list[Trajectories], settings: Settings, client: Any, monitor: Monitor
    ) -> Compressed:
        first, count, cautions = recordings[0], recordings[0].y.shape[-1], list[str]()
        settings = replace(settings, field=settings.field or not count)
        count *= not settings.field or count <= MOST_OUTPUTS
        check_outputs(count)
        states = _states_basis(recordings, settings, client, monitor)
        if count and (settings.field or has_many_outputs(count, settings)):
            recordings = [diagnosis.without_spikes(each, k, cautions) for k, each in enumerate(recordings)]
        runs = [
            Runs(
                replace(each.drive, single=False), (each.y if each.y.ndim == 3 else each.y[None])[..., :count]
            )
            for each in recordings
        ]
        return cls(
            runs, states, settings, first.input_names, first.output_names[:count], first.columns, cautions
        )

    def __post_init__(self) -> None:
        settings, y = self.settings, [run for each in self.recordings for run in to_numpy(each.y)]
        count = len(self.output_names)
        self._lengths = np.array([len(run) for run in y])
        self._order = settings.order or _FEWEST_STATES // 2
        self.is_usable = np.isnan(np.vstack(y)).sum(1) <= coordinates.MOST_GAPS * count
        if count and (settings.field or has_many_outputs(count, settings)):
            if (unseen := np.isnan(np.vstack(y)).all(0)).any():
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
        """Else the outputs are learned as they are, and only the states were compressed."""
        return self.settings.field or self.outputs is not None

    @property
    def state_basis(self) -> Basis | None:
        """Many outputs stand for the states where all runs start alike, so that their start is known."""
        if (
            self.states is None
            and self.outputs is not None
            and len(self._lengths) > 1
            and self.is_usable.all()
        ):
            return self.outputs if self.outputs.shares_start and self.outputs.rank >= self._order else None
        return self.states

    @property
    def state_count(self) -> int:
        """How many of that basis's coordinates are states. Any others are their rates."""
        basis = self.state_basis
        return 0 if basis is None else min(basis.rank, max(_FEWEST_STATES, _STATES_PER_ORDER * self._order))

    def evidence(self, monitor: Monitor) -> tuple[Evidence, Settings]:
        """And the settings that the search of it needs."""
        settings, x = replace(self.settings, field=False, decoder=False, extra_runs=None), self._states()
        y: list[Tensor] = [each.y for each in self.recordings]
        is_linear = bool(self.source is not None and self.source.is_linear)
        if self.learns_coordinates:
            if settings.output_weights is not None:
                raise ValueError(
                    "A field or many outputs are learned by their leading modes. Leave output_weights unset."
                )
            y, settings = self._learned_outputs(settings)
            settings = replace(settings, output_kernel=None if is_linear else "linear")
        self._runs = self._trajectories(y, x, None if self.learns_coordinates else self.output_names)
        training = self._runs[: len(self._runs) - self.has_varied]
        # An order above the field's rank gets idle states.
        lower = replace(
            settings, order=settings.order and min(settings.order, training[0].n_states or settings.order)
        )
        self._logs = Logs(training, lower, is_clean=self.learns_coordinates)
        evidence = self._logs.evidence(
            settings.dead_time or () if self.source is not None else dead_times(self._logs, lower, monitor)
        )
        cautions = self.cautions + evidence.cautions * (self.source is None)
        evidence = replace(
            evidence, cautions=cautions, columns=self.columns, linear=evidence.linear or is_linear
        )
        if not self.learns_coordinates:
            return evidence, settings
        most_work = min(max(_WORK, _WORK_PER_ORDER * (settings.order or np.inf) ** 1.5), _MOST_WORK)
        known = None if self.source is None else self.source.u_rest
        evidence = replace(evidence, work=_WORK, most_work=most_work, is_field=True)
        evidence = replace(evidence, initialisations=evidence.initialisations + by_energy(evidence, settings))
        blur = sum(each.lost[each.starts].sum(1).mean() for each in self._wanted) ** 0.5
        return pinned(evidence, known, blur), settings

    def numbers(self, evidence: Evidence) -> Tensor:
        """(runs, K + 1): of the snapshot at each sample of the evidence's runs."""
        return (
            self._logs.runs(evidence.delays, of=self._numbered()[: len(self._runs) - self.has_varied])
            .y[..., 0]
            .nan_to_num(-1)
            .long()
        )

    def varied_runs(self) -> tuple[Dataset, Tensor]:
        """And their numbers."""
        runs, numbered = (Dataset.of(each[-1]) for each in (self._runs, self._numbered()))
        return runs, numbered.y[..., 0].long()

    def _numbered(self) -> list[Trajectories]:
        numbers = self._by_recording(np.arange(self._lengths.sum(), dtype=float)[:, None])
        pairs = zip(numbers, self._runs, strict=True)
        numbers = [each.masked_fill(runs.y.isnan().all(2, keepdim=True), torch.nan) for each, runs in pairs]
        return self._trajectories(numbers, [each.x for each in self._runs], None)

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
        """The leading coordinates of all that matters. An input that acts directly can give one more."""
        joint = coordinates.principal(np.hstack([each.coordinates for each in self._wanted]))
        inputs = len(self.input_names)
        if settings.tol is not None:
            count, tol = coordinates.count_for(joint, settings.tol)
            settings = replace(settings, tol=tol)
        else:
            count = self._order + min(inputs, self._order) * (settings.feedthrough is not False)
        y = coordinates.evened(joint[:, :count])
        if not self.settings.field:
            y[~self.is_usable] = np.nan
        return self._by_recording(y), settings

    def _states(self) -> Sequence[Tensor | None]:
        if (basis := self.state_basis) is None:
            return [None] * len(self.recordings)
        x = basis.coordinates[:, : self.state_count]
        runs = np.split(x, self._lengths.cumsum()[:-1])
        t, u = zip(
            *(
                (to_numpy(each.t), u)
                for each, _ in self.recordings
                for u in to_numpy(each.for_user(each.nodes))
            ),
            strict=True,
        )
        if coordinates.hides_rates(runs, list(u), self._order):
            rates = np.vstack(
                [coordinates.rates(*each, basis.shares_start) for each in zip(runs, t, strict=True)]
            )
            x = np.hstack([x, rates * np.linalg.norm(x) / np.linalg.norm(rates)])
        return self._by_recording(x)

    def _by_recording(self, values: np.ndarray) -> list[Tensor]:
        """From (snapshots, c)."""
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
