"""Reading the short formulas that name kernels and signals. The text is never run as code."""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

_OPERATORS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}


def read_formula(formula: str, makers: Mapping[str, Callable[..., Any]], example: str) -> Any:
    """The value of arithmetic on numbers, `pi` and calls of the `makers`."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.BinOp(left, sign, right):
                return _OPERATORS[type(sign)](value(left), value(right))
            case ast.UnaryOp(ast.USub(), operand):
                return -1 * value(operand)
            case ast.Name(name):
                return math.pi if name == "pi" else makers[name]()
            case ast.Call(ast.Name(name), arguments, keywords):
                return makers[name](
                    *map(value, arguments), **{str(each.arg): value(each.value) for each in keywords}
                )
        return ast.literal_eval(node)

    try:
        return value(ast.parse(formula.strip().lower(), mode="eval").body)
    except (SyntaxError, KeyError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise ValueError(
            f"Cannot read {formula!r} ({error}). Combine {', '.join(makers)} and numbers, as in {example!r}."
        ) from error
