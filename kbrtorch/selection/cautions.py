"""What to tell the user of a model that is poor, and what may mend it."""

from __future__ import annotations

from kbrtorch.model.settling import UnstableModes
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.selection.training_data import TrainingData
from kbrtorch.settings import Settings
from kbrtorch.support.monitor import percent

_POOR = 0.25
_WIDE_SPREAD, _NOTABLE_SPREAD = 2, 0.05  # of the ensemble: its ratio to the held-out error, and its size
_SURPRISING, _NEGLIGIBLE = 4, 1e-3  # of the test error: its ratio to the validation error, and its size
_MOST_NAMED = 5
_SERIOUS_BIAS = 1.08
_COST_OF_PASSIVITY, _NOTABLE_LOSS = 2, 0.02  # a ratio of errors that passive data never cost, and an error
_OPPOSED = 0.1  # the correlation of a port's input and output, below zero
_IF_UNSTABLE = "or a shorter horizon if the system is chaotic, or objective='prediction' if it is unstable."


def of_validation(
    model: ReducedODE, data: TrainingData, tol: float | None, training_error: float
) -> list[str]:
    """Returns a caution if the model or one of its outputs is poor, or misses `tol`."""
    error = max(model.validation_error, model.info.get("field_error", 0))
    held_out, spread = model.info.get("held_out_error", error), model.info.get("scatter", 0)
    if tol is not None and held_out > tol:
        reached = f"The best is order {model.order}, with {percent(held_out)}"
        return [f"No order met tol = {percent(tol)}. {reached}. Try effort='thorough'."]
    if tol is None and spread > max(_WIDE_SPREAD * held_out, _NOTABLE_SPREAD):
        return [
            f"Models that fit the log equally well differ by {percent(spread)} under other inputs of its "
            "kind. It is too short, or its inputs too alike, to settle the model. Record for longer."
        ]
    limit, names_outputs = max(_POOR, tol or 0), model.n_outputs > 1 and not data.outputs_are_coordinates
    poor = poor_outputs(model, limit) if names_outputs else []
    if error <= limit and not poor:
        return []
    advice, listed = _advice(model, data, held_out, training_error), ", ".join(poor[:_MOST_NAMED])
    if not 0 < len(poor) < model.n_outputs:
        by_output = f" ({listed})" if poor else ""
        return [f"The model's validation error is {percent(error)}{by_output}. Do not trust it. {advice}"]
    errors = sorted(each or 0 for each in model.info["output_errors"])
    others = f"The other outputs are within {percent(errors[-len(poor) - 1])}"
    return [
        f"The validation error is {listed}. Do not trust that. {others}. {advice} "
        "output_weights= can favour an output."
    ]


def of_parameters(model: ReducedODE) -> list[str]:
    """Returns a caution if training has left the model unstable at some values of its parameters."""
    checks = (each for each in model.states.penalties() if isinstance(each, UnstableModes))
    values = next((each.most_unstable(model) for each in checks), {})
    if not values:
        return []
    where = ", ".join(f"{model.channels.input_names[place]} = {each:.3g}" for place, each in values.items())
    return [
        f"The model is unstable at rest near {where}. Unless the plant is so too, give runs at such values, "
        "or narrow the ranges."
    ]


def of_passivity(model: ReducedODE, data: TrainingData, free_linear_error: float) -> list[str]:
    """Returns a caution if a passive model is poor, and the data show that passivity is the cause."""
    error, seen = model.info.get("held_out_error", model.validation_error), data.runs.observed
    if model.passive_form is None or error < _NOTABLE_LOSS:
        return []
    u, y = data.runs.nodes[seen], data.runs.y[seen][:, : model.n_inputs]
    u, y = u - u.mean(0), (y - y.nanmean(0)).nan_to_num(0)
    opposed = ((u * y).sum(0) < -_OPPOSED * u.norm(dim=0) * y.norm(dim=0)).nonzero()[:, 0].tolist()
    if opposed and error > _POOR:
        names = model.channels.output_names[opposed[0]], model.channels.input_names[opposed[0]]
        return [
            f"The data are not passive: {names[0]} falls as {names[1]} rises, so that port delivers energy. "
            f"The passive model's error is {percent(error)}. Change the sign of one, or leave passive unset."
        ]
    if error > _COST_OF_PASSIVITY * free_linear_error:
        return [
            f"The data do not seem passive. The passive model's error is {percent(error)}, and a linear one "
            f"that need not be passive has {percent(free_linear_error)}. Check that each input times its "
            "output is a power, as a force times the velocity at that place is. Or leave passive unset."
        ]
    return []


def of_feedback(bias_ratio: float, settings: Settings) -> list[str]:
    """Returns a caution if feedback has lowered the model's error by that ratio, and the ratio is large."""
    if bias_ratio < _SERIOUS_BIAS:
        return []
    remedy = "Try a higher order" if settings.objective != "simulation" else "Leave objective unset"
    return [
        "The inputs seem to answer disturbances, as under feedback. If so, that has biased the model, whose "
        f"error in open loop would be about {bias_ratio:.1f} times the reported one. {remedy}, or log the "
        "disturbances too."
    ]


def of_test(model: ReducedODE) -> list[str]:
    """Returns a caution if the test error is far above the validation error."""
    if model.info.get("test_error", 0) <= max(_SURPRISING * model.validation_error, _NEGLIGIBLE):
        return []
    return [
        f"The test error, {percent(model.info['test_error'])}, is far above the validation error, "
        f"{percent(model.validation_error)}. The training runs are unlike the test. "
        "Train on more varied ones."
    ]


def poor_outputs(model: ReducedODE, limit: float = _POOR) -> list[str]:
    """Returns each of them with its error, the worst first."""
    errors = zip(model.info["output_errors"], model.channels.output_names, strict=True)
    poor = sorted((each for each in errors if (each[0] or 0) > limit), reverse=True)
    return [f"{percent(error)} for {name}" for error, name in poor]


def _advice(model: ReducedODE, data: TrainingData, error: float, training_error: float) -> str:
    if data.advice is not None:
        return data.advice(error, training_error)
    if data.n_states is not None and model.order >= data.n_states:
        return f"The order is already the system's. Try effort='thorough', {_IF_UNSTABLE}"
    return f"Try a higher order, {_IF_UNSTABLE}"
