"""One step of a model as an ONNX graph."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, partialmethod
from pathlib import Path
from typing import Any

import numpy as np

from kbrtorch.backends.symbolic import Equations
from kbrtorch.errors import import_extra
from kbrtorch.export.checks import field_entries, warn_of_rounding
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.support.arrays import check_choice
from kbrtorch.support.files import PathLike, write_atomically

_OPSET, _IR_VERSION = 13, 7  # old enough for most runtimes
_MOST_FIELD_NUMBERS = 2e8  # a file holds 2 GB


def to_onnx(
    model: ReducedODE, path: PathLike, dt: float, *, precision: str = "double", field: Any = None
) -> Path:
    """Write the step of `simulate`: z (batch, q) and u (batch, m) to z_next and y, which is before the step.

    `precision` is "double" or "float". With a dead time, z goes on with each input's earlier values, the
    latest first. The metadata hold `dt`, `z_rest` and the channels' names, as JSON. `field` adds the result
    x: True for the whole field, or some entries as `at` in `decode`.
    """
    check_choice(precision, "precision", ["double", "float"])
    if dt is None:
        raise ValueError("An ONNX file holds one step. Pass its length as dt, or --dt.")
    onnx = import_extra("onnx", "onnx")
    graph, helper = _Graph(onnx, np.float64 if precision == "double" else np.float32), onnx.helper
    equations = Equations(model, graph, dt)
    if precision == "float":
        warn_of_rounding(model)
    z, u, size = _Value(graph, "z"), _Value(graph, "u"), len(equations.rest)
    results = dict(zip(("z_next", "y"), equations.step(z, u), strict=True))
    widths = {"z": size, "u": model.n_inputs, "z_next": size, "y": model.n_outputs}
    if (entries := field_entries(model, field, _MOST_FIELD_NUMBERS)) is not None:
        results["x"], widths["x"] = equations.decoded(z, u, entries), len(entries)
    graph.nodes += [helper.make_node("Identity", [each.name], [name]) for name, each in results.items()]
    kind = getattr(onnx.TensorProto, precision.upper())
    ports = [helper.make_tensor_value_info(name, kind, ["batch", width]) for name, width in widths.items()]
    made = helper.make_model(
        helper.make_graph(graph.nodes, "step", ports[:2], ports[2:], list(graph.constants.values())),
        producer_name="kbrtorch",
        ir_version=_IR_VERSION,
        opset_imports=[helper.make_opsetid("", _OPSET)],
    )
    facts = {"dt": float(dt), "z_rest": equations.rest.tolist()}
    facts |= {"input_names": model.channels.input_names, "output_names": model.channels.output_names}
    helper.set_model_props(made, {name: json.dumps(value) for name, value in facts.items()})
    return write_atomically(path, made.SerializeToString())


@dataclass(frozen=True)
class _Value:
    graph: _Graph
    name: str

    def _combined(self, operator: str, other: _Value | float) -> _Value:
        return self.graph.node(
            operator, self, other if isinstance(other, _Value) else self.graph.row(np.array([other]))
        )

    __add__, __sub__ = partialmethod(_combined, "Add"), partialmethod(_combined, "Sub")
    __mul__, __truediv__ = partialmethod(_combined, "Mul"), partialmethod(_combined, "Div")


class _Graph:
    def __init__(self, onnx: Any, real: type) -> None:
        self._onnx, self._real = onnx, real
        self.nodes: list[Any] = []
        self.constants: dict[tuple[object, ...], Any] = {}  # by content, so that the stages share them
        self.sqrt, self.exp, self.sin = (partial(self.node, each) for each in ("Sqrt", "Exp", "Sin"))
        self.maximum, self.minimum = partial(self.node, "Max"), partial(self.node, "Min")

    def node(self, operator: str, *inputs: _Value, **attributes: int) -> _Value:
        name = f"v{len(self.nodes)}"
        self.nodes.append(
            self._onnx.helper.make_node(operator, [each.name for each in inputs], [name], **attributes)
        )
        return _Value(self, name)

    def row(self, values: np.ndarray) -> _Value:
        return self._constant(values.astype(self._real))

    def product(self, rows: _Value, matrix: np.ndarray) -> _Value:
        # Runtimes fold a scalar factor into MatMul, in single precision. They leave Gemm alone.
        return self.node("Gemm", rows, self.row(matrix))

    def columns(self, rows: _Value, places: Sequence[int]) -> _Value:
        return self.node("Gather", rows, self._constant(np.array(places, np.int64)), axis=1)

    def joined(self, parts: Sequence[_Value]) -> _Value:
        return self.node("Concat", *parts, axis=1)

    def _constant(self, values: np.ndarray) -> _Value:
        if (key := (values.dtype, values.shape, values.tobytes())) not in self.constants:
            self.constants[key] = self._onnx.numpy_helper.from_array(values, f"c{len(self.constants)}")
        return _Value(self, self.constants[key].name)
