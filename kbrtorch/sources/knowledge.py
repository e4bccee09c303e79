"""Checking what users say of their channels: the memory of inputs, and the ranges and weights of outputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from kbrtorch.model.channels import Channels
from kbrtorch.settings import Settings
from kbrtorch.support.channels import by_channel, dead_times_of, places_of
from kbrtorch.support.limits import Chosen, limits_of

_LEAST_WEIGHT = 1e-3  # of the largest. An output that trained nothing would not follow the states


def by_position(settings: Settings, input_names: Sequence[str], output_names: Sequence[str]) -> Settings:
    """Returns the settings with a checked list in place of whatever form the user gave for the channels."""
    delays, weights = settings.dead_time, settings.output_weights
    if weights is not None:
        weights = by_channel(weights, output_names, "output_weights", 1)
        if not (all(0 <= each < math.inf for each in weights) and any(weights)):
            raise ValueError(
                f"output_weights must be 0 or more, and not all 0. Got {settings.output_weights}."
            )
        weights = [max(each / max(weights), _LEAST_WEIGHT) for each in weights]
    checked = replace(
        settings,
        dead_time=None if delays is None else dead_times_of(delays, input_names),
        positive=positive_places(settings, output_names) or None,
        output_weights=weights,
        hysteresis=_hysteretic_places(settings, input_names) or None,
        output_limits=_output_limits(settings, output_names),
    )
    for name in ("dead_time", "hysteresis", "positive") if settings.passive else ():
        if getattr(checked, name):
            raise ValueError(f"A model with {name} could deliver energy. Leave either that or passive unset.")
    return checked


def _hysteretic_places(settings: Settings, names: Sequence[str]) -> list[int]:
    chosen = settings.hysteresis
    if chosen is None or chosen is False:
        return []
    return list(range(len(names))) if chosen is True else sorted(places_of(chosen, names, "hysteresis"))


def _output_limits(settings: Settings, names: Sequence[str]) -> list[list[float]] | None:
    if settings.output_limits is None:
        return None
    if settings.field or not names:
        raise ValueError(
            "output_limits cannot hold for a field, which is learned by its modes. Leave it unset, and clip "
            "what decode gives."
        )
    limits = limits_of(settings.output_limits, Chosen(names, range(len(names))), "output_limits")
    for name, (low, high) in zip(names, limits.T, strict=True):
        if low == high:
            raise ValueError(f"output_limits hold {name!r} at {low:g}. Give (low, high) with low below high.")
    return limits.tolist()


def positive_places(settings: Settings, names: Sequence[str]) -> list[int]:
    chosen = settings.positive
    if chosen is None or chosen is False:
        return []
    if chosen is True and not names:
        raise ValueError(
            "positive applies to outputs, but these runs have only the states of a field. "
            "For a positive field, give it as the outputs y, and pass field=True."
        )
    return list(range(len(names))) if chosen is True else sorted(places_of(chosen, names, "positive"))


def channels_of(input_names: Sequence[str], output_names: Sequence[str], settings: Settings) -> Channels:
    """`settings` are those that `by_position` returns."""
    return Channels(list(input_names), list(output_names), settings.output_weights)
