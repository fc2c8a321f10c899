"""One factor of a formula: evaluated once on the fitted rows, and with the same meaning on new ones."""

from __future__ import annotations

import ast
import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
import patsy
from pandas.api import types

from .._arrays import Floats, Ints
from .._typing import Foreign, Namespace, Unchecked
from ..design.limits import check_columns
from ..exceptions import DataError, FormulaError, RobustLMMError, listing
from .containers import Table
from .formulas import EXTRA_NAMES, names_in, syntax_tree
from .values import factorise, holds_numbers, lookup, plain, refuse_numeric_text, require_finite, with_type_of

_BASES = ("bs", "cr", "cc", "ns", "poly")
# Rows enough to see whether a factor's values depend on the other rows.
_TRIAL_ROWS = 2000
# The start of the name under which a summary such as t.mean() is held.
_FROZEN = "_fitted_value_"


@dataclass(frozen=True)
class Levels:
    """A categorical factor's values."""

    codes: Ints
    labels: pd.Index
    contrast: Foreign = None

    def take(self, rows: Ints) -> Levels:
        return Levels(self.codes[rows], self.labels, self.contrast)

    def for_patsy(self) -> pd.Categorical:
        labels = pd.Index(self.labels.tolist(), dtype=object, tupleize_cols=False)
        values = pd.Categorical.from_codes(self.codes, labels)
        if self.contrast is not None:
            values.contrast = self.contrast
        return values


class FormulaFactor:
    """The code sees columns with the user's own index, so that pandas aligns them as it would outside a formula."""

    def __init__(self, code: str, table: pd.DataFrame, variables: Namespace, index: pd.Index) -> None:
        self.code = code
        self._table = table
        self._index = index
        self._variables = {**EXTRA_NAMES, **variables}
        self.columns = [name for name in dict.fromkeys(names_in(code, variables)[0]) if name in table]
        self._check_width()
        self._learn(code)
        data = self._data(table, index)
        self.fitted = _classified(self._value_on(data), code, data, index)

    def _data(self, table: pd.DataFrame, index: pd.Index) -> dict[str, pd.Series]:
        columns = {name: table[name] for name in self.columns}
        if table is not self._table:
            columns = {name: with_type_of(self._table[name], values, name) for name, values in columns.items()}
        return {name: values.set_axis(index) for name, values in columns.items()}

    def _value_on(self, data: Mapping[str, pd.Series]) -> Unchecked:
        if self.code in data:
            return self._guarded(lambda: data[self.code], data)
        return self._guarded(lambda: self._factor.eval(self._state, data), data)

    def _check_width(self) -> None:
        """Refuse a basis with too many columns before it is built."""
        for call in ast.walk(syntax_tree(self.code)):
            if not isinstance(call, ast.Call) or getattr(call.func, "id", getattr(call.func, "attr", "")) not in _BASES:
                continue
            by_keyword = [word.value for word in call.keywords if word.arg in ("df", "degree")]
            for node in (*call.args[1:2], *by_keyword):
                width = self._value_of(node, {})
                if isinstance(width, int | np.integer):
                    check_columns(int(width), len(self._table), f"The term {self.code!r}")

    def _value_of(self, node: ast.AST, data: Mapping[str, pd.Series]) -> Unchecked:
        """Of a part of the code; None if it cannot stand alone."""
        try:
            return patsy.EvalEnvironment([{**vars(patsy.builtins), **self._variables, **data}]).eval(ast.unparse(node))
        except Exception:
            return None

    def _learn(self, code: str) -> None:
        """Let stateful transforms see the fitted rows."""
        self._factor = patsy.EvalFactor(code)
        self._state: dict[str, Foreign] = {}
        if code not in self.columns:
            data = self._data(self._table, self._index)
            environment = patsy.EvalEnvironment([self._variables])
            self._guarded(lambda: self._memorise(data, environment), data)

    def _memorise(self, data: Mapping[str, pd.Series], environment: Foreign) -> None:
        for step in range(self._factor.memorize_passes_needed(self._state, environment)):
            self._factor.memorize_chunk(self._state, step, data)
            self._factor.memorize_finish(self._state, step)

    def _guarded(self, work: Callable[[], Unchecked], data: Mapping[str, pd.Series]) -> Unchecked:
        for name, values in data.items():
            if types.is_float_dtype(values.dtype):
                require_finite(values.to_numpy(), name, values.index)
        try:
            with np.errstate(all="ignore"):
                return work()
        except Exception as error:
            for name, values in data.items():
                refuse_numeric_text(values, name)
            raise FormulaError(f"The term {self.code!r} cannot be evaluated: {error.__cause__ or error}") from error

    def evaluate(self, table: pd.DataFrame, index: pd.Index) -> Levels | Floats:
        """On these rows, which have no missing values."""
        data = self._data(table, index)
        value = self._value_on(data)
        if isinstance(self.fitted, Levels):
            value = patsy.builtins.C(value)
        value = _classified(value, self.code, data, index)
        if isinstance(value, Levels) and isinstance(self.fitted, np.ndarray):
            raise DataError(f"{self.code!r} was numeric in the fit, but is not in the new data. Convert it to numbers.")
        return cast(Levels | Floats, value)

    def at_fitted(self, rows: Ints) -> Levels | Floats:
        return self.fitted.take(rows) if isinstance(self.fitted, Levels) else self.fitted[rows]

    @property
    def learned(self) -> list[object]:
        """The stateful transforms in the code."""
        return list(self._state.get("transforms", {}).values())

    @property
    def is_plain_column(self) -> bool:
        """Whether the code is a column's name, alone or in C()."""
        return len(self.columns) == 1 and self.code in (self.columns[0], f"C({self.columns[0]})")

    def on_rows(self, rows: Ints, table: pd.DataFrame, index: pd.Index) -> FormulaFactor:
        """A plain column, as if only these fitted rows had been read."""
        other = copy.copy(self)
        other.fitted = self.at_fitted(rows)
        other._table = table
        other._index = index
        return other

    @property
    def reads_other_tables(self) -> bool:
        """Whether the code names a table or matrix of the user's, as `d.x` does."""
        names = names_in(self.code, self._variables)[0]
        return any(getattr(self._variables.get(name), "ndim", 0) == 2 for name in names if name not in self.columns)

    @cached_property
    def is_row_wise(self) -> bool:
        """Whether a row's value is its own affair, once summaries such as t.mean() are held at their fitted values."""
        return self.code in self.columns or self._agrees_on_subsets() or (self._freeze() and self._agrees_on_subsets())

    @property
    def learns_nothing(self) -> bool:
        """Whether a row would have the same value had other rows been left out of the fit."""
        return not self.learned and self.is_row_wise and not any(name.startswith(_FROZEN) for name in self._variables)

    def _agrees_on_subsets(self) -> bool:
        """Evaluate afresh on the lowest and highest third of the fitted rows, and on single ones.

        They bear other rows' labels, so that a term such as `d.x`, which looks values up by label, disagrees.
        """
        order = np.argsort(self.fitted.codes if isinstance(self.fitted, Levels) else self.fitted[:, 0], kind="stable")
        third = max(len(order) // 3, 2)
        step = third // _TRIAL_ROWS + 1
        rng = np.random.default_rng(0)
        for rows in (order[:third:step][::-1], order[-third::step], order[::third], order[:1], order[-1:]):
            labels = self._index[rng.choice(len(order), len(rows), replace=False)]
            try:
                found = self.evaluate(self._table.iloc[rows], labels)
            except RobustLMMError:
                # Some honest functions cannot take a single row.
                if len(rows) > 1:
                    return False
                continue
            if not same_values(found, self.at_fitted(rows)):
                return False
        return True

    def _freeze(self) -> bool:
        """Replace each part of the code that reduces a column to one value by that value. False if there is none."""
        data = self._data(self._table, self._index)
        outer = self
        count = len(self._variables)

        class Freezer(ast.NodeTransformer):
            def visit_Call(self, node: ast.Call) -> ast.AST:
                if set(names_in(ast.unparse(node), outer._variables)[0]) & set(data):
                    value = outer._value_of(node, data)
                    if value is not None and types.is_scalar(value):
                        outer._variables[name := f"{_FROZEN}{len(outer._variables)}"] = value
                        return ast.Name(name, ast.Load())
                return self.generic_visit(node)

        code = ast.unparse(Freezer().visit(syntax_tree(self.code)))
        if len(self._variables) > count:
            self._learn(code)
        return len(self._variables) > count


def same_values(one: Levels | Floats, other: Levels | Floats) -> bool:
    if isinstance(one, Levels) and isinstance(other, Levels):
        return bool((lookup(other.labels, one.labels)[one.codes] == other.codes).all())
    if isinstance(one, Levels) or isinstance(other, Levels) or one.shape != other.shape:
        return False
    return bool(np.allclose(one, other, 1e-8, 1e-12 * np.abs(other).max(initial=0)))


def _dimensions(value: Unchecked) -> int:
    """0 for a single value, and for parts of unequal lengths."""
    try:
        return int(np.ndim(value))
    except ValueError:
        return 0


def _classified(value: Unchecked, code: str, data: Mapping[str, pd.Series], index: pd.Index) -> Levels | Floats:
    """What the code gave, as levels or as finite numbers, in the order of the rows."""
    declared = hasattr(value, "contrast") and hasattr(value, "levels")
    raw = value.data if declared else value
    # A function that builds a fresh Series numbers it from zero, which means by position.
    if isinstance(raw, pd.Series | pd.DataFrame) and not raw.index.equals(pd.RangeIndex(len(index))):
        raw = Table(pd.DataFrame(index=index), True).in_order(raw, f"The term {code!r}")
    if _dimensions(raw) not in (1, 2) or len(raw) != len(index):
        raise FormulaError(f"The term {code!r} must give one value for each of the {len(index)} rows used.")
    if np.ndim(raw) == 2 and not declared:
        try:
            numbers = np.asarray(raw, dtype=float)
        except (TypeError, ValueError):
            raise DataError(f"The term {code!r} has several columns, which must all be numeric.") from None
    else:
        values = pd.Series(raw).reset_index(drop=True)
        if values.isna().any():
            require_finite(np.where(values.isna(), np.nan, 0), code, index)
        values = plain(values)
        if declared:
            return _levels(values, code, value.contrast, value.levels)
        if values.dtype.kind not in "if" and not holds_numbers(values):
            _require_labels(values, code, data)
            return _levels(values, code, None, None)
        numbers = values.to_numpy(dtype=float)[:, None]
    require_finite(numbers, code, index)
    return numbers


def _require_labels(values: pd.Series, code: str, data: Mapping[str, pd.Series]) -> None:
    if values.dtype.kind in "mM" or types.infer_dtype(values[:100]) in ("date", "datetime", "timedelta", "complex"):
        raise DataError(
            f"{code!r} holds dates, durations or complex numbers. Convert it to a real number (of days, say), "
            f"or write C({code}) for a factor."
        )
    refuse_numeric_text(values, next(iter(data)) if len(data) == 1 else code)


def _levels(values: pd.Series, code: str, contrast: Foreign, wanted: Unchecked) -> Levels:
    codes, labels = factorise(values)
    if wanted is not None:
        wanted = pd.Index(list(wanted), dtype=object, tupleize_cols=False)
        positions = lookup(wanted, labels)
        if (positions < 0).any():
            raise DataError(f"{code!r} has values that are not among its levels: {listing(labels[positions < 0])}.")
        codes = positions[codes]
        labels = wanted
    return Levels(codes, labels, contrast)
