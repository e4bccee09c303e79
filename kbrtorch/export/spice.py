"""A model as a SPICE subcircuit."""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kbrtorch.backends.symbolic import Equations
from kbrtorch.export.checks import warn_of_lost_field
from kbrtorch.export.spice_algebra import Expressions, Netlist
from kbrtorch.model.algebra import UnsupportedModelError
from kbrtorch.model.dead_time import DeadTime
from kbrtorch.model.transforms import InputTransform
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.support.arrays import to_numpy
from kbrtorch.support.channels import places_of
from kbrtorch.support.files import PathLike, write_atomically

_PORT_INPUTS = ("current", "voltage")
_MOST_WEIGHTS = 100_000
_LEAK = 1e12  # ohms across an integrator, without which it would have no operating point
_WIDTH = 110


def to_spice(
    model: ReducedODE, path: PathLike, *, name: str = "rom", ports: Any = None, from_rest: bool = True
) -> Path:
    """Write a subcircuit of standard elements and behavioural sources. Time is in seconds.

    Its pins are the inputs and then the outputs, as voltages against node 0. Ports come before both.

    Args:
        model: without hysteresis.
        path: of the file, for `.include`.
        name: of the subcircuit. It is made a safe identifier first.
        ports: makes an input and the output in the same position one port, with a plus and a minus pin.
            "current" says that the input is the current into the plus pin, and the output the voltage.
            "voltage" says the reverse. Give one word for all inputs, one or None for each, or a mapping.
        from_rest: whether a transient analysis starts the model at rest, as `simulate` does. Otherwise it
            starts at the circuit's operating point.
    """
    _check(model)
    warn_of_lost_field(model)
    kinds, netlist = _port_inputs(model, ports), Netlist()
    equations = Equations(model.with_parts(input_transform=InputTransform()), netlist, None)
    states = [f"z{k + 1}" for k in range(model.order)]
    z = netlist.row(f"v({each})" for each in states) + netlist.row(equations.rest)
    u = netlist.row(_input(netlist, k + 1, kind) for k, kind in enumerate(kinds[: model.n_inputs]))
    u, lines = _delayed(netlist, model, u) if model.input_transform.memory else (u, [])
    _integrate(netlist, model, states, equations.field(z, u))
    for k, (value, kind) in enumerate(zip(equations.output(z, u).entries, kinds, strict=False)):
        netlist.lines.append(_output(k + 1, kind, netlist.text(value)))
    if from_rest:
        netlist.lines.append(".ic " + " ".join(f"v({each})=0" for each in states + lines))

    name, pins = _identifier(name), _pins(model, kinds)
    body = map(_continued, [f".subckt {name} {' '.join(pins)}", *netlist.lines, f".ends {name}"])
    head = [f"* A reduced model of order {model.order}, exported by kbrtorch. Its pins are:"]
    head += [f"*   {pin}: {meaning}" for pin, meaning in pins.items()]
    return write_atomically(path, "\n".join([*head, *body, ""]))


def _check(model: ReducedODE) -> None:
    if not isinstance(model, ReducedODE):
        raise TypeError(f"to_spice takes a model from reduce or load, got {type(model).__name__}.")
    if type(model.input_transform) not in (InputTransform, DeadTime):
        raise UnsupportedModelError(
            f"{type(model.input_transform).__name__} has no form in SPICE, which needs differential "
            "equations. Export to C, or to an FMU for co-simulation."
        )
    if model.size > _MOST_WEIGHTS:
        raise ValueError(
            f"A subcircuit may have {_MOST_WEIGHTS:,} weights, not {model.size:,}. Reduce with a lower "
            "order, or with fewer outputs."
        )


def _port_inputs(model: ReducedODE, ports: Any) -> list[str | None]:
    """Returns, for each position of an input or an output, what its port's input is, or None for no port."""
    names = model.channels.input_names
    if isinstance(ports, Mapping):
        given = dict(zip(places_of(ports, names, "ports"), ports.values(), strict=True))
        kinds = [given.get(k) for k in range(len(names))]
    else:
        kinds = list(ports) if isinstance(ports, list | tuple) else [ports] * len(names)
    if len(kinds) != len(names) or any(each not in (None, *_PORT_INPUTS) for each in kinds):
        raise ValueError(
            f"ports must say whether each of {names} is a port's 'current', its 'voltage' or None. "
            f"Got {ports!r}."
        )
    if any(kinds[model.n_outputs :]):
        raise ValueError(
            f"A port needs an output in the position of its input, and there are only {model.n_outputs}. "
            "Give ports as a mapping of the inputs that have one."
        )
    return kinds + [None] * (model.n_outputs - len(kinds))


def _pins(model: ReducedODE, kinds: list[str | None]) -> dict[str, str]:
    """Returns each pin with its meaning. As JSON, a user's name stays on its line of the comment."""
    inputs, outputs = (
        [json.dumps(each[:200]) for each in names]
        for names in (model.channels.input_names, model.channels.output_names)
    )
    pins = {}
    for k, kind in enumerate(kinds):
        if kind is not None:
            current, voltage = (inputs[k], outputs[k]) if kind == "current" else (outputs[k], inputs[k])
            pins[f"p{k + 1}"] = f"plus. The current into it is {current}"
            pins[f"m{k + 1}"] = f"minus. The voltage across the two is {voltage}"
    pins |= {f"u{k + 1}": f"the input {each}" for k, each in enumerate(inputs) if kinds[k] is None}
    return pins | {f"y{k + 1}": f"the output {each}" for k, each in enumerate(outputs) if kinds[k] is None}


def _input(netlist: Netlist, number: int, kind: str | None) -> str:
    if kind == "current":  # a source of 0 V measures it
        netlist.lines.append(f"Vp{number} p{number} s{number} 0")
        return f"i(Vp{number})"
    return f"v(u{number})" if kind is None else f"v(p{number},m{number})"


def _output(number: int, kind: str | None, value: str) -> str:
    if kind is None:
        return f"By{number} y{number} 0 V={value}"
    if kind == "current":
        return f"By{number} s{number} m{number} V={value}"
    return f"By{number} p{number} m{number} I={value}"


def _integrate(netlist: Netlist, model: ReducedODE, nodes: list[str], rates: Expressions) -> None:
    """Each state less its rest value is a capacitor's voltage. Its size makes the current about 1 A."""
    sizes = 1 / to_numpy(model.closure.regression.scale).astype(float)
    currents = (rates * netlist.row(sizes)).entries
    for k, (node, current, size) in enumerate(zip(nodes, currents, sizes.tolist(), strict=True)):
        netlist.inject(current, node)
        netlist.lines.append(f"C{node} {node} 0 {size!r}")
        if k < model.states.n_leading:
            netlist.lines.append(f"R{node} {node} 0 {_LEAK:g}")


def _delayed(netlist: Netlist, model: ReducedODE, u: Expressions) -> tuple[Expressions, list[str]]:
    """Returns the inputs as they arrive through matched lines, and the nodes at which those begin."""
    transform, envelope = model.input_transform, model.envelope
    assert isinstance(transform, DeadTime)
    before = netlist.row(transform.earlier or envelope.u_rest.tolist())
    units = netlist.row(envelope.u_scale.tolist())
    sent, arriving, beginnings = (u - before) / units, list(u.entries), []
    received = before + units * netlist.row(f"v(b{k + 1})" for k in range(model.n_inputs))
    for k in np.flatnonzero(transform.delays).tolist():
        start, end = f"a{k + 1}", f"b{k + 1}"
        netlist.inject((sent * 2).entries[k], start)
        line = f"T{start} {start} 0 {end} 0 Z0=1 TD={float(transform.delays[k])!r}"
        netlist.lines += [f"R{start} {start} 0 1", line, f"R{end} {end} 0 1"]
        arriving[k] = received.entries[k]
        beginnings.append(start)
    return Expressions(netlist, arriving), beginnings


def _identifier(name: str) -> str:
    safe = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:48] or "rom"
    return f"rom_{safe}" if safe[0].isdigit() or safe.lower() == "gnd" else safe


def _continued(line: str) -> str:
    return textwrap.fill(line, _WIDTH, subsequent_indent="+ ", break_long_words=False, break_on_hyphens=False)
