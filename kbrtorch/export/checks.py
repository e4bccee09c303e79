"""What every export asks of a model."""

import warnings

from kbrtorch.native.layout import check_closure
from kbrtorch.reduced.dynamics import Dynamics
from kbrtorch.support.monitor import percent


def check_weights(model: Dynamics) -> None:
    check_closure(model)
    parts = (model.closure, model.output_map, model.envelope)
    if any(each.isnan().any() for part in parts for each in (*part.parameters(), *part.buffers())):
        raise ValueError("The model holds NaN, so it was not exported. Train it with smaller steps.")


def warn_of_rounding(model: Dynamics) -> None:
    """For an export in single precision."""
    noise = 2**-23 * max(model.closure.regression.cancellation(), model.output_map.cancellation())
    if noise > model.validation_error / 3:
        warnings.warn(
            f"In float, rounding adds about {percent(noise)} to this model's kernel sums, against its own "
            f"error of {percent(model.validation_error)}. Export in double, or reduce with a larger ridge=.",
            stacklevel=3,
        )
