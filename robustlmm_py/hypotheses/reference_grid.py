"""The fixed effects' columns, averaged over a balanced grid of the factors, with covariates at their means."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats
from ..design.limits import check_entries
from ..exceptions import FormulaError, NotAvailableError, OptionError, listing
from ..reading.factors import Levels
from ..reading.new_rows import require_fitted_columns
from ..reading.problem import Problem
from ..reading.values import factorise, lookup, plain

# The step of a slope's central difference, as a share of the variable's usual spread.
_STEP = 1e-5


class ReferenceGrid:
    """`values` holds what each variable of the fixed part takes: all its levels, its mean, or what `at` says."""

    def __init__(self, problem: Problem, at: Any) -> None:
        if problem.recipe is None:
            raise NotAvailableError("Marginal means need a model made from a formula. With arrays, use t_test.")
        if not isinstance(at, Mapping | None):
            raise OptionError("at must be a dict such as {'age': [5, 10]}.")
        require_fitted_columns(problem, ["fixed", "offset"])
        self._problem, self._recipe, self._encoder = problem, problem.recipe, problem.recipe.encoder("fixed")
        self._factors = {code: problem.recipe.factor(code) for code in problem.recipe.codes("fixed", "offset")}
        for factor in (own for own in self._factors.values() if not own.is_row_wise):
            raise FormulaError(
                f"The term {factor.code!r} depends on other rows than its own, so it has no value on a grid. "
                "Make it a column of the data, and fit again."
            )
        names = dict.fromkeys(name for factor in self._factors.values() for name in factor.columns)
        self.covariates = [name for name in names if not self._is_categorical(name)]
        self.values = {name: self._usual_values(name) for name in names}
        for name, given in (at or {}).items():
            self.values[self.variable(name)] = self._chosen_values(self.variable(name), given)

    def variable(self, name: Any) -> str:
        """The column that is meant by its own name, or by a term such as C(dose)."""
        if isinstance(name, str) and name in self.values:
            return name
        if isinstance(name, str) and name in self._factors and len(self._factors[name].columns) == 1:
            return self._factors[name].columns[0]
        raise OptionError(f"{name!r} is not a variable of the fixed part. Choose from {listing(self.values, 20)}.")

    def _is_categorical(self, name: str) -> bool:
        column = self._recipe.table[name]
        counts = [
            len(own.fitted.labels)
            for own in self._factors.values()
            if name in own.columns and isinstance(own.fitted, Levels)
        ]
        return column.dtype.kind not in "ifmM" or (bool(counts) and column.nunique() <= max(counts))

    def _usual_values(self, name: str) -> pd.Series:
        column = self._recipe.table[name]
        if name in self.covariates:
            return pd.Series([column.mean()])
        return column.iloc[np.unique(factorise(column)[0], return_index=True)[1]].reset_index(drop=True)

    def _chosen_values(self, name: str, given: Any) -> pd.Series:
        wanted = pd.Series(list(given) if pd.api.types.is_list_like(given) else [given]).drop_duplicates()
        if not len(wanted) or wanted.isna().any():
            raise OptionError(f"at[{name!r}] needs at least one value, and none missing.")
        if name in self.covariates:
            return plain(wanted).reset_index(drop=True)
        levels = self._usual_values(name)
        if ((places := lookup(pd.Index(levels), pd.Index(wanted))) < 0).any():
            raise OptionError(f"{name!r} has no level {listing(wanted[places < 0])}. Choose from {listing(levels)}.")
        return levels.iloc[places].reset_index(drop=True)

    def means(self, kept: list[str], trend: str | None) -> tuple[Floats, Floats]:
        """(m, k) the contrasts and (m,) the offsets for each combination of the `kept` variables, the last one fastest.

        With `trend`, their derivatives in that variable.
        """
        if trend is None:
            (contrasts, offsets), given = self._averaged(kept, self.values), self._problem.given_offset()
            return contrasts, offsets + (0 if given is None else given.mean())
        column = self._recipe.table[trend]
        if trend not in self.covariates or column.dtype.kind not in "if":
            raise OptionError(f"trend needs a numeric variable, and {trend!r} is not one.")
        step, centre = _STEP * float((column - column.median()).abs().mean()), self.values[trend].astype(float)
        # A spline may not reach beyond the fitted range, so at its ends the difference is one-sided.
        inside = centre.between(column.min(), column.max())
        low, high = (
            (centre + own).mask(inside, (centre + own).clip(column.min(), column.max())) for own in (-step, step)
        )
        below, above = (
            self._averaged(kept, self.values | {trend: own}, (trend, 1 / (high - low))) for own in (low, high)
        )
        return above[0] - below[0], above[1] - below[1]

    def _averaged(
        self, kept: list[str], values: dict[str, pd.Series], factor: tuple[str, pd.Series] | None = None
    ) -> tuple[Floats, Floats]:
        """Each term is averaged over its own variables only, so that the whole grid is never built."""
        count = math.prod(len(values[name]) for name in kept)
        contrasts, offsets = np.empty((count, len(self._encoder.names))), np.zeros(count)
        by_variables: dict[tuple[str, ...], list[Any]] = {}
        for term in (*self._encoder.terms, *self._recipe.sides.get("offset", ())):
            own = {name for code in term for name in self._factors[code].columns} | ({factor[0]} if factor else set())
            by_variables.setdefault(
                tuple(n for n in values if n in own and n not in kept and len(values[n]) > 1), []
            ).append(term)
        for averaged, terms in by_variables.items():
            shape = [len(values[name]) for name in (*kept, *averaged)]
            check_entries(4 * math.prod(shape) * contrasts.shape[1], "This grid")
            places = dict(zip((*kept, *averaged), np.indices(shape).reshape(len(shape), math.prod(shape)), strict=True))
            first, index = np.zeros(math.prod(shape), dtype=np.intp), pd.RangeIndex(math.prod(shape))
            table = pd.DataFrame(
                {name: own.iloc[places.get(name, first)].set_axis(index) for name, own in values.items()}, index
            )
            found = {code: own.evaluate(table, index) for code, own in self._factors.items()}
            weight = (
                np.ones((len(index), 1)) if factor is None else factor[1].to_numpy()[places.get(factor[0], first), None]
            )
            matrix = (
                (self._encoder.matrix(found, len(index)) * weight).reshape(count, -1, contrasts.shape[1]).mean(axis=1)
            )
            for term in terms:
                if (span := self._encoder.spans.get(term)) is not None:
                    contrasts[:, span] = matrix[:, span]
                else:
                    offsets += (np.asarray(found[term[0]]) * weight).reshape(count, -1).mean(axis=1)
        return contrasts, offsets
