"""Which of a saved formula's factors are plain arithmetic on its columns, and so hold no code of the file's."""

from __future__ import annotations

import ast
from collections.abc import Container, Mapping

from .formulas import CONTRASTS, syntax_tree

_FUNCTIONS = {"C", "I", "Q", "center", "standardize", "scale", "bs", "cr", "cc", "te", "poly", "ns", "s", "offset"}
_FUNCTIONS |= set(CONTRASTS)
_NUMPY = {"log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "square", "power", "sin", "cos", "pi"}
_NUMPY |= {"maximum", "minimum", "where", "clip", "floor", "ceil", "round"}
_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Constant, ast.List, ast.Tuple, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def is_arithmetic(code: str, data: Container[str], references: Mapping[str, str]) -> bool:
    """Whether the code has only operators, the names in `data`, the built-in transforms, and a few of NumPy's."""
    nodes = list(ast.walk(syntax_tree(code)))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    for attribute in attributes:
        module = getattr(attribute.value, "id", "")
        if attribute.attr not in _NUMPY or module in data or references.get(module) != "numpy:":
            return False
    modules = {id(node.value) for node in attributes}
    for node in nodes:
        if isinstance(node, ast.Name) and id(node) not in modules:
            if node.id in references or (node.id not in data and node.id not in _FUNCTIONS):
                return False
        elif not isinstance(node, (ast.Name, ast.Attribute, *_SYNTAX)):
            return False
    return True
