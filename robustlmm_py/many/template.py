"""A model that is read once, and then takes any response."""

from __future__ import annotations

import inspect
import re
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats
from .._typing import Unchecked
from ..exceptions import DataError, FormulaError
from ..gaussian.layout import batches_of_groups
from ..hypotheses.anova import term_hypotheses
from ..hypotheses.wald import FixedContrasts
from ..model import RobustMixedLM
from ..reading.containers import Table
from ..reading.formulas import sides_of
from ..reading.problem import Problem
from ..reading.references import imported
from ..reading.response_arguments import ResponseArguments
from ..reading.subsets import without_rows
from ..reading.values import factorise
from .responses import Column

# The column that stands for each response in turn.
RESPONSE = "_response_"
RESPONSE_ARGUMENTS = [entry.name for entry in fields(ResponseArguments)]


class Template:
    """The model on the rows that have all its predictors. `rows` holds their positions in the data."""

    def __init__(self, formula: str, table: Table, arguments: Mapping[str, Any], namespace: Mapping[str, Any]) -> None:
        left, right = sides_of(formula, "The formula")
        if left:
            raise FormulaError(f"fit_many takes a formula with nothing to the left of ~, such as {'~' + right!r}.")
        self._formula = f"{RESPONSE} ~{right}"
        self._arguments = dict(arguments)
        self._data: Unchecked = table.frame if table.indexed else dict(table.frame.items())
        self._namespace = namespace
        # Read with each row's position as its response, the model shows which rows it uses.
        kind = ResponseArguments(**{name: arguments[name] for name in RESPONSE_ARGUMENTS if name in arguments})
        self.kind = kind.checked()
        self.problem = self._read(
            np.arange(len(table), dtype=float),
            dict.fromkeys(("link", "boxcox", "limits", "censored", "trials", "exposure"))
            | {"family": "gaussian", "zero_inflation": False, "hurdle": False, "prior": None},
        )
        self.problem = replace(self.problem, source=None)
        self.rows = self.problem.y.astype(np.int64)
        self._keep_what_is_used(table)

    def __getstate__(self) -> dict[str, Any]:
        """Modules do not pickle, so they are imported again."""
        modules = {name: value.__name__ for name, value in self._namespace.items() if inspect.ismodule(value)}
        others = {name: value for name, value in self._namespace.items() if name not in modules}
        return vars(self) | {"_namespace": others, "modules": modules}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["_namespace"] |= {name: imported(f"{path}:") for name, path in state.pop("modules", {}).items()}
        vars(self).update({"kind": ResponseArguments()} | state)

    @property
    def fixed_names(self) -> tuple[str, ...]:
        """The coefficients of every response."""
        names = self.problem.names.fixed
        return tuple(name for name in names if name != "Intercept") if self.kind.family == "ordinal" else names

    @property
    def prior(self) -> float | None:
        return self._arguments.get("prior")

    @property
    def may_drop_rows(self) -> bool:
        """Whether a response with missing values has the template's columns on the rows that are left."""
        recipe = self.problem.recipe
        assert recipe is not None
        is_fixed = all(recipe.factor(code).learns_nothing for code in recipe.codes(*recipe.sides))
        return is_fixed and self._arguments.get("missing") != "raise"

    def response_columns(self) -> list[Floats]:
        """The numbers behind the response's arguments, for a log to be recognised by."""
        table = Table.of(self._data)
        given = [self.kind.trials, self.kind.exposure, self.kind.censored, *(self.kind.limits or ())]
        of_zeros = [name for name in re.findall(r"\w+", self.kind.zero_formula or "") if name in table]
        given += [
            factorise(table.column(name).astype(str))[0] if table.column(name).dtype.kind not in "if" else name
            for name in of_zeros
        ]
        found = [
            value
            if value is None or np.ndim(value) == 0 and not isinstance(value, str)
            else table.vector(value, "a column")
            for value in given
        ]
        return [
            np.atleast_1d(
                pd.to_numeric(pd.Series(np.nan if value is None else value), errors="coerce").to_numpy(
                    dtype=float, na_value=np.nan
                )
            )
            for value in found
        ]

    def _read_column(self, column: Column) -> Problem:
        return self._read(column.as_given(), {} if column.weights is None else {"weights": column.weights})

    def _read(self, values: Floats | pd.Categorical, changes: Mapping[str, Any]) -> Problem:
        if isinstance(self._data, pd.DataFrame):
            data = self._data.assign(**{RESPONSE: values})
        else:
            data = {name: column.array for name, column in self._data.items()} | {RESPONSE: values}
        return RobustMixedLM.from_formula(
            self._formula, data, eval_env=self._namespace, **self._arguments | dict(changes)
        )._problem

    def _keep_what_is_used(self, table: Table) -> None:
        """Workers get only the columns and names that the model needs, and not thousands of responses."""
        recipe = self.problem.recipe
        assert recipe is not None
        used = {*recipe.table.columns, *(name for names in recipe.sources.values() for name in names)}
        named = [value for value in self._arguments.values() if isinstance(value, str | list | tuple)]
        words = set(re.findall(r"\w+", f"{self._formula} {named} {self._arguments.get('vc_formula')}"))
        columns = [name for name in table.frame.columns if name in used or name in words]
        self._data = table.frame[columns].copy() if table.indexed else dict(table.frame[columns].copy().items())
        outside = [*recipe.variables, *(name for name in recipe.table.columns if name not in table)]
        self._namespace = {name: self._namespace[name] for name in outside if name in self._namespace}

    @cached_property
    def hypotheses(self) -> list[tuple[str, FixedContrasts]]:
        """The type 3 contrasts, which hold for every response that leaves the columns as they are."""
        return term_hypotheses(self.problem, third=True)

    def problem_for(self, column: Column, share_layout: bool) -> tuple[Problem, bool]:
        """The problem that `mixedlm` would make of this response, and whether it has the template's columns.

        Seeded choices follow an order of the rows that depends on the response. A fit that makes none may
        `share_layout`, and keep the template's order.
        """
        y = column.values[self.rows]
        missing = np.isnan(y)
        if missing.all():
            raise DataError("The response has no value in the rows that have the predictors.")
        if not (np.abs(y[~missing]) < 1e100).all():
            raise DataError("The response has an infinite value. Correct it, or set it to NaN to drop the row.")
        if np.ptp(y[~missing]) == 0:
            raise DataError("The response is constant.")
        if column.weights is not None or self.kind.given:
            return self._read_column(column), False
        problem = replace(self.problem, y=y)
        if missing.any():
            return self._without(problem, missing, column.values)
        if share_layout:
            batches_of_groups(self.problem.design)
            problem = self.problem.with_response(y)
        return problem, True

    def _without(self, problem: Problem, missing: Bools, values: Floats) -> tuple[Problem, bool]:
        smaller = None if self._arguments.get("missing") == "raise" else without_rows(problem, missing)
        if smaller is None:
            return self._read(values, {}), False
        return smaller, not smaller.design.aliases.size

    def model_for(self, column: Column, name: str) -> RobustMixedLM:
        """The whole model of one response, under its own name."""
        self.problem_for(column, share_layout=False)
        problem = self._read_column(column)
        observation = replace(
            problem.observation, transformation=replace(problem.observation.transformation, response=name)
        )
        return RobustMixedLM._of(replace(problem, names=replace(problem.names, response=name), observation=observation))

    def contrasts_in(self, problem: Problem) -> Floats:
        """(K, k) each of the template's coefficients in those of one response; NaN where its rows do not give it.

        A response that lacks a level has other columns, and its own coefficients may compare other levels.
        """
        names = self.fixed_names
        if problem.names.fixed == names:
            return np.eye(len(names))
        assert self.problem.recipe is not None and problem.recipe is not None
        encoded = self.problem.recipe.encoder("fixed").matrix(problem.recipe.encoder("fixed").values, len(problem.y))
        hidden = int(problem.observation.absorbs_intercept)
        ones = np.ones((len(problem.y), hidden))
        ours = np.hstack([ones, encoded[:, encoded.shape[1] - len(names) :]])
        theirs = np.hstack([ones, problem.exog])
        lengths = np.linalg.norm(ours, axis=0) + 1e-300
        inverse = np.linalg.pinv(ours / lengths, 1e-10)
        contrasts = inverse @ theirs
        is_estimable = np.abs(np.diag(inverse @ (ours / lengths)) - 1) < 1e-8
        is_estimable &= np.allclose(ours / lengths @ contrasts, theirs, atol=1e-7 * np.abs(theirs).max())
        return np.where(is_estimable[:, None], contrasts / lengths[:, None], np.nan)[hidden:, hidden:]
