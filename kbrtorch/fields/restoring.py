"""From the model of compressed runs to the user's: its encoder, its decoder and its own outputs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from kbrtorch.balancing.maps import BalancingMap, CompressedMap
from kbrtorch.data.dataset import Dataset
from kbrtorch.data.snapshots import Snapshots
from kbrtorch.fields.assessment import Assessment, field_error
from kbrtorch.fields.basis import Basis
from kbrtorch.fields.compression import compress, most_modes
from kbrtorch.fields.decoding import DecoderSearch, Targets, Trial, errors_in_free_run
from kbrtorch.model.channels import Channels
from kbrtorch.model.encoder import RefinedMap
from kbrtorch.runtime.observing import observing
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.selection.training_data import TrainingData
from kbrtorch.selection.varied_errors import varied_errors
from kbrtorch.settings import Settings
from kbrtorch.sources.maps import SourceMap, Training
from kbrtorch.support.arrays import spread, to_numpy


@dataclass(frozen=True)
class Modes(SourceMap):
    """The states, and perhaps the outputs too, were replaced by their coordinates in a few modes.

    Attributes:
        settings: the user's.
        states: the basis of the states or the field.
        n_states: how many of its coordinates served as states.
        outputs: the basis of the outputs, unless they were learned as they are.
        output_names: the user's.
        numbers: (runs, K + 1), of the snapshot at each sample of the training runs, or −1.
        is_usable: for each snapshot, whether enough of its outputs are known.
        varied: runs of other kinds, and their `numbers`.
        start: the source's own first state and rest input, if it states them.
        field_is_outputs: whether the source shows no states, so that its outputs are the field.
    """

    settings: Settings
    states: Basis | None
    n_states: int
    outputs: Basis | None
    output_names: list[str]
    numbers: Tensor
    is_usable: np.ndarray
    varied: tuple[Dataset, Tensor] | None
    start: tuple[Tensor, Tensor] | None
    field_is_outputs: bool
    keeps_runs = False

    @property
    def keeps_outputs(self) -> bool:
        return self.outputs is None and not self.settings.field

    @torch.no_grad()
    def restore(self, model: ReducedODE, training: Training) -> ReducedODE:
        training.monitor.stage("Learning the decoder")
        settings, field, of_field = self.settings, None, dict[str, Any]()
        may_read_inputs = settings.feedthrough is not False
        if self.states is not None and (settings.field or settings.decoder):
            # `decode` is given the user's present inputs, which must then be the core's too.
            reads_inputs = may_read_inputs and settings.field and not model.input_transform.memory
            field = self._learn(model, training, self.states, self.numbers, reads_inputs, None)
            field.decoder.is_field = settings.field
            of_field = field.assessment.info(model.order) | field.varied_errors if settings.field else {}
        if self.outputs is not None:
            usable = self.numbers.where(self.numbers.new_tensor(self.is_usable).bool()[self.numbers], -1)
            outputs = self._learn(
                model, training, self.outputs, usable, may_read_inputs, settings.output_kernel
            )
            channels = replace(
                model.channels, output_names=self.output_names, outputs_are_separate=not self.field_is_outputs
            )
            model = _with_outputs(model, outputs, channels)
            model.validation_error = outputs.assessment.mean_entry_error()
            model.info |= outputs.varied_errors
        elif field is not None and settings.field:
            basis, reads_inputs = field.leading_modes(model.order), field.decoder.alone is not None
            modes = self._learn(model, training, basis, self.numbers, reads_inputs, field.search.kernel)
            names = [f"mode {k + 1}" for k in range(modes.decoder.size)]
            model = _with_outputs(
                model, modes, replace(model.channels, output_names=names, outputs_are_modes=True)
            )
            model.validation_error = of_field["field_error"]
        model.decoder = None if field is None else field.decoder
        model.info |= of_field
        if self.states is None or model.encoder is None:
            model.encoder = None
            return model
        model.encoder = _from_snapshots(self.states, self.n_states, model.encoder)
        if self.start is not None and not training.data.pinned:
            model.envelope.z_rest.copy_(model.encode(self.start[0]))
            model.envelope.u_rest.copy_(self.start[1])
        return model

    def _learn(
        self,
        model: ReducedODE,
        training: Training,
        basis: Basis,
        numbers: Tensor,
        reads_inputs: bool,
        kernel: Any,
    ) -> _Learned:
        data = training.data
        assert data.runs.fold is not None
        trials = [
            Trial(each, data.runs.fold == k) for k, each in enumerate(training.selection.candidate.models)
        ]
        search = DecoderSearch(Targets(data.runs, numbers, basis), trials, reads_inputs, kernel, data.pinned)
        learned = _Learned(search, model)
        if self.varied is not None:
            learned.assess_on(Targets(*self.varied, basis), model, data)
        return learned


@dataclass(frozen=True)
class StateDecoder(SourceMap):
    """Only the outputs were trained for, but the user wants the states too. Each counts by its own size."""

    seed: int

    @torch.no_grad()
    def restore(self, model: ReducedODE, training: Training) -> ReducedODE:
        runs = training.selection.candidate.recipe.initialisation.subsample
        assert runs.x is not None
        seen, numbers = runs.observed, torch.full_like(runs.observed, -1, dtype=torch.long)
        numbers[seen] = torch.arange(int(seen.sum()), device=seen.device)
        units = spread(runs.x[seen])
        snapshots = [
            Snapshots.of(x[rows] / units) for x, rows in zip(runs.x, seen, strict=True) if rows.any()
        ]
        basis = compress(snapshots, most_modes(model.order), units=to_numpy(units))
        targets, trial = (
            Targets(runs.without_states(), numbers, basis),
            Trial(model, runs.fold_numbers(self.seed) == 0),
        )
        search = DecoderSearch(targets, [trial], False, None, training.data.pinned)
        model.decoder = _Learned(search, model).decoder
        return model


class _Learned:
    """The decoder of one basis, and its errors."""

    def __init__(self, search: DecoderSearch, model: ReducedODE) -> None:
        self.search, self._basis, self.assessment = search, search.targets.basis, Assessment(search)
        self._fitted = fitted = search.fit(model)
        self.varied_errors: dict[str, Any] = {}
        self.decoder, self._to_modes = search.decoder(model, fitted)
        if model.bands is not None:
            self.decoder.errors = self.assessment.entry_errors(model, fitted.slope)

    def assess_on(self, varied: Targets, model: ReducedODE, data: TrainingData) -> None:
        """Sets the `varied_errors`."""
        errors = to_numpy(errors_in_free_run(model, self._fitted, varied).nan_to_num(torch.inf))
        numbers, run = to_numpy(varied.numbers[varied.known]), to_numpy(varied.known.nonzero()[:, 0])

        def error_on(some: np.ndarray) -> float:
            chosen = np.isin(run, some)
            return field_error(varied.basis, numbers[chosen], errors[chosen])

        self.varied_errors = varied_errors(data, varied.runs, error_on)

    def leading_modes(self, count: int) -> Basis:
        """Returns a basis for the amplitudes of that many of the decoder's modes."""
        amplitudes = self._basis.coordinates @ to_numpy(self._to_modes[:, :count])
        return compress(
            [Snapshots.of(run) for run in np.split(amplitudes, self._basis.starts[1:])], count + 1
        )


def _with_outputs(model: ReducedODE, learned: _Learned, channels: Channels) -> ReducedODE:
    """Returns the model whose outputs are all that the decoder gives."""
    every = learned.decoder.entries(slice(None))
    model = observing(model, learned.decoder, every, share_scale=channels.outputs_are_modes)
    model.channels = channels
    return model


def _from_snapshots(basis: Basis, count: int, inner: nn.Module) -> BalancingMap | RefinedMap:
    """Returns `inner` as a map of a snapshot, through its first `count` coordinates. Rates count as 0."""
    if isinstance(inner, RefinedMap) and type(inner.balancing_map) is BalancingMap:
        outer = _from_snapshots(basis, count, inner.balancing_map)
        assert isinstance(outer, BalancingMap)
        return RefinedMap(outer, inner.correction)
    origin: Any = inner.x_rest
    taken = np.eye(len(origin), basis.rank)
    taken[count:] = 0

    def weights(rows: np.ndarray) -> Tensor:
        found = basis.expand(rows)
        found *= basis.weights
        return torch.from_numpy(found).T.to(origin.device)

    if type(inner) is not BalancingMap:
        return CompressedMap(weights(taken), origin.new_tensor(basis.rest), inner)
    # z is zero where the coordinates make up for the origin, including its rates.
    rows, coordinates = to_numpy(inner.weights).T @ taken, to_numpy(origin) @ taken
    for_rates = np.linalg.lstsq(rows, to_numpy(origin @ inner.weights) - rows @ coordinates, rcond=1e-8)[0]
    return BalancingMap(
        weights(rows), origin.new_tensor(basis.rest + basis.expand((coordinates + for_rates)[None])[0])
    )
