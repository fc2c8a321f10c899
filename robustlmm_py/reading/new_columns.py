"""The fixed, random and scale columns of new rows, from formulas or from arrays."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._arrays import Bools, Floats, Ints
from .._typing import Unchecked
from ..design.linked import Latent, Related
from ..design.terms import Given, Term
from ..exceptions import DataError, FormulaError, OptionError, listing
from .containers import Table
from .encoder import Values
from .factors import same_values
from .from_arrays import as_matrix, columns_of, is_named_table
from .from_formula import formula_offset, used_rows
from .linked_terms import read_points
from .names import BLOCK
from .needs import FIXED_ONLY, WITH_LEVELS, WITH_VARIANCE, Need
from .new_covariance import correlation_inputs
from .problem import Problem
from .random_terms import part_columns, part_levels
from .recipe import Part, Recipe
from .relations import nodes_of
from .values import codes_among, factorise


@dataclass(frozen=True)
class Columns:
    """The model's numbers on the `complete` new rows."""

    complete: Bools
    exog: Floats
    offset: Floats | float  # of the formula
    terms: list[Term]
    scale: Floats
    sides: dict[str, Floats]  # the columns of a family's own regressors


def formula_columns(problem: Problem, table: Table, need: Need) -> dict[str, pd.Series]:
    """The columns of the new data that the formulas, the groupings and the correlation read."""
    recipe = problem.recipe
    assert recipe is not None
    names = [name for code in _needed_codes(problem, recipe, need) for name in recipe.factor(code).columns]
    if need in WITH_LEVELS:
        names += [name for part in recipe.parts for name in (*part.grouping, *part.over)]
    return {name: table.column(name) for name in (*names, *correlation_inputs(problem, need))}


def evaluate_formulas(
    problem: Problem, columns: dict[str, pd.Series], index: pd.Index, complete: Bools, need: Need
) -> Columns:
    recipe = problem.recipe
    assert recipe is not None
    complete, values = _factor_values(problem, recipe, _needed_codes(problem, recipe, need), columns, index, complete)
    count = int(complete.sum())
    offset = formula_offset({code: values[code] for code in recipe.codes("offset") if code in values})
    exog = problem.fixed_columns(recipe.encoder("fixed").matrix(values, count))
    terms = [] if need in FIXED_ONLY else _terms(problem, recipe, values, used_rows(columns, complete), need)
    scale = exog[:, :0]
    if need in WITH_VARIANCE and problem.names.scale:
        scale = recipe.encoder("scale").matrix(values, count)[:, 1:] - problem.scale_origin
    sides = {side: recipe.encoder(side).matrix(values, count) for side in own_sides(problem, need)}
    return Columns(complete, exog, 0.0 if offset is None else offset, terms, scale, sides)


def own_sides(problem: Problem, need: Need) -> list[str]:
    """Those of the family's regressors that this needs."""
    observation = problem.observation
    wants_scale = need in WITH_VARIANCE or observation.mean_needs_dispersion
    return [side for side in observation.regressors if need != "columns" and (side != "scale" or wants_scale)]


def _needed_codes(problem: Problem, recipe: Recipe, need: Need) -> list[str]:
    """The factors to evaluate. The variance of a component by level is the same for all its levels."""
    sides = ["fixed", *own_sides(problem, need)]
    if need != "columns":
        sides.append("offset")
    if need in WITH_VARIANCE:
        sides.append("scale")
    if need not in FIXED_ONLY:
        sides += [part.side for part in recipe.parts]
    require_fitted_columns(problem, sides)
    levels_only = {part.side for part in recipe.parts if part.by_level and need == "variance"}
    codes = []
    for side in sides:
        skipped = recipe.encoder(side).factors if side in levels_only else ()
        codes += [code for code in recipe.codes(side) if code not in skipped]
    return list(dict.fromkeys(codes))


def require_fitted_columns(problem: Problem, sides: list[str]) -> None:
    """After loading, the formulas are evaluated afresh. They must give what was fitted."""
    recipe = problem.recipe
    assert recipe is not None
    checked = recipe.built.setdefault("checked", set())
    for side in sides:
        if side in checked or not recipe.codes(side):
            continue
        if not all(same_values(now, then) for now, then in _now_and_then(problem, recipe, side)):
            recipe.built.clear()
            raise FormulaError(
                "The formula no longer gives the columns that were fitted. A function in it has changed."
            )
        checked.add(side)


def _now_and_then(problem: Problem, recipe: Recipe, side: str) -> Iterator[tuple[Floats, Floats]]:
    """Each array that the side gives today, beside the one that was fitted."""
    encoder = recipe.encoder(side)
    if side == "fixed":
        yield problem.fixed_columns(encoder.matrix()), problem.exog
    if (fitted := problem.observation.regressors.get(side)) is not None:
        yield 1 + fitted.on_rows(encoder.matrix(), encoder.length).columns, 1 + fitted.columns
    elif side == "scale":
        yield encoder.matrix()[:, 1:] - problem.scale_origin, problem.structure.residual.scale
    if side == "offset" and "offset" not in recipe.sources:
        yield np.asarray(formula_offset(encoder.values)), np.asarray(problem.offset)
    for part, term in zip(recipe.parts, problem.structure.terms, strict=False):
        if part.side == side:
            yield part_columns(part, encoder, encoder.values, encoder.length), term.columns
            yield part_levels(part, encoder, encoder.values, recipe.table)[0], term.levels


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
        if need in WITH_LEVELS and (part.by_level or part.grouping):
            codes, labels = part_levels(part, encoder, values, table)
            levels = codes_among(part_levels(part, encoder, encoder.values, recipe.table)[1], codes, labels)
        term = replace(term, levels=levels, columns=part_columns(part, encoder, values, len(table)))
        terms.append(_placed(term, part, table if need in WITH_LEVELS else None))
    return terms


def _placed(term: Term, part: Part, table: pd.DataFrame | None) -> Term:
    """A linked term at the table's nodes; or without one, at a node of the usual variance."""
    count = len(term.levels)
    if isinstance(term, Latent):
        points = term.points[:1].repeat(count, axis=0) if table is None else read_points(table, part.over, table.index)
        if term.is_signed and (points % 1).any():
            raise DataError(f"{part.over[0]!r} was in whole numbers in the fit, and so must be in the new rows.")
        return replace(term, points=points)
    if not isinstance(term, Related):
        return term
    if table is None:
        usual = term.nodes[np.argsort(term.relations.variances[term.nodes])[len(term.nodes) // 2]]
        return replace(term, nodes=np.full(count, usual))
    codes, labels = factorise(table[part.grouping[0]])
    return replace(term, nodes=nodes_of(term.relations, labels, part.grouping[0])[codes])


def array_columns(
    problem: Problem, data: Unchecked, need: Need, exog_re: Unchecked
) -> tuple[Table, dict[str, pd.Series]]:
    """The fixed and random columns of a model from arrays: by name if they have the model's names, else by position."""
    if problem.observation.regressors:
        raise OptionError("transform=False gives no columns for the formula of the zeros or of the dispersion.")
    names = problem.names
    if not is_named_table(data) and not isinstance(data, pd.Series):
        data = np.asanyarray(data)
        if data.ndim < 2 and len(names.fixed) > 1:
            data = data.reshape(1, -1)
    if need not in FIXED_ONLY and not _has_random_part(problem, exog_re is not None):
        raise OptionError("This needs the new rows' random part: give exog_re=, or use a model with formulas.")
    given = {"exog": (data, names.fixed)}
    if exog_re is not None:
        given["exog_re"] = (exog_re, names.block)
    table = Table.around(data)
    columns: dict[str, pd.Series] = {}
    for what, (values, wanted) in given.items():
        found = columns_of(table, values, what)
        if len(found) != len(wanted):
            raise DataError(f"{what} has {len(found)} columns, but the model has {len(wanted)}: {listing(wanted)}.")
        by_name = is_named_table(values) and set(found) == set(wanted)
        columns |= {f"{what} {name}": found[name] for name in (wanted if by_name else found)}
    return table, columns


def _has_random_part(problem: Problem, has_exog_re: bool) -> bool:
    """Whether arrays can describe it: varcov, and one block that is given or is an intercept."""
    for term, names in zip(problem.structure.terms, problem.names.random, strict=True):
        is_block = names.role == BLOCK and not problem.crossed and (has_exog_re or (term.columns == 1).all())
        if not is_block and not isinstance(term, Given):
            return False
    return not problem.names.scale


def evaluate_arrays(
    problem: Problem, columns: dict[str, pd.Series], index: pd.Index, complete: Bools, need: Need
) -> Columns:
    matrix = as_matrix(dict(used_rows(columns, complete).items()), index[complete])
    exog, z = np.hsplit(matrix, [problem.exog.shape[1]])
    terms = []
    if problem.names.block:
        z = z if z.size else np.ones((len(z), len(problem.names.block)))
        terms.append(replace(problem.structure.terms[0], levels=np.zeros(len(z), dtype=np.int64), columns=z))
    return Columns(complete, exog, 0.0, terms, exog[:, :0], {})
