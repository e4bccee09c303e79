"""A system from a model-exchange FMU, through FMPy."""

from __future__ import annotations

import os
import shutil
import tempfile
import threading
import weakref
import zipfile
from collections.abc import Mapping, Sequence
from ctypes import POINTER, c_double
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from kbrtorch.errors import import_extra
from kbrtorch.files import PathLike
from kbrtorch.systems.adapters import RowByRow
from kbrtorch.systems.system import System

_DOUBLES = POINTER(c_double)
_loaded = threading.local()  # an instance is neither safe across threads nor able to travel to a worker


def from_fmu(
    path: PathLike,
    *,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    parameters: Mapping[str, float] | None = None,
    **options: Any,
) -> System:
    """A system from an FMI 2.0 model-exchange FMU without events. Loading it runs its native code.

    Args:
        path: the `.fmu` file.
        inputs: the names of the inputs to drive. All real inputs by default.
        outputs: the names of the variables to observe. All real outputs by default.
        parameters: values to set before initialisation.
        options: those of `System`. The FMU's start values are the default `x_rest` and `u_rest`.
    """
    fmpy = import_extra("fmpy", "fmu")
    content = Path(path).read_bytes()
    try:
        description = fmpy.read_model_description(BytesIO(content), validate=False)
    except Exception as error:  # FMPy raises plain Exceptions
        raise ValueError(f"{path} is not a readable FMU ({error}). Export it again.") from error
    if description.fmiVersion != "2.0" or description.modelExchange is None:
        raise ValueError(f"{path} is not an FMI 2.0 model-exchange FMU. Export it again as one.")
    if description.numberOfEventIndicators:
        raise ValueError(f"{path} has state events, which a smooth model cannot follow. Export it without.")
    reals = {variable.name: variable for variable in description.modelVariables if variable.type == "Real"}
    inputs = inputs or [name for name, variable in reals.items() if variable.causality == "input"]
    outputs = outputs or [name for name, variable in reals.items() if variable.causality == "output"]
    if unknown := [name for name in (*inputs, *outputs, *(parameters or {})) if name not in reals]:
        raise ValueError(f"{path} has no real variable {unknown[0]!r}. It has {', '.join(list(reals)[:20])}.")
    if not inputs or not outputs or not description.numberOfContinuousStates:
        raise ValueError(
            f"{path} needs real inputs, outputs and states. Name them with inputs= and outputs=."
        )
    unit = _Unit(
        content,
        [reals[name].valueReference for name in inputs],
        [reals[name].valueReference for name in outputs],
        {reals[name].valueReference: float(value) for name, value in (parameters or {}).items()},
    )
    x, u = unit.instance().start
    options = {"x_rest": x, "u_rest": u, "input_names": inputs, "output_names": outputs, **options}
    return System(RowByRow(unit.derivatives), RowByRow(unit.observe), len(x), len(u), **options)


class _Unit:
    """The FMU's file and settings, which can be sent to a worker."""

    def __init__(
        self, content: bytes, inputs: list[int], outputs: list[int], values: dict[int, float]
    ) -> None:
        self.content, self.inputs, self.outputs, self.values = content, inputs, outputs, values
        self._key = os.urandom(16)

    def instance(self) -> _Instance:
        if getattr(_loaded, "key", None) != self._key:
            _loaded.instance, _loaded.key = _Instance(self), self._key
        return _loaded.instance

    def derivatives(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        instance, result = self.instance(), np.empty_like(x)
        instance.move_to(x, self.inputs, u).getDerivatives(result.ctypes.data_as(_DOUBLES), len(x))
        return result

    def observe(self, x: np.ndarray, u: np.ndarray) -> list[float]:
        return self.instance().move_to(x, self.inputs, u).getReal(self.outputs)


class _Instance:
    """The FMU unpacked, loaded and initialised."""

    def __init__(self, unit: _Unit) -> None:
        folder = tempfile.mkdtemp(prefix="kbrtorch-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        with zipfile.ZipFile(BytesIO(unit.content)) as archive:
            archive.extractall(folder)
        description = import_extra("fmpy", "fmu").read_model_description(folder, validate=False)
        self._model = model = import_extra("fmpy.fmi2", "fmu").FMU2Model(
            guid=description.guid,
            unzipDirectory=folder,
            modelIdentifier=description.modelExchange.modelIdentifier,
        )
        model.instantiate()
        model.setupExperiment(startTime=0.0)
        if unit.values:
            model.setReal(list(unit.values), list(unit.values.values()))
        model.enterInitializationMode()
        model.exitInitializationMode()
        while model.newDiscreteStates()[0]:
            pass
        model.enterContinuousTimeMode()
        x = np.empty(description.numberOfContinuousStates)
        model.getContinuousStates(x.ctypes.data_as(_DOUBLES), len(x))
        self.start = x, np.array(model.getReal(unit.inputs))

    def move_to(self, x: np.ndarray, references: list[int], u: np.ndarray) -> Any:
        self._model.setContinuousStates(x.ctypes.data_as(_DOUBLES), len(x))
        self._model.setReal(references, u.tolist())
        return self._model
