"""All contact with patsy's formulas.

Each factor is evaluated here, once, so that its values can be checked and sized before patsy builds columns.
"""

from __future__ import annotations

import ast
import builtins
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from pandas.api import types

from .._arrays import Floats, Ints
from ..exceptions import DataError, FormulaError, caller_frame, listing
from .values import factorise, plain, refuse_numeric_text, require_finite

Term = tuple[str, ...]  # the code of each factor; the intercept has none


def parse(formula: Any, what: str) -> tuple[list[Term], list[Term]]:
    """The terms on the left and on the right."""
    if not isinstance(formula, str):
        raise FormulaError(f"{what} must be a string such as 'y ~ x', not {type(formula).__name__}.")
    try:
        description = patsy.ModelDesc.from_formula(formula)
    except (patsy.PatsyError, AssertionError, SyntaxError) as error:
        raise FormulaError(f"{what} {formula!r} cannot be read: {error}") from None
    sides = description.lhs_termlist, description.rhs_termlist
    left, right = ([tuple(factor.code for factor in term.factors) for term in side] for side in sides)
    return left, right


def names_in(code: str) -> tuple[list[str], list[str]]:
    """The names that a factor's code reads as values, and those that it calls or looks inside."""
    try:
        nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
    except SyntaxError:
        raise FormulaError(f'The term {code!r} cannot be read. A name with spaces or signs needs Q("...").') from None
    if any(isinstance(node, ast.BitXor) for node in nodes):
        raise FormulaError(f"In {code!r}, ^ would be Python's bitwise operator. Write ** for a power.")
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    bound = {n.arg for n in nodes if isinstance(n, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    values: list[str] = []
    functions: list[str] = []
    for node in nodes:
        if isinstance(node, ast.Name) and node.id not in bound:
            (functions if id(node) in called else values).append(node.id)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
            values += [str(node.args[0].value)] if isinstance(node.args[0], ast.Constant) else []
    return values, functions


def is_built_in(name: str, code: str) -> bool:
    """Whether patsy or Python supplies the name. A factor that is just `type` or `id` means a column."""
    return name != code.strip() and (name in patsy.builtins.__all__ or hasattr(builtins, name))


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """What the user's own code can see, `eval_env` frames further up."""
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


def suggest_quoting(formula: str, columns: Iterable[Any]) -> None:
    """Raise if the formula spells out a column whose name is not a Python name."""
    bare = re.sub(r"""(["']).*?\1""", "", formula)
    for name in (c for c in columns if isinstance(c, str) and c.strip() == c != "" and not c.isdigit()):
        unusable = not name.isidentifier() or name in (
            "class",
            "yield",
            "lambda",
            "from",
            "in",
            "return",
            "pass",
        )
        if unusable and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            raise FormulaError(f'The column {name!r} is not a Python name. In a formula write Q("{name}").') from None


@dataclass(frozen=True)
class Levels:
    """A categorical factor's values."""

    codes: Ints
    labels: pd.Index
    contrast: Any = None

    def for_patsy(self) -> pd.Categorical:
        values = pd.Categorical.from_codes(
            self.codes, pd.Index(self.labels.tolist(), dtype=object, tupleize_cols=False)
        )
        if self.contrast is not None:
            values.contrast = self.contrast
        return values


Values = dict[str, "Levels | Floats"]


class Encoder:
    """One side of a formula. It learns levels and stateful transforms from the rows that were fitted."""

    def __init__(self, terms: list[Term], table: pd.DataFrame, variables: Mapping[str, Any], index: pd.Index) -> None:
        self.terms, self._environment = terms, patsy.EvalEnvironment([dict(variables)])
        self._factors = {code: patsy.EvalFactor(code) for term in terms for code in term}
        self._states: dict[str, dict[str, Any]] = {}
        self.length = len(table)
        self.values: Values = {code: self._evaluate(code, table, index) for code in self._factors}

    def _evaluate(self, code: str, table: pd.DataFrame, index: pd.Index, factor_known: bool = False) -> Levels | Floats:
        factor, data = self._factors[code], {name: table[name] for name in names_in(code)[0] if name in table}
        for name, values in data.items():
            if types.is_float_dtype(values.dtype):
                require_finite(values.to_numpy(), name, index)
        try:
            with np.errstate(all="ignore"):
                if code not in self._states:
                    state = self._states[code] = {}
                    for step in range(factor.memorize_passes_needed(state, self._environment)):
                        factor.memorize_chunk(state, step, data)
                        factor.memorize_finish(state, step)
                value = factor.eval(self._states[code], data)
        except Exception as error:
            for name, values in data.items():
                refuse_numeric_text(values, name)
            raise FormulaError(f"The term {code!r} cannot be evaluated: {error.__cause__ or error}") from error
        return _classified(patsy.builtins.C(value) if factor_known else value, code, data, index)

    def evaluate(self, table: pd.DataFrame, index: pd.Index, numbers_only: bool = False) -> Values:
        """The factors on new rows."""
        out: Values = {}
        for code, fitted in self.values.items():
            if isinstance(fitted, Levels) and numbers_only:
                continue
            value = out[code] = self._evaluate(code, table, index, isinstance(fitted, Levels))
            if isinstance(value, Levels) and not isinstance(fitted, Levels):
                raise DataError(f"{code!r} was numeric in the fit, but is not in the new data. Convert it to numbers.")
        return out

    def count_columns(self) -> int:
        """The number of columns, or a bound that is quick to find if they are very many."""
        widths = {c: len(v.labels) - 1 if isinstance(v, Levels) else v.shape[1] for c, v in self.values.items()}
        least = max((math.prod(max(widths[code], 1) for code in term) for term in self.terms), default=0)
        return least if least > 2000 else len(self.info.column_names)

    @cached_property
    def info(self) -> patsy.DesignInfo:
        terms = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in self.terms]
        try:
            return patsy.design_matrix_builders([terms], lambda: iter([_for_patsy(self.values)]), self._environment)[0]
        except (patsy.PatsyError, ValueError, IndexError) as error:
            raise FormulaError(f"The formula's columns cannot be built: {error}") from error

    def matrix(self, values: Values | None = None, length: int | None = None) -> Floats:
        """The columns, for the fitted rows or for the output of `evaluate`."""
        if not self.values:
            return np.ones((self.length if length is None else length, len(self.terms)))
        values = self.values if values is None else {code: self._recoded(code, v) for code, v in values.items()}
        action = patsy.NAAction(NA_types=[])
        return np.asarray(patsy.build_design_matrices([self.info], _for_patsy(values), action)[0])

    def _recoded(self, code: str, new: Levels | Floats) -> Levels | Floats:
        fitted = self.values[code]
        if not isinstance(new, Levels) or not isinstance(fitted, Levels):
            return new
        codes = lookup(fitted.labels, new.labels)[new.codes]
        if (codes < 0).any():
            raise DataError(
                f"{code!r} has the level {listing(new.labels[np.unique(new.codes[codes < 0])])}, unseen in the "
                f"fit. Use one of {listing(fitted.labels)}, or drop those rows."
            )
        return Levels(codes, fitted.labels, fitted.contrast)

    def categorical_terms(self) -> Iterator[dict[str, Levels]]:
        for term in self.terms:
            if found := {code: value for code in term if isinstance(value := self.values[code], Levels)}:
                yield found

    def codings(self) -> dict[str, tuple[tuple[str, ...], Floats]]:
        """For each factor that is a term by itself, its levels and their rows of the design."""
        out = {}
        for term, parts in self.info.term_codings.items():
            if len(term.factors) == len(parts) == 1 and isinstance(value := self.values[term.name()], Levels):
                coding = parts[0].contrast_matrices[term.factors[0]].matrix
                out[term.name()] = tuple(map(str, value.labels)), np.asarray(coding, dtype=float)
        return out


def lookup(known: pd.Index, labels: pd.Index) -> Ints:
    """The position of each label among those known, or -1."""
    positions = {label: position for position, label in enumerate(known)}
    return np.array([positions.get(label, -1) for label in labels], dtype=np.int64)


def _for_patsy(values: Values) -> dict[str, Any]:
    return {code: value.for_patsy() if isinstance(value, Levels) else value for code, value in values.items()}


def _classified(value: Any, code: str, data: Mapping[str, pd.Series], index: pd.Index) -> Levels | Floats:
    declared = hasattr(value, "contrast") and hasattr(value, "levels")
    raw = value.data if declared else value
    if np.ndim(raw) not in (1, 2) or len(raw) != len(index):
        raise FormulaError(f"The term {code!r} must give one value for each of the {len(index)} rows used.")
    if np.ndim(raw) == 2 and not declared:
        numbers = np.asarray(raw, dtype=float)
    else:
        values = pd.Series(raw).reset_index(drop=True)
        if values.isna().any():
            require_finite(np.where(values.isna(), np.nan, 0), code, index)
        values = plain(values)
        if declared or values.dtype.kind not in "if":
            if not declared:
                _require_labels(values, code, data)
            return _levels(values, code, *((value.contrast, value.levels) if declared else (None, None)))
        numbers = values.to_numpy(dtype=float)[:, None]
    require_finite(numbers, code, index)
    return numbers


def _require_labels(values: pd.Series, code: str, data: Mapping[str, pd.Series]) -> None:
    if values.dtype.kind in "mM" or types.infer_dtype(values[:100]) in (
        "date",
        "datetime",
        "timedelta",
        "complex",
    ):
        raise DataError(
            f"{code!r} holds dates, durations or complex numbers. Convert it to a real number (of days, say), "
            f"or write C({code}) for a factor."
        )
    refuse_numeric_text(values, next(iter(data)) if len(data) == 1 else code)


def _levels(values: pd.Series, code: str, contrast: Any, wanted: Any) -> Levels:
    codes, labels = factorise(values)
    if wanted is not None:
        wanted = pd.Index(list(wanted), dtype=object, tupleize_cols=False)
        positions = lookup(wanted, labels)
        if (positions < 0).any():
            raise DataError(f"{code!r} has values that are not among its levels: {listing(labels[positions < 0])}.")
        codes, labels = positions[codes], wanted
    return Levels(codes, labels, contrast)
