"""The variables of a reference grid, and the values that each takes.

A variable is usually a column of the data, and the terms are computed from it. A term becomes a variable itself where
the user sets it, or where it is a factor made of a number, such as C(age > 45): it is then treated as a stored column.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._arrays import Ints
from .._typing import NameOrNames, Unchecked
from ..exceptions import FormulaError, NotAvailableError, OptionError, listing
from ..reading.factors import FormulaFactor, Levels
from ..reading.new_columns import own_sides, require_fitted_columns
from ..reading.problem import Problem
from ..reading.values import factorise, lookup, plain


@dataclass(frozen=True)
class Variable:
    values: pd.Series  # on the grid
    observed: Ints | None  # (N,) each fitted row's position among them, or -1; None for a covariate


class GridVariables:
    """`variables` holds them by name. `kept` are those that the means are given for, and `trend` that of a slope."""

    def __init__(self, problem: Problem, kept: Sequence[str], at: Mapping[str, Unchecked] | None, trend: str | None):
        recipe = problem.recipe
        if recipe is None:
            raise NotAvailableError("Marginal means need a model made from a formula. With arrays, use t_test.")
        if not isinstance(at, Mapping | None):
            raise OptionError("at must be a dict such as {'age': [5, 10]}.")
        sides = ["fixed", "offset", *own_sides(problem, "mean")]
        require_fitted_columns(problem, sides)
        self.factors = {code: recipe.factor(code) for code in recipe.codes(*sides)}
        self.columns = {name: recipe.table[name] for factor in self.factors.values() for name in factor.columns}
        self.offset_column = self._add_offset_column(problem)
        settings = {self._meant_by(name): given for name, given in (at or {}).items()}
        if len(settings) < len(at or {}):
            raise OptionError(f"at names one variable twice: {listing(at or {})}.")
        self.kept = [self._meant_as_factor(name, settings) for name in kept]
        if len(set(self.kept)) < len(self.kept):
            raise OptionError(f"A variable is named twice in factor and by: {listing(self.kept)}.")
        self.trend = None if trend is None else self.meant_as_trend(trend)
        asked = {*settings, *self.kept}
        self.direct_terms = [code for code in self.factors if self._is_set_directly(code, asked)]
        self._require_placeable(asked)
        self.variables = {name: self._usual(name) for name in self._names(asked)}
        for name, given in settings.items():
            self.variables[name] = self._chosen(name, given)

    def inputs_of(self, code: str) -> list[str]:
        """The variables on which a factor of the formula depends."""
        return [code] if code in self.direct_terms else self.factors[code].columns

    def _add_offset_column(self, problem: Problem) -> str | None:
        """An offset that was given by name moves with that column, as in `predict`."""
        assert problem.recipe is not None
        names = problem.recipe.sources.get("offset")
        if not names:
            return None
        self.columns.setdefault(str(names[0]), pd.Series(problem.given_offset()))
        return str(names[0])

    def _meant_by(self, name: Unchecked) -> str:
        """A column, by its own name or as C(dose); or a term that is more than its column."""
        if isinstance(name, str) and name in self.columns:
            return name
        for code, factor in self.factors.items():
            if isinstance(name, str) and "".join(name.split()) == "".join(code.split()):
                return factor.columns[0] if self._only_renames(factor) else code
        choices = [*self.columns, *(code for code, factor in self.factors.items() if not self._only_renames(factor))]
        raise OptionError(f"{name!r} is not a variable of the fixed part. Choose from {listing(choices, 20)}.")

    def column_meant(self, name: Unchecked) -> str:
        """The same, where a term must be of one column, and stands for that."""
        meant = self._meant_by(name)
        columns = [meant] if meant in self.columns else self.factors[meant].columns
        if len(columns) != 1:
            raise OptionError(f"{name!r} is not one column of the data. Choose from {listing(self.columns, 20)}.")
        return columns[0]

    def reference_of(self, name: str, problem: Problem) -> int:
        """The place, among a column's sorted values, of the level that its coding leaves out; or else of the first."""
        codes = factorise(self.columns[name])[0]
        for code, (_, coding) in problem.names.factors.items():
            factor = self.factors[code]
            if factor.columns == [name] and isinstance(factor.fitted, Levels):
                is_reference = ~coding[factor.fitted.codes].any(axis=1)
                return int(codes[is_reference.argmax()]) if is_reference.any() else 0
        return 0

    def _only_renames(self, factor: FormulaFactor) -> bool:
        """Whether the factor has the very values of its one column, as C(dose) and Q("body weight") have."""
        if len(factor.columns) != 1:
            return False
        column = self.columns[factor.columns[0]]
        if isinstance(factor.fitted, Levels):
            codes, labels = factorise(column)
            return bool((lookup(factor.fitted.labels, labels)[codes] == factor.fitted.codes).all())
        return factor.fitted.shape[1] == 1 and np.array_equal(factor.fitted[:, 0], column.to_numpy())

    def _meant_as_factor(self, name: Unchecked, settings: Mapping[str, Unchecked]) -> str:
        """Means for a numeric term, such as a spline, are those for its column, unless `at` sets the term itself."""
        meant = self._meant_by(name)
        if meant in self.columns or meant in settings or isinstance(self.factors[meant].fitted, Levels):
            return meant
        columns = self.factors[meant].columns
        return columns[0] if len(columns) == 1 else meant

    def meant_as_trend(self, name: Unchecked) -> str:
        meant = self._meant_by(name)
        if meant in self.columns:
            is_number = self.is_covariate(meant) and self.columns[meant].dtype.kind in "if"
        else:
            is_number = not isinstance(self.factors[meant].fitted, Levels)
        if not is_number:
            raise OptionError(f"trend needs a numeric variable, and {name!r} is not one.")
        users = [factor for factor in self.factors.values() if meant in factor.columns]
        if users and all(isinstance(factor.fitted, Levels) for factor in users):
            raise OptionError(f"{name!r} enters the model only through a factor, so it has no numeric slope.")
        return meant

    def _is_factor(self, name: str) -> bool:
        """Whether some factor of the formula has one level for each value of this column."""
        for factor in self.factors.values():
            if factor.columns != [name] or not isinstance(factor.fitted, Levels):
                continue
            if self.columns[name].nunique() == len(pd.unique(factor.fitted.codes)):
                return True
        return False

    def is_covariate(self, name: str) -> bool:
        if name not in self.columns:
            return not isinstance(self.factors[name].fitted, Levels)
        return self.columns[name].dtype.kind in "ifmM" and not self._is_factor(name)

    def _is_set_directly(self, code: str, asked: set[str]) -> bool:
        """A factor that merges the values of its columns follows them only if they are asked for, or are factors."""
        factor = self.factors[code]
        if code in self.columns:
            return False
        if code in asked:
            return True
        if not isinstance(factor.fitted, Levels) or asked & set(factor.columns):
            return False
        follows = bool(factor.columns) and all(self._is_factor(name) for name in factor.columns)
        return not (follows and factor.is_row_wise)

    def _require_placeable(self, asked: set[str]) -> None:
        """Refuse a term that has no value on the grid, or that cannot move while the others stay."""
        for code, factor in self.factors.items():
            is_moved = code not in self.columns and (code in asked or code == self.trend)
            if is_moved and isinstance(factor.fitted, np.ndarray):
                self._require_free(factor, factor.fitted.shape[1], asked if code in asked else set())
            if code not in self.direct_terms and not factor.is_row_wise:
                raise FormulaError(
                    f"The term {code!r} depends on other rows than its own, or on values outside the data, so it has "
                    "no value on a grid. Make it a column of the data, name that in the formula, and fit again."
                )

    def _require_free(self, factor: FormulaFactor, width: int, asked: set[str]) -> None:
        remedy = f"Name {listing(factor.columns)} instead." if factor.columns else "Make it columns of the data."
        if width > 1:
            raise OptionError(f"The term {factor.code!r} has {width} columns, so it is not one number. {remedy}")
        for other in self.factors.values():
            if other is not factor and set(other.columns) & set(factor.columns):
                raise OptionError(f"The term {factor.code!r} cannot move without {other.code!r}. {remedy}")
        if self.offset_column in factor.columns:
            raise OptionError(f"The term {factor.code!r} cannot move without the offset. {remedy}")
        if (asked | {self.trend}) & set(factor.columns):
            raise OptionError(f"Both {factor.code!r} and its column are named. {remedy}")

    def _names(self, asked: set[str]) -> list[str]:
        names = [name for code in self.factors for name in self.inputs_of(code)]
        if self.offset_column is not None:
            names.append(self.offset_column)
        if idle := sorted(asked - set(names)):
            raise OptionError(f"{listing(idle)} has no effect once the terms made from it are set. Leave it out.")
        return list(dict.fromkeys(names))

    def _usual(self, name: str) -> Variable:
        """All levels of a factor, and the mean of a number. A 0/1 column that the means are given for is a factor."""
        if name not in self.columns:
            fitted = self.factors[name].fitted
            if isinstance(fitted, Levels):
                return Variable(pd.Series(fitted.labels), fitted.codes)
            return Variable(pd.Series([fitted.mean()]), None)
        column = self.columns[name]
        if self.is_covariate(name) and not (name in self.kept and column.nunique() == 2):
            return Variable(pd.Series([column.mean()]), None)
        codes = factorise(column)[0]
        return Variable(column.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True), codes)

    def _chosen(self, name: str, given: Unchecked) -> Variable:
        wanted = pd.Series(list(given) if pd.api.types.is_list_like(given) else [given]).drop_duplicates()
        if not len(wanted) or wanted.isna().any():
            raise OptionError(f"at[{name!r}] needs at least one value, and none missing.")
        if self.is_covariate(name):
            values = plain(wanted).reset_index(drop=True)
            is_number = name not in self.columns or self.columns[name].dtype.kind in "if"
            if is_number and (values.dtype.kind not in "bif" or not np.isfinite(values).all()):
                raise OptionError(f"at[{name!r}] needs finite numbers, not {listing(wanted)}.")
            return Variable(values.astype(int) if values.dtype.kind == "b" else values, None)
        usual = self.variables[name]
        places = lookup(pd.Index(usual.values), pd.Index(wanted))
        if (places < 0).any():
            raise OptionError(
                f"{name!r} has no level {listing(wanted[places < 0])}. Choose from {listing(usual.values)}."
            )
        new_places = np.full(len(usual.values), -1)
        new_places[places] = np.arange(len(places))
        return replace(
            usual, values=usual.values.iloc[places].reset_index(drop=True), observed=new_places[usual.observed]
        )


def listed(names: NameOrNames | None) -> list[str]:
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [names]  # type: ignore[list-item]
