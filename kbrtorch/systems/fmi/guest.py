"""The program that runs an FMU through FMPy. It imports nothing of kbrtorch, so that it starts quickly.

Requests and replies are pickled on its standard input and output. What the FMU prints goes to standard error.
"""

from __future__ import annotations

import os
import pickle
import signal
import sys
from ctypes import POINTER, c_double
from typing import Any

import numpy as np

Channel = tuple[str, int | None]  # a variable, and the flat index into it if it is an array

_DOUBLES = POINTER(c_double)


class Guest:
    def __init__(
        self, folder: str, kind: str, inputs: list[Channel], outputs: list[Channel], values: dict[str, Any]
    ) -> None:
        import fmpy
        import fmpy.simulation

        self.fmpy, self.folder, self.kind = fmpy, folder, kind
        self.inputs, self.outputs, self.values = inputs, outputs, values
        self.description = fmpy.read_model_description(folder, validate=False)
        self.variables = {variable.name: variable for variable in self.description.modelVariables}
        self.version = int(self.description.fmiVersion[0])
        self._model: Any = None

    def load(self) -> None:
        """Fails if the library, or one that it needs, cannot be loaded."""
        self._instantiate().freeInstance()

    def run(self, t: np.ndarray, u: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """y at the times t, or at the first of them if the FMU ends the run, by FMPy's own loop."""
        # A repeated time marks a jump. FMPy stops there, so on an uneven grid every time is marked.
        even = np.ptp(np.diff(t)) < 1e-6 * (t[1] - t[0])
        marked = np.append(False, (ends != u[1:]).any(1) | (not even))
        order = np.argsort(np.concatenate([np.flatnonzero(marked), np.arange(len(t))]), kind="stable")
        times, values = np.concatenate([t[marked], t])[order], np.concatenate([ends[marked[1:]], u])[order]
        table, settings = self._input_table(times, values)
        steps_vary = (
            self.kind == "ModelExchange"
            or self.description.coSimulation.canHandleVariableCommunicationStepSize
        )
        result = self.fmpy.simulate_fmu(
            self.folder,
            validate=False,
            model_description=self.description,
            fmi_type=self.kind,
            start_time=t[0],
            stop_time=t[-1],
            output_interval=(t[-1] - t[0]) / (len(t) - 1) if even or steps_vary else np.diff(t).min(),
            relative_tolerance=1e-7 if self.kind == "ModelExchange" else None,
            start_values=self.values | settings,
            input=table,
            output=[name for name, _ in self.outputs],
            remote_platform=None,
        )
        # The last row at each time is the one after any event there.
        blur = 1e-9 * (t[-1] - t[0]) + 1e-9 * abs(t)
        rows = np.searchsorted(result["time"], t + blur) - 1
        y = np.column_stack(
            [result[name].reshape(len(result), -1)[:, k or 0] for name, k in self.outputs]
        ).astype(float)
        between = np.column_stack([np.interp(t, result["time"], column) for column in y.T])
        return np.where((result["time"][rows] >= t - blur)[:, None], y[rows], between)[
            t - blur <= result["time"][-1]
        ]

    def _input_table(self, times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray | None, dict[str, Any]]:
        """FMPy's table of inputs, and the start values of the parameters that stand among them."""
        columns, settings = {"time": times}, {}
        for name in dict(self.inputs):
            variable = self.variables[name]
            column = values[:, [k for k, (each, _) in enumerate(self.inputs) if each == name]]
            if variable.type not in ("Real", "Float32", "Float64"):
                column = column >= 0.5 if variable.type == "Boolean" else column.round().astype(int)
            if variable.causality == "input" or variable.variability == "tunable":
                columns[name] = column if variable.shape else column[:, 0]
            elif (column != column[0]).any():
                raise ValueError(f"{name} is a fixed parameter, so it must stay constant within a run")
            else:
                settings[name] = column[0].tolist() if variable.shape else column[0, 0].item()
        table = np.zeros(len(times), [(name, each.dtype, each.shape[1:]) for name, each in columns.items()])
        for name, each in columns.items():
            table[name] = each
        return table if len(columns) > 1 else None, settings

    def start(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """Initialise for model exchange. Returns x, u, and whether a time event is due."""
        from fmpy.simulation import apply_start_values

        model = self._model = self._instantiate()
        if self.version == 2:
            model.setupExperiment(startTime=0.0)
        apply_start_values(model, self.description, self.values)
        if self.version == 1:
            model.setTime(0.0)
            events = model.initialize()
        else:
            model.enterInitializationMode()
            model.exitInitializationMode()
            while (
                events := model.newDiscreteStates() if self.version == 2 else model.updateDiscreteStates()
            )[0]:
                pass
            model.enterContinuousTimeMode()
        x = np.empty(self.description.numberOfContinuousStates)
        model.getContinuousStates(x.ctypes.data_as(_DOUBLES), len(x))
        return (
            x,
            np.array(self._get([self.variables[name].valueReference for name, _ in self.inputs])),
            bool(events[4]),
        )

    def evaluate(
        self, rates: bool, x: np.ndarray, u: np.ndarray, times: np.ndarray | None = None
    ) -> np.ndarray:
        """ẋ or y for each row of x and u, at time 0 by default. NaN where the FMU refuses the point."""
        from fmpy.fmi1 import FMICallException

        inputs, outputs = (
            [self.variables[name].valueReference for name, _ in each] for each in (self.inputs, self.outputs)
        )
        x = np.array(x, order="C")
        result = np.empty((len(x), x.shape[1] if rates else len(outputs)))
        for k, (state, held, row) in enumerate(zip(x, u.tolist(), result, strict=True)):
            if self._model is None:
                self.start()
            model = self._model
            try:
                if times is not None:
                    model.setTime(times[k])
                model.setContinuousStates(state.ctypes.data_as(_DOUBLES), len(state))
                if inputs:
                    (model.setFloat64 if self.version == 3 else model.setReal)(inputs, held)
                if rates:
                    derivatives = (
                        model.getContinuousStateDerivatives if self.version == 3 else model.getDerivatives
                    )
                    derivatives(row.ctypes.data_as(_DOUBLES), len(row))
                else:
                    row[:] = self._get(outputs)
            except FMICallException as error:
                row[:] = np.nan
                if error.status > 2:  # worse than a discard, and the instance may not be used again
                    self._free()
        if times is not None:  # time may not run backwards
            self._free()
        return result

    def _get(self, references: list[int]) -> list[float]:
        return (
            (self._model.getFloat64 if self.version == 3 else self._model.getReal)(references)
            if references
            else []
        )

    def _free(self) -> None:
        if self._model is not None:
            self._model.freeInstance()
        self._model = None

    def _instantiate(self) -> Any:
        return self.fmpy.instantiate_fmu(self.folder, self.description, self.kind, require_functions=False)


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends this process
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    guest = Guest(*pickle.load(sys.stdin.buffer))
    while True:
        try:
            name, arguments = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        try:
            reply = True, getattr(guest, name)(*arguments)
        except Exception as error:  # FMPy raises plain Exceptions
            reply = False, str(error)
        sys.stdout.flush()
        pickle.dump(reply, replies)
        replies.flush()


if __name__ == "__main__":
    serve()
