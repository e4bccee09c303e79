"""What to tell the user of a model that is poor, and what may mend it."""

from __future__ import annotations

from kbrtorch.evidence.evidence import Evidence
from kbrtorch.reduced.ode import ReducedODE
from kbrtorch.support.monitor import percent

POOR = 0.25

_LOOSE, _NOTABLE = 2, 0.05  # of the scatter: its ratio to the validation error, and its size
_SURPRISE, _NEGLIGIBLE = 4, 1e-3
_MOST_NAMED = 5


def shortfall(model: ReducedODE, evidence: Evidence, tol: float | None, fit: float) -> list[str]:
    """What to say if the model or an output is poor, or misses `tol`. `fit` is its error in training."""
    error = max(model.validation_error, model.info.get("field_error", 0))
    if tol is not None and error > tol:
        reached = f"The best is order {model.order}, with {percent(error)}"
        return [f"No order met tol = {percent(tol)}. {reached}. Try effort='thorough'."]
    if tol is None and (scatter := model.info.get("scatter", 0)) > max(_LOOSE * error, _NOTABLE):
        return [
            f"Models that fit the log equally well differ by {percent(scatter)} under other inputs of its "
            "kind. It is too short, or its inputs too alike, to settle the model. Record for longer."
        ]
    poor = poor_outputs(model, max(POOR, tol or 0)) if model.n_outputs > 1 and not evidence.is_field else []
    if error <= max(POOR, tol or 0) and not poor:
        return []
    advice = "Try a higher order, or a shorter horizon if the system is unstable or chaotic."
    if evidence.advice is not None:
        advice = evidence.advice(error, fit)
    elif model.order >= (evidence.n_states or model.order + 1):
        advice = (
            "The order is already the system's. Try effort='thorough', or a shorter horizon if the system is "
            "unstable or chaotic."
        )
    if not 0 < len(poor) < model.n_outputs:
        each = f" ({', '.join(poor[:_MOST_NAMED])})" * bool(poor)
        return [f"The model's validation error is {percent(error)}{each}. Do not trust it. {advice}"]
    errors = sorted(each or 0 for each in model.info["output_errors"])
    others = f"The other outputs are within {percent(errors[-len(poor) - 1])}"
    return [
        f"The validation error is {', '.join(poor[:_MOST_NAMED])}. Do not trust that. {others}. {advice} "
        "output_weights= can favour an output."
    ]


def poor_outputs(model: ReducedODE, limit: float = POOR) -> list[str]:
    """Each with its error, the worst first."""
    errors = zip(model.info["output_errors"], model.info["output_names"], strict=True)
    poor = sorted((each for each in errors if (each[0] or 0) > limit), reverse=True)
    return [f"{percent(error)} for {name}" for error, name in poor]


def surprise(model: ReducedODE) -> list[str]:
    if model.info.get("test_error", 0) <= max(_SURPRISE * model.validation_error, _NEGLIGIBLE):
        return []
    return [
        f"The test error, {percent(model.info['test_error'])}, is far above the validation error, "
        f"{percent(model.validation_error)}. The training runs are unlike the test. "
        "Train on more varied ones."
    ]
