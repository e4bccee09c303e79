"""From the model of compressed runs to the user's: its encoder, its decoder and its own outputs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from kbrtorch.balancing.maps import BalancingMap, CompressedMap
from kbrtorch.data.dataset import Dataset
from kbrtorch.data.snapshots import Snapshots
from kbrtorch.evidence.evidence import Evidence
from kbrtorch.fields.assessment import Assessment, field_error
from kbrtorch.fields.basis import Basis
from kbrtorch.fields.compressed import Compressed
from kbrtorch.fields.compression import compress, most_modes
from kbrtorch.fields.decoding import Learner, Lessons, Trial, misses_on
from kbrtorch.reduced.decoder import Decoder
from kbrtorch.reduced.encoder import RefinedMap
from kbrtorch.reduced.observing import observing
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.search.combining import Outcome
from kbrtorch.support.arrays import spread, to_numpy
from kbrtorch.support.monitor import Monitor


@torch.no_grad()
def restore(
    model: ReducedODE, outcome: Outcome, evidence: Evidence, compressed: Compressed, monitor: Monitor
) -> ReducedODE:
    settings, numbers, runs = compressed.settings, compressed.numbers(evidence), evidence.runs
    assert runs.fold is not None
    trials = [Trial(each.model, runs.fold == k) for k, each in enumerate(outcome.candidate.members)]
    may_see_inputs = settings.feedthrough is not False
    varied = compressed.varied_runs() if compressed.has_varied else None

    def learn(basis: Basis, numbers: Tensor, sees_inputs: bool, kernel: Any) -> _Learned:
        learner = Learner(Lessons(runs, numbers, basis), trials, sees_inputs, kernel, evidence.pinned)
        return _Learned(learner, model, None if varied is None else Lessons(*varied, basis))

    monitor.stage("Learning the decoder")
    facts: dict[str, Any] = {}
    field = outputs = None
    if compressed.states is not None and (settings.field or settings.decoder):
        field = learn(
            compressed.states, numbers, may_see_inputs and settings.field and not model.delays, None
        )
        facts = field.assessment.info(model.order) | field.varied if settings.field else {}
    if compressed.outputs is not None:
        usable = numbers.where(numbers.new_tensor(compressed.is_usable).bool()[numbers], -1)
        outputs = learn(compressed.outputs, usable, may_see_inputs, settings.output_kernel)
        facts |= {
            "output_names": compressed.output_names,
            "validation_error": outputs.assessment.mean_entry_error(),
        }
        facts |= {} if field and settings.field else outputs.varied
    elif field is not None and settings.field:
        outputs = learn(
            field.leading_modes(model.order),
            numbers,
            field.decoder.alone is not None,
            field.decoder.function.kernel,
        )
        names = [f"mode {k + 1}" for k in range(outputs.decoder.size)]
        facts |= {"output_names": names, "validation_error": facts["field_error"], "outputs_are_modes": True}
    if outputs is not None:
        every, are_modes = outputs.decoder.entries(slice(None)), "outputs_are_modes" in facts
        model = ReducedODE(**observing(model, outputs.decoder, every, alike=are_modes))
        del model.info["observed"]
    model.decoder, model.info = None if field is None else field.decoder, model.info | facts
    states = compressed.states
    model.encoder = (
        None
        if states is None or model.encoder is None
        else _through(states, compressed.state_count, model.encoder)
    )
    source = compressed.source
    if (
        source is not None
        and not evidence.pinned
        and source.x_start is not None
        and getattr(source, "starts_are_states", True)
        and model.encoder is not None
    ):
        model.envelope.z_rest.copy_(model.encode(source.x_start))
        model.envelope.u_rest.copy_(source.u_rest)
    return model


@torch.no_grad()
def add_decoder(model: ReducedODE, subsample: Dataset, pinned: bool, seed: int) -> None:
    """To a model of outputs alone, from runs with their states. Each state counts by its own size."""
    assert subsample.x is not None
    seen, numbers = subsample.observed, torch.full_like(subsample.observed, -1, dtype=torch.long)
    numbers[seen] = torch.arange(int(seen.sum()), device=seen.device)
    units = spread(subsample.x[seen])
    snapshots = [
        Snapshots.of(x[rows] / units) for x, rows in zip(subsample.x, seen, strict=True) if rows.any()
    ]
    basis = compress(snapshots, most_modes(model.order), units=to_numpy(units))
    lessons = Lessons(replace(subsample, x=None, x_dot=None), numbers, basis)
    learner = Learner(lessons, [Trial(model, subsample.fold_numbers(seed) == 0)], False, None, pinned)
    model.decoder = _Learned(learner, model, None).decoder


class _Learned:
    """The decoder of one basis, and its errors."""

    def __init__(self, learner: Learner, model: ReducedODE, varied: Lessons | None) -> None:
        self._learner, self._basis, self.assessment = learner, learner.lessons.basis, Assessment(learner)
        function, _, slope, _ = functions = learner.functions(model)
        self.varied = (
            {} if varied is None else _varied_errors(misses_on(model, function, slope, varied), varied)
        )
        self.decoder: Decoder
        self.decoder, self._turn = learner.decoder(model, functions)
        if model.bands is not None:
            self.decoder.errors = self.assessment.entry_errors(model, slope)

    def leading_modes(self, count: int) -> Basis:
        """A basis for the amplitudes of that many of the decoder's modes."""
        amplitudes = self._basis.coordinates @ to_numpy(self._turn[:, :count])
        return compress(
            [Snapshots.of(run) for run in np.split(amplitudes, self._basis.starts[1:])], count + 1
        )


def _varied_errors(misses: Tensor, lessons: Lessons) -> dict[str, float]:
    numbers, found = to_numpy(lessons.numbers[lessons.known]), to_numpy(misses.nan_to_num(torch.inf))
    run = to_numpy(lessons.known.nonzero()[:, 0])
    by_run = (field_error(lessons.basis, numbers[run == k], found[run == k]) for k in np.unique(run))
    return {"varied_error": field_error(lessons.basis, numbers, found), "worst_varied_error": max(by_run)}


def _through(basis: Basis, count: int, inner: nn.Module) -> BalancingMap | RefinedMap:
    """`inner` of a snapshot's first `count` coordinates. It shows no rates, so any count as zero."""
    if isinstance(inner, RefinedMap) and type(inner.balancing_map) is BalancingMap:
        outer = _through(basis, count, inner.balancing_map)
        assert isinstance(outer, BalancingMap)
        return RefinedMap(outer, inner.correction)
    origin: Any = inner.x_rest
    taken = np.eye(len(origin), basis.rank) * (np.arange(basis.rank) < count)

    def weights(rows: np.ndarray) -> Tensor:
        found = basis.expand(rows)
        found *= basis.weights
        return torch.from_numpy(found).T.to(origin.device)

    if type(inner) is not BalancingMap:
        return CompressedMap(weights(taken), origin.new_tensor(basis.rest), inner)
    # z is zero where the coordinates make up for the origin, including its rates.
    rows = to_numpy(inner.weights).T @ taken
    rest = np.linalg.lstsq(
        rows, to_numpy(origin @ inner.weights) - rows @ (to_numpy(origin) @ taken), rcond=1e-8
    )[0]
    return BalancingMap(
        weights(rows),
        origin.new_tensor(basis.rest + basis.expand((to_numpy(origin) @ taken + rest)[None])[0]),
    )
