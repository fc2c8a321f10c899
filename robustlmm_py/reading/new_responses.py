"""The responses of rows that were not fitted, read as the fitted ones were."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats
from ..exceptions import DataError, NotAvailableError, listing
from ..observation import Censored, Hurdle, Observation, Ratings
from ..observation.transformations import BoxCox
from .containers import Table
from .factors import Levels
from .from_formula import used_rows
from .problem import Problem
from .ranges import refuse_rows
from .response_arguments import ResponseArguments
from .responses import ResponseReader
from .values import is_missing, lookup


def new_responses(problem: Problem, table: Table, rows: Bools) -> tuple[Bools, Floats, Observation]:
    """Which of these rows have a response; those on the scale that is modelled; and their observation model."""
    recipe = problem.recipe
    if recipe is None:
        raise NotAvailableError("New rows' responses can be read only for a model made from a formula.")
    ((code,),) = recipe.sides["response"]
    factor = recipe.factor(code)
    for name in factor.columns:
        table.column(name)
    arguments = ResponseArguments(**recipe.arguments.get("response", {}))
    name = arguments.trials
    if name is not None and name not in table and recipe.table[name].nunique() == 1:
        arguments = replace(arguments, trials=recipe.table[name].iloc[0])
    reader = ResponseReader(arguments, code, table)
    columns = {name: reader.table.column(name) for name in (*factor.columns, *reader.columns)}
    rows = rows & ~np.any([is_missing(values) for values in columns.values()], axis=0)
    if not rows.any():
        raise DataError(f"No row has both the model's columns and a value of {code!r}.")
    index = table.index[rows]
    used = replace(recipe, table=used_rows(columns, rows), index=index)
    value = factor.evaluate(used.table, index)
    fitted = problem.observation
    if isinstance(fitted, Ratings) or isinstance(value, Levels):
        return rows, _codes(fitted, factor.fitted, value, index), fitted
    if not fitted.has_scale:
        response = reader.read_family(used, value, fitted)  # type: ignore[arg-type]
        return rows, response.y, response.observation
    y = value[:, 0]
    if isinstance(fitted, Hurdle):
        fitted = replace(fitted, marked=y == 0)
        y = np.where(y == 0, 1.0, y)
    if isinstance(fitted.transformation, BoxCox):
        refuse_rows(y <= 0, index, y, f"Under boxcox {code!r} must be positive", "Correct it, or set it to NaN.")
        y = fitted.transformation.apply(y)
    return rows, y, reader.censoring(used, fitted.transformation) if isinstance(fitted, Censored) else fitted


def _codes(model: Observation, fitted: Levels | Floats, value: Levels | Floats, index: pd.Index) -> Floats:
    """Each label's place among the fitted categories."""
    known = pd.Index(model.categories) if model.categories else fitted.labels  # type: ignore[union-attr]
    labels = value.labels[value.codes] if isinstance(value, Levels) else pd.Index(value[:, 0])
    codes = lookup(known, labels)
    refuse_rows(codes < 0, index, labels.to_numpy(), f"The response must be one of {listing(known, 12)}", "Correct it.")
    if model.categories:
        return codes.astype(float)
    is_event = [listing([label]) == getattr(model, "event", "") for label in known]
    return np.array(is_event)[codes].astype(float)
