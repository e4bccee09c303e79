"""Symbolic equations as plain C loops over small arrays."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, partialmethod

import numpy as np


def literals(values: Iterable[float], real: str) -> str:
    def literal(value: float) -> str:
        if math.isnan(value):
            return "NAN"
        if math.isinf(value):
            return "INFINITY" if value > 0 else "-INFINITY"
        return repr(float(value)) if real == "double" else f"{value if abs(value) > 1e-37 else 0:.8e}f"

    return ", ".join(map(literal, values))


def table(values: np.ndarray, real: str) -> str:
    """Their literals, a few to a line."""
    lines = (values.flat[first : first + 4] for first in range(0, values.size, 4))
    return ",\n".join(f"    {literals(each, real)}" for each in lines)


@dataclass(frozen=True)
class Array:
    body: Body
    name: str
    size: int

    def _combined(self, sign: str, other: Array | float) -> Array:
        right = f"{other.name}[i]" if isinstance(other, Array) else literals([other], self.body.real)
        return self.body.computed(self.size, f"{self.name}[i] {sign} {right}")

    __add__, __sub__ = partialmethod(_combined, "+"), partialmethod(_combined, "-")
    __mul__, __truediv__ = partialmethod(_combined, "*"), partialmethod(_combined, "/")


class Body:
    """The statements of one function.

    Attributes:
        numbers: how many it keeps on the stack.
    """

    def __init__(self, real: str) -> None:
        self.real, self.numbers, self._lines = real, 0, list[str]()
        self.sqrt, self.exp, self.sin = (partial(self._called, each) for each in ("sqrt", "exp", "sin"))
        self.maximum, self.minimum = partial(self._called, "fmax"), partial(self._called, "fmin")

    def __str__(self) -> str:
        return textwrap.indent("\n".join(self._lines), "    ")

    def computed(self, size: int, entry: str) -> Array:
        self.numbers += size
        return self._declared(
            size, lambda name: f"real {name}[{size}];\nEACH(i, {size}) {name}[i] = {entry};"
        )

    def row(self, values: np.ndarray) -> Array:
        listed = table(values, self.real)
        return self._declared(values.size, lambda name: f"static const real {name}[] = {{\n{listed}\n}};")

    def product(self, rows: Array, matrix: np.ndarray, into: str | None = None) -> Array:
        """`into` names an array of the caller's to hold it."""
        weights, size = self.row(matrix), matrix.shape[1]
        result = self.computed(size, "0") if into is None else Array(self, into, size)
        if into is not None:
            self._lines.append(f"EACH(i, {size}) {into}[i] = 0;")
        term = f"{rows.name}[j] * {weights.name}[j * {size} + i]"
        self._lines.append(f"EACH(j, {rows.size}) EACH(i, {size}) {result.name}[i] += {term};")
        return result

    def exponentiate(self, values: Array, chosen: np.ndarray) -> None:
        """Replaces the entries at which the mask `chosen` is true by their exponentials."""
        condition = "" if chosen.all() else f"if ({self.row(chosen.astype(float)).name}[i] > 0) "
        entry = f"{values.name}[i]"
        self._lines.append(f"EACH(i, {values.size}) {condition}{entry} = KBR_MATH(exp)({entry});")

    def columns(self, rows: Array, places: Sequence[int]) -> Array:
        listed = textwrap.fill(", ".join(map(str, places)), 100)
        at = self._declared(len(places), lambda name: f"static const int {name}[] = {{{listed}}};")
        return self.computed(len(places), f"{rows.name}[{at.name}[i]]")

    def joined(self, parts: Sequence[Array]) -> Array:
        result, first = self.computed(sum(each.size for each in parts), "0"), 0
        for each in parts:
            self._lines.append(f"EACH(i, {each.size}) {result.name}[{first} + i] = {each.name}[i];")
            first += each.size
        return result

    def _called(self, function: str, *arguments: Array) -> Array:
        listed = ", ".join(f"{each.name}[i]" for each in arguments)
        return self.computed(arguments[0].size, f"KBR_MATH({function})({listed})")

    def _declared(self, size: int, statement: Callable[[str], str]) -> Array:
        name = f"v{len(self._lines)}"
        self._lines.append(statement(name))
        return Array(self, name, size)
