"""A fitted model's columns for rows that it has not seen."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats, Ints
from ..design.correlations import ByLevel, Correlation
from ..design.residual import Residual
from ..design.structure import Structure
from ..design.terms import Given, Term
from ..exceptions import DataError, FormulaError, NotAvailableError, OptionError, listing
from .containers import Table
from .encoder import Values
from .factors import same_values
from .from_arrays import as_matrix, columns_of, is_named_table
from .from_formula import formula_offset, used_rows
from .names import BLOCK
from .problem import Problem
from .random_terms import part_columns, part_levels
from .recipe import Recipe
from .residuals import read_coordinates, read_weights
from .values import as_numbers, codes_among, combine, factorise, is_missing, plain

# The fixed effects' columns; also the offset; also each row's levels; or its variance; or both of those;
# or also its series, and its place in that.
Need = Literal["columns", "mean", "levels", "variance", "effects", "forecast"]
_FIXED_ONLY = ("columns", "mean")
_WITH_LEVELS = ("levels", "effects", "forecast")
_WITH_VARIANCE = ("variance", "effects", "forecast")


@dataclass(frozen=True)
class NewRows:
    index: pd.Index
    complete: Bools  # the arrays below hold these rows only
    exog: Floats
    offset: Floats | float
    structure: Structure | None  # not needed for the mean
    groups: Ints | None  # codes as in the fit; new groups follow the fitted ones
    series: Ints | None = None  # likewise for the `series_columns`, if the new rows have them


@dataclass(frozen=True)
class Extras:
    """What describes new rows besides their table; None where the table's columns say it."""

    groups: Any = None
    time: Any = None
    exog_re: Any = None
    weights: Any = None
    offset: Any = None


def new_rows(problem: Problem, data: Any, need: Need, transform: bool, extras: Extras) -> NewRows:
    """Rows with a missing value in what is needed are left out, and marked in `complete`."""
    recipe = problem.recipe if transform else None
    if recipe is None:
        table, columns = _array_columns(problem, data, need, extras.exog_re)
    elif extras.exog_re is not None:
        raise OptionError("exog_re is for models made from arrays; this one builds it from re_formula.")
    else:
        table = _table(data)
        codes = _needed_codes(problem, recipe, need)
        names = [name for code in codes for name in recipe.factor(code).columns]
        names += [name for part in recipe.parts for name in part.grouping] if need in _WITH_LEVELS else []
        columns = {name: table.column(name) for name in (*names, *_correlation_columns(problem, need))}
    vectors = _vectors(problem, table, need, extras, transform)
    complete = np.ones(len(table), dtype=bool)
    for values in (*columns.values(), *(part for parts in vectors.values() for part in parts)):
        complete &= ~is_missing(values)
    if not complete.any():
        raise DataError("The new data have no row without missing values in the model's columns.")
    if recipe is None:
        exog, terms = _from_arrays(problem, used_rows(columns, complete), table.index[complete])
        offset = None
        scale = np.zeros((len(exog), 0))
    else:
        complete, values = _factor_values(problem, recipe, codes, columns, table.index, complete)
        count = int(complete.sum())
        offset = formula_offset({code: values[code] for code in recipe.codes("offset") if code in values})
        exog = recipe.encoder("fixed").matrix(values, count)
        terms = [] if need in _FIXED_ONLY else _terms(problem, recipe, values, used_rows(columns, complete), need)
        scale = (
            exog[:, :0]
            if need not in _WITH_VARIANCE or not problem.names.scale
            else recipe.encoder("scale").matrix(values, count)[:, 1:] - problem.scale_origin
        )
    vectors = {what: [plain(part[complete]) for part in parts] for what, parts in vectors.items()}
    index = table.index[complete]
    total = sum((as_numbers(part, "offset", index, "Give numbers.") for part in vectors.get("offset", ())), 0.0)
    structure = None
    if need not in _FIXED_ONLY:
        correlation = _correlation(problem, need, used_rows(columns, complete), vectors, index)
        structure = _structure(problem, terms, scale, correlation, vectors, index, need)
    groups = codes_among(problem.group_labels, *combine(vectors["groups"])) if "groups" in vectors else None
    if groups is None and problem.is_one_field:
        groups = np.zeros(len(index), dtype=np.int64)
    if groups is None and need in _WITH_LEVELS:
        groups = next(
            term.levels
            for term, term_names in zip(terms, problem.names.random, strict=False)
            if term_names.grouping == problem.names.groups
        )
    series = _series_codes(problem, table, complete) if need in _WITH_LEVELS else None
    return NewRows(table.index, complete, exog, total + (0 if offset is None else offset), structure, groups, series)


def _series_codes(problem: Problem, table: Table, complete: Bools) -> Ints | None:
    names = problem.series_columns
    if not names or not all(name in table for name in names):
        return None
    parts = [table.column(name)[complete] for name in names]
    if any(is_missing(part).any() for part in parts):
        return None
    return codes_among(problem.all_groupings[":".join(names)][1], *combine([plain(part) for part in parts]))


def _table(data: Any) -> Table:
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
    by_components = recipe is not None and any(
        term_names.levels is not None and term_names.grouping == problem.names.groups
        for term_names in problem.names.random
    )
    has_offset = "offset" in sources or (problem.offset is not None and (recipe is None or not transform))
    wanted = {
        "groups": need in _WITH_LEVELS and not by_components and not problem.is_one_field,
        "time": need not in _FIXED_ONLY and (_is_by_occasion(structure, need) or _is_timed(structure, need)),
        "weights": need in _WITH_VARIANCE and structure.residual.weights is not None,
        "offset": has_offset and need != "columns",
    }
    if extras.offset is not None and not has_offset:
        raise OptionError("offset= is for a model that was given offset=; this one was not.")
    found = {}
    for what in (what for what, needed in wanted.items() if needed):
        if (given := getattr(extras, what, None)) is not None:
            if what in ("weights", "offset") and np.ndim(given) == 0 and not isinstance(given, str):
                given = np.full(len(table), given)
            found[what] = table.labels(given, what)
        elif sources.get(what):
            found[what] = [table.column(name) for name in sources[what]]
        else:
            raise OptionError(f"The model's {what} came without a column name, so give {what}= for the new rows.")
    return found


def _is_by_occasion(structure: Structure, need: Need) -> bool:
    """Whether a row's effects or variance depend on its occasion."""
    if any(isinstance(term, Given) for term in structure.terms):
        return True
    correlation = structure.residual.correlation
    if correlation is None or need not in _WITH_VARIANCE:
        return False
    return correlation.is_linear or (need == "forecast" and "occasions" in correlation.needs)


def _is_timed(structure: Structure, need: Need) -> bool:
    correlation = structure.residual.correlation
    return need == "forecast" and correlation is not None and correlation.needs == "times"


def _correlation_columns(problem: Problem, need: Need) -> list[str]:
    """The columns of the new rows that the correlation needs."""
    correlation = problem.structure.residual.correlation
    if problem.recipe is None or correlation is None or need not in _WITH_VARIANCE:
        return []
    arguments = problem.recipe.arguments
    names = [*problem.series_columns, *arguments.get("coordinates", ())] if need == "forecast" else []
    if isinstance(correlation, ByLevel) and (correlation.is_linear or need == "forecast"):
        names.append(arguments["correlation_by"])
    return names


def _correlation(
    problem: Problem, need: Need, table: pd.DataFrame, vectors: dict[str, list[pd.Series]], index: pd.Index
) -> Correlation | None:
    """The fitted correlation on the new rows. Each is a series of its own, until a forecast gives it a fitted one."""
    fitted = problem.structure.residual.correlation
    if fitted is None:
        return None
    arguments = {} if problem.recipe is None else problem.recipe.arguments
    times = None
    if _is_timed(problem.structure, need):
        times = _times(problem, fitted, *combine(vectors["time"]))
    elif "time" in vectors and "occasions" in fitted.needs:
        times = _occasions(problem, vectors)
    elif need == "forecast" and fitted.needs == "coordinates":
        times = read_coordinates(table, arguments["coordinates"], index)
    levels = None
    if problem.recipe is not None and (name := arguments.get("correlation_by")) in table:
        known = factorise(problem.recipe.table[name])[1]
        levels = codes_among(known, *factorise(table[name]))
        if levels.max() >= len(known):
            raise DataError(
                f"The covariance covers only the levels {listing(known)} of {name!r}; the new data have others."
            )
    return fitted.on_other_rows(np.arange(len(index)), times, levels)


def _times(problem: Problem, fitted: Correlation, codes: Ints, labels: pd.Index) -> Floats:
    """New times on the fit's clock, from the same origin."""
    known = problem.time_labels
    assert known is not None and problem.structure.occasions is not None
    if problem.clock is None:
        raise NotAvailableError(
            "This result was saved without the order of its times. Fit the model again to forecast."
        )
    first = problem.clock.positions(known[problem.structure.occasions[:1]], known)[0]
    return (problem.clock.positions(labels, known) - first + fitted.times[0])[codes]


def _occasions(problem: Problem, vectors: dict[str, list[pd.Series]]) -> Ints:
    known = problem.time_labels
    assert known is not None
    occasions = codes_among(known, *combine(vectors["time"]))
    if occasions.max() >= len(known):
        raise DataError(f"The covariance covers only the occasions {listing(known)}; the new data have others.")
    return occasions


def _needed_codes(problem: Problem, recipe: Recipe, need: Need) -> list[str]:
    """The factors to evaluate. The variance of a component by level is the same for all its levels."""
    sides = ["fixed"] + ["offset"] * (need != "columns") + ["scale"] * (need in _WITH_VARIANCE)
    sides += [] if need in _FIXED_ONLY else [part.side for part in recipe.parts]
    require_fitted_columns(problem, sides)
    levels_only = {part.side for part in recipe.parts if part.by_level and need == "variance"}
    codes = (
        code
        for side in sides
        for code in recipe.codes(side)
        if side not in levels_only or code not in recipe.encoder(side).factors
    )
    return list(dict.fromkeys(codes))


def require_fitted_columns(problem: Problem, sides: list[str]) -> None:
    """After loading, the formulas are evaluated afresh. They must give what was fitted."""
    recipe = problem.recipe
    structure = problem.structure
    assert recipe is not None
    checked = recipe.built.setdefault("checked", set())
    for side in (side for side in sides if side not in checked and recipe.codes(side)):
        encoder = recipe.encoder(side)
        pairs = [(encoder.matrix(), problem.exog)] if side == "fixed" else []
        pairs += [(encoder.matrix()[:, 1:] - problem.scale_origin, structure.residual.scale)] if side == "scale" else []
        if side == "offset" and "offset" not in recipe.sources:
            pairs.append((formula_offset(encoder.values), problem.offset))  # type: ignore[arg-type]
        for part, term in zip(recipe.parts, structure.terms, strict=False):
            if part.side == side:
                pairs.append((part_columns(part, encoder, encoder.values, encoder.length), term.columns))
                pairs.append((part_levels(part, encoder, encoder.values, recipe.table)[0], term.levels))
        if not all(same_values(*pair) for pair in pairs):
            recipe.built.clear()
            raise FormulaError(
                "The formula no longer gives the columns that were fitted. A function in it has changed."
            )
        checked.add(side)


def _factor_values(
    problem: Problem, recipe: Recipe, codes: list[str], columns: dict[str, pd.Series], index: pd.Index, complete: Bools
) -> tuple[Bools, Values]:
    """The factors on the new rows. One that depends on its whole column is known only on rows that were fitted."""
    factors = [recipe.factor(code) for code in codes]
    whole = [factor for factor in factors if not factor.is_row_wise]
    table = used_rows(columns, complete)
    places = _places_in_fit(problem, recipe, table, index[complete]) if whole else np.zeros(0, dtype=np.intp)
    covers_fit = len(np.unique(places[places >= 0])) == len(problem.y)
    for factor in whole:
        # Only the columns that a factor reads can show that a new row is a fitted one.
        is_unseen = (places < 0).any() or not factor.columns or factor.reads_other_tables
        if is_unseen and not covers_fit:
            raise FormulaError(
                f"The term {factor.code!r} depends on other rows than its own, or on values outside the data, so it "
                "has no value for new rows. Make it a column of the data, and name that in the formula; or use "
                "center(), standardize(), poly() or ns(), which remember the fitted rows."
            )
    if (places < 0).any():
        complete = complete.copy()
        complete[np.flatnonzero(complete)[places < 0]] = False
        table = used_rows(columns, complete)
        places = places[places >= 0]
    seen = index[complete] if recipe.index is problem.index else pd.RangeIndex(len(table))
    return complete, {
        factor.code: factor.at_fitted(places) if factor in whole else factor.evaluate(table, seen) for factor in factors
    }


def _places_in_fit(problem: Problem, recipe: Recipe, table: pd.DataFrame, index: pd.Index) -> Ints:
    """The fitted row that has each new row's label and values, or -1."""
    if index.equals(problem.index):
        places = np.arange(len(index))
    else:
        places = problem.index.get_indexer(index) if problem.index.is_unique else np.full(len(index), -1)
    for name, values in table.items():
        places = np.where(
            recipe.table[name].to_numpy(dtype=object)[places] == values.to_numpy(dtype=object), places, -1
        )
    return places


def _terms(problem: Problem, recipe: Recipe, values: Values, table: pd.DataFrame, need: Need) -> list[Term]:
    terms = []
    for part, term in zip(recipe.parts, problem.structure.terms, strict=False):
        encoder = recipe.encoder(part.side)
        levels = np.zeros(len(table), dtype=np.int64)
        if need in _WITH_LEVELS and (part.by_level or part.grouping):
            codes, labels = part_levels(part, encoder, values, table)
            levels = codes_among(part_levels(part, encoder, encoder.values, recipe.table)[1], codes, labels)
        terms.append(replace(term, levels=levels, columns=part_columns(part, encoder, values, len(table))))
    return terms


def _structure(
    problem: Problem,
    terms: list[Term],
    scale: Floats,
    correlation: Correlation | None,
    vectors: dict[str, list[pd.Series]],
    index: pd.Index,
    need: Need,
) -> Structure:
    """The new rows' random terms, with varcov's term and the residual model."""
    fitted = problem.structure
    occasions = np.zeros(len(index), dtype=np.int64)
    if _is_by_occasion(fitted, need):
        occasions = _occasions(problem, vectors)
    terms = terms + [Given.at(occasions, term.matrices) for term in fitted.terms if isinstance(term, Given)]
    weights = read_weights(vectors["weights"][0], index) if "weights" in vectors else None
    return Structure(tuple(terms), Residual(scale, weights, correlation), occasions)


def _array_columns(problem: Problem, data: Any, need: Need, exog_re: Any) -> tuple[Table, dict[str, pd.Series]]:
    """The fixed and random columns of a model from arrays: by name if they have the model's names, else by position."""
    names = problem.names
    terms = zip(problem.structure.terms, problem.names.random, strict=True)
    if not is_named_table(data) and not isinstance(data, pd.Series):
        data = np.asanyarray(data)
        data = data.reshape(1, -1) if data.ndim < 2 and len(names.fixed) > 1 else data
    given = {"exog": (data, names.fixed)} | ({} if exog_re is None else {"exog_re": (exog_re, names.block)})
    known = (
        isinstance(term, Given)
        or (term_names.role == BLOCK and not problem.crossed and (exog_re is not None or (term.columns == 1).all()))
        for term, term_names in terms
    )
    if need not in _FIXED_ONLY and (names.scale or not all(known)):
        raise OptionError("This needs the new rows' random part: give exog_re=, or use a model with formulas.")
    table = Table.around(data)
    columns: dict[str, pd.Series] = {}
    for what, (values, wanted) in given.items():
        found = columns_of(table, values, what)
        if len(found) != len(wanted):
            raise DataError(f"{what} has {len(found)} columns, but the model has {len(wanted)}: {listing(wanted)}.")
        by_name = is_named_table(values) and set(found) == set(wanted)
        columns |= {f"{what} {name}": found[name] for name in (wanted if by_name else found)}
    return table, columns


def _from_arrays(problem: Problem, table: pd.DataFrame, index: pd.Index) -> tuple[Floats, list[Term]]:
    exog, z = np.hsplit(as_matrix(dict(table.items()), index), [problem.exog.shape[1]])
    if not problem.names.block:
        return exog, []
    z = z if z.size else np.ones((len(z), len(problem.names.block)))
    return exog, [replace(problem.structure.terms[0], levels=np.zeros(len(z), dtype=np.int64), columns=z)]
