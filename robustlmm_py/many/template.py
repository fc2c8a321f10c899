"""A model that is read once, and then takes any response."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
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
from ..reading.subsets import without_rows

# The column that stands for each response in turn.
RESPONSE = "_response_"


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
        self.problem = self._read(np.arange(len(table), dtype=float))
        self.rows = self.problem.y.astype(np.int64)
        self._keep_what_is_used(table)

    def _read(self, values: Floats) -> Problem:
        if isinstance(self._data, pd.DataFrame):
            data = self._data.assign(**{RESPONSE: values})
        else:
            data = {name: column.array for name, column in self._data.items()} | {RESPONSE: values}
        return RobustMixedLM.from_formula(self._formula, data, eval_env=self._namespace, **self._arguments)._problem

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

    def problem_for(self, values: Floats, share_layout: bool) -> tuple[Problem, bool]:
        """The problem that `mixedlm` would make of this response, and whether it has the template's columns.

        Seeded choices follow an order of the rows that depends on the response. A fit that makes none may
        `share_layout`, and keep the template's order.
        """
        y = values[self.rows]
        missing = np.isnan(y)
        if missing.all():
            raise DataError("The response has no value in the rows that have the predictors.")
        if not (np.abs(y[~missing]) < 1e100).all():
            raise DataError("The response has an infinite value. Correct it, or set it to NaN to drop the row.")
        if np.ptp(y[~missing]) == 0:
            raise DataError("The response is constant.")
        problem = replace(self.problem, y=y)
        if missing.any():
            return self._without(problem, missing, values)
        if share_layout:
            design = self.problem.design
            batches_of_groups(design)
            shifted = y if problem.offset is None else y - problem.offset
            vars(problem)["design"] = design.with_response(shifted[design.order])
        return problem, True

    def _without(self, problem: Problem, missing: Bools, values: Floats) -> tuple[Problem, bool]:
        smaller = None if self._arguments.get("missing") == "raise" else without_rows(problem, missing)
        if smaller is None:
            return self._read(values), False
        return smaller, not smaller.design.aliases.size

    def model_for(self, values: Floats, name: str) -> RobustMixedLM:
        """The whole model of one response, under its own name."""
        self.problem_for(values, share_layout=False)
        problem = self._read(values)
        assert problem.recipe is not None
        return RobustMixedLM._of(replace(problem, names=replace(problem.names, response=name)))
