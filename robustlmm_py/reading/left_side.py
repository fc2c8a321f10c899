"""The transformation that a formula's left side spells out. It is recognised once, and stored with the problem."""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from .._arrays import Floats
from ..observation.transformations import InverseSine, Logarithm, Reciprocal, Root, Transformation, Unknown
from .formulas import Factors, syntax_tree

_BASES = {"log": np.e, "log1p": np.e, "log2": 2.0, "log10": 10.0}
_OTHERS: dict[str, type[Root | InverseSine]] = {"sqrt": Root, "arcsinh": InverseSine, "asinh": InverseSine}


def spelled_transformation(code: str) -> Transformation:
    """By the function's name alone. Its `response` is the code of what it is applied to."""
    node = _unwrapped(syntax_tree(code).body)
    function = _function_name(node)
    if isinstance(node, ast.Name) or function == "Q":
        return Transformation(ast.unparse(node))
    if isinstance(node, ast.Call) and len(node.args) == 1 and (function in _BASES or function in _OTHERS):
        inner, shift = _without_constant(_unwrapped(node.args[0]))
        if function in _OTHERS:
            return _OTHERS[function](ast.unparse(inner), shift)
        return Logarithm(ast.unparse(inner), shift + (function == "log1p"), _BASES[function])
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div) and (numerator := _number(node.left)):
        inner, shift = _without_constant(_unwrapped(node.right))
        return Reciprocal(ast.unparse(inner), shift, numerator)
    return Unknown(code)


def confirmed_transformation(code: str, y: Floats, values_of: Callable[[str], Floats | None]) -> Transformation:
    """The same, if undoing it gives back the values of its argument. `values_of` gives None where it cannot tell."""
    found = spelled_transformation(code)
    if type(found) in (Transformation, Unknown):
        return found
    values = values_of(found.response)
    if values is None or np.allclose(found.undo(y), values, 1e-6, 1e-9 * np.abs(values).max()):
        return found
    return Unknown(code)


def column_named(code: str) -> str | None:
    """The column that this code is no more than."""
    node = _unwrapped(syntax_tree(code).body)
    if isinstance(node, ast.Call) and _function_name(node) == "Q" and isinstance(node.args[0], ast.Constant):
        return str(node.args[0].value)
    return node.id if isinstance(node, ast.Name) else None


def _function_name(node: ast.expr) -> str:
    if not isinstance(node, ast.Call):
        return ""
    return str(getattr(node.func, "id", getattr(node.func, "attr", "")))


def _unwrapped(node: ast.expr) -> ast.expr:
    while isinstance(node, ast.Call) and _function_name(node) == "I" and len(node.args) == 1:
        node = node.args[0]
    return node


def _number(node: ast.expr) -> float | None:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub) and (positive := _number(node.operand)):
        return -positive
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
        numerator = _number(node.left)
        denominator = _number(node.right)
        return numerator / denominator if numerator is not None and denominator else None
    return float(node.value) if isinstance(node, ast.Constant) and isinstance(node.value, int | float) else None


def _without_constant(node: ast.expr) -> tuple[ast.expr, float]:
    """y and c of y + c, c + y or y - c."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        sign = 1 if isinstance(node.op, ast.Add) else -1
        if (constant := _number(node.right)) is not None:
            return node.left, sign * constant
        if sign > 0 and (constant := _number(node.left)) is not None:
            return node.right, constant
    return node, 0.0


def saved_transformation(sides: Mapping[str, tuple[Factors, ...]], table: pd.DataFrame, y: Floats) -> Transformation:
    """For a result that was saved without its transformation. No code of the file's is run to confirm it."""

    def values_of(code: str) -> Floats | None:
        name = column_named(code)
        return table[name].to_numpy(dtype=float) if name in table and table[name].dtype.kind in "if" else None

    ((code,),) = sides["response"]
    return confirmed_transformation(code, y, values_of)
