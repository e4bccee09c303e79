"""A model in a few lines of text."""

from __future__ import annotations

import re
from typing import Any

import torch

from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.regression.expansion import KernelExpansion
from kbrtorch.support.monitor import percent

_MOST_NAMES = 7


def facts(model: Dynamics) -> dict[str, str]:
    """What a user should know of a model, the most important first."""
    envelope, info = model.envelope, model.info
    ranges = zip(info["input_names"], *envelope.u_region.tolist(), strict=True)
    delays = list(zip(info["input_names"], model.delays, strict=False))
    chose = ", which chose nothing" if "selection_error" in info else ", which also chose the model"
    varied = {}
    if info.get("trained_on_everything"):
        chose = ""
    if "varied_error" in info:
        worst = percent(info["worst_varied_error"])
        varied["on varied inputs"] = f"{percent(info['varied_error'])}, and {worst} in the worst run"
    if info.get("scatter"):
        varied["under other inputs"] = f"models that fit the log as well differ by {percent(info['scatter'])}"
    origin = "recorded outputs" if model.encoder is None else f"{len(model.encoder.x_rest)} states"
    origin = "a black box's outputs" if info.get("encodes_starts") else origin
    method = ("exponential " if envelope.stiff else "") + f"RK{int(envelope.stages)}"
    return {
        "order": f"{model.order}, from {origin}",
        "validation error": f"{percent(model.validation_error)}, on {info['validated_on']}{chose}",
        **({"error of each output": _by_output(info)} if len(info.get("output_errors", ())) > 1 else {}),
        **_of_a_twin(info),
        **varied,
        **{f"field {name}": _field(model, each) for name, each in info.get("fields", {}).items() if each},
        "valid for": ", ".join(f"{name} in [{low:.4g}, {high:.4g}]" for name, low, high in ranges)
        or "no inputs",
        "outputs": _listed(info["output_names"]),
        **(
            {"positive": _listed([info["output_names"][k] for k in model.positive])} if model.positive else {}
        ),
        **({"dead time": ", ".join(f"{name} {late:.4g}" for name, late in delays)} if delays else {}),
        **({"integrators": str(lines)} if (lines := model.closure.regression.hidden) else {}),
        "balancing": info["balancing"],
        "dynamics": f"{type(model.closure).__name__}, {_described(model.closure.regression)}",
        "output map": _described(model.output_map),
        "steps": f"{method}, at most {float(envelope.max_step):.3g} long",
    }


def summarise(model: Dynamics) -> str:
    return "\n".join(["ReducedODE(", *(f"  {name}: {value}" for name, value in facts(model).items()), ")"])


def _by_output(info: dict[str, Any]) -> str:
    pairs = list(zip(info["output_names"], info["output_errors"], strict=True))
    if is_long := len(pairs) > _MOST_NAMES:
        pairs = sorted(pairs, key=lambda pair: -(pair[1] or 0))[:3]
    listed = ", ".join(f"{name} {'not logged' if error is None else percent(error)}" for name, error in pairs)
    return f"the largest are {listed}" if is_long else listed


def _of_a_twin(info: dict[str, Any]) -> dict[str, str]:
    found = {
        f"constant {name}": f"{each['value']:.5g} ± {each['std']:.2g}"
        + ", which the logs do not fix" * any(name in group for group in info["undetermined"])
        for name, each in info.get("parameters", {}).items()
    }
    if "uncorrected_error" not in info:
        return found
    plain = percent(info["uncorrected_error"])
    return {
        "correction": f"without it the error is {plain}"
        if info["correction"]
        else "none, as none did better on held-out parts"
    } | found


def _field(model: Dynamics, errors: dict[str, Any]) -> str:
    (worst,) = model.checked_decoder().names(torch.tensor([errors["worst_entry"]], device="cpu"))
    return (
        f"{percent(errors['error'])}, beside {percent(errors['projection_error'])} for the POD projection; "
        f"{worst} is furthest off, by {errors['worst_difference']:.3g}"
    )


def _listed(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= _MOST_NAMES else f"{len(names)}, from {names[0]} to {names[-1]}"


def _without_scales(function: KernelExpansion) -> str:
    """A length scale for each dimension would fill the line."""
    return re.sub(r"(length_scale|frequencies)=\[[^]]*]", "…", str(function.kernel))


def _described(function: KernelExpansion) -> str:
    parts = [f"{_without_scales(function)} on {len(function.centres)} centres"] * bool(len(function.centres))
    kernel = "a polynomial" if len(function.centres) else function.kernel
    parts += [f"{kernel} in {function.n_monomials} monomials"] * bool(function.n_monomials)
    parts += [f"{function.n_directions} learned directions"] * bool(function.n_directions)
    form = ", control-affine" if parts and function.control_affine and function.n_inputs else ""
    return (" + ".join(parts) or "linear") + form
