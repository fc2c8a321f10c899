"""A fitted model's columns for rows that it has not seen."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain, compress

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats, Ints
from .._typing import Unchecked
from ..design.structure import Structure
from ..exceptions import DataError, OptionError
from .containers import Table
from .from_formula import used_rows
from .needs import FIXED_ONLY, WITH_LEVELS, WITH_VARIANCE, Need
from .new_columns import Columns, array_columns, evaluate_arrays, evaluate_formulas, formula_columns
from .new_covariance import correlation_on, is_by_occasion, is_timed, structure_on
from .problem import Problem
from .values import as_numbers, codes_among, combine, is_missing, plain


@dataclass(frozen=True)
class NewRows:
    index: pd.Index
    complete: Bools  # the arrays below hold these rows only
    exog: Floats
    offset: Floats | float
    structure: Structure | None  # not needed for the mean
    groups: Ints | None  # codes as in the fit; new groups follow the fitted ones
    series: Ints | None = None  # likewise for the `series_columns`, if the new rows have them
    trials: Floats | None = None  # if the model has them, and they are known for the new rows
    sides: dict[str, Floats] | None = None  # the columns of a family's own regressors; None for the fitted rows
    zeros: NewRows | None = None  # the same rows in the model of the zeros, if that has random terms


@dataclass(frozen=True)
class Extras:
    """What describes new rows besides their table; None where the table's columns say it."""

    groups: Unchecked = None
    time: Unchecked = None
    exog_re: Unchecked = None
    weights: Unchecked = None
    offset: Unchecked = None


def new_rows(problem: Problem, data: Unchecked, need: Need, transform: bool, extras: Extras) -> NewRows:
    """Rows with a missing value in what is needed are left out, and marked in `complete`."""
    recipe = problem.recipe if transform else None
    if recipe is None:
        table, columns = array_columns(problem, data, need, extras.exog_re)
    elif extras.exog_re is not None:
        raise OptionError("exog_re is for models made from arrays; this one builds it from re_formula.")
    else:
        table = table_of(data)
        columns = formula_columns(problem, table, need)
    vectors = _vectors(problem, table, need, extras, transform)
    complete = np.ones(len(table), dtype=bool)
    for values in chain(columns.values(), *vectors.values()):
        complete &= ~is_missing(values)
    if problem.zeros is not None and need not in FIXED_ONLY:
        complete &= new_rows(problem.zeros, table.frame, need, True, Extras()).complete
    if not complete.any():
        raise DataError("The new data have no row without missing values in the model's columns.")
    evaluate = evaluate_arrays if recipe is None else evaluate_formulas
    found = evaluate(problem, columns, table.index, complete, need)
    complete = found.complete
    index = table.index[complete]
    for what, parts in vectors.items():
        vectors[what] = [plain(part[complete]) for part in parts]
    offset = found.offset
    for part in vectors.get("offset", ()):
        offset = offset + as_numbers(part, "offset", index, "Give numbers.")
    structure = None
    if need not in FIXED_ONLY:
        correlation = correlation_on(problem, need, used_rows(columns, complete), vectors, index)
        structure = structure_on(problem, found.terms, found.scale, correlation, vectors, index, need)
        structure = _with_known_variances(problem, structure, table, complete)
    groups = _group_codes(problem, vectors, found, need)
    series = _series_codes(problem, table, complete) if need in WITH_LEVELS else None
    trials = _trials(problem, table, complete) if need not in FIXED_ONLY and recipe is not None else None
    zeros = None
    if problem.zeros is not None and need not in FIXED_ONLY:
        zeros = new_rows(problem.zeros, table.frame[complete], need, True, Extras())
    return NewRows(table.index, complete, found.exog, offset, structure, groups, series, trials, found.sides, zeros)


def _with_known_variances(problem: Problem, structure: Structure, table: Table, complete: Bools) -> Structure:
    """Only a new response needs its own. Any other row gets the usual one, which no prediction depends on."""
    name = problem.recipe and problem.recipe.arguments.get("response", {}).get("variances")
    if not name:
        return structure
    weights = np.full(complete.sum(), problem.design.scaling.usual_weight)
    if name in table:
        variances = pd.to_numeric(table.column(name)[complete], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        weights = np.where(variances > 0, 1 / np.fmax(variances, 1e-100), weights)
    return structure.with_precisions(weights)


def _trials(problem: Problem, table: Table, complete: Bools) -> Floats | None:
    """From the new rows' column of them, or their events and non-events; or else that of all fitted rows."""
    fitted = getattr(problem.observation, "trials", 1.0)
    if problem.recipe is None or not np.ndim(fitted):
        return None
    name = problem.recipe.arguments["response"].get("trials")
    response = problem.recipe.factor(problem.recipe.codes("response")[0]) if name is None else None
    names = [name] if response is None else response.columns
    index = table.index[complete]
    if all(column in table and not is_missing(table.column(column)[complete]).any() for column in names):
        if response is None:
            return as_numbers(table.column(name)[complete], name, index, "Give numbers.")
        columns = used_rows({column: table.column(column) for column in names}, complete)
        return np.asarray(response.evaluate(columns, index)).sum(axis=1)
    return np.full(len(index), np.max(fitted)) if np.ptp(fitted) == 0 else None


def _group_codes(problem: Problem, vectors: dict[str, list[pd.Series]], found: Columns, need: Need) -> Ints | None:
    """From the groups' labels; or, where the groups are a component's levels, from those."""
    if "groups" in vectors:
        return codes_among(problem.group_labels, *combine(vectors["groups"]))
    if problem.is_one_field:
        return np.zeros(len(found.exog), dtype=np.int64)
    if need in WITH_LEVELS:
        for term, names in zip(found.terms, problem.names.random, strict=False):
            if names.grouping == problem.names.groups:
                return term.levels
    return None


def _series_codes(problem: Problem, table: Table, complete: Bools) -> Ints | None:
    names = problem.series_columns
    if not names or not all(name in table for name in names):
        return None
    parts = [table.column(name)[complete] for name in names]
    if any(is_missing(part).any() for part in parts):
        return None
    return codes_among(problem.all_groupings[":".join(names)][1], *combine([plain(part) for part in parts]))


def table_of(data: Unchecked) -> Table:
    """Besides tables: one named column, or one row as a Series or a dict."""
    if isinstance(data, pd.Series):
        if data.name is not None and not all(isinstance(label, str) for label in data.index):
            return Table.of(data.to_frame())
        data = data.to_dict()
    if isinstance(data, dict) and all(np.ndim(value) == 0 for value in data.values()):
        data = {name: [value] for name, value in data.items()} or pd.DataFrame(index=[0])
    return Table.of(data)


def _vectors(problem: Problem, table: Table, need: Need, extras: Extras, transform: bool) -> dict[str, list[pd.Series]]:
    """Groups, times, weights and offsets, as far as this prediction needs them."""
    structure = problem.structure
    recipe = problem.recipe
    sources = {} if recipe is None else recipe.sources
    with_levels = [names.grouping for names in problem.names.random if names.levels is not None]
    by_components = recipe is not None and problem.names.groups in with_levels
    has_offset = "offset" in sources or (problem.offset is not None and (recipe is None or not transform))
    wanted = {
        "groups": need in WITH_LEVELS and not by_components and not problem.is_one_field,
        "time": need not in FIXED_ONLY and (is_by_occasion(structure, need) or is_timed(structure, need)),
        "weights": need in WITH_VARIANCE
        and structure.residual.weights is not None
        and problem.observation.has_free_scale,
        "offset": has_offset and need != "columns",
    }
    if extras.offset is not None and not has_offset:
        raise OptionError("offset= is for a model that was given offset=; this one was not.")
    found = {}
    for what in compress(wanted, wanted.values()):
        if (given := getattr(extras, what, None)) is not None:
            if what in ("weights", "offset") and np.ndim(given) == 0 and not isinstance(given, str):
                given = np.full(len(table), given)
            found[what] = table.labels(given, what)
        elif sources.get(what):
            found[what] = [table.column(name) for name in sources[what]]
        else:
            raise OptionError(f"The model's {what} came without a column name, so give {what}= for the new rows.")
    return found
