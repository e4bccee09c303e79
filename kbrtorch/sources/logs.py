"""Training data from logs. Each sample rate gives its own initialisations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from kbrtorch.data.dataset import Dataset, stack
from kbrtorch.selection.training_data import TrainingData
from kbrtorch.settings import Settings
from kbrtorch.sources import diagnosis, recorded
from kbrtorch.sources.delays import Delays, from_shared_start
from kbrtorch.sources.instability import GROWTH, Instability
from kbrtorch.sources.knowledge import channels_of
from kbrtorch.sources.lags import Lags
from kbrtorch.sources.log_initialisations import LogInitialisations
from kbrtorch.sources.long_arx import LongARX
from kbrtorch.sources.spikes import without_spikes
from kbrtorch.support.arrays import are_similar_steps, pad
from kbrtorch.support.memory import check_memory
from kbrtorch.trajectories import Trajectories

_SHORT = 5000  # samples
_SHORT_WORK, _LONG_WORK = 1.4, 8
_SLOW, _SLOW_IF_CLEAN = 0.1, 2  # of a run: a longer time constant may be an integrator's
_BEGINNING = 400  # intervals of the first run, that show where it began
_TIME_CONSTANTS = 10  # that a stretch lasts at least, so that its free start cannot hide a drift
_UNSTABLE = 6  # e-folds of growth in a run. By chance, the estimate for an integrator reaches about 3
_FEWEST_HORIZONS = 10  # in a run of an unstable plant
_RECORD_STEPS = 60_000  # at most, of the whole records that models are judged on
_NOISE = 10  # times its estimated variance, which few samples give only roughly


class Logs:
    """Recordings without their spikes. Those that are `is_clean` are taken as they come.

    If their inputs have been transformed, it is the `given` ones whose excitation is judged.

    Attributes:
        step: the usual time between samples.
        dead_times: a first guess for each input, in samples.
    """

    def __init__(
        self,
        recordings: list[Trajectories],
        settings: Settings,
        is_clean: bool = False,
        given: Sequence[Trajectories] = (),
    ) -> None:
        recorded.check_settings(settings, is_recorded=True)
        recorded.check_states(recordings[0].x, settings)
        states = sum(each.x.numel() for each in recordings if each.x is not None)
        check_memory(4 * states, "Training on these runs", "Pass fewer.")
        self._settings, self._first, self._cautions = settings, recordings[0], list[str]()
        self._slow = _SLOW_IF_CLEAN if is_clean else _SLOW
        self._recordings = [
            each if is_clean else without_spikes(each, k, self._cautions) for k, each in enumerate(recordings)
        ]
        data = stack([Dataset.of(each).without_states() for each in self._recordings])
        self._check(data)
        logged = stack([Dataset.of(each).without_states() for each in given]) if given else data
        self._cautions += diagnosis.poor_excitation(logged, self._first.input_names, settings.order or 1)
        self._cautions += [] if is_clean else diagnosis.noisy_inputs(self._recordings)
        self._is_linear = self._first.x is None and not diagnosis.has_many_levels(data)
        if self._is_linear and not is_clean:
            self._recordings = list(map(_from_steady_state, self._recordings))
        self._groups = _by_rate(self._recordings)
        self._lags = list(map(Lags, self._groups))
        steps = torch.cat([each.t.diff() for each in self._groups[0]])
        self.step = float(f"{steps[(steps / steps.median() - 1).abs() < 0.5].mean():.9g}")
        self._may_be_under_feedback = not is_clean and data.nodes.shape[2] > 0
        self._instability = self._find_instability() if self._may_be_under_feedback else None
        self.dead_times = self._lags[0].dead_times()
        slowest = max(min(each.slow_modes()[0].max(initial=0), each.length) for each in self._lags)
        self._shortest = int(_TIME_CONSTANTS * slowest) if self._instability is None else 0

    def _find_instability(self) -> Instability | None:
        runs = _subsample(stack([Dataset.of(each).without_states() for each in self._groups[0]]))
        arx = LongARX.of(runs, self._settings)
        growth = 0 if arx is None else arx.growth()
        if growth * self._lags[0].length < _UNSTABLE:
            return None
        if self._settings.objective == "simulation" or self._settings.integrators:
            self._cautions.append(diagnosis.instability(growth / self.step))
            return None
        count = round(min(GROWTH / growth, self._lags[0].length / _FEWEST_HORIZONS))
        return Instability.of_steps(max(count, 1), self.step)

    def _check(self, data: Dataset) -> None:
        seen = data.observed
        unseen = data.y[seen].isnan().all(0)
        if unseen.any():
            name = self._first.output_names[int(unseen.nonzero()[0])]
            raise ValueError(f"{name} is missing everywhere. Leave it out.")
        is_alone = len(data) == 1 and self._first.x is None
        if is_alone and data.nodes.shape[2] and not (data.nodes[seen].std(0) > 0).any():
            raise ValueError(
                "The inputs never change in this run, so their effect is unknown. Record with varied ones."
            )

    def in_time(self, samples: Sequence[int]) -> tuple[float, ...]:
        """Converts dead times from samples to the unit of time."""
        return tuple(float(f"{self.step * each:.12g}") for each in samples)

    def map_for(self, delays: Sequence[float]) -> Delays:
        """Runs keep their beginning if all share their first state, which the model must then start from."""
        if any(delays) and self._first.x is not None:
            beginnings = Dataset.joined([Dataset.of(each.between(0, 4)) for each in self._recordings])
            if _share_their_start(beginnings, torch.cat([_all_states(each) for each in self._recordings])):
                return from_shared_start(delays, self._recordings)
        return Delays(tuple(delays))

    def runs(self, delays: Delays, skip: float = 0, of: list[Trajectories] | None = None) -> Dataset:
        """Returns the runs from `skip` on, with the inputs as they arrive.

        Those in `of` are treated alike.
        """
        lost = max([skip, *delays.delays]) if delays.cuts_runs else skip
        long_enough = [
            each for each in of or self._recordings if not lost or each.t[-10:][0] - each.t[0] >= lost
        ]
        return stack([_dataset(delays.applied_to(each, skip)) for each in long_enough], self._shortest)

    def training_data(self, delays: Delays) -> TrainingData:
        data = self.runs(delays)
        seen, origin = data.observed, None
        u_shift, y_shift = data.nodes[seen].mean(0), data.y[seen].nanmean(0)
        if data.x is not None and data.x0 is not None:
            origin = data.x[seen].mean(0)
            if _share_their_start(data, data.x[seen]):
                # Their mean is then a better estimate than any one sample.
                origin, y_shift = data.x0.mean(0), data.filled().y[:, 0].mean(0)
                data = replace(data, x0=origin.expand_as(data.x0))
        data = replace(data, fold=data.fold_numbers(self._settings.seed))
        # The runs at some rates may be too short to start a model from. They still train it.
        groups = list(zip(map(_subsample, _runs_by_rate(data, self._groups)), self._lags, strict=True))
        if origin is None:
            groups = [each for each in groups if recorded.has_windows(each[0], self._settings)] or groups
        n_delayed, initialisations = sum(each > 0 for each in delays.delays), []
        for subsample, lags in groups:
            starts = LogInitialisations(subsample, origin, self._settings)
            if self._instability:
                own = starts.unstable(self._instability)
            else:
                own = starts.stable(lags, self._slow, u_shift)
            initialisations += [each.more_complex(n_delayed) for each in own]
        data, work = data.without_states(), _SHORT_WORK if int(seen.sum()) < _SHORT else _LONG_WORK
        channels = channels_of(self._first.input_names, self._first.output_names, self._settings)
        beginning = self._recordings[0].between(0, _BEGINNING)
        uncut = [
            _dataset(each.applied_to(beginning)).select(slice(1))
            for each in delays.guesses()
            if delays.cuts_runs
        ]
        return TrainingData(
            data,
            data.folds(self._settings.seed),
            initialisations,
            u_shift,
            y_shift,
            replace(channels, columns=self._first.columns),
            feedthrough=None if len(u_shift) else False,
            has_states=origin is not None,
            cross_validates=True,
            work=work,
            most_work=work,
            may_be_under_feedback=self._may_be_under_feedback and self._instability is None,
            records=self._records(delays, data),
            choices=delays.describe(),
            linear=self._is_linear,
            cautions=list(self._cautions),
            advice=partial(diagnosis.advice, self._lags[0], self._first.input_names),
            whole_first_run=uncut,
        )

    def _records(self, delays: Delays, stretches: Dataset) -> Dataset | None:
        """Returns the longest recordings whole, if they were cut into `stretches`."""
        longest = max(len(each.t) for each in self._recordings)
        if longest < 2 * stretches.intervals or self._instability is not None:
            return None
        long_ones = [each for each in self._recordings if 2 * len(each.t) > longest]
        parts = (delays.applied_to(each.between(0, _RECORD_STEPS)) for each in long_ones)
        whole = Dataset.joined([_dataset(each).without_states() for each in parts])
        return whole.select(slice(max(_RECORD_STEPS // whole.intervals, 1)))


def _share_their_start(data: Dataset, all_states: Tensor) -> bool:
    """Whether they do, up to noise. Near an unstable rest, a small true difference decides the whole run."""
    assert data.x is not None
    if len(data) < 2:
        return False
    variance, first = data.x[:, 0].var(0).sum(), data.x[:, :4]
    noise = first.diff(n=3, dim=1).square().mean(0).sum() / 20  # the variance of what is white
    return bool(variance <= (_NOISE * noise).minimum(0.05**2 * all_states.var(0).sum()))


def _all_states(runs: Trajectories) -> Tensor:
    assert runs.x is not None
    return runs.x.flatten(0, -2)


def _by_rate(recordings: list[Trajectories]) -> list[list[Trajectories]]:
    """In groups of one sample rate, the largest first. A window of samples means another thing in each."""
    groups: dict[float, list[Trajectories]] = {}
    for each in recordings:
        step = float(each.t.diff().median())
        alike = (other for other in groups if are_similar_steps(step, other))
        groups.setdefault(next(alike, step), []).append(each)
    return sorted(groups.values(), key=lambda group: -sum(each.y.numel() for each in group))


def _runs_by_rate(data: Dataset, groups: list[list[Trajectories]]) -> list[Dataset]:
    """For each group, the runs of `data` whose rate is nearest to its own, with no needless padding."""
    if len(groups) == 1:
        return [data]
    ends = data.observed.cumsum(1).argmax(1)
    lengths = pad(data.durations.cumsum(1), (1, 0)).gather(1, ends[:, None])
    steps = lengths / (data.observed.sum(1, keepdim=True) - 1)
    nearest = (steps / torch.stack([each[0].t.diff().median() for each in groups])).log().abs().argmin(1)
    members = (nearest == k for k in range(len(groups)))
    return [data.select(each).between(0, int(ends[each].max())) if each.any() else data for each in members]


def _dataset(runs: Trajectories) -> Dataset:
    """A first state alone cannot be encoded, since the encoder is learned from the later ones."""
    data = Dataset.of(runs)
    return replace(data, x0=None) if data.x is None else data


def _from_steady_state(run: Trajectories) -> Trajectories:
    """A step test that begins level, with that level drawn out. A few samples would not fix it as a rest."""
    moves = run.u.diff(dim=-2).any(-1)
    if run.u.ndim != 2 or run.drive.rows is not None or not moves.any():
        return run
    first, count = int(moves.nonzero()[0]) + 1, len(run.t) // 3
    level, offsets = run.y[:first].nanmean(0), (run.y - run.y[:first].nanmean(0)).abs().nan_to_num(0)
    if first >= count or (offsets[:first].amax(0) > 0.1 * offsets.amax(0)).any():
        return run
    earlier = run.t[0] - run.t.diff().median() * torch.arange(count, 0, -1, device=run.t.device)
    u, y = (torch.cat([value.expand(count, -1), each]) for value, each in ((run.u[0], run.u), (level, run.y)))
    interpolation = "linear" if run.drive.pieces.shape[2] == 2 else "hold"
    return Trajectories(torch.cat([earlier, run.t]), u, y, interpolation=interpolation)


def _subsample(data: Dataset) -> Dataset:
    """With a guess between the samples, which least squares can bear. Training sees only them."""
    runs = recorded.subsample_of(data)
    before_padding = runs.observed.flip(1).cumsum(1).flip(1) > 0
    if runs.x is not None and not runs.observed.equal(before_padding):  # the inputs have more samples
        gaps = ~runs.observed[..., None].expand_as(runs.x)
        runs = replace(runs, x=replace(runs, y=runs.x.masked_fill(gaps, torch.nan)).filled().y)
    return replace(runs.filled(), observed=before_padding if runs.x is None else runs.observed)
