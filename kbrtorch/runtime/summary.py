"""A model in a few lines of text."""

from __future__ import annotations

import math
from typing import Any

import torch

from kbrtorch.model.dynamics import Dynamics
from kbrtorch.support.monitor import percent

_MOST_NAMES = 7
_NOTABLE_GAIN = 10  # per cent


def summarise(model: Dynamics) -> str:
    return "\n".join(["ReducedODE(", *(f"  {name}: {value}" for name, value in facts(model).items()), ")"])


def facts(model: Dynamics) -> dict[str, str]:
    """Returns what a user should know of a model, the most important first."""
    envelope, info, names = model.envelope, model.info, model.channels
    lines = {"order": f"{model.order}, from {_origin(model)}", **_errors(model), **_of_a_twin(info)}
    if "varied_error" in info:
        worst = percent(info["worst_varied_error"])
        lines["on varied inputs"] = f"{percent(info['varied_error'])}, and {worst} in the worst run"
    if "worst_corner" in info:
        lines["worst corner"] = _worst_corner(info["worst_corner"])
    if "cut_short" in info:
        lines["extra runs"] = _cut_short(info["cut_short"])
    if info.get("scatter"):
        lines["under other inputs"] = f"models that fit the log as well differ by {percent(info['scatter'])}"
    lines |= {f"field {name}": _field(model, each) for name, each in info.get("fields", {}).items() if each}
    ranges = zip(names.input_names, *model.input_region.tolist(), strict=True)
    lines["valid for"] = ", ".join(f"{name} in [{low:.4g}, {high:.4g}]" for name, low, high in ranges)
    lines["valid for"] = lines["valid for"] or "no inputs"
    if len(info.get("input_importance", ())) > 1:
        lines["input importance"] = _by_importance(names.input_names, info["input_importance"])
    lines["outputs"] = _listed(names.output_names)
    lines |= {key: _listed(each) for key, each in model.output_transform.describe(names.output_names).items()}
    if limited := _limited_outputs(model):
        lines["output limits"] = _listed(limited)
    lines |= model.input_transform.describe(names.input_names) | model.states.describe()
    if model.passive_form is not None:
        ports = [f"{u} with {y}" for u, y in zip(names.input_names, names.output_names, strict=False)]
        lines["passive"] = _listed(ports) if model.is_passive else "no longer, as it was changed from outside"
    if model.observer is not None:
        lines["objective"] = "prediction error"
    if "balancing" in info:
        lines["balancing"] = info["balancing"]
    method = f"{'exponential ' if envelope.stiff else ''}RK{int(envelope.stages)}"
    return lines | {
        "dynamics": f"{type(model.closure).__name__}, {model.closure.regression.describe()}",
        "output map": model.output_map.describe(),
        "steps": f"{method}, at most {float(envelope.max_step):.3g} long",
    }


def _limited_outputs(model: Dynamics) -> list[str]:
    is_limited = model.envelope.y_limits.isfinite().any(0).tolist()
    rows = zip(model.channels.output_names, *model.output_limits.tolist(), is_limited, strict=True)
    return [f"{name} in [{low:.4g}, {high:.4g}]" for name, low, high, has_limit in rows if has_limit]


def _worst_corner(corner: dict[str, Any]) -> str:
    values = ", ".join(f"{name} = {value:.4g}" for name, value in corner["at"].items())
    return f"{percent(corner['error'])} at {values}, of {corner['tried']} that were tried"


def _cut_short(runs: dict[str, Any]) -> str:
    share = round(100 * (1 - runs["error_ratio"]))
    gain = (
        f"might lower the error by about {share} %"
        if share >= _NOTABLE_GAIN
        else "would probably gain little"
    )
    return f"the time allowed {runs['made']} of {runs['wanted']}; extra_runs={runs['wanted']} {gain}"


def _origin(model: Dynamics) -> str:
    if model.info.get("encodes_starts"):
        return "a black box's outputs"
    return "recorded outputs" if model.encoder is None else f"{len(model.encoder.x_rest)} states"


def horizon_of(model: Dynamics) -> str:
    """Returns the words that must follow an error of an unstable model."""
    return f" up to {model.prediction_horizon:.3g} ahead" if math.isfinite(model.prediction_horizon) else ""


def _by_importance(names: list[str], importance: list[float]) -> str:
    ranked = sorted(zip(names, importance, strict=True), key=lambda pair: -pair[1])
    return ", ".join(f"{name} {100 * each:.0f} %" for name, each in ranked)


def _errors(model: Dynamics) -> dict[str, str]:
    info, overall = model.info, percent(model.validation_error) + horizon_of(model)
    if "held_out_error" in info:
        overall += f", which is expected under new inputs. It is {percent(info['held_out_error'])}"
    if "validated_on" in info:
        overall += f"{'' if 'held_out_error' in info else ','} on {info['validated_on']}"
        if not info.get("trained_on_everything"):
            overall += (
                ", which chose nothing" if "selection_error" in info else ", which also chose the model"
            )
    lines = {"validation error": overall}
    if "linear_error" in info and not model.is_linear:
        lines["best linear model"] = percent(info["linear_error"])
    if len(info.get("output_errors", ())) > 1:
        lines["error of each output"] = _by_output(model.channels.output_names, info["output_errors"])
    return lines


def _by_output(names: list[str], errors: list[float | None]) -> str:
    pairs, is_long = list(zip(names, errors, strict=True)), len(names) > _MOST_NAMES
    if is_long:
        pairs = sorted(pairs, key=lambda pair: -(pair[1] or 0))[:3]
    listed = ", ".join(f"{name} {'not logged' if error is None else percent(error)}" for name, error in pairs)
    return f"the largest are {listed}" if is_long else listed


def _of_a_twin(info: dict[str, Any]) -> dict[str, str]:
    lines = {}
    if "uncorrected_error" in info:
        gain = f"without it the error is {percent(info['uncorrected_error'])}"
        lines["correction"] = gain if info["correction"] else "none, as none did better on held-out parts"
    if info.get("new_states"):
        lags = (
            f"a lag of {each['time_constant']:.3g} behind {each['follows']}" for each in info["new_states"]
        )
        lines["new states"] = ", ".join(lags)
    for name, estimate in info.get("parameters", {}).items():
        lines[f"constant {name}"] = f"{estimate['value']:.5g} ± {estimate['std']:.2g}"
        if any(name in group for group in info["undetermined"]):
            lines[f"constant {name}"] += ", which the logs do not fix"
    return lines


def _field(model: Dynamics, errors: dict[str, Any]) -> str:
    (worst,) = model.checked_decoder().names(torch.tensor([errors["worst_entry"]], device="cpu"))
    return (
        f"{percent(errors['error'])}, beside {percent(errors['projection_error'])} for the POD projection; "
        f"{worst} is furthest off, by {errors['worst_difference']:.3g}"
    )


def _listed(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= _MOST_NAMES else f"{len(names)}, from {names[0]} to {names[-1]}"
