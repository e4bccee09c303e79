"""Symbolic equations as SPICE elements.

Sums become linear controlled sources, which cost far less than one long behavioural source. Only each
nonlinear term needs one of those, and a node that holds its value.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, partialmethod

import numpy as np

from kbrtorch.backends.symbolic import UNLIMITED

# An affine form: the weight of each expression. The constant is the weight of the expression "1".
Sum = dict[str, float]

_ONE = "1"
_NODE_VOLTAGE = re.compile(r"v\((\w+)\)")


@dataclass(frozen=True)
class Expressions:
    """One row of them."""

    netlist: Netlist
    entries: list[Sum]

    def _combined(self, operation: str, other: Expressions | float) -> Expressions:
        others = other if isinstance(other, Expressions) else self.netlist.row([other] * len(self.entries))
        pairs = zip(self.entries, others.entries, strict=True)
        return Expressions(
            self.netlist, [self.netlist.combined(left, operation, right) for left, right in pairs]
        )

    __add__, __sub__ = partialmethod(_combined, "+"), partialmethod(_combined, "-")
    __mul__, __truediv__ = partialmethod(_combined, "*"), partialmethod(_combined, "/")


def _weighted(parts: Iterable[tuple[Sum, float]]) -> Sum:
    total: Sum = {}
    for part, factor in parts:
        for expression, weight in part.items():
            total[expression] = total.get(expression, 0) + float(factor) * weight
    return {expression: weight for expression, weight in total.items() if weight}


def _constant(entry: Sum) -> float | None:
    return entry.get(_ONE, 0.0) if entry.keys() <= {_ONE} else None


class Netlist:
    """The elements of a subcircuit. The voltage of an inner node is the current that flows into its 1 Ω.

    Attributes:
        lines: one for each element.
    """

    def __init__(self) -> None:
        self.lines, self._nodes = list[str](), dict[str, str]()
        self.sqrt, self.exp, self.sin = (partial(self._called, each) for each in ("sqrt", "exp", "sin"))
        self.maximum, self.minimum = partial(self._limited, "max"), partial(self._limited, "min")

    def row(self, values: Iterable[str | float]) -> Expressions:
        """Takes numbers, or expressions such as a node's voltage."""
        return Expressions(
            self, [{each: 1.0} if isinstance(each, str) else {_ONE: float(each)} for each in values]
        )

    def columns(self, rows: Expressions, places: Sequence[int]) -> Expressions:
        return Expressions(self, [self._of_nodes(rows.entries[k]) for k in places])

    def joined(self, parts: Sequence[Expressions]) -> Expressions:
        return Expressions(self, [entry for each in parts for entry in each.entries])

    def product(self, rows: Expressions, matrix: np.ndarray) -> Expressions:
        return Expressions(self, [_weighted(zip(rows.entries, column, strict=True)) for column in matrix.T])

    def combined(self, left: Sum, operation: str, right: Sum) -> Sum:
        if operation in "+-":
            return _weighted([(left, 1), (right, 1 if operation == "+" else -1)])
        if (factor := _constant(right)) is not None:
            return _weighted([(left, factor if operation == "*" else 1 / factor)])
        if operation == "*" and (factor := _constant(left)) is not None:
            return _weighted([(right, factor)])
        return {f"({self.text(left)} {operation} {self.text(right)})": 1.0}

    def text(self, entry: Sum) -> str:
        """Returns it as an expression. A sum of several terms gets a node."""
        if len(entry.keys() - {_ONE}) > 1:
            return f"v({self._node(repr(entry), partial(self.inject, entry))})"
        if len(entry) == 1 and (expression := next(iter(entry))) != _ONE and entry[expression] == 1:
            return expression
        terms = [f"({weight!r})" + ("" if each == _ONE else f" * {each}") for each, weight in entry.items()]
        return f"({' + '.join(terms) or 0})"

    def inject(self, entry: Sum, node: str) -> None:
        """Adds the sources that drive that current into the node."""
        for number, (expression, weight) in enumerate(self._of_nodes(entry).items(), 1):
            control = _NODE_VOLTAGE.fullmatch(expression)
            source = f"I{node} 0 {node}" if control is None else f"G{node}_{number} 0 {node} {control[1]} 0"
            self.lines.append(f"{source} {weight!r}")

    def _of_nodes(self, entry: Sum) -> Sum:
        """Returns the same, with a node's voltage in place of each other expression."""

        def plain(expression: str) -> str:
            if expression == _ONE or _NODE_VOLTAGE.fullmatch(expression):
                return expression
            node = self._node(expression, lambda name: self.lines.append(f"B{name} 0 {name} I={expression}"))
            return f"v({node})"

        return _weighted(({plain(each): 1.0}, weight) for each, weight in entry.items())

    def _node(self, key: str, drive: Callable[[str], None]) -> str:
        if key not in self._nodes:
            node = self._nodes[key] = f"n{len(self._nodes) + 1}"
            drive(node)
            self.lines.append(f"R{node} {node} 0 1")
        return self._nodes[key]

    def _called(self, function: str, rows: Expressions) -> Expressions:
        return self.row(f"{function}({self.text(each)})" for each in rows.entries)

    def _limited(self, function: str, rows: Expressions, limits: Expressions) -> Expressions:
        found = []
        for entry, limit in zip(rows.entries, limits.entries, strict=True):
            is_unlimited = abs(_constant(limit) or 0) >= UNLIMITED
            found.append(
                entry if is_unlimited else {f"{function}({self.text(entry)}, {self.text(limit)})": 1.0}
            )
        return Expressions(self, found)
