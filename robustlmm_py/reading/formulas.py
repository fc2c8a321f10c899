"""From the text of a formula to terms, read as R would read them. Also the names that a term's code uses."""

from __future__ import annotations

import ast
import builtins
import keyword
import math
import re
from collections.abc import Iterable, Mapping

import numpy as np
import patsy
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from .. import transforms
from .._arrays import Floats
from .._typing import Foreign, Hypothesis, Label, Unchecked
from ..design.limits import MAX_COLUMNS
from ..exceptions import FormulaError, SizeLimitError, caller_frame
from . import spline

Factors = tuple[str, ...]  # one term: the code of each factor; the intercept has none

# Known in every formula, besides patsy's and Python's own names. The caller's names come first.
EXTRA_NAMES = {"poly": transforms.poly, "ns": transforms.ns, "s": spline.s, "offset": lambda values: values}
EXTRA_NAMES["cbind"] = lambda *columns: np.column_stack(columns)
# The contrast objects that a saved result can hold.
CONTRASTS = {name: getattr(patsy, name) for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly", "ContrastMatrix")}
# patsy would take minutes to expand more terms than this, far more than could be fitted.
_MOST_TERMS = 4 * MAX_COLUMNS
_R_HABITS = {
    r"\bas\.(factor|character|ordered)\b": "For a factor write C(name).",
    r"\bas\.(numeric|integer|double)\b": "For numbers write name.astype(float).",
    r"\)\s*\^": "For all interactions up to an order write (a + b)**2.",
    r"\^": "For a power write I(t**2).",
    r"%in%": "For b %in% a write a:b.",
    r"::": "Leave out the package's name: poly() and ns() are built in.",
    r"(^|[~+])\s*\.\s*($|[-+])": "R's dot is not supported; list the variables.",
    r"\bBoundary\.knots\b": "Write boundary_knots=.",
}


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split outside brackets and quotes."""
    parts = []
    depth = 0
    start = 0
    for match in re.finditer(r"""(["'`]).*?\1|.""", text, re.DOTALL):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if match[0] == separator and depth == 0:
            parts.append(text[start : match.start()])
            start = match.end()
    return [*parts, text[start:]]


def _hint(text: str) -> str:
    bare = re.sub(r"""(["']).*?\1""", "", text)
    return next((f" {hint}" for pattern, hint in _R_HABITS.items() if re.search(pattern, bare)), "")


def sides_of(formula: Unchecked, what: str) -> tuple[str, str]:
    """The text to the left of ~, which may be empty, and to the right."""
    if not isinstance(formula, str):
        raise FormulaError(f"{what} must be a string such as 'y ~ x', not {type(formula).__name__}.")
    *left, right = split_outside_brackets(formula, "~")
    if len(left) > 1:
        raise FormulaError(f"{what} {formula!r} cannot be read: it has more than one ~.")
    return "".join(left).strip(), right


def response_code(text: str) -> str:
    """The left side is arithmetic, as in R: `post - pre` is a difference."""
    try:
        while text.startswith("(") and ast.dump(ast.parse(text)) == ast.dump(ast.parse(text[1:-1].strip())):
            text = text[1:-1].strip()
    except SyntaxError:
        pass
    try:
        code: str = patsy.EvalFactor(text).code
    except (patsy.PatsyError, AssertionError, SyntaxError) as error:
        raise FormulaError(f"The response {text!r} cannot be read: {error}") from None
    return code


def parse_terms(text: str, what: str) -> tuple[Factors, ...]:
    """The terms of a right side, with the intercept first if there is one."""
    terms: dict[frozenset[str], Factors] = {}
    intercept = True
    try:
        pending = [(True, parse_formula(text if text.strip() else "1").args[-1])]
        # patsy evaluates a sum by recursion, and forgets a "- 1" that follows a plus. So sums are taken apart here.
        while pending:
            added, node = pending.pop()
            if added and node.type in ("+", "-"):
                pending += [(node.type == "+", node.args[-1]), *((True, left) for left in node.args[:-1])]
                continue
            if _count_terms(node, text) > _MOST_TERMS:
                raise SizeLimitError(
                    f"{what} expands to over {_MOST_TERMS:,} terms; the limit is {MAX_COLUMNS} columns."
                )
            part = Evaluator().eval(node)
            if part.intercept or part.intercept_removed:
                intercept = part.intercept == added
            for term in part.terms:
                factors = tuple(factor.code for factor in term.factors)
                if added:
                    terms.setdefault(frozenset(factors), factors)
                else:
                    terms.pop(frozenset(factors), None)
    except (patsy.PatsyError, AssertionError, SyntaxError, RecursionError) as error:
        raise FormulaError(f"{what} {text.strip()!r:.300} cannot be read: {error}{_hint(text)}") from None
    return ((), *terms.values()) if intercept else tuple(terms.values())


def _count_terms(node: Foreign, text: str) -> int:
    """A bound on the terms that a node expands to. A power of a single term, which would vanish, is refused."""
    count = 0
    while node.type in ("+", "-") and len(node.args) == 2:
        count = count + _count_terms(node.args[1], text)
        node = node.args[0]
    if not node.args:
        return count + (node.type == "PYTHON_EXPR")
    left = _count_terms(node.args[0], text)
    right = _count_terms(node.args[-1], text) if len(node.args) > 1 else 0
    if node.type != "**":
        return count + {"*": left * right + left + right, ":": left * right}.get(node.type, left + right)
    power = node.args[1].origin.relevant_code()
    if left == 1 and power != "1":
        written = node.origin.relevant_code()
        raise FormulaError(f"In a formula, {written} crosses a term with itself and adds nothing. Write I({written}).")
    return (
        count + sum(math.comb(left, order) for order in range(1, min(int(power), left) + 1)) if power.isdigit() else 0
    )


def parse_as_patsy(formula: str) -> tuple[tuple[Factors, ...], tuple[Factors, ...]]:
    """Both sides exactly as patsy reads them, which is how results in format version 1 were fitted."""
    description = patsy.ModelDesc.from_formula(formula)
    return _codes_of(description.lhs_termlist), _codes_of(description.rhs_termlist)


def _codes_of(terms: list[Foreign]) -> tuple[Factors, ...]:
    return tuple(tuple(factor.code for factor in term.factors) for term in terms)


def syntax_tree(code: str) -> ast.Expression:
    try:
        return ast.parse(code.strip(), mode="eval")
    except SyntaxError:
        hint = _hint(code) or ' A name with spaces or signs needs Q("...").'
        raise FormulaError(f"The term {code!r} cannot be read.{hint}") from None


def is_offset(term: Factors) -> bool:
    """Whether the term is offset(...). One inside an interaction is an error."""
    calls = [code.startswith("offset(") and isinstance(syntax_tree(code).body, ast.Call) for code in term]
    if any(calls) and len(term) > 1:
        raise FormulaError(f"In {':'.join(term)!r}, an offset has no coefficient and cannot be part of an interaction.")
    return any(calls)


def names_in(code: str, variables: Foreign = ()) -> tuple[list[str], list[str]]:
    """The names that a factor's code reads as values, and those that it calls. Q(name) reads the column so named."""
    if code.isidentifier() and not keyword.iskeyword(code):
        return [code], []
    nodes = list(ast.walk(syntax_tree(code)))
    if any(isinstance(node, ast.BitXor) for node in nodes):
        power = code.replace("^", "**").replace(" ** ", "**")
        power = power if "(" in code else f"I({power})"
        raise FormulaError(f"In {code!r}, ^ would be Python's bitwise operator. For a power write {power}.")
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    bound = {n.arg for n in nodes if isinstance(n, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    values: list[str] = []
    functions: list[str] = []
    for node in nodes:
        if isinstance(node, ast.Name) and node.id not in bound:
            (functions if id(node) in called else values).append(node.id)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
            if isinstance(quoted := node.args[0], ast.Constant):
                values.append(str(quoted.value))
            elif isinstance(quoted, ast.Name) and quoted.id in variables and isinstance(variables[quoted.id], str):
                values.append(variables[quoted.id])
    return values, functions


def is_built_in(name: str, code: str) -> bool:
    """Whether we, patsy or Python supply the name. A factor that is just `type` or `id` means a column."""
    return name != code.strip() and (name in EXTRA_NAMES or name in patsy.builtins.__all__ or hasattr(builtins, name))


def caller_namespace(eval_env: Unchecked) -> Foreign:
    """What the user's own code can see, `eval_env` frames further up. It can be searched, but not listed."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    if not isinstance(eval_env, int):
        raise FormulaError(f"eval_env must be a whole number or a patsy EvalEnvironment, not {eval_env!r}.")
    frame = caller_frame()[0]
    for _ in range(eval_env):
        frame = frame.f_back or frame
    return {} if eval_env < 0 else {**frame.f_globals, **frame.f_locals}


def quoted(name: Label) -> str:
    """A column's name as it must be written in a formula."""
    return name if isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


def suggest_quoting(formula: str, columns: Iterable[Label]) -> None:
    """Raise if the formula spells out a column whose name is not a Python name."""
    bare = re.sub(r"""(["'`]).*?\1""", "", formula)
    for name in columns:
        if not isinstance(name, str) or not name or name.strip() != name or name.isdigit() or quoted(name) == name:
            continue
        if f"`{name}`" in formula or re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            raise FormulaError(f'The column {name!r} is not a Python name. In a formula write Q("{name}").') from None


def read_constraint(names: Iterable[str], hypothesis: Hypothesis) -> tuple[Floats, Floats]:
    """The matrix and values of a linear hypothesis in patsy's language. Raises ValueError if it cannot be read."""
    try:
        constraint = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    except (patsy.PatsyError, TypeError, AssertionError) as error:
        raise ValueError(str(error)) from None
    return constraint.coefs, constraint.constants.ravel()
