"""What every export asks of a model."""

import warnings
from typing import Any

from torch import Tensor

from kbrtorch.model.dynamics import Dynamics
from kbrtorch.support.monitor import percent


def field_entries(model: Dynamics, field: Any, most: float) -> Tensor | None:
    """Those that an export's `field` asks for, if their table has `most` numbers at most."""
    if field is None:
        warn_of_lost_field(model, "Pass field=True to include it, or field=False.", stacklevel=4)
    if field is None or field is False:
        return None
    decoder = model.checked_decoder()
    entries = decoder.entries(slice(None) if field is True else field)
    if len(entries) > (allowed := int(most / len(decoder.modes))):
        raise ValueError(
            f"This export has room for {allowed:,} entries of this field, not {len(entries):,}. "
            "Pass some of them as field=."
        )
    return entries


def warn_of_lost_field(model: Dynamics, remedy: str | None = None, stacklevel: int = 3) -> None:
    """Whoever chose outputs from the field knows that the rest stays behind."""
    if model.decoder is not None and model.channels.observed is None:
        remedy = remedy or "Export model.observing(at) to have some of it as outputs."
        warnings.warn(f"This export leaves out the field that decode gives. {remedy}", stacklevel=stacklevel)


def warn_of_rounding(model: Dynamics) -> None:
    """For an export in single precision."""
    noise = 2**-23 * max(model.closure.regression.cancellation(), model.output_map.cancellation())
    if noise > model.validation_error / 3:
        warnings.warn(
            f"In float, rounding adds about {percent(noise)} to this model's kernel sums, against its own "
            f"error of {percent(model.validation_error)}. Export in double, or reduce with a larger ridge=.",
            stacklevel=3,
        )
