"""A fitted model's columns for rows that it has not seen."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats, Ints
from ..design.structure import Component, Structure
from ..exceptions import DataError, FormulaError, OptionError, listing
from .formulas import Levels, lookup, names_in
from .from_arrays import as_numbers, columns_of
from .from_formula import used_rows
from .problem import Problem
from .recipe import Recipe
from .values import as_frame, column, combine, is_missing, labels_from, plain

Need = Literal["mean", "variance", "effects"]
Columns = tuple[Floats, Floats, tuple[Component, ...]]  # X, Z and the components


@dataclass(frozen=True)
class NewRows:
    index: pd.Index
    complete: Bools  # the arrays below hold these rows only
    exog: Floats
    structure: Structure | None  # not needed for the mean
    groups: Ints | None  # codes as in the fit; new groups follow the fitted ones


def new_rows(problem: Problem, data: Any, need: Need, transform: bool, groups: Any, time: Any, exog_re: Any) -> NewRows:
    recipe = problem.recipe if transform else None
    if recipe is None:
        frame, columns = _array_columns(problem, data, need, exog_re)
    elif exog_re is not None:
        raise OptionError("exog_re is for models made from arrays; this one builds it from re_formula.")
    else:
        frame = _frame(data)
        columns = {name: column(frame, name) for name in _needed(recipe, need)}
    named = problem.recipe
    group_parts = _labels(frame, groups, named.group_columns if named else (), "groups") if need == "effects" else []
    by_occasion = need != "mean" and len(problem.structure.matrices)
    time_parts = _labels(frame, time, named.time_columns if named else (), "time") if by_occasion else []
    complete = np.ones(len(frame), dtype=bool)
    for values in (*columns.values(), *group_parts, *time_parts):
        complete &= ~is_missing(values)
    if not complete.any():
        raise DataError("The new data have no row without missing values in the model's columns.")
    table, index = used_rows(columns, complete), frame.index[complete]
    exog, z, components = (
        _from_arrays(problem, table, index) if recipe is None else _encoded(problem, recipe, need, table, index)
    )
    occasions = _occasions(problem, time_parts, complete)
    structure = None if need == "mean" else Structure(z, components, problem.structure.matrices, occasions)
    codes = _codes(group_parts, complete, problem.group_labels) if group_parts else None
    return NewRows(frame.index, complete, exog, structure, codes)


def _from_arrays(problem: Problem, table: pd.DataFrame, index: pd.Index) -> Columns:
    exog, z = np.hsplit(as_numbers(dict(table.items()), index), [problem.exog.shape[1]])
    return exog, z if z.size else np.ones((len(z), problem.structure.block_size)), ()


def _encoded(problem: Problem, recipe: Recipe, need: Need, table: pd.DataFrame, index: pd.Index) -> Columns:
    exog = _matrix(recipe, "fixed", problem.exog, table, index)
    if need == "mean":
        return exog, exog[:, :0], ()
    components = tuple(recipe.component(name).new(table, index, need == "effects") for name in problem.names.components)
    return exog, _matrix(recipe, "block", problem.structure.z, table, index), components


def _occasions(problem: Problem, parts: list[pd.Series], complete: Bools) -> Ints | None:
    if not parts or problem.time_labels is None:
        return None
    occasions = _codes(parts, complete, problem.time_labels)
    if occasions.max() >= len(problem.time_labels):
        raise DataError(f"varcov covers only the occasions {listing(problem.time_labels)}; the new data have others.")
    return occasions


def _frame(data: Any) -> pd.DataFrame:
    """Besides tables: one named column, or one row as a Series or a dict."""
    if isinstance(data, pd.Series):
        if data.name is not None and not all(isinstance(label, str) for label in data.index):
            return data.to_frame()
        data = data.to_dict()
    if isinstance(data, dict) and all(np.ndim(value) == 0 for value in data.values()):
        return pd.DataFrame([data])
    return as_frame(data)


def _needed(recipe: Recipe, need: Need) -> list[str]:
    codes = recipe.formulas.codes("fixed", *(() if need == "mean" else ("block",)))
    for name in recipe.formulas.components if need != "mean" else ():
        part = recipe.component(name)
        skip = part.by_level and need == "variance"
        codes += [code for code, value in part.encoder.values.items() if not (skip and isinstance(value, Levels))]
    return list(dict.fromkeys(name for code in codes for name in names_in(code)[0] if name in recipe.table))


def _matrix(recipe: Recipe, role: str, fitted: Floats, table: pd.DataFrame, index: pd.Index) -> Floats:
    fresh, encoder = role not in recipe.encoders, recipe.encoder(role)
    if fresh and not (
        (rebuilt := encoder.matrix()).shape == fitted.shape
        and np.allclose(rebuilt, fitted, 1e-8, 1e-12 * np.abs(fitted).max(initial=0))
    ):
        del recipe.encoders[role]
        raise FormulaError("The formula no longer gives the columns that were fitted. A function in it has changed.")
    return encoder.matrix(encoder.evaluate(table, index), len(index))


def _array_columns(problem: Problem, data: Any, need: Need, exog_re: Any) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    names, structure = problem.names, problem.structure
    if not isinstance(data, pd.DataFrame | pd.Series):
        data = np.asarray(data)
        data = data.reshape(1, -1) if data.ndim < 2 and len(names.fixed) > 1 else data
    frame = pd.DataFrame(index=getattr(data, "index", pd.RangeIndex(len(data))))
    given = {"exog": (data, names.fixed)} | ({} if exog_re is None else {"exog_re": (exog_re, names.block)})
    if need != "mean" and (structure.components or (exog_re is None and (structure.z != 1).any())):
        raise OptionError("This needs the new rows' random part: give exog_re=, or use a model with formulas.")
    columns: dict[str, pd.Series] = {}
    for what, (values, wanted) in given.items():
        found = columns_of(frame, values, what)
        if len(found) != len(wanted):
            raise DataError(f"{what} has {len(found)} columns, but the model has {len(wanted)}: {listing(wanted)}.")
        by_name = isinstance(values, pd.DataFrame) and set(found) == set(wanted)
        columns |= {f"{what} {name}": found[name] for name in (wanted if by_name else found)}
    return frame, columns


def _labels(frame: pd.DataFrame, given: Any, columns: tuple[Any, ...], what: str) -> list[pd.Series]:
    if given is not None:
        return labels_from(frame, given, what)
    if not columns:
        raise OptionError(f"The model's {what} came without a column name, so give {what}= for the new rows.")
    return [column(frame, name) for name in columns]


def _codes(parts: list[pd.Series], complete: Bools, known: pd.Index) -> Ints:
    codes, labels = combine([plain(part[complete]) for part in parts])
    positions = lookup(known, labels)
    if (positions < 0).all() and (
        lookup(pd.Index([str(k) for k in known]), pd.Index([str(n) for n in labels])) >= 0
    ).any():
        raise DataError(
            f"The labels {listing(labels)} have another type than in the fit. Convert them to {known.dtype}."
        )
    return np.where(positions < 0, len(known) + np.cumsum(positions < 0) - 1, positions)[codes]
