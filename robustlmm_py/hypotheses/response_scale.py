"""The logarithm or square root on a formula's left side, and the way back from it."""

from __future__ import annotations

import ast
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from ..exceptions import OptionError
from ..reading.formulas import syntax_tree
from ..reading.problem import Problem

# Of each logarithm, the natural logarithm of its base.
_LOGARITHMS = {"log": 1.0, "log1p": 1.0, "log2": np.log(2), "log10": np.log(10)}


@dataclass(frozen=True)
class Transform:
    """The left side is log(y + shift) / log_base, or with no base sqrt(y + shift)."""

    response: str  # y, as written
    log_base: float | None
    shift: float

    def undo(self, values: Floats) -> Floats:
        if self.log_base is None:
            return np.maximum(values, 0) ** 2 - self.shift
        return np.exp(self.log_base * values) - self.shift

    def slope(self, values: Floats) -> Floats:
        """The derivative of `undo`."""
        if self.log_base is None:
            return 2 * np.where(values > 0, values, np.nan)
        return self.log_base * np.exp(self.log_base * values)


def transform_of(problem: Problem) -> Transform | None:
    """None if the left side is a plain column. The function is known by its name, and confirmed by its values."""
    recipe = problem.recipe
    assert recipe is not None
    ((code,),) = recipe.sides["response"]
    node = _unwrapped(syntax_tree(code).body)
    if isinstance(node, ast.Name) or _function_name(node) == "Q":
        return None
    function = _function_name(node)
    if isinstance(node, ast.Call) and len(node.args) == 1 and (function in _LOGARITHMS or function == "sqrt"):
        inner, shift = _without_constant(_unwrapped(node.args[0]))
        transform = Transform(ast.unparse(inner), _LOGARITHMS.get(function), shift + (function == "log1p"))
        values = np.asarray(recipe.factor(transform.response).fitted)[:, 0]
        if np.allclose(transform.undo(problem.y), values, 1e-6, 1e-9 * np.abs(values).max()):
            return transform
    raise OptionError(
        f"scale='response' undoes a logarithm or a square root, and the formula's left side is {code!r}. Leave it out."
    )


def _function_name(node: ast.expr) -> str:
    if not isinstance(node, ast.Call):
        return ""
    return str(getattr(node.func, "id", getattr(node.func, "attr", "")))


def _unwrapped(node: ast.expr) -> ast.expr:
    while isinstance(node, ast.Call) and _function_name(node) == "I" and len(node.args) == 1:
        node = node.args[0]
    return node


def _without_constant(node: ast.expr) -> tuple[ast.expr, float]:
    """y and c of y + c, c + y or y - c."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        sign = 1 if isinstance(node.op, ast.Add) else -1
        if isinstance(node.right, ast.Constant) and isinstance(node.right.value, int | float):
            return node.left, sign * float(node.right.value)
        if sign > 0 and isinstance(node.left, ast.Constant) and isinstance(node.left.value, int | float):
            return node.right, float(node.left.value)
    return node, 0.0
